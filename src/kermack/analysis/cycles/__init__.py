"""Periodic orbits: the one that a trajectory reaches, and their branches in a parameter."""

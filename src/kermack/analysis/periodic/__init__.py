"""Invasion under periodic rates and repeated interventions."""

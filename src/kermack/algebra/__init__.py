"""Exact algebra on polynomials, with a fixed bound on the work."""

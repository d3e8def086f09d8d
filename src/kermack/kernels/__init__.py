"""Compiled loops. Importing any module here loads Numba."""

"""Scenario files, shipped examples and saved results."""

"""Patches, joined by migration and commuting."""

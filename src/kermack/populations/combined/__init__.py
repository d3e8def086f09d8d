"""Groups crossed with groups, patches or households."""

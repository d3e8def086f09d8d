"""Bytes in and out: text encodings, tables, graphs and safe writing. Knows nothing of models."""

"""Measurements of speed, memory, quality and the source papers. Run them from a checkout."""

"""Restoring a recording. `deconvolve.py` takes every step, from top to bottom."""

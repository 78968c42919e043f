"""Noise, thresholds and the confidence region."""

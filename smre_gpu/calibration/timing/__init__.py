"""Arrival times: the background before the pulse, and weights that favour the sharp photons."""

"""Letting the neighbouring frames of a movie help each other, on either device."""

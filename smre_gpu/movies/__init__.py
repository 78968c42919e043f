"""Letting the neighbouring frames of a movie help each other. All of it runs on the host."""

"""Cutting an image to the shapes and sizes that a device can restore."""

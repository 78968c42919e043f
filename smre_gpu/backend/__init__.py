"""The only layer that knows which device it is on."""

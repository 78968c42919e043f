"""Bleed-through: how much of each channel's dye shows in the others, and where."""

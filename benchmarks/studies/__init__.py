"""Whole studies, drawn at random with a known truth, and what `smre measure` makes of them."""

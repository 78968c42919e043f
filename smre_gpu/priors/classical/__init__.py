"""The papers' penalties, and those that build on them: one convex problem gives the image."""

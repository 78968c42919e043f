"""The learned prior: a network proposes an image, and the confidence region has the last word."""

"""The priors, and the problems that they make with the data."""

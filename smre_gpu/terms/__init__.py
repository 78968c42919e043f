"""Functions with their prox, and the terms that solvers take."""

"""The priors. `base.Prior` is all that the rest of the package knows of them."""

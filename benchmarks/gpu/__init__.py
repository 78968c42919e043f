"""A GPU's whole trial, as one command. It needs no package that a plain `deconvolve` does not."""

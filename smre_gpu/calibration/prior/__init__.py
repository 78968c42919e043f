"""Which prior a channel gets, and how strong it is."""

from smre_gpu.calibration.prior.choice import classical_prior, settle_prior

__all__ = ["classical_prior", "settle_prior"]

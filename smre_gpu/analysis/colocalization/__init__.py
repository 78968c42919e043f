"""Pearson's and Manders' coefficients of the noise-free intensities, from photon counts."""

from smre_gpu.analysis.colocalization.measure import Colocalization, colocalize_recording

__all__ = ["Colocalization", "colocalize_recording"]

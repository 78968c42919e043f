"""Point spread functions: from a width, from the optics, or measured on beads."""

from smre_gpu.psf.arrays import measure_fwhm
from smre_gpu.psf.beads import BeadMeasurement, from_beads
from smre_gpu.psf.profiles import from_fwhm
from smre_gpu.psf.sted import StedOptics, from_optics

__all__ = [
    "BeadMeasurement",
    "StedOptics",
    "from_beads",
    "from_fwhm",
    "from_optics",
    "measure_fwhm",
]

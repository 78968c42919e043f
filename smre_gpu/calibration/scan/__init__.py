"""Faults of the scan: finding each from the data, and undoing it."""

from smre_gpu.calibration.scan.alignment import Alignment, find_alignment
from smre_gpu.calibration.scan.bleaching import Fading, find_bleaching

__all__ = ["Alignment", "Fading", "find_alignment", "find_bleaching"]

"""What an image says of its noise, its detector and its background."""

from smre_gpu.calibration.noise.background import settle_background
from smre_gpu.calibration.noise.estimate import NoiseEstimate
from smre_gpu.calibration.noise.settling import settle_noise
from smre_gpu.calibration.noise.variance import variance_ratio

__all__ = ["NoiseEstimate", "settle_background", "settle_noise", "variance_ratio"]

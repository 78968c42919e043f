"""What a run does where the user says nothing. The command, Python and napari all read it here.

This module imports nothing, so that `smre --help` answers at once.
"""

from typing import Final

ESTIMATE: Final = "sharp"
SMOOTHING: Final = 1.0
NOISE: Final = "auto"
BACKGROUND: Final = 0
PROFILE: Final = "auto"
PROFILE_WITHOUT_IMAGE: Final = "mixed"
"""For a PSF that is made from a width alone, with no image to find its skirt in."""
CONFIDENCE: Final = 0.9
NONNEGATIVE: Final = True
BOUNDARY: Final = "open"
SOLVER: Final = "admm"
DEVICE: Final = "auto"
DTYPE: Final = "float32"
TOL: Final = 1e-2
OUTPUT_TYPE: Final = "float32"
FRAMES_EACH_WAY = 3
"""With `across_time`, so many frames before and after a frame can touch its result."""

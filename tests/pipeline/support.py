"""Movies and calibrated files for the tests of whole runs."""

import numpy as np
import tifffile

from tests.support import scene


def movie(times, channels=2, shape=(24, 32)):
    """Over time, channel, y and x. Each frame is another scene."""
    return np.array(
        [
            [scene("mixed", shape, 20 + 30 * c, seed=10 * t + c).raw for c in range(channels)]
            for t in range(times)
        ]
    )


def write(path, image, axes, **metadata):
    metadata |= {"axes": axes, "unit": "um"}
    tifffile.imwrite(path, image.astype("u2"), imagej=True, resolution=(50, 50), metadata=metadata)

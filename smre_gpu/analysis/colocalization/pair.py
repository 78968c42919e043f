"""Two channels inside one region, as mixtures of recorded channels whose noise is known."""

from dataclasses import dataclass

import numpy as np

from smre_gpu.core.arrays import Array


@dataclass(frozen=True, eq=False)
class Pair:
    recorded: Array
    variances: Array
    """Both go by recorded channel, and then along z, y and x. They are 0 outside the `mask`."""
    doubts: Array
    """The relative standard error of each one's variances, where a gain was fitted."""
    unmixing: Array
    """Two rows, which take the bleed-through out."""
    mask: Array
    shift: Array
    """How far the second channel lies from the first, in voxels."""

    @property
    def values(self) -> Array:
        return np.tensordot(self.unmixing, self.recorded, 1)

    @property
    def plain_pearson(self) -> float:
        """Of the pixels as they were recorded, as other programs give it."""
        pixels = self.recorded[np.abs(self.unmixing).argmax(axis=1)][:, self.mask]
        if pixels.shape[1] < 2 or not np.ptp(pixels, axis=1).all():
            return np.nan
        return float(np.corrcoef(pixels)[0, 1])

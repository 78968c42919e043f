"""Options that an image cannot use. They often show that it is not what the user takes it for."""

import numpy as np

from smre_gpu.batch.blur import Blur, WidthBlur
from smre_gpu.errors import Caution
from smre_gpu.io.reading import Overrides
from smre_gpu.io.series import Series

_MANY_CHANNELS = 5
"""Real acquisitions seldom have so many without names."""
_ALIKE = 0.5
"""Neighbouring planes correlate better than this, and different dyes seldom do."""


def unused_options(series: Series, blur: Blur | None, overrides: Overrides) -> list[str]:
    if "Z" in series.axes:
        return []
    found = []
    if isinstance(blur, WidthBlur) and len(blur.widths) > 1:
        found.append(
            f"the image has no z axis, so the axial width {blur.widths[1]} of --fwhm was not used; "
            f"{_where_z_may_be(series)}. For one width per channel, repeat --fwhm"
        )
    elif _planes_as_channels(series):
        found.append(
            f"its {series.count('C')} channels look like the planes of a stack; "
            f"{_where_z_may_be(series)}"
        )
    if len(overrides.pixel_size) > 1:
        found.append(
            "the image has no z axis, so the second --pixel-size, "
            f"{1000 * overrides.pixel_size[1]:g}nm, "
            "was not used; it is the z step, and not the size along y"
        )
    return [Caution(text) for text in found]


def _where_z_may_be(series: Series) -> str:
    for axis, name, fewest in (("C", "channels", 3), ("T", "time points", 2)):
        if series.count(axis) >= fewest:
            return f"if its {name} are planes, add --axes {series.axes.replace(axis, 'Z')}"
    return "if each plane is a file of its own, add --sequence"


def _planes_as_channels(series: Series) -> bool:
    if series.count("C") < _MANY_CHANNELS or any(series.channel_names):
        return False
    box = tuple(slice(max(n // 2 - 64, 0), min(n // 2 + 64, n)) for n in series.volume_shape)
    crops = np.nan_to_num(
        [series.volume(0, c, box).ravel() for c in range(_MANY_CHANNELS)], posinf=0, neginf=0
    )
    return bool(np.ptp(crops, axis=1).all() and np.all(np.diag(np.corrcoef(crops), 1) > _ALIKE))

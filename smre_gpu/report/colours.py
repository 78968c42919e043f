"""The colours of a figure's channels."""

from collections.abc import Sequence

from matplotlib import colormaps
from matplotlib.colors import Colormap, LinearSegmentedColormap

from smre_gpu.arrays import Array
from smre_gpu.errors import InputError

PLAIN = {
    "grey": (1, 1, 1),
    "green": (0, 1, 0),
    "magenta": (1, 0, 1),
    "cyan": (0, 1, 1),
    "yellow": (1, 1, 0),
    "red": (1, 0, 0),
    "blue": (0, 0.3, 1),
    "orange": (1, 0.5, 0),
}
"""Each runs from black to that colour."""
_PAIR, _SEVERAL = ("green", "magenta"), ("cyan", "magenta", "yellow", "grey", "blue", "orange")
"""No two of these are red and green, which the colour-blind would confuse."""
MOST_CHANNELS = len(_SEVERAL)


def colour_map(name: str) -> Colormap:
    """A plain colour or one of Matplotlib's maps, in any letter case."""
    if (wanted := str(name).lower().replace("gray", "grey")) in PLAIN:
        return LinearSegmentedColormap.from_list(wanted, [(0, 0, 0), PLAIN[wanted]])
    for known in colormaps:
        if known.lower().replace("gray", "grey") == wanted:
            return colormaps[known]
    raise InputError(
        f"unknown --colormap {name}; choose from {', '.join(PLAIN)}, "
        "or one of Matplotlib's, such as inferno or viridis"
    )


def coloured(values: Array, colours: Colormap) -> Array:
    """Red, green and blue along a new last axis."""
    if colours.name in PLAIN:
        return values[..., None] * PLAIN[colours.name]
    return colours(values)[..., :3]


def channel_maps(names: Sequence[str], count: int) -> tuple[list[Colormap], list[Colormap]]:
    """Those of the channels when they stand alone, and when they are merged."""
    if len(names) not in (0, 1, count):
        raise InputError(f"give --colormap once, or once for each of the {count} channels")
    alone = names if len(names) == count else [names[0] if names else "grey"] * count
    merged = names if len(names) == count else (_PAIR if count == 2 else _SEVERAL)[:count]
    return list(map(colour_map, alone)), list(map(colour_map, merged))

"""Cutting work into pieces that fit a memory budget."""

import itertools
import math
import re
from dataclasses import dataclass

import numpy as np

from smre_gpu.backend.arrays import Box, Shape
from smre_gpu.errors import InputError, TooLittleMemoryError
from smre_gpu.model.penalised import grid_for
from smre_gpu.model.regularizers import Steered
from smre_gpu.model.settings import Settings
from smre_gpu.psf.arrays import Psf, lateral_width, trimmed

_BATCH_PIXELS = {"cpu": 250_000, "cuda": 8_000_000}
"""Small images are solved together up to this size: past the cache on a CPU, it stops paying."""


@dataclass(frozen=True)
class Tile:
    """`outer` is restored and `inner` is kept; both index the whole image."""

    outer: Box
    inner: Box

    @property
    def kept(self) -> Box:
        """`inner`, as an index into the tile."""
        return tuple(
            slice(i.start - o.start, i.stop - o.start)
            for i, o in zip(self.inner, self.outer, strict=True)
        )

    def place(self, corner: tuple[int, ...]) -> tuple[int, ...]:
        return tuple(k + part.start for k, part in zip(corner, self.outer, strict=True))


def parse_memory(text: str | int) -> int:
    """Bytes from a count of them, or from text such as `600MB`, `2 GB` or `1.5GiB`."""
    if isinstance(text, int) and text > 0:
        return text
    match = re.fullmatch(r"\s*(\d+\.?\d*|\.\d+)\s*([kmgt])(i?)b?\s*", str(text), re.IGNORECASE)
    if match is None or float(match[1]) == 0:
        raise InputError(f"cannot read the memory size {text!r}; write it like 600MB or 2GB")
    return int(
        float(match[1]) * (1024 if match[3] else 1000) ** ("kmgt".index(match[2].lower()) + 1)
    )


def peak_bytes(shape: Shape, psf: Psf | None, settings: Settings) -> int:
    """The most memory that restoring one image of this shape takes, counted in whole arrays."""
    differences = (0, len(shape), 3 * (len(shape) - 1))[settings.regularizer.order]
    steered = isinstance(settings.regularizer, Steered)
    # Traced peaks, and two arrays more for the pieces that are being read and written meanwhile.
    arrays = 29 + max(differences, 3) + (3 * differences + 1 if steered else 0)
    grid = grid_for(shape, psf, settings)
    return arrays * math.prod(grid.shape) * np.dtype(settings.dtype).itemsize


def batch_size(shape: Shape, psf: Psf | None, settings: Settings, budget: int, device: str) -> int:
    """How many whole images to solve at once."""
    useful = _BATCH_PIXELS[device.partition(":")[0]] // math.prod(shape)
    return max(min(useful, budget // peak_bytes(shape, psf, settings)), 1)


def plan_tiles(shape: Shape, psf: Psf | None, settings: Settings, budget: int) -> list[Tile]:
    """The overlapping tiles with the least total work of which each fits in `budget` bytes."""
    if peak_bytes(shape, psf, settings) <= budget:
        whole = tuple(slice(0, n) for n in shape)
        return [Tile(whole, whole)]
    if settings.boundary == "periodic":
        raise TooLittleMemoryError(
            "a periodic image cannot be tiled; allow more memory or use open edges"
        )
    margins = _margins(len(shape), psf, settings)
    options = [_cuts(n, margin) for n, margin in zip(shape, margins, strict=True)]
    best: tuple[int, Shape] | None = None
    for choice in itertools.product(*options):
        counts, sizes = zip(*choice, strict=True)
        need = peak_bytes(sizes, psf, settings)
        if need <= budget and (best is None or need * math.prod(counts) < best[0]):
            best = need * math.prod(counts), counts
    if best is None:
        least = peak_bytes(tuple(cuts[-1][1] for cuts in options), psf, settings)
        raise TooLittleMemoryError(
            f"even the smallest tile needs {math.ceil((least - budget) / 1e6)} MB more memory than "
            "is allowed; raise the limit or use a smaller PSF"
        )
    per_axis = [_spans(*axis) for axis in zip(shape, best[1], margins, strict=True)]
    return [Tile(*zip(*spans, strict=True)) for spans in itertools.product(*per_axis)]


def _margins(ndim: int, psf: Psf | None, settings: Settings) -> list[int]:
    """How far a cut is felt: through the blur, then through the regulariser and the windows."""
    reach = [0] * ndim if psf is None else [k // 2 for k in trimmed(psf, 0.01).shape]
    smoothing = max(24.0, 0 if psf is None else 6 * lateral_width(psf))
    if settings.estimate == "conservative":
        smoothing *= 2.5  # it runs taut, and so far, between the few windows that hold it
    spacing = settings.spacing or (1.0,) * ndim
    window = max(settings.windows or (8,)) // 2
    return [
        blur + max(math.ceil(smoothing * min(spacing) / step), window)
        for blur, step in zip(reach, spacing, strict=True)
    ]


def _cuts(length: int, margin: int) -> list[tuple[int, int]]:
    """Useful numbers of pieces along an axis, each with its largest piece's length."""
    cuts, count = [(1, length)], 2
    while length // count >= margin:
        size = math.ceil((length + 2 * margin * (count - 1)) / count)
        cuts.append((count, size))
        count = max(count + 1, round(count * 1.2))
    return cuts


def _spans(length: int, count: int, margin: int) -> list[tuple[slice, slice]]:
    """Outer and inner spans. The outer are equally long, so the first and last keep more."""
    size = math.ceil((length + 2 * margin * (count - 1)) / count)
    starts = [round(k * (length - size) / max(count - 1, 1)) for k in range(count)]
    edges = [0, *((a + size + b) // 2 for a, b in itertools.pairwise(starts)), length]
    return [(slice(a, a + size), slice(*edges[k : k + 2])) for k, a in enumerate(starts)]

"""A series of volumes, seen as the numbered images that the engine restores."""

from collections.abc import Sequence
from dataclasses import dataclass

from smre_gpu.arrays import Array, Box, Image, Shape
from smre_gpu.tiling.layout import Layout


def locate(layout: Layout, image: int, box: Box) -> tuple[int, Box]:
    """The time point, and the box of its volume, for a box of an image.

    Images are numbered by time and then, where a stack goes plane by plane, by plane.
    """
    time, number = divmod(image, layout.count)
    spans = [slice(k, k + 1) for k in layout.corner(number, (0,) * len(layout.shape))]
    for axis, part in zip(reversed(layout.axes), reversed(box), strict=False):
        spans[axis] = part
    return time, tuple(spans)


@dataclass(frozen=True)
class _Part:
    volumes: Sequence[Image]
    layout: Layout
    number: int

    @property
    def shape(self) -> Shape:
        return self.layout.shape

    def __getitem__(self, box: Box) -> Array:
        time, spans = locate(self.layout, self.number, box)
        return self.volumes[time][spans].reshape([part.stop - part.start for part in box])


def images_in(volumes: Sequence[Image], layout: Layout) -> list[Image]:
    return [_Part(volumes, layout, number) for number in range(len(volumes) * layout.count)]

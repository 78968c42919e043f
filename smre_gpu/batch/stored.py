"""A channel of a file, seen as the numbered images that the engine restores."""

from dataclasses import dataclass

from smre_gpu.backend.arrays import Array, Box, Shape
from smre_gpu.io.series import Series
from smre_gpu.tiling.layout import Layout


def locate(layout: Layout, image: int, box: Box) -> tuple[int, Box]:
    """The time point, and the box of its volume, for a box of an image.

    Images are numbered by time and then, where a stack goes plane by plane, by plane.
    """
    time, plane = divmod(image, layout.count)
    spans = [slice(plane, plane + 1)] * layout.separate + [slice(0, 1)] * len(layout.outer)
    for axis, part in zip(reversed(layout.axes), reversed(box), strict=False):
        spans[axis] = part
    return time, tuple(spans[: len(layout.outer)])


@dataclass(frozen=True)
class StoredImage:
    series: Series
    channel: int
    layout: Layout
    number: int

    @property
    def shape(self) -> Shape:
        return self.layout.shape

    def __getitem__(self, box: Box) -> Array:
        time, spans = locate(self.layout, self.number, box)
        values = self.series.volume(time, self.channel, spans)
        return values.reshape([part.stop - part.start for part in box])


def stored_images(series: Series, channel: int, layout: Layout) -> list[StoredImage]:
    count = series.count("T") * layout.count
    return [StoredImage(series, channel, layout, number) for number in range(count)]

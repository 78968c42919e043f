"""Reading a whole file, for tests of the readers."""

from pathlib import Path

from smre_gpu.core.options import Options
from smre_gpu.io.reading import open_images


def load(path, **overrides):
    """Each series with its pixels, in the file's order of axes."""
    with open_images(Path(path), Options.of(**overrides)) as contents:
        return [(s, s.image.reader(tuple(slice(0, n) for n in s.shape))) for s in contents.series]

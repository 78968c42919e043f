"""The background that a user asked for: a number, `auto`, or an image of it."""

import hashlib
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

import numpy as np

from smre_gpu.backend.arrays import Array
from smre_gpu.errors import InputError
from smre_gpu.io.reading import only_series, open_images
from smre_gpu.io.series import Series


@dataclass(frozen=True, eq=False)
class BackgroundImage:
    path: Path
    values: Array = field(repr=False)

    @classmethod
    def load(cls, path: Path) -> list["BackgroundImage"]:
        """One for each channel of the file, averaged over its time points."""
        try:
            with open_images(path) as contents:
                series = only_series(contents.series)
                times = range(series.count("T"))
                means = [
                    sum(series.volume(t, c).astype(float) for t in times) / len(times)
                    for c in range(series.count("C"))
                ]
            if not np.isfinite(means).all():
                raise InputError("it holds NaN or infinite values")
        except InputError as error:
            raise InputError(f"--background {path}: {error}") from error
        return [cls(path, mean) for mean in means]

    def describe(self) -> dict[str, Any]:
        return {"file": self.path.name, "sha256": hashlib.sha256(self.values.tobytes()).hexdigest()}

    def fit(self, series: Series) -> Array:
        if self.values.shape != series.volume_shape[-self.values.ndim :]:
            raise InputError(
                f"--background {self.path.name} is {self.values.shape} and the image "
                f"{series.volume_shape}; it must have the image's size, or that of one plane"
            )
        return self.values


Background = float | Literal["auto"] | BackgroundImage

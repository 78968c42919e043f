"""What `deconvolve` and `denoise` return."""

import os
from dataclasses import dataclass, field, fields, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from smre_gpu.core.arrays import Array, Deferred, FromDevice
from smre_gpu.core.errors import InputError
from smre_gpu.core.recording import Recording
from smre_gpu.io.microscope import Microscope
from smre_gpu.pipeline.methods import paragraphs
from smre_gpu.pipeline.provenance import Provenance
from smre_gpu.pipeline.restoration import Restoration
from smre_gpu.pipeline.saving import save


class _OnDemand:
    """A field whose array may wait on a GPU until it is first read."""

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __set__(self, result: object, value: Array) -> None:
        vars(result)[self._name] = value

    def __get__(self, result: object, owner: type | None = None) -> Array:
        if result is None:
            return self
        if isinstance(value := vars(result)[self._name], Deferred):
            value = vars(result)[self._name] = value.made()
        return value


@dataclass(frozen=True, eq=False)
class Result(Restoration):
    """A restored image, and how far to trust it. It can split, save and show itself."""

    provenance: Provenance | None = field(default=None, repr=False)
    if not TYPE_CHECKING:
        fitted = _OnDemand()

    @classmethod
    def of(cls, provenance: Provenance) -> "Result":
        whole = provenance.restoration()
        return cls(**{f.name: getattr(whole, f.name) for f in fields(whole)}, provenance=provenance)

    @property
    def axes(self) -> str:
        """Those of `image` and `fitted`."""
        return self.source().axes

    @property
    def recording(self) -> Recording:
        """What was restored."""
        recording = self.source().recording
        if isinstance(recording.image, FromDevice):
            return replace(recording, image=recording.image[(...,)])
        return recording

    @property
    def microscope(self) -> Microscope:
        """The PSFs and the noise that were used. Give it back to treat other images alike."""
        return Microscope(self.source().calibrations)

    @property
    def channels(self) -> tuple["Result", ...]:
        """One result for each channel, with its own PSF, noise and verdict."""
        source = self.provenance
        if source is None or len(source.channels) == 1:
            return (self,)
        return tuple(Result.of(source.of_channel(k)) for k in range(len(source.channels)))

    def save(
        self,
        path: str | os.PathLike[str],
        *,
        output_type: str = "float32",
        overwrite: bool = False,
    ) -> Path:
        """Write what the command would: the calibrated image, and its record beside it.

        `path` ends in `.tif` or `.ome.zarr`. For a recording from `read` it may be a folder.
        Returns the image's path.
        """
        return save(self.source(), Path(path), output_type, overwrite)

    @property
    def methods(self) -> str:
        """A paragraph for a paper's methods section, or one for each channel."""
        return "\n\n".join(paragraphs(self.source()))

    def figure(
        self, path: str | os.PathLike[str] | None = None, *, overwrite: bool = False, **view: Any
    ) -> Any:
        """Raw beside restored, as a Matplotlib figure. `path` ends in `.pdf`, `.svg` or `.png`.

        `view` takes the options of `smre figure`: `plane`, `projection`, `time`, `channel`,
        `view`, `crop`, `colormap`, `inset`, `line`, `width` and `display`.
        """
        from smre_gpu.report.comparison import View, figure_of_result  # Matplotlib is slow to load.

        return figure_of_result(self.source(), View.of(**view), path, overwrite)

    def _repr_html_(self) -> str | None:
        from smre_gpu.report.notebook import as_html

        return None if self.provenance is None else as_html(self.provenance)

    def source(self) -> Provenance:
        if self.provenance is None:
            raise InputError("this result was not made by a run, so it has no recording")
        return self.provenance

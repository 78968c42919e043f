"""`calibrate`: one microscope from many recordings."""

import os
from collections.abc import Iterator
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from typing import Any

from smre_gpu.calibration.pooling import pool
from smre_gpu.calibration.psf_samples import beads_of
from smre_gpu.calibration.single_stains import are_controls, from_controls
from smre_gpu.core.arrays import Array
from smre_gpu.core.errors import InputError
from smre_gpu.core.recording import Recording
from smre_gpu.io.microscope import Microscope
from smre_gpu.io.recordings import read
from smre_gpu.pipeline.arguments import as_recording, taking, understood


@taking("fwhm profile noise axes pixel_size microscope")
def calibrate(
    recordings: Any,
    *,
    beads: bool = False,
    bead_size: str | float | None = None,
    controls: bool = False,
    psf: Array = "auto",
    **keywords: Any,
) -> Microscope:
    """Find each channel's PSF and detector from all the recordings together.

    Channels go together by name, or else by place. A recording that does not belong with the rest
    is left out, and the microscope's `notes` say so.

    Parameters
    ----------
    recordings : object
        Raw images of one microscope setting: recordings, arrays or paths, or one of those.
    beads : bool
        Whether they show beads, which are then averaged. Otherwise they may show any specimen.
    bead_size : str or float or None
        The beads' diameter, such as `"40nm"`, which is taken out of the PSF. A number is in
        nanometres, or in micrometres if it is under 1.
    controls : bool
        Whether each shows one dye alone, in all channels. They then give the crosstalk, which is
        added to any `microscope`.
    psf : ndarray
        A PSF that is known. What this and the other keywords state is kept, and not estimated.

    Returns
    -------
    Microscope
        Give it to the other functions as `microscope`, or `save` it.

    Examples
    --------
    >>> from smre_gpu import Poisson, calibrate
    >>> from smre_gpu import psf, simulate
    >>> scenes = [simulate.simulate("spots", (96, 96), psf.from_fwhm(4), seed=k) for k in (1, 2)]
    >>> calibrate([scene.raw for scene in scenes]).channels[0].noise
    Poisson(gain=1.0, offset=0.0)
    """
    labelled = list(_each(recordings, keywords.pop("axes", None)))
    if not labelled:
        raise InputError("calibrate needs at least one recording")
    asked = [understood(one, psf, **keywords) for _, one in labelled]
    options = replace(asked[0][1], spacing=None)
    openers = [partial(_at_hand, recording) for recording, _ in asked]
    labels = [label or f"recording {k}" for k, (label, _) in enumerate(labelled)]
    bead = beads_of(beads, bead_size, options)
    if are_controls(controls, bead, options):
        channels, notes = from_controls(openers, labels, options)
        return Microscope(channels, tuple(notes))
    pooled = pool(openers, options, beads=bead)
    for k, problem in pooled.problems.items():
        raise InputError(f"{labels[k]}: {problem}")
    return Microscope(pooled.calibrations, tuple(pooled.notes(labels)))


def _at_hand(recording: Recording) -> nullcontext[Recording]:
    return nullcontext(recording)


def _each(given: Any, axes: str | None) -> Iterator[tuple[str, Recording]]:
    """With the name of its file, if it has one."""
    if isinstance(given, str | os.PathLike):
        try:
            given = read(given)
        except InputError as error:
            raise InputError(f"{given}: {error}") from error
    if isinstance(given, list | tuple | Iterator):
        for one in given:
            yield from _each(one, axes)
    else:
        recording = as_recording(given, axes)
        yield recording.origin.path.name if recording.origin else "", recording

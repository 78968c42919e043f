"""`colocalize`: the coefficients for each region, pair of channels and time point."""

import itertools
from collections.abc import Sequence
from dataclasses import astuple, dataclass, field
from typing import Any

import numpy as np
from scipy import special

from smre_gpu.analysis.colocalization.manders import manders
from smre_gpu.analysis.colocalization.pair import Pair
from smre_gpu.analysis.colocalization.pearson import pearson
from smre_gpu.analysis.counts import model_for_fits, usable
from smre_gpu.analysis.objects.table import Table
from smre_gpu.analysis.regions import Drawn, Region, Regions
from smre_gpu.calibration.channel import Channel
from smre_gpu.calibration.crosstalk.mixing import settle_mixing
from smre_gpu.calibration.model import ChannelModel
from smre_gpu.core import progress
from smre_gpu.core.arrays import Array, three_axes
from smre_gpu.core.errors import InputError
from smre_gpu.core.microscope import INTERVAL_SIGMAS
from smre_gpu.core.noise import Noise
from smre_gpu.core.notes import Note, caution, once, told_once, warnings_among
from smre_gpu.core.options import Options
from smre_gpu.core.recording import Recording

_FIGURES = "pearson", "manders_1", "manders_2"
_WHOLE_FRAME = caution(
    "no regions",
    "the whole frame was measured, so a cell that is brighter than its surroundings in both "
    "channels seems colocalised; outline the cells, and give them as `regions`",
)
_NO_CONTROLS = Note(
    "no controls",
    "no bleed-through was found, but dense stains can hide it, and it would raise every "
    "coefficient; single-stain controls settle that",
)


@dataclass(frozen=True, eq=False)
class Colocalization:
    """What `colocalize` found.

    Attributes
    ----------
    table : dict of ndarray
        Columns by name, with a row for each region and pair of channels.
    confidence : float
        The chance that each interval holds the truth.
    noise : sequence of Poisson or Gaussian
        The noise model of each channel.
    crosstalk : ndarray
        The matrix of bleed-through that was allowed for.
    notes : sequence of Note
        What was assumed, changed or noticed. Each is text with a `code` and a `severity`.

    Examples
    --------
    >>> import numpy as np
    >>> import smre_gpu
    >>> stripes = 9 + 6 * np.cos(np.arange(64) / 4) * np.ones((2, 64, 1))
    >>> found = smre_gpu.colocalize(np.random.default_rng(0).poisson(stripes), axes="CYX")
    >>> found.table["channel_2"].tolist()
    [1]
    """

    table: Table = field(repr=False)
    confidence: float
    noise: tuple[Noise, ...]
    crosstalk: Array = field(repr=False)
    notes: tuple[Note, ...]

    @property
    def warnings(self) -> tuple[Note, ...]:
        return warnings_among(self.notes)


def colocalize_recording(
    recording: Recording, options: Options, drawn: Drawn | None = None
) -> Colocalization:
    numbers = options.channels_of(recording)
    if not options.read.channel:
        numbers = [k for k in numbers if recording.optics_of(k).kind != "transmitted"]
    if len(numbers) < 2 or not recording.space.endswith("YX"):
        raise InputError(
            "colocalisation takes an image with two channels of fluorescence; if they are separate "
            "series, add `as_channels`"
        )
    whole = np.ones(recording.volume_shape[-2:], bool)
    regions = Regions.by_time(whole if drawn is None else drawn, recording, options.part)
    mixing = settle_mixing(recording, options)
    unmixing = np.linalg.inv(mixing.matrix)
    sources = np.flatnonzero(np.abs(unmixing[numbers]).max(axis=0) > 1e-9).tolist()
    every = options.changed(channel=())
    channels, models, notes = {}, {}, dict[int, list[Note]]()
    for k in sources:
        channels[k] = Channel.of(recording, k, every, cautious=False)
        models[k], own = model_for_fits(channels[k])
        notes[k] = [n for n in (*own, *mixing.notes.get(k, ())) if "psf" not in n.code]
    shifts = {k: [channels[k].shift.get(axis, 0.0) for axis in "ZYX"] for k in numbers}
    sigmas, rows = -special.ndtri((1 - options.confidence) / 2), []
    common = [_WHOLE_FRAME] * (drawn is None)
    if options.crosstalk == "auto" and not any(mixing.leaks.values()):
        common.append(_NO_CONTROLS)
    for (time, cells), share in zip(regions.items(), progress.portions(len(regions)), strict=True):
        volumes = {k: _volumes(channels[k], models[k], time, notes[k]) for k in sources}
        common += cells.notes
        for cell, (first, second) in itertools.product(
            cells.each, itertools.combinations(numbers, 2)
        ):
            used = [k for k in sources if np.abs(unmixing[[first, second], k]).max() > 1e-9]
            pair = _pair(
                [volumes[k] for k in used],
                cell._replace(box=(slice(None), *cell.box[1:])) if len(cells.labels) == 1 else cell,
                np.array([_doubt(models[k]) for k in used]),
                unmixing[np.ix_([first, second], used)],
                np.subtract(shifts[second], shifts[first]),
            )
            lead: dict[str, Any] = {"time": time} if "T" in recording.axes else {}
            lead |= {} if drawn is None else {"region": cell.number, "name": cell.name}
            rows.append(lead | {"channel_1": first, "channel_2": second} | _figures(pair, sigmas))
        progress.report(share[1])
    if not rows:
        raise InputError("no region lies in the part that is measured; check `regions`")
    table = {name: np.array([row[name] for row in rows]) for name in rows[0]}
    if empty := int(np.isnan(table["pearson"]).sum()):
        text = f"in {empty} of {len(rows)} rows a channel shows only noise, so they have no figures"
        common.append(caution("no structure", text))
    if dim := int(np.isnan(table["manders_1"]).sum()) - empty:
        text = (
            f"in {dim} of {len(rows)} rows the structure is too faint for a threshold, so they "
            "have no Manders' coefficients; compare conditions by Pearson's"
        )
        common.append(caution("no threshold", text))
    noises = tuple(models[k].noise.noise for k in numbers)
    told = once([*told_once(notes), *common])
    return Colocalization(table, options.confidence, noises, mixing.matrix, told)


def _volumes(channel: Channel, model: ChannelModel, time: int, notes: list[Note]) -> Array:
    """The intensity in the image's units, and its variance."""
    count, units, flicker = model.layout.count, model.units, model.noise.flicker
    parts = [usable(model, channel.recording, time * count + k) for k in range(count)]
    notes += [note for _, own in parts for note in own]
    data = np.reshape([observed.data for observed, _ in parts], three_axes(model.layout.outer, 1))
    variance = (data if units.poisson else 1 + 0 * data) * (flicker.inflation(1) if flicker else 1)
    return np.array([units.scale * data, units.scale**2 * variance], np.float32)


def _doubt(model: ChannelModel) -> float:
    gain = model.calibration.gain
    return 0.0 if gain is None else float(np.log(gain.high / gain.value)) / INTERVAL_SIGMAS


def _pair(
    volumes: Sequence[Array], cell: Region, doubts: Array, unmixing: Array, shift: Array
) -> Pair:
    both = np.stack([own[:, *cell.box] for own in volumes], axis=1)
    mask = cell.mask & np.isfinite(both[0]).all(axis=0)
    recorded, variances = np.where(mask, both, 0)
    shift = shift * np.greater(mask.shape, 1)
    return Pair(recorded, variances, doubts, unmixing.astype(np.float32), mask, shift)


def _figures(pair: Pair, sigmas: float) -> dict[str, float]:
    found = pearson(pair, sigmas)
    shares = (found and manders(pair, sigmas)) or (None, None)
    values = [v for own in (found, *shares) for v in (astuple(own) if own else [np.nan] * 3)]
    names = [name + end for name in _FIGURES for end in ("", "_low", "_high")]
    figures = dict(zip(names, values, strict=True))
    return figures | {"plain_pearson": pair.plain_pearson, "pixels": int(pair.mask.sum())}

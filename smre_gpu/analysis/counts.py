"""One channel's data as fits take them: in noise units, and only what a specimen can have made."""

from dataclasses import replace

import numpy as np

from smre_gpu.calibration.channel import Channel
from smre_gpu.calibration.crosstalk.leak import where_known
from smre_gpu.calibration.model import ChannelModel, build_model
from smre_gpu.calibration.psf_notes import length_text
from smre_gpu.calibration.zero_fill import measured_data
from smre_gpu.core.errors import InputError
from smre_gpu.core.notes import Note, caution, warnings_among
from smre_gpu.core.recording import Recording, whole_box
from smre_gpu.core.saturation import saturation_level
from smre_gpu.physics.model import ImagingModel
from smre_gpu.physics.observation import Observation
from smre_gpu.physics.units import Units
from smre_gpu.psf.profiles import from_fwhm
from smre_gpu.psf.requested import psf_of_image
from smre_gpu.statistics.outliers import hot_pixels

_OF_RESTORING = "plane by plane", "bleaching", "psf unknown"
"""The codes of notes that say nothing about a fit."""
NOT_PHOTONS = Note(
    "not photons", "these are not photon counts, so intensities are in the image's own units"
)


def model_for_fits(channel: Channel) -> tuple[ChannelModel, list[Note]]:
    """Raises `InputError` where no interval would hold."""
    if channel.psf is None:
        raise InputError(
            f"channel {channel.number} is transmitted light; leave it out with `channel`"
        )
    model = build_model(channel)
    contradicted = any(note.code == "microscope contradicted" for note in model.noise.notes)
    if model.noise.validity == "void" and not contradicted:
        causes = "; ".join(warnings_among(model.noise.notes))
        raise InputError(f"no interval would hold for these data: {causes}")
    notes = [note for note in model.notes if note.code not in _OF_RESTORING]
    if model.calibration.source in ("image", "assumed"):
        text = (
            "the PSF was estimated from the image, so all widths share its error, which their "
            "intervals include; a PSF from beads would narrow them"
        )
        notes.append(Note("psf estimated", text))
    return model, notes if model.units.poisson else [*notes, NOT_PHOTONS]


def too_wide(channel: Channel, model: ChannelModel) -> Note | None:
    """Why the image seems to rule out a PSF that was not estimated from it."""
    own, recording = model.calibration, channel.recording
    if own.psf is None or own.source in ("image", "assumed"):
        return None
    if own.likeliest is not None:  # An estimated halo is tried at its lower value.
        psf = psf_of_image(own.psf, recording.space, recording.spacing)[0]
        model = replace(model, psf=model.layout.psf(psf, model.options))
    cause = model.cause_in(model.images(channel.volumes))
    if cause.diagnosis is None or cause.narrower_psf is None:
        return None
    return caution(cause.diagnosis.cause, str(cause.diagnosis))


def with_depth(channel: Channel, model: ChannelModel) -> tuple[ChannelModel, list[Note]]:
    """Under a PSF of one plane, an object would be counted in each plane that shows it."""
    if model.layout.count == 1 or model.psf is None:
        return model, []
    found = build_model(replace(channel.estimating(), cautious=True)).psf_found
    assert found is not None
    psf = from_fwhm(found.widths[:1], profile="gaussian")[:, None, None] * model.psf
    deep = build_model(replace(channel, psf=psf, has_kept_psf=False))
    depth = length_text(found.widths[0], channel.recording.spacing.get("Z"), "planes")
    note = Note("psf origin", f"the PSF had no depth, and the image gave it {depth}")
    return replace(deep, calibration=model.calibration), [note]


def usable(
    model: ChannelModel, recording: Recording, number: int
) -> tuple[Observation, list[Note]]:
    """One of the model's `images` in noise units, with NaN for what is left out.

    Its model's background is the leak of the other channels.
    """
    box, units = whole_box(model.shape), Units(model.noise.noise, "float32")
    raw = model.images(recording.volumes(model.number))[number][box]
    data, imaging = measured_data(raw, units), model.imaging(number)
    if (leak := model.leaked(recording, [number], box)) is not None:
        data, leak = where_known(data, leak[0]), np.nan_to_num(leak[0]) / np.float32(units.scale)
    imaging = ImagingModel(imaging.operators, 0.0 if leak is None else leak, units.unit_noise)
    notes = []
    if (ceiling := saturation_level(raw)) is not None:
        data[raw == ceiling] = np.nan
        text = f"pixels that are saturated at {ceiling:g} were left out of the fits"
        notes.append(caution("saturated", text))
    data[hot_pixels(data[None], model.psf, imaging.poisson)[0]] = np.nan
    return Observation(data, imaging), notes

"""One calibration for each channel and setting, from many recordings together.

The detector is pooled first, since a PSF is read in its units. Each recording is opened for itself,
so any number fit in memory.
"""

import hashlib
import json
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from smre_gpu.calibration.channel import Channel
from smre_gpu.calibration.crosstalk.mixing import MOST_CHANNELS, can_leak
from smre_gpu.calibration.crosstalk.peaks import Blocks, Peaks
from smre_gpu.calibration.crosstalk.ratios import may_leak, with_proven_leaks
from smre_gpu.calibration.layout import images_in
from smre_gpu.calibration.noise.pooling import NoiseSample, pooled_noise
from smre_gpu.calibration.psf.pooling import PsfSample, outliers, pooled_psf
from smre_gpu.calibration.psf_notes import doubt_of_kept, summary_of
from smre_gpu.calibration.psf_samples import Beads, psf_samples, with_depths
from smre_gpu.calibration.sampling import survey
from smre_gpu.core import progress
from smre_gpu.core.checks import plain
from smre_gpu.core.errors import reason_for
from smre_gpu.core.microscope import ChannelCalibration, Leak, identity_of, likest
from smre_gpu.core.notes import Note, caution, told_once
from smre_gpu.core.optics import Optics
from smre_gpu.core.options import Options
from smre_gpu.core.recording import Opener, Recording
from smre_gpu.psf.arrays import measure_fwhm

Mapper = Callable[[Callable[[Any], Any], Sequence[Any]], Iterable[Any]]

_OF_THE_PSF = "psf", "likeliest", "width", "halo", "core"


@dataclass
class Member:
    """One channel of one recording."""

    recording: int
    number: int
    name: str
    place: int
    count: int
    """How many channels its measurement has."""
    optics: Optics
    pixel: float | None
    setting: str
    noise: NoiseSample
    peaks: Peaks | None = None
    """Where crosstalk is to be found."""
    psf: PsfSample | None = None
    shares_noise: bool = True
    shares_psf: bool = True
    notes: list[Note] = field(default_factory=list)

    def stands_apart(self, why: str) -> None:
        text = f"it does not belong with the other files, since {why}; it was not pooled with them"
        self.notes.append(caution("does not belong", text))


@dataclass(frozen=True)
class Group:
    calibration: ChannelCalibration
    members: list[Member]
    notes: tuple[Note, ...] = ()

    def sharing_notes(self, count: int) -> list[Note]:
        """For `count` images that are all given it."""
        lead = f"{count} images of one setting were given one PSF and one gain"
        return [Note("pooled", f"{lead}; {summary_of(self.calibration)}")] if count > 1 else []

    def calibration_of(self, member: Member) -> ChannelCalibration:
        """Without the parts that this member does not share."""
        own = replace(self.calibration, name=member.name, place=member.place, optics=member.optics)
        own = own if member.shares_noise else replace(own, noise=None, gain=None)
        unshared: dict[str, Any] = dict.fromkeys(() if member.shares_psf else _OF_THE_PSF, None)
        return replace(own, depths=own.depths * member.shares_psf, **unshared)


@dataclass(frozen=True)
class Pooled:
    groups: list[Group]
    problems: dict[int, str]
    """Why a recording could not be used."""

    @property
    def calibrations(self) -> tuple[ChannelCalibration, ...]:
        """Only a PSF knows its pixels, so settings that have none may be indistinguishable."""
        kept: list[ChannelCalibration] = []
        for group in self.groups:
            kept += [] if any(map(group.calibration.rivals, kept)) else [group.calibration]
        return tuple(sorted(kept, key=lambda c: c.place))

    def notes(self, labels: Sequence[str]) -> list[Note]:
        """`labels` name the recordings."""
        own: list[dict[int, list[Note]]] = [{} for _ in labels]
        for member in (member for group in self.groups for member in group.members):
            own[member.recording][member.number] = member.notes
        pairs = zip(labels, own, strict=True)
        told = [note.led_by(f"{label}: ") for label, notes in pairs for note in told_once(notes)]
        told += [n.led_by(f"{g.calibration.label}: ") for g in self.groups for n in g.notes]
        calibrations = self.calibrations
        return told + [n.led_by(f"{c.label}: ") for c in calibrations for n in doubt_of_kept(c)]

    def calibrations_of(self, recording: int) -> tuple[ChannelCalibration, ...]:
        members = ((g, m) for g in self.groups for m in g.members if m.recording == recording)
        return tuple(group.calibration_of(member) for group, member in members)


def pool(
    openers: Sequence[Opener],
    options: Options,
    *,
    beads: Beads | None = None,
    by_settings: bool = False,
    psfs: bool = True,
    only: Sequence[int] = (),
    mapper: Mapper = map,
) -> Pooled:
    """Channels go together by name, or else by place, unless their files state other optics or
    pixels. With `by_settings`, all that they state must be equal. Without `psfs`, only the
    detectors and the crosstalk are pooled. `only` picks one channel of each recording."""
    problems: dict[int, str] = {}
    options = options if beads is None else replace(options, crosstalk=0)

    def each(work: Callable[..., Any], tasks: dict[int, Any], *share: float) -> dict[int, Any]:
        with progress.portion(*share):
            outcomes = dict(
                zip(tasks, mapper(partial(_tried, work), [*tasks.values()]), strict=True)
            )
        problems.update({k: why for k, why in outcomes.items() if isinstance(why, str)})
        return {k: outcome for k, outcome in outcomes.items() if k not in problems}

    asked = [options.changed(channel=k) for k in only] if only else [options] * len(openers)
    found = each(_members, {k: (k, opener, asked[k]) for k, opener in enumerate(openers)}, 0, 0.3)
    members = [member for own in found.values() for member in own]
    groups = [_with_noise(own) for own in _grouped(members, by_settings)]
    detectors = Pooled(_with_leaks(groups, list(found.values())), problems)
    if not psfs:
        return detectors
    tasks = {
        k: (openers[k], replace(asked[k], microscope=detectors.calibrations_of(k)), beads)
        for k in found
    }
    for k, samples in each(psf_samples, tasks, 0.3, 1).items():
        for member, (sample, notes) in zip(found[k], samples, strict=True):
            if member.noise.is_blank:
                sample, notes = None, [caution("empty", "it is empty, and so says nothing")]
            member.psf, member.notes = sample, [*member.notes, *notes]
    return Pooled([_with_psf(group, beads) for group in detectors.groups], problems)


def _tried(work: Callable[..., Any], task: tuple[Any, ...]) -> Any:
    try:
        return work(*task)
    except Exception as error:
        return reason_for(error)


def _members(index: int, opener: Opener, options: Options) -> list[Member]:
    members = []
    with opener() as recording:
        count = max(recording.count("C"), recording.detector[1])
        for number in options.channels_of(recording):
            channel = Channel.of(recording, number, options)
            noise = NoiseSample.of(survey(images_in(channel.volumes, channel.layout())), options)
            noise = replace(noise, estimate=noise.estimate.of_file(recording))
            identity, optics = identity_of(recording, number), recording.optics_of(number)
            pixel, setting = recording.spacing.get("X"), setting_of(recording, number, options)
            members.append(Member(index, number, *identity, count, optics, pixel, setting, noise))
        every = [member.number for member in members] == list(range(recording.count("C")))
        if options.crosstalk == "auto" and every and 1 < len(members) <= MOST_CHANNELS:
            blocks = Blocks.of(options.part.field_of(recording))
            first = blocks.first_peaks()
            for member, peaks in zip(
                members, blocks.peaks if may_leak(first) else first, strict=True
            ):
                member.peaks = peaks
    return members


def setting_of(recording: Recording, number: int, options: Options) -> str:
    """Equal for channels that can share a PSF and a gain: in their files, and in what was asked."""
    (name, place), own = identity_of(recording, number), options.for_channel(recording, number)
    facts = (
        name.casefold() or [place, max(recording.count("C"), recording.detector[1])],
        recording.space,
        {axis: f"{size:.3g}" for axis, size in recording.spacing.items()},
        {k: v for k, v in recording.optics_of(number).known().items() if k != "accumulations"},
        [[psf.describe() for psf in own.psf], plain(own.noise), own.part.describe()["crop"]],
    )
    return hashlib.sha256(json.dumps(facts, sort_keys=True).encode()).hexdigest()[:16]


def _grouped(members: list[Member], by_settings: bool) -> list[list[Member]]:
    groups: dict[Hashable, list[list[Member]]] = defaultdict(list)
    # The fullest files come first, and so give each channel its place, and a name to the nameless.
    members = sorted(members, key=lambda m: (-m.count, not m.name, not m.optics, not m.pixel))
    names = {(m.place, m.count): m.name.casefold() for m in reversed(members)}
    for member in members:
        key: Hashable = member.name.casefold() or names[member.place, member.count] or member.place
        own = groups[member.setting if by_settings else key]
        # A file that states too little to pick one of several settings is a setting of its own.
        found = likest(own, (member.optics, member.pixel), lambda g: (g[0].optics, g[0].pixel))
        if len(found) == 1:
            found[0].append(member)
        else:
            own.append([member])
    return [group for own in groups.values() for group in own]


def _with_noise(members: list[Member]) -> Group:
    noise, gain = pooled_noise([member.noise for member in members])
    for member in members:
        if member.noise.estimate.validity == "void":
            member.shares_noise = False
        elif noise is not None and not member.noise.agrees_with(noise):
            member.shares_noise = False
            own = member.noise.estimate.noise
            member.stands_apart(f"its gain or its units differ ({own}, and theirs {noise})")
    first = members[0]
    known = ChannelCalibration(first.name, first.place, noise=noise, gain=gain, optics=first.optics)
    return Group(known, members)


def _with_leaks(groups: list[Group], recordings: Sequence[list[Member]]) -> list[Group]:
    """A leak that is too faint to prove in one image would otherwise be left in some of a study."""
    homes = {id(member): k for k, group in enumerate(groups) for member in group.members}
    alike, groups = defaultdict(list), list(groups)
    for members in recordings:
        if all(member.peaks is not None and member.shares_noise for member in members):
            alike[tuple(homes[id(member)] for member in members)].append(members)
    for numbers, own in alike.items():
        channels = [groups[k].calibration for k in numbers]
        peaks = [
            Peaks.joined([p for m in own if (p := m[k].peaks) is not None], k)
            for k in range(len(numbers))
        ]
        if not may_leak(peaks):
            continue
        noises = [c.noise or m.noise.estimate.noise for c, m in zip(channels, own[0], strict=True)]
        possible = can_leak([channel.optics for channel in channels])
        matrix = with_proven_leaks(peaks, noises, np.eye(len(peaks)), possible)
        for k, channel, shares in zip(numbers, channels, matrix * possible, strict=True):
            pairs = zip(channels, shares.tolist(), strict=True)
            leaks = tuple(Leak(c.name, c.place, share, "image") for c, share in pairs if share)
            groups[k] = replace(
                groups[k], calibration=replace(channel, leaks=channel.leaks or leaks)
            )
    return groups


def _with_psf(group: Group, beads: Beads | None) -> Group:
    shown = [(m, m.psf) for m in group.members if m.psf is not None and m.shares_psf]
    for k, ratio in outliers([sample for _, sample in shown]).items():
        shown[k][0].shares_psf = False
        shown[k][0].stands_apart(f"its PSF is {ratio:.2g} times as wide")
    if not (samples := [sample for member, sample in shown if member.shares_psf]):
        return group
    found = pooled_psf(samples)
    parts = {name: getattr(found, name) for name in (*_OF_THE_PSF, "source", "shift")}
    # The sharpest image decides here too, but not the most extreme of many.
    gates = sorted(
        (s.gate for s in samples if s.gate), key=lambda g: measure_fwhm(g.psf.values)[-1]
    )
    calibration = replace(
        group.calibration, gate=gates[len(gates) // 4] if gates else None, **parts
    )
    if beads is None or not (deep := [sample for sample in samples if sample.in_depth]):
        return Group(calibration, group.members)
    calibration, note = with_depths(calibration, deep, beads)
    return Group(calibration, group.members, (note,))

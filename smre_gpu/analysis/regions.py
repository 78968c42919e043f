"""Regions of an image, such as cells, from a picture of their labels or from ImageJ's outlines."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy import ndimage

from smre_gpu.core.arrays import Array, Box, three_axes
from smre_gpu.core.errors import InputError
from smre_gpu.core.notes import Note, caution
from smre_gpu.core.parts import Part
from smre_gpu.core.recording import Recording
from smre_gpu.io.reading import open_one
from smre_gpu.io.rois import Roi, is_roi_file, rois_of_kind

Drawn: TypeAlias = Array | list[Roi]
"""A label image, or outlines."""
_OF_MASKS = 1, 255, 65535
"""What programs put inside a binary mask."""


class Region(NamedTuple):
    number: int
    name: str
    box: Box
    mask: Array
    """Inside its box, along z, y and x."""


@dataclass(frozen=True, eq=False)
class Regions:
    labels: Array
    """Along z, y and x of the part that is measured. One plane stands for all. 0 is no region.
    Where outlines overlap, the smallest has the label."""
    outlined: Sequence[Region] | None = None
    notes: tuple[Note, ...] = ()

    @classmethod
    def by_time(cls, drawn: Drawn, recording: Recording, part: Part) -> dict[int, "Regions"]:
        times = part.times_in(recording)
        if not isinstance(drawn, list):
            return dict.fromkeys(times, _of_labels(drawn, recording, part))
        frames = [roi.position_in(recording)[0] for roi in drawn]
        found = {
            own: _of_outlines(drawn, recording, part, own)
            for own in {time if time in frames else None for time in times}
        }
        return {time: found[time if time in frames else None] for time in times}

    @cached_property
    def each(self) -> Sequence[Region]:
        if self.outlined is not None:
            return self.outlined
        numbers, dense = np.unique(np.r_[0, self.labels.ravel()], return_inverse=True)
        boxes = ndimage.find_objects(dense[1:].reshape(self.labels.shape))
        pairs = zip(numbers[1:].tolist(), boxes, strict=True)
        return [Region(number, "", box, self.labels[box] == number) for number, box in pairs]

    def at(self, positions: Array) -> Array:
        """`positions` have z, y and x along their last axis."""
        return self.labels[tuple(np.moveaxis(self._nearest(positions), -1, 0))]

    def _nearest(self, positions: Array) -> Array:
        return np.clip(np.rint(positions).astype(int), 0, np.subtract(self.labels.shape, 1))

    def means_of(self, volume: Array) -> Array:
        values = volume.mean(axis=0, keepdims=True) if len(self.labels) == 1 else volume
        return np.array([values[own.box][own.mask].mean(dtype=float) for own in self.each])

    def counted(self, positions: Array, measured: Array, recording: Recording) -> dict[str, Array]:
        """A row for each region. Only the part of it that was `measured` counts as its size."""
        seen = measured.any(axis=0, keepdims=True) if len(self.labels) == 1 else measured
        objects = np.zeros(self.labels.shape, np.int32)
        np.add.at(objects, tuple(self._nearest(positions).T), 1)
        pixels, counts = (
            np.array([values[own.box][own.mask].sum() for own in self.each], np.int64)
            for values in (seen, objects)
        )
        name, axes, unit = (
            ("area", "YX", "um2") if len(self.labels) == 1 else ("volume", "ZYX", "um3")
        )
        density = counts / np.where(pixels, pixels, np.nan)
        table = {
            "region": np.array([own.number for own in self.each], np.int64),
            name: pixels,
            "count": counts,
            "density": density,
        }
        if set(axes) <= set(recording.spacing):
            size = math.prod(recording.spacing[axis] for axis in axes)
            table |= {f"{name}_{unit}": pixels * size, f"density_per_{unit}": density / size}
        return table | {"name": np.array([own.name for own in self.each], str)}


def drawn_in(path: Path) -> Drawn:
    if is_roi_file(path):
        return rois_of_kind(path, "outline")
    with open_one(path, f"`regions` {path}") as image:
        if image.count("C") > 1 or image.count("T") > 1:
            raise InputError("it has several channels or frames; give one label image")
        return image.volume()


def _of_labels(labels: Array, recording: Recording, part: Part) -> Regions:
    """They have the shape of a whole volume of the recording, or of one plane.

    Each connected part of a binary mask is a region.
    """
    shape, labels = recording.volume_shape, np.asarray(labels)
    if labels.shape not in (shape, shape[-2:]):
        raise InputError(
            f"the regions are {labels.shape}, which does not fit the image's {shape}; they "
            "must have the image's size, or that of one plane"
        )
    if labels.dtype.kind not in "biuf" or not np.all((labels >= 0) & (labels % 1 == 0)):
        raise InputError(
            "the regions must be a label image: 0 outside, and a whole number for each region"
        )
    if labels.max() in _OF_MASKS and np.isin(labels, (0, labels.max())).all():
        labels, _ = ndimage.label(labels, np.ones((3,) * labels.ndim))
    box, axes = part.box_in(recording), recording.space[-labels.ndim :]
    labels = labels[tuple(box.get(axis, slice(None)) for axis in axes)].astype(np.int64)
    return Regions(labels.reshape(-1, *labels.shape[-2:]))


def _of_outlines(rois: list[Roi], recording: Recording, part: Part, time: int | None) -> Regions:
    """Outlines of one name in several slices or frames are one region."""
    depth, *sides = three_axes(recording.volume_shape, 1)
    crop = [part.box_in(recording).get(axis, slice(None)) for axis in "ZYX"]
    positions = [roi.position_in(recording) for roi in rois]
    sliced = any(plane is not None for _, plane in positions)
    planes, cells = range(depth)[crop[0]] if sliced else range(1), list[list[int]]()
    for k, roi in enumerate(rois):
        same = (own for own in cells if rois[own[0]].name == roi.name)
        if cell := next(
            (own for own in same if all(positions[n] != positions[k] for n in own)), []
        ):
            cell.append(k)
        else:
            cells.append([k])
    labels = np.zeros((len(planes), *np.empty(sides, bool)[*crop[1:]].shape), np.int64)
    regions, thin = [], []
    for cell in cells:
        first, mask = rois[cell[0]], np.zeros(labels.shape, bool)
        for k in (k for k in cell if positions[k][0] in (None, time)):
            if not (inside := rois[k].mask(tuple(sides))).any():
                raise InputError(
                    f"the ROI {first.name} has no pixel in the image of {sides[0]} x {sides[1]}; "
                    "check that it was drawn on this image"
                )
            mask[[positions[k][1] in (None, plane) for plane in planes]] |= inside[*crop[1:]]
        for box in ndimage.find_objects(mask.view(np.uint8)):
            regions.append(Region(first.number, first.name, box, mask[box].copy()))
        thin += [first.name] * (len(cell) == 1 and positions[cell[0]] != (None, None))
    for own in sorted(regions, key=lambda own: -own.mask.sum()):
        labels[own.box][own.mask] = own.number
    notes = []
    if thin:
        text = (
            f"{len(thin)} ROIs, such as {thin[0]}, hold only in the slice or frame in which they "
            "were drawn; to make them hold in all, use More > Remove Positions in the ROI Manager"
        )
        notes.append(caution("regions in one slice", text))
    if sum(own.mask.sum() for own in regions) > np.count_nonzero(labels):
        notes.append(
            Note("regions overlap", "some ROIs overlap, and what they share counts in each")
        )
    return Regions(labels, regions, tuple(notes))

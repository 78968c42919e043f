"""The files of a study, and the truth about each."""

from dataclasses import dataclass

import numpy as np
import tifffile
from PIL import Image
from scipy import fft, ndimage, spatial

from benchmarks.studies.design import STEP_NM
from smre_gpu.backend.pixels import wrapped_kernel

_MARGIN = 32
"""In pixels. The image is cut from a larger one, so that no light wraps round its edges."""


@dataclass(frozen=True)
class Spots:
    """One channel's, in pixels."""

    places: np.ndarray
    photons: np.ndarray
    widths: np.ndarray
    halves: np.ndarray
    """From the middle of a rod to its end, along y and x."""
    radii: np.ndarray
    """Of filled discs. Their second moment is part of the width."""


@dataclass(frozen=True)
class Truth:
    file: str
    treated: bool
    labels: np.ndarray
    spots: tuple[Spots, Spots]
    partners: float


def cells(study, rng):
    """Labels of round, lobed or long cells, which cover the study's share of the frame."""
    shape, share = study.shape[-2:], study.cell_share
    if share == 1:
        return np.ones(shape, int)
    y, x = np.indices(shape) / shape[0]
    lobes = ndimage.gaussian_filter(rng.normal(size=shape), shape[0] / 12)
    distances = []
    for centre in rng.uniform(0.2, 0.8, (1 if share < 0.1 else rng.integers(1, 3), 2)):
        turned = (y - centre[0] + 1j * (x - centre[1])) * np.exp(2j * np.pi * rng.random())
        distances.append(np.hypot(turned.real / rng.uniform(1, 3), turned.imag))
    reach = np.min(distances, axis=0) + rng.uniform(0, 0.03) * lobes / lobes.std()
    labels, _ = ndimage.label(reach < np.quantile(reach, share))
    return labels


def _packed(inside, gap, most, rng, taken=()):
    """Places in the mask, of which none is nearer than `gap` to another or to one `taken`."""
    pixels = np.argwhere(inside)
    places = np.reshape(taken, (-1, 2))
    for tried in rng.choice(pixels, 6 * most) + rng.uniform(-0.5, 0.5, (6 * most, 2)):
        if len(places) < most + len(taken) and np.all(np.hypot(*(places - tried).T) >= gap):
            places = np.vstack([places, tried])
    return places[len(taken) :]


def _first_channel(study, specimen, inside, rng):
    width, size = (nm / study.pixel_nm for nm in (study.psf_nm[0], study.treated.size_nm))
    scene, length = study.scene, 2.5 * width * (study.scene == "rods")
    gap = study.crowding * np.hypot(width, size) + length
    if scene == "clusters":
        patches = ndimage.gaussian_filter(rng.normal(size=inside.shape), 1.5 * gap)
        inside = inside & (patches > np.quantile(patches[inside], 0.6))
    places = _packed(inside, gap, 25 if scene == "stacks" else 70, rng)
    places = rng.permutation(places)[: max(round(specimen.count * len(places)), 1)]
    count, scatter = len(places), 0.45 if scene == "mixed sizes" else 0.1
    widths = specimen.size_nm / study.pixel_nm * np.exp(scatter * rng.uniform(-1.7, 1.7, count))
    turns = rng.uniform(0, np.pi, count)
    return Spots(
        _in_depth(study, places, rng),
        specimen.photons * np.exp(rng.uniform(-0.5, 0.5, count)),
        widths * (specimen.size_nm > 5),
        length / 2 * np.c_[np.sin(turns), np.cos(turns)],
        0.8 * widths * (scene == "vesicles"),
    )


def _second_channel(study, specimen, inside, first, rng):
    partners = first.places[: round(specimen.partners * len(first.places))]
    gap, own = 2.4 * study.psf_nm[1] / study.pixel_nm, np.random.default_rng(study.seed)
    others = _packed(
        inside, gap, int(np.clip(inside.sum() / gap**2 / 4, 5, 45)), rng, partners[:, -2:]
    )
    places = np.vstack([partners, _in_depth(study, others, rng)])
    photons = own.uniform(400, 2500) * np.exp(rng.uniform(-0.5, 0.5, len(places)))
    widths = np.full(len(places), own.choice([0, 40]) / study.pixel_nm)
    return Spots(places, photons, widths, np.zeros((len(places), 2)), 0 * widths)


def _in_depth(study, places, rng):
    return np.c_[rng.uniform(3.5, 7.5, len(places)), places] if len(study.shape) == 3 else places


def _filaments(study, spots, rng):
    """Curves that keep clear of the spots, as points with their photons."""
    (height, width), clear = study.shape, 3.5 * study.psf_nm[0] / study.pixel_nm
    turns = rng.uniform(0, 2 * np.pi, (3, 1)) + np.cumsum(rng.normal(0, 0.02, (3, height)), 1)
    steps = np.stack([np.sin(turns), np.cos(turns)], 2) * 0.8
    points = rng.uniform(0.2, 0.8, (3, 1, 2)) * (height, width) + np.cumsum(steps, 1)
    points = points.reshape(-1, 2)
    points = points[np.all((points > -8) & (points < (height + 8, width + 8)), axis=1)]
    free = spatial.KDTree(points).query(spots.places)[0] > clear + spots.widths
    light = np.full(len(points), study.control.photons / clear)
    curves = Spots(points, light, np.full(len(points), 1.0), 0 * points, 0 * light)
    return curves, Spots(*(part[free] for part in vars(spots).values()))


def expected(study, channel, groups, glow):
    """The mean photons of each pixel."""
    deep = len(study.shape) == 3
    margins = np.array([6] * deep + [_MARGIN] * 2)
    shape = tuple(fft.next_fast_len(int(n)) for n in study.shape + 2 * margins)
    axes, spectrum = "zyx"[-len(shape) :], 0
    for spots in groups:
        count = 80 if spots.radii.any() else 12 if spots.halves.any() else 1
        nodes = (np.arange(count) + 0.5) / count
        disc = np.sqrt(nodes) * np.exp(2.39996j * np.arange(count))
        places = np.repeat(spots.places[:, None] + margins, count, axis=1)
        places[..., -2:] += (2 * nodes[:, None] - 1) * spots.halves[:, None]
        places[..., -2:] += spots.radii[:, None, None] * (
            np.c_[disc.imag, disc.real] - [disc.imag.mean(), disc.real.mean()]
        )
        variances = spots.widths**2 / (8 * np.log(2)) - spots.radii**2 / 4
        sigmas = np.repeat(np.sqrt(variances), count)[:, None]
        steps = [study.pixel_nm / STEP_NM] * deep + [1, 1]
        waves = [
            np.exp(-2j * np.pi * at.reshape(-1, 1) * f - 2 * (np.pi * step * sigmas * f) ** 2)
            for at, f, step in zip(
                np.moveaxis(places, 2, 0), map(fft.fftfreq, shape), steps, strict=True
            )
        ]
        waves[0] *= np.repeat(spots.photons / count, count)[:, None]
        terms = ",".join("n" + axis for axis in axes) + "->" + axes
        spectrum = spectrum + np.einsum(terms, *waves, optimize="greedy")
    pads = [(k, n - k - m) for k, n, m in zip(margins, shape, study.shape, strict=True)]
    spectrum = spectrum + fft.fftn(np.pad(np.broadcast_to(glow, study.shape), pads, "edge"))
    image = fft.ifftn(spectrum * fft.fftn(wrapped_kernel(study.psf(channel), shape, float))).real
    frame = tuple(slice(k, k + n) for k, n in zip(margins, study.shape, strict=True))
    return np.maximum(image[frame], 0) + study.background


def detected(study, mean, rng):
    counts = study.gain * rng.poisson(mean)
    if study.detector == "camera":
        counts = np.rint(counts + rng.normal(100, 0.8 * study.gain, counts.shape))
    return counts.astype(np.uint16)


def _save(study, path, image):
    path.parent.mkdir(parents=True, exist_ok=True)
    pixel, step, deep = study.pixel_nm / 1000, STEP_NM / 1000, image.ndim == 4
    if study.layout == "ome":
        sizes = {"PhysicalSizeX": pixel, "PhysicalSizeY": pixel} | {"PhysicalSizeZ": step}
        tifffile.imwrite(
            path, image, ome=True, metadata={"axes": "CZYX" if deep else "CYX"} | sizes
        )
        return
    described = {"axes": "ZCYX" if deep else "CYX", "unit": "um", "spacing": step}
    image = image.swapaxes(0, 1) if deep else image
    tifffile.imwrite(path, image, imagej=True, resolution=[1 / pixel] * 2, metadata=described)


def _save_mask(study, stem, labels):
    stem.parent.mkdir(parents=True, exist_ok=True)
    if study.masks == "cellpose":
        Image.fromarray(labels.astype(np.uint16)).save(f"{stem}_cp_masks.png")
    else:
        mask = labels if study.masks == "labels" else 255 * (labels > 0)
        tifffile.imwrite(f"{stem}_mask.tif", mask.astype(np.uint8))


def images_of(study):
    """Each image's truth, and its pixels with the channels first."""
    rng = np.random.default_rng([study.seed, 1])
    for treated, number in np.ndindex(2, study.images):
        specimen, labels = (study.control, study.treated)[treated], cells(study, rng)
        inside = np.pad(labels[4:-4, 4:-4] > 0, 4)
        first, curves = _first_channel(study, specimen, inside, rng), []
        if study.scene == "filaments":
            *curves, first = _filaments(study, first, rng)
        second = _second_channel(study, specimen, inside, first, rng)
        uneven = ndimage.gaussian_filter(rng.normal(size=labels.shape), 30)
        glow = study.glow * (labels > 0) * np.exp(0.1 * uneven / uneven.std())
        means = [
            expected(study, k, own, glow) for k, own in enumerate([[first, *curves], [second]])
        ]
        file = (
            f"{('control', 'treated')[treated]}/cell{number}.{'ome.' * (study.layout == 'ome')}tif"
        )
        truth = Truth(file, bool(treated), labels, (first, second), specimen.partners)
        yield truth, detected(study, np.array(means), rng)


def write(study, folder):
    """Into `study`, `masks` and a PSF for each channel. Gives each image's truth."""
    truths = []
    for truth, image in images_of(study):
        _save(study, folder / "study" / truth.file, image)
        if study.masks:
            _save_mask(study, folder / "masks" / truth.file.split(".")[0], truth.labels)
        truths.append(truth)
    for channel in range(2):
        tifffile.imwrite(folder / f"psf{channel}.tif", study.psf(channel), photometric="minisblack")
    return truths

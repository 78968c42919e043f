"""Whether the intervals of `measure` hold, how it counts, and what it costs.

python -m benchmarks.objects The real images need `../shared/data`.
"""

import argparse
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
from scipy import spatial, stats

import smre_gpu
from benchmarks import colours, crowding, lines, shapes
from benchmarks.common import SHARED, expose, flickering, print_row, timed
from benchmarks.goals import Goals
from benchmarks.invention import lattice
from benchmarks.spots import PSF, PSF_3D, blurred
from smre_gpu.psf import from_fwhm

CASES = (
    (0, 100, "flat"),
    (0, 10_000, "sloping"),
    (3, 300, "sloping"),
    (3, 2000, "gaussian"),
    (6, 2000, "flicker"),
    (6, 10_000, "flat"),
    (6, 3000, "flat"),
    (5, 2000, "oblong"),
    (10, 300, "flat"),
    (10, 2000, "sloping"),
    (0, 500, "stack"),
    (5, 3000, "stack"),
)
"""The objects' own width in pixels, their photons, and the kind of image."""


def bound(width, photons, level, psf, gaussian):
    """Cramér and Rao's standard errors of the light and the width, on a level that is known.

    In a stack, the object's depth is a third unknown.
    """
    shape, depth = (16, 64, 64)[-psf.ndim :], width / 2
    image, wider, deeper = (
        blurred(shape, np.array([shape]) / 2, 1, w, psf, d).ravel()
        for w, d in ((width, depth), (width + 0.01, depth), (width, depth + 0.01))
    )
    slopes = np.array([image, photons * (wider - image) / 0.01, photons * (deeper - image) / 0.01])
    slopes = slopes[: psf.ndim]
    variance = gaussian**2 or level + photons * image
    return np.sqrt(np.diag(np.linalg.inv(slopes / variance @ slopes.T)))[:2]


def covered(table, places, photons, width):
    """For the objects that have a row: whether its intervals hold their light, width and place."""
    distances, rows = spatial.KDTree(
        np.transpose([table[a] for a in "zyx"[-places.shape[1] :]])
    ).query(places)
    table, places = (
        {k: column[rows[distances < 5]] for k, column in table.items()},
        places[distances < 5],
    )
    holds = [
        (table[f"{name}_low"] <= truth) & (truth <= table[f"{name}_high"])
        for name, truth in (("photons", photons), ("fwhm", width))
    ]
    along = [
        np.abs(table[a] - places[:, k]) <= table[f"{a}_error"] for k, a in ((-2, "y"), (-1, "x"))
    ]
    return np.array([*holds, np.mean(along, axis=0)], float), table


def one_case(width, photons, kind, rng):
    """The shares of objects whose intervals cover, and the half-widths over the bound."""
    aspect = 0.8 if kind == "oblong" else 1
    psf, side = (PSF_3D, 336) if kind == "stack" else (from_fwhm((4 * aspect, 4)), 960)
    places = lattice(side, 28 if kind == "stack" else 64, rng)
    if kind == "stack":
        places = np.c_[rng.uniform(7, 9, len(places)), places]
    shape, sigma = (16, side, side)[-psf.ndim :], 2 * (kind == "gaussian")
    level = 1 + (kind == "sloping") * np.linspace(0, 8, side)
    mean = np.maximum(level + blurred(shape, places, photons, width, psf, aspect=aspect), 0)
    raw = flickering(mean, 4, 1, rng) if kind == "flicker" else rng.poisson(mean)
    spacing = (25, 20) if kind == "oblong" else None
    table = smre_gpu.measure(rng.normal(mean, sigma) if sigma else raw, psf, spacing=spacing).table
    holds, table = covered(table, places, photons, width)
    bounds = stats.norm.isf(0.05) * bound(width, photons, np.mean(level), psf, sigma)
    widths = [
        np.nanmedian(table[f"{name}_high"] - table[f"{name}_low"]) / 2 / least
        if kind not in ("flicker", "oblong") and truth > 0
        else np.nan
        for name, truth, least in zip(("photons", "fwhm"), (photons, width), bounds, strict=True)
    ]
    figures = [*holds.mean(axis=1), *widths]
    print_row(
        width, photons, kind, f"{holds.shape[1]} of {len(places)}", *(f"{v:.2f}" for v in figures)
    )
    return figures


def intervals(goals, rng):
    heads = "photons covered", "width", "place", "photons over the bound", "width over it"
    print_row("width", "photons", "image", "found", *heads, header=True)
    figures = np.array([one_case(*case, rng) for case in CASES])
    goals.between("Least coverage of 90% intervals", figures[:, :3].min(), 0.85, 0.97)
    goals.between("Greatest coverage", figures[:, :3].max(), 0.85, 0.97)
    goals.at_most("Widest interval over the Cramér-Rao bound", np.nanmax(figures[:, 3:]), 1.3)


def with_no_psf(goals, rng):
    """All objects of an image share the PSF's error, so this takes many small images."""
    holds = []
    for k in range(60):
        aspect, width = (0.8 if k % 3 == 0 else 1), rng.uniform(2.8, 5.5)
        psf = from_fwhm((aspect * width, width), profile=rng.choice([0, 0.2, 0.5, 0.8]))
        places, photons, mean = lattice(160, 32, rng), 10 ** rng.uniform(2.7, 3.7), 1
        sizes = np.resize([0, rng.uniform(0, 0.7), rng.uniform(0.5, 1.5)], len(places)) * width
        for size in np.unique(sizes):
            mean = mean + blurred(
                (160, 160), places[sizes == size], photons, size, psf, aspect=aspect
            )
        table = smre_gpu.measure(rng.poisson(np.maximum(mean, 0)), spacing=(20 / aspect, 20)).table
        holds += [covered(table, places[sizes == s], photons, s)[0] for s in np.unique(sizes)]
    for name, share in zip(
        ("photons", "width", "place"), np.hstack(holds).mean(axis=1), strict=True
    ):
        goals.between(f"With the PSF estimated, coverage of the {name}", share, 0.85, 0.97)


def rows_per_object(offsets, rng):
    truth, centres, _ = shapes.scattered(offsets, 2000, rng)
    table = smre_gpu.measure(expose(truth, PSF, rng), PSF).table
    nearest = spatial.KDTree(centres).query(np.c_[table["y"], table["x"]])[1]
    return np.bincount(nearest, minlength=len(centres))


def counting(goals, rng):
    for length in (6, 9):
        rows = [rows_per_object(shapes.rod(length), rng) for _ in range(2)]
        goals.at_least(f"Rods of {length} px that are one row", np.mean(np.equal(rows, 1)), 0.88)
    rows = [rows_per_object(shapes.pair(5), rng) for _ in range(2)]
    goals.at_least("Pairs 5 px apart that are two rows", np.mean(np.equal(rows, 2)), 0.9)
    fields = (rng.poisson(level, (128, 128)) for level in np.geomspace(0.02, 200, 100))
    alarms = np.mean([len(smre_gpu.measure(raw, PSF)) > 0 for raw in fields])
    goals.at_most("Empty fields with any row", alarms, 0.1)


def halves_agree(raw, psf, rng):
    """For each object that both of two random halves size, whether the widths agree."""
    half = rng.binomial(raw, 0.5)
    first, second = (smre_gpu.measure(part, psf).table for part in (half, raw - half))
    distances, match = spatial.KDTree(np.c_[second["y"], second["x"]]).query(
        np.c_[first["y"], first["x"]]
    )
    second = {key: column[match] for key, column in second.items()}
    # Errors are symmetric in the width squared, also near zero.
    margins = [t["fwhm_high"] ** 2 - t["fwhm"] ** 2 for t in (first, second)]
    agree = np.abs(first["fwhm"] ** 2 - second["fwhm"] ** 2) <= np.hypot(*margins)
    return agree[(distances < 2) & (first["kind"] != "other") & (second["kind"] != "other")]


def real_halves(goals, rng):
    for name in ("sted/qdots_a", "references/synapses_two_colour"):
        recording = smre_gpu.read(SHARED / f"{name}.tif")[0]
        raw = (recording.image[0] if "C" in recording.axes else recording.image).astype(int)
        psf = smre_gpu.measure(raw).psf[0]
        agree = np.concatenate([halves_agree(raw, psf, rng) for _ in range(4)])
        goals.at_least(f"{name}: widths from halves that agree", agree.mean(), 0.8)


def cost(goals, rng):
    def field(side, count):
        places = rng.uniform(0, side, (count, 2))
        return rng.poisson(np.maximum(1 + blurred((side, side), places, 800, 2, PSF), 0))

    small, large = field(324, 200), field(1024, 2000)
    smre_gpu.deconvolve(small, PSF)
    few, many = (timed(lambda raw=raw: smre_gpu.measure(raw, PSF))[0] for raw in (small, large))
    restoring = timed(lambda: smre_gpu.deconvolve(large, PSF))[0]
    goals.at_most(
        "2000 objects in 1024 x 1024, over a restoration", many / restoring, 3, timed=True
    )
    goals.at_most("Ten times the objects", many / few, 12, timed=True)


def commands(goals, _):
    """Each runs twice, since the first may compile."""
    files = {"The sample stack": Path(__file__).parents[1] / "data/raw.tif"}
    files |= {"A real axon": SHARED / "sted/actin_axon_1.tif"} if SHARED.is_dir() else {}
    with tempfile.TemporaryDirectory() as folder:
        for name, file in files.items():
            seconds = []
            for command, output in (("deconvolve", "a.tif"), ("measure", "b.csv")):
                words = command, file, "-o", Path(folder, output)
                line = [sys.executable, "-m", "smre_gpu", *words]
                for _ in range(2):
                    for path in Path(folder).iterdir():
                        path.unlink()
                    taken, _ = timed(partial(subprocess.run, line, check=True, capture_output=True))
                seconds.append(taken)
            ratio = seconds[1] / seconds[0]
            goals.at_most(f"{name}: smre measure over smre deconvolve", ratio, 5, timed=True)


def main():
    parts = {
        "intervals": intervals,
        "blind": with_no_psf,
        "counting": counting,
        "crowding": crowding.report,
        "cost": cost,
        "commands": commands,
    }
    parts |= {"colours": colours.report, "lines": lines.report}
    parts |= {"real": real_halves} if SHARED.is_dir() else {}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=parts, action="append")
    goals = Goals("objects")
    for name in parser.parse_args().only or parts:
        parts[name](goals, np.random.default_rng(2026))
    return goals.report()


if __name__ == "__main__":
    sys.exit(main())

"""Whether real images end soon, also under a wrong PSF, and come out the same in tiles.

    python -m benchmarks.finishing

It needs `../shared/data`. Times are the processor's, so other work does not count.
"""

import sys
import time

import numpy as np

import smre_gpu
from benchmarks.common import SHARED, distance, print_row
from benchmarks.goals import Goals
from smre_gpu.psf import from_fwhm
from smre_gpu.simulate import simulate

SMALLEST_TILED = 400
"""A shorter side has no room for two tiles with their margins."""


def real_images():
    """Each channel of each file, at its first time point."""
    for path in sorted(
        path for name in ("sted", "references") for path in (SHARED / name).glob("*.*")
    ):
        try:
            recordings = smre_gpu.read(path)
        except smre_gpu.InputError:
            continue
        for number, recording in enumerate(recordings):
            for channel in range(recording.count("C")):
                yield f"{path.stem} {number + channel}", recording.volume(0, channel)


def restored(image, **options):
    started = time.process_time()
    result = smre_gpu.deconvolve(image, **options)
    return time.process_time() - started, result


def in_tiles(image, whole):
    plan = whole.provenance.channels[0].plan
    memory = int(0.7 * plan.demand(image.shape).peak_bytes(image.shape))
    return smre_gpu.deconvolve(image, memory=memory).image


def main():
    goals, ratios, ended, distances = Goals("finishing"), [], [], []
    print_row(
        "Image", "No PSF", "20% narrower", "20% wider", "Strong halo", "Tiled, % off", header=True
    )
    restored(simulate("mixed", (96, 96), from_fwhm(3)).raw)  # The first run loads the kernels.
    for name, image in real_images():
        blind = restored(image)
        widths = np.array(blind[1].fwhm)
        runs = [blind, *(restored(image, fwhm=tuple(k * widths)) for k in (0.8, 1.2))]
        runs.append(restored(image, fwhm=tuple(widths), profile="lorentzian"))
        twin = simulate("filaments", image.shape, from_fwhm((2, 3, 3)[-image.ndim :]), peak=30).raw
        usual = restored(twin)[0]
        ratios += [seconds / usual for seconds, _ in runs]
        ended += [result.converged or result.diagnosis is not None for _, result in runs]
        cells = [f"{seconds / usual:.1f} ({result.iterations})" for seconds, result in runs]
        if max(image.shape) >= SMALLEST_TILED:
            distances.append(100 * distance(in_tiles(image, blind[1]), blind[1].image))
            cells.append(f"{distances[-1]:.2f}")
        print_row(name, *cells)
    goals.at_most("Longest run, over that of a simulated image", max(ratios), 3, timed=True)
    goals.at_least("Share of runs that converge or have a diagnosis", np.mean(ended), 1)
    goals.at_most("Percent between tiled and whole", max(distances), 1)
    return goals.report()


if __name__ == "__main__":
    sys.exit(main())

"""Whether `--memory` bounds the whole process's peak on images that need tiles (Linux).

    python -m benchmarks.memory [plane stack]

Exits with 1 if a limit is missed.
"""

import sys

import smre_gpu
from benchmarks.common import Limits, distance
from benchmarks.processes import large_image, release, restore_file

PART = 384
"""The side of the part of the stack that release 1.0 gets. It needs tiles for it too."""


def within(raw, megabytes, limits):
    name = f"{' x '.join(map(str, raw.shape))} under {megabytes} MB"
    seconds, peak, image = restore_file(raw, megabytes)
    limits.at_most(f"{name}: peak over the limit", peak / megabytes, 0.9)
    limits.at_least(f"{name}: thousand voxels a second", raw.size / seconds / 1e3, None)
    return name, raw.size / seconds, image


def plane(limits):
    raw, psf = large_image((2500, 2500))
    name, _, tiled = within(raw, 600, limits)
    whole = smre_gpu.deconvolve(raw, psf).image
    limits.at_most(f"{name}: distance from the untiled result", distance(tiled, whole), 0.01)


def stack(limits):
    raw, _ = large_image((64, 1024, 1024))
    name, rate, _ = within(raw, 2000, limits)
    part = raw[:, :PART, :PART]
    then = part.size / restore_file(part, 2000, release("1.0"))[0]
    limits.at_least(f"{name}: voxels a second over release 1.0's", rate / then, 3)


def main():
    limits = Limits()
    for name in sys.argv[1:] or ("plane", "stack"):
        {"plane": plane, "stack": stack}[name](limits)
    return limits.report()


if __name__ == "__main__":
    sys.exit(main())

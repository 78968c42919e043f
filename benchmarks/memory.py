"""Whether `--memory` bounds the whole process's peak on images that need tiles (Linux).

python -m benchmarks.memory [plane stack]
"""

import sys

import smre_gpu
from benchmarks.common import distance
from benchmarks.goals import Goals
from benchmarks.processes import large_image, restore_file


def within(raw, megabytes, goals):
    name = f"{' x '.join(map(str, raw.shape))} under {megabytes} MB"
    seconds, peak, image = restore_file(raw, megabytes)
    goals.at_most(f"{name}: peak over the limit", peak / megabytes, 0.9, slack=0.1)
    print(f"{name}: {raw.size / seconds / 1e6:.2f} million voxels a second")
    return name, image


def plane(goals):
    raw, psf = large_image((2500, 2500))
    name, tiled = within(raw, 600, goals)
    whole = smre_gpu.deconvolve(raw, psf).image
    goals.at_most(f"{name}: distance from the untiled result", distance(tiled, whole), 0.01)


def stack(goals):
    raw, _ = large_image((64, 1024, 1024))
    within(raw, 2000, goals)


def main():
    goals = Goals("memory")
    for name in sys.argv[1:] or ("plane", "stack"):
        {"plane": plane, "stack": stack}[name](goals)
    return goals.report()


if __name__ == "__main__":
    sys.exit(main())

"""Simulates the gallery's specimens, runs its commands and keeps their pictures."""

import re
import shlex
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import tifffile
from PIL import Image
from scipy import signal, special

from smre_gpu.psf import from_fwhm
from smre_gpu.simulate import simulate

PAGE = Path(__file__).with_suffix(".md")
WIDTH = 800
"""Of a kept picture, in pixels."""


def specimens() -> dict[str, tuple[str, np.ndarray]]:
    """The axes and counts of each file, on voxels of 20 x 20 x 60 nm."""
    psf, rng = from_fwhm(3.5), np.random.default_rng(0)
    stack = simulate("membranes", (24, 64, 128), from_fwhm((3.3, 4, 4)), seed=1)
    colours = [simulate(name, (160, 160), psf, seed=2).raw for name in ("filaments", "spots")]
    y, x = np.indices((64, 160))
    axon = special.ndtr(8 - 2 * np.abs(y - 32)) * (1 + 0.7 * np.cos(2 * np.pi * x / 9.5))
    dim = simulate("filaments", (96, 169), psf, peak=4, seed=5).expected
    return {
        "filaments.tif": ("YX", simulate("filaments", (144, 240), psf, seed=3).raw),
        "membranes.tif": ("ZYX", stack.raw),
        "two_colours.tif": ("CYX", np.stack(colours)),
        "axon.tif": ("YX", rng.poisson(0.3 + 15 * signal.fftconvolve(axon, psf, "same").clip(0))),
        "dim_movie.tif": ("TYX", rng.poisson([dim[:, k : k + 160] for k in range(9)])),
    }


def write_specimens(folder: Path) -> None:
    for name, (axes, counts) in specimens().items():
        calibration = {"axes": axes, "unit": "um", "spacing": 0.06}
        pixels = counts.astype(np.uint16)
        tifffile.imwrite(
            folder / name, pixels, imagej=True, resolution=(50, 50), metadata=calibration
        )


def main() -> None:
    text = PAGE.read_text("utf-8")
    with tempfile.TemporaryDirectory() as folder:
        write_specimens(Path(folder))
        for line in re.findall(r"^smre (.*)", text, re.MULTILINE):
            command = [sys.executable, "-m", "smre_gpu", *shlex.split(line)]
            subprocess.run(command, cwd=folder, check=True)
        for name in re.findall(r"\(gallery/(.*)\)", text):
            with Image.open(Path(folder, name)) as picture:
                picture.thumbnail((WIDTH, 2 * WIDTH))
                picture.convert("RGB").save(PAGE.with_suffix("") / name, optimize=True)


if __name__ == "__main__":
    main()

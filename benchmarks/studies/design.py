"""A random study: a microscope, a specimen, and what the treatment does to it."""

from dataclasses import dataclass, replace

import numpy as np

from smre_gpu.psf import from_fwhm

SCENES = (
    "points",
    "spots",
    "large spots",
    "mixed sizes",
    "clusters",
    "rods",
    "vesicles",
    "filaments",
    "stacks",
)
EFFECTS = "size", "photons", "count", "partners"
STEP_NM = 150
"""Between the planes of a stack."""


@dataclass(frozen=True)
class Specimen:
    """Of the first channel, in one condition. The second always holds small spots."""

    size_nm: float
    """The median FWHM of the spots, without the PSF."""
    photons: float
    count: float
    """The share that is there of the spots that the cell has room for."""
    partners: float = 0.0
    """The share of its spots with one of the second channel's put on top."""


@dataclass(frozen=True)
class Study:
    seed: int
    scene: str
    effect: str | None
    pixel_nm: float
    shape: tuple[int, ...]
    psf_nm: tuple[float, float]
    """For each channel."""
    depth_nm: float
    halo: float
    background: float
    glow: float
    """What a cell adds to the background, in photons for each pixel."""
    crowding: float
    """The least distance between two spots, in widths of their images."""
    detector: str
    gain: float
    cell_share: float
    """Of the frame."""
    masks: str | None
    layout: str
    control: Specimen
    treated: Specimen
    images: int = 3
    """In each condition."""

    def psf(self, channel):
        widths = [self.psf_nm[channel] / self.pixel_nm] * 2
        depth = [self.depth_nm / STEP_NM] * (len(self.shape) == 3)
        return from_fwhm((*depth, *widths), profile=self.halo)


def between(rng, low, high):
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def draw(seed):
    """Successive seeds go through the scenes, with and without an effect and masks."""
    rng = np.random.default_rng(seed)
    scene, turn = SCENES[seed % len(SCENES)], seed // len(SCENES)
    sizes = {"points": (1, 2), "large spots": (160, 260), "spots": (80, 160), "vesicles": (80, 180)}
    size = between(rng, *sizes.get(scene, (40, 110)))
    # Larger spots need more photons to stand out as much.
    photons = between(rng, 200, 4000) * np.hypot(1, size / 70) * (2 if scene == "stacks" else 1)
    control = treated = Specimen(size, photons, rng.uniform(0.45, 0.6))
    effect = str(rng.choice(EFFECTS)) if turn % 2 else None
    if effect == "size":
        larger = max(size * rng.uniform(1.3, 1.6), size + rng.uniform(50, 80))
        treated = replace(control, size_nm=min(larger, 330))
    elif effect == "photons":
        treated = replace(control, photons=photons * rng.choice([0.6, 1.5, 2.5]))
    elif effect == "count":
        treated = replace(control, count=control.count * rng.choice([0.4, 1.6]))
    elif effect == "partners":
        treated = replace(control, partners=rng.uniform(0.5, 0.9))
    pixel, width = float(rng.choice([15, 20, 20, 25, 30])), rng.uniform(55, 90)
    side = int(np.clip(22 * np.hypot(treated.size_nm, width) / pixel + 100, 180, 400))
    detector = str(rng.choice(["counter", "counter", "scaled", "camera"]))
    return Study(
        seed,
        scene,
        effect,
        pixel,
        (12, 128, 144) if scene == "stacks" else (side, side + int(rng.integers(0, 40))),
        (width, width * rng.uniform(0.9, 1.15)),
        rng.uniform(350, 600),
        float(rng.choice([0, 0.2, 0.5, 0.8])),
        between(rng, 0.1, 5) / (4 if scene == "stacks" else 1),
        between(rng, 0.3, 6) * (rng.random() < 0.6) / (4 if scene == "stacks" else 1),
        rng.uniform(*{"clusters": (1.2, 1.7), "vesicles": (2.2, 3)}.get(scene, (1.7, 3))),
        detector,
        {"counter": 1, "scaled": int(rng.integers(2, 17)), "camera": rng.uniform(1.8, 9)}[detector],
        float(rng.choice([1 / 16, 1 / 4, 1 / 2, 1], p=[0.15, 0.3, 0.35, 0.2])),
        str(rng.choice(["labels", "binary", "cellpose"])) if turn // 2 % 2 else None,
        str(rng.choice(["imagej", "ome"])),
        control,
        treated,
    )

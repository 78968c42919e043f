"""The network in PyTorch. `smre_gpu.priors.learned` runs the same steps without it.

Images are periodic and (batch, z, y, x), with one plane in 2D and lateral sides that 8 divides.
Hidden arrays are (planes, y, x, channels).
"""

import math
from functools import cache
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional as F

AXES = 1, 2, 3
WIDTHS = 32, 48, 64
DESCRIPTORS = 64
CONTEXT = 7
LUCY_ITERATIONS = 3
DAMPINGS = (0.2, 0.02), (0.1, 0.005), (0.2, 0.015), (0.05, 0.002)
"""Each stage has two Wiener filters, with these dampings."""
REFINING_DAMPINGS = 0.03, 0.0005


class Exposure(NamedTuple):
    """What the network is told. A pixel's noise has the variance `shot * light + floor`."""

    light: Tensor
    """The data less the known background, and 0 where not measured."""
    measured: Tensor
    shot: Tensor
    floor: Tensor
    psf: Tensor
    """With its centre at index 0."""


class Convolution(nn.Conv2d):
    """`base` plus a periodic 3 x 3 convolution, after a ReLU if `rectify`."""

    def __init__(self, inputs: int, outputs: int) -> None:
        super().__init__(inputs, outputs, 3, padding=1, padding_mode="circular")

    def forward(self, h: Tensor, base: Tensor | None = None, rectify: bool = True) -> Tensor:
        out = super().forward((F.relu(h) if rectify else h).permute(0, 3, 1, 2)).permute(0, 2, 3, 1)
        return out if base is None else base + out


class Halving(nn.Conv2d):
    def __init__(self, inputs: int, outputs: int) -> None:
        super().__init__(inputs, outputs, 2, 2)

    def forward(self, h: Tensor) -> Tensor:
        return super().forward(F.relu(h).permute(0, 3, 1, 2)).permute(0, 2, 3, 1)


def enlarged(coarse: Tensor, factor: int) -> Tensor:
    return F.interpolate(coarse.permute(0, 3, 1, 2), scale_factor=factor).permute(0, 2, 3, 1)


class Block(nn.Module):
    """A residual 3 x 3 convolution. In a stack, each plane first hears from its two neighbours."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.above, self.below = (nn.Linear(width, width, bias=False) for _ in range(2))
        self.within = Convolution(width, width)
        nn.init.zeros_(self.above.weight)
        nn.init.zeros_(self.below.weight)

    def forward(self, h: Tensor, depth: int, gate: Tensor | None = None) -> Tensor:
        if depth > 1:
            stacks = h.unflatten(0, (-1, depth))
            up, down = stacks.roll(-1, 1) - stacks, stacks - stacks.roll(1, 1)
            h = (stacks + self.above(up) + self.below(down)).flatten(0, 1)
        gated = h if gate is None else h * enlarged(gate, h.shape[1] // gate.shape[1])
        return self.within(gated, h)


def neighbourhood(h: Tensor) -> Tensor:
    """Periodic means over `CONTEXT` cells each way."""
    reach = range(-(CONTEXT // 2), CONTEXT // 2 + 1)
    rows, columns = (
        sum(torch.eye(n, device=h.device).roll(k, 0) for k in reach) / CONTEXT for n in h.shape[1:3]
    )
    return columns @ (rows @ h.flatten(2)).view(h.shape)


class Stage(nn.Module):
    """A U-Net at a half, a quarter and an eighth of the resolution."""

    def __init__(self) -> None:
        super().__init__()
        fine, middle, coarse = WIDTHS
        self.enter = Convolution(16, fine)
        self.describe = nn.Linear(DESCRIPTORS, fine + coarse)
        self.down, self.deeper = Halving(fine, middle), Halving(middle, coarse)
        self.fine, self.middle, self.coarse = Block(fine), Block(middle), Block(coarse)
        self.context = nn.Linear(coarse, sum(WIDTHS))
        self.rise, self.up = nn.Linear(coarse, middle), nn.Linear(middle, fine)
        self.merge, self.finish = Block(middle), Block(fine)
        self.leave = Convolution(fine, 16)
        for weights in (*self.leave.parameters(), *self.context.parameters()):
            nn.init.zeros_(weights)
        # Before training, a stage takes a short step along its milder Wiener filter.
        nn.init.constant_(self.leave.bias[8:12], 0.3)

    def forward(
        self, features: list[Tensor], blur: Tensor, levels: list[Tensor]
    ) -> tuple[list[Tensor], list[Tensor]]:
        """`levels` is what the stage before left at each resolution."""
        shape = features[0].shape
        depth = shape[1]
        fine_bias, coarse_bias = self.describe(blur).split((WIDTHS[0], WIDTHS[2]), 3)
        a = self.fine(self.enter(cells(features), levels[0] + fine_bias, rectify=False), depth)
        b = self.middle(levels[1] + self.down(a), depth)
        c = self.coarse(levels[2] + self.deeper(b) + coarse_bias, depth)
        # Gates from a wide neighbourhood let a place be judged by the kind of scene around it.
        gates = (2 * torch.sigmoid(self.context(neighbourhood(F.relu(c))))).split(WIDTHS, 3)
        b = self.merge(b + enlarged(self.rise(c * gates[2]), 2), depth, gates[1])
        a = self.finish(a + enlarged(self.up(b), 2), depth, gates[0])
        return pixels(self.leave(a), shape), [a, b / 2, c / 2]


def cells(images: list[Tensor]) -> Tensor:
    """Each image's 2 x 2 cells as four channels, plane by plane."""
    height, width = images[0].shape[2:]
    split = torch.stack(images).reshape(len(images), -1, height // 2, 2, width // 2, 2)
    return split.permute(1, 2, 4, 0, 3, 5).flatten(3)


def pixels(h: Tensor, shape: torch.Size) -> list[Tensor]:
    split = h.unflatten(3, (-1, 2, 2)).permute(3, 0, 1, 4, 2, 5)
    return list(split.reshape(-1, *shape).unbind())


def squashed(x: Tensor) -> Tensor:
    """Linear near zero, and a square root far from it."""
    return x * torch.rsqrt(1 + x.abs())


def filtered(image: Tensor, *gains: Tensor) -> list[Tensor]:
    spectrum = torch.fft.rfftn(image, dim=AXES)
    return [torch.fft.irfftn(spectrum * gain, image.shape[1:], dim=AXES) for gain in gains]


def frequencies(like: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Along z, y and x of a half spectrum, shaped to broadcast."""
    z, y = (torch.fft.fftfreq(n, device=like.device) for n in like.shape[1:3])
    return z[:, None, None], y[:, None], torch.fft.rfftfreq(like.shape[3], device=like.device)


def bell(like: Tensor, axial: float, lateral: float) -> Tensor:
    """A discrete Gaussian. Unlike a sampled spectrum it has no negative lobes to divide by."""
    return _bell(like.shape, like.device, axial, lateral)


@cache
def _bell(shape: torch.Size, device: torch.device, axial: float, lateral: float) -> Tensor:
    z, y, x = (torch.cos(2 * math.pi * f) - 1 for f in frequencies(torch.empty(shape)))
    return torch.exp(axial**2 * z + lateral**2 * (y + x)).to(device)


def describe(seen: Exposure) -> Tensor:
    """The contrast that the blur leaves at some frequencies, and the kind of image.

    Each comes eight times, in an order that quarter turns only permute.
    """
    psf, device = seen.psf, seen.psf.device
    z, y, x = (2j * math.pi * torch.fft.fftfreq(n, 1 / n, device=device) for n in psf.shape[1:])
    corners = torch.tensor([-3, -1, 3, 1], device=device) * math.pi / 4
    angles = torch.cat([corners + math.pi / 8, corners - math.pi / 8])
    lateral, axial, columns = psf.sum(1) + 0j, psf.sum((2, 3)), []
    for f in (0.04, 0.09, 0.16, 0.3):
        down, across = f * angles.sin(), f * angles.cos()
        columns.append((lateral @ x.outer(across).exp() * y.outer(down).exp()).sum(1).abs())
    columns += [(axial * (f * z).exp()).sum(1, True).abs() for f in (0.12, 0.3)]
    columns += [
        (seen.shot.amax(AXES) > 0).float()[:, None],
        torch.full((len(psf), 1), float(len(z) > 1), device=device),
    ]
    return torch.cat([2 * column.expand(-1, 8) - 1 for column in columns], 1)[:, None, None]


class Restorer(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.setting = nn.Linear(16, WIDTHS[0])
        self.blur = nn.Linear(DESCRIPTORS, DESCRIPTORS)
        self.stages = nn.ModuleList(Stage() for _ in DAMPINGS)
        self.refiner = Stage()

    def forward(self, seen: Exposure, refinements: int = 0) -> Tensor:
        """The specimen. One further stage fits bright data more closely, so many times."""
        light, measured, shot, floor = seen[:4]
        depth, transfer = light.shape[1], torch.fft.rfftn(seen.psf, dim=AXES)
        dark = 0.02 + 0.1 * floor.sqrt()
        x, mean = first_estimate(seen, transfer, dark)
        root, level = x.sqrt(), mean.sqrt()
        # The noise and the local contrast, both in the units of `root`.
        noise = (shot + floor / mean).sqrt() / 2
        spread = filtered((root - level) ** 2, bell(light, 0.8, 3))[0].clamp(min=0)
        contrast = (spread + 0.25 * noise**2 * mean / (mean + 4 * noise**2)).sqrt()
        ratios = (level / noise).log() / 2 - 0.7, (contrast / noise).log()
        setting = self.setting(cells([*ratios, 1 - measured, floor / (shot * mean + floor)]))
        levels = [setting, setting.new_zeros(()), setting.new_zeros(())]
        blur = F.relu(self.blur(describe(seen))).repeat_interleave(depth, 0)
        power, whole_power = transfer.abs() ** 2, torch.fft.fftn(seen.psf, dim=AXES).abs() ** 2

        def improved(
            root: Tensor, levels: list[Tensor], stage: Stage, dampings: tuple[float, float]
        ) -> tuple[Tensor, list[Tensor]]:
            fitted = filtered(root**2, transfer)[0]
            variance = shot * (0.7 * fitted.detach().clamp(min=0) + 0.3 * mean + 0.02) + floor
            residual = (light - fitted) * (measured * variance.rsqrt())
            hints = filtered(residual, *(transfer.conj() / (power + d) for d in dampings))
            # This is how much of white noise each filter passes.
            passed = [(whole_power / (whole_power + d) ** 2).mean(AXES, True) for d in dampings]
            features = [
                squashed((root - level) / contrast),
                (root**2 / (50 * dark) + 0.02).log() / 2 - 0.7,
                *(squashed(hint * p.rsqrt()) for hint, p in zip(hints, passed, strict=True)),
            ]
            (added, grown, of_mild, of_sharp), levels = stage(features, blur, levels)
            root = root + contrast * (added + grown * root / (2 * level))
            return (root + noise * (of_mild * hints[0] + of_sharp * hints[1] / 2)).abs(), levels

        # A batch that teaches the refiner leaves the other stages as they are.
        with torch.set_grad_enabled(torch.is_grad_enabled() and not refinements):
            for stage, dampings in zip(self.stages, DAMPINGS, strict=True):
                root, levels = improved(root, levels, stage, dampings)
        blur = blur.detach()
        for _ in range(refinements):
            levels = [levels[0] / 2, *levels[1:]]
            root, levels = improved(root, levels, self.refiner, REFINING_DAMPINGS)
        return root**2


def first_estimate(seen: Exposure, transfer: Tensor, dark: Tensor) -> tuple[Tensor, Tensor]:
    """A few iterations of Richardson-Lucy on the smoothed data, and the data's local mean."""
    light, measured = seen.light, seen.measured
    wide = bell(light, 0.8, 3) + 0.02 * bell(light, 2.5, 10) + 0.004 * bell(light, 8, 10)
    near = bell(light, 0.5, 1) + 0.02 * wide
    sums, counts = (filtered(a, near, wide) for a in (light, measured))
    mean = (sums[1] / (counts[1] + 1e-4)).clamp(min=0) + dark
    x = ((sums[0] + 1e-4 * mean) / (counts[0] + 1e-4)).clamp(min=0) + dark
    for _ in range(LUCY_ITERATIONS):
        fitted = filtered(x, transfer)[0].clamp(min=0)
        misfit = measured * (light - fitted) / (fitted + 3 * dark)
        x = x * (1 + filtered(misfit, transfer.conj())[0]).clamp(0.2, 5)
    return x, mean

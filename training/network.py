"""The network in PyTorch. `smre_gpu.priors.learned` runs the same steps without it.

Images are periodic and (batch, z, y, x), with one plane in 2D and lateral sides that 8 divides.
"""

import math
from functools import cache

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from training.layers import Across, AddCoarse, TimesCoarse
from training.winograd import Winograd

AXES = 1, 2, 3
WIDTHS = 32, 48, 64
STAGES = 4
DAMPINGS = (0.2, 0.02), (0.1, 0.005), (0.2, 0.015), (0.05, 0.002)
"""Of each stage's two Wiener filters."""
REFINING_DAMPINGS = 0.03, 0.0005
DESCRIPTORS = 64
CONTEXT = 7


class Convolution(nn.Conv2d):
    def __init__(self, inputs: int, outputs: int) -> None:
        super().__init__(inputs, outputs, 3, padding=1, padding_mode="circular")

    def forward(self, h: Tensor, base: Tensor | None = None, rectify: bool = True) -> Tensor:
        if self.training:
            return Winograd.apply(h, base, self.weight, self.bias, rectify)
        out = super().forward((F.relu(h) if rectify else h).permute(0, 3, 1, 2)).permute(0, 2, 3, 1)
        return out if base is None else base + out


class Halving(nn.Conv2d):
    def __init__(self, inputs: int, outputs: int) -> None:
        super().__init__(inputs, outputs, 2, 2)

    def forward(self, h: Tensor) -> Tensor:
        return super().forward(F.relu(h).permute(0, 3, 1, 2)).permute(0, 2, 3, 1)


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
            h = Across.apply(h, self.above.weight, self.below.weight, depth)
        return self.within(h if gate is None else TimesCoarse.apply(h, gate), h)


def neighbourhood(h: Tensor) -> Tensor:
    """Periodic means over `CONTEXT` cells each way."""
    reach = range(-(CONTEXT // 2), CONTEXT // 2 + 1)
    rows, columns = (sum(torch.eye(n).roll(k, 0) for k in reach) / CONTEXT for n in h.shape[1:3])
    return columns @ (rows @ h.flatten(2)).view(h.shape)


class Stage(nn.Module):
    """A U-Net at a half, a quarter and an eighth of the resolution."""

    def __init__(self) -> None:
        super().__init__()
        fine, middle, coarse = WIDTHS
        self.enter = Convolution(16, fine)
        self.describe = nn.Linear(DESCRIPTORS, fine + coarse)
        self.fine, self.finish = Block(fine), Block(fine)
        self.middle, self.merge = Block(middle), Block(middle)
        self.coarse = Block(coarse)
        self.down, self.deeper = Halving(fine, middle), Halving(middle, coarse)
        self.rise, self.up = nn.Linear(coarse, middle), nn.Linear(middle, fine)
        self.context = nn.Linear(coarse, sum(WIDTHS))
        self.leave = Convolution(fine, 16)
        for weights in (*self.leave.parameters(), *self.context.parameters()):
            nn.init.zeros_(weights)

    def forward(
        self, features: Tensor, blur: Tensor, levels: list[Tensor], depth: int
    ) -> tuple[Tensor, list[Tensor]]:
        """`levels` is what the stage before left at each resolution."""
        fine_bias, coarse_bias = self.describe(blur).split((WIDTHS[0], WIDTHS[2]), 3)
        a = self.fine(self.enter(features, levels[0] + fine_bias, False), depth)
        b = self.middle(levels[1] + self.down(a), depth)
        c = self.coarse(levels[2] + self.deeper(b) + coarse_bias, depth)
        # Gates from a wide neighbourhood let a place be judged by the kind of scene around it.
        gates = (2 * torch.sigmoid(self.context(neighbourhood(F.relu(c))))).split(WIDTHS, 3)
        b = self.merge(AddCoarse.apply(b, self.rise(c * gates[2])), depth, gates[1])
        a = self.finish(AddCoarse.apply(a, self.up(b)), depth, gates[0])
        return self.leave(a), [a, b / 2, c / 2]


def cells(*images: Tensor) -> Tensor:
    """Each image's 2 x 2 cells as four channels, plane by plane."""
    planes = torch.stack([image.flatten(0, 1) for image in images], 1)
    return F.pixel_unshuffle(planes.contiguous(memory_format=torch.channels_last), 2).permute(
        0, 2, 3, 1
    )


def pixels(h: Tensor, shape: torch.Size) -> list[Tensor]:
    planes = F.pixel_shuffle(h.permute(0, 3, 1, 2), 2).contiguous()
    return [image.unflatten(0, shape[:2]) for image in planes.unbind(1)]


def squashed(x: Tensor) -> Tensor:
    """Linear near zero, and a square root far from it."""
    return x * torch.rsqrt(1 + x.abs())


def filtered(image: Tensor, *gains: Tensor) -> list[Tensor]:
    spectrum = torch.fft.rfftn(image, dim=AXES)
    return [torch.fft.irfftn(spectrum * gain, image.shape[1:], dim=AXES) for gain in gains]


@cache
def bell(shape: torch.Size, axial: float, lateral: float) -> Tensor:
    """A discrete Gaussian. Unlike a sampled spectrum it has no negative lobes to divide by."""
    frequencies = *map(torch.fft.fftfreq, shape[1:3]), torch.fft.rfftfreq(shape[3])
    z, y, x = (torch.cos(2 * math.pi * f) - 1 for f in frequencies)
    return torch.exp(axial**2 * z[:, None, None] + lateral**2 * (y[:, None] + x))


def describe(psf: Tensor, shot: Tensor) -> Tensor:
    """The contrast that the blur leaves at some frequencies, and the kind of image.

    Each comes eight times, in an order that quarter turns and mirrors only permute.
    """
    z, y, x = (2j * math.pi * torch.fft.fftfreq(n, 1 / n) for n in psf.shape[1:])
    corners = torch.tensor([-3, -1, 3, 1]) * math.pi / 4
    angles, lateral = torch.cat([corners + math.pi / 8, corners - math.pi / 8]), psf.sum(1) + 0j
    columns = []
    for f in (0.04, 0.09, 0.16, 0.3):
        down, across = (f * y.outer(angles.sin())).exp(), (f * x.outer(angles.cos())).exp()
        columns.append((lateral @ across * down).sum(1).abs())
    axial = psf.sum((2, 3))
    columns += [(axial * (f * z).exp()).sum(1, True).abs() for f in (0.12, 0.3)]
    columns += [shot.reshape(-1, 1), torch.full((len(psf), 1), float(len(z) > 1))]
    return torch.cat([2 * column.expand(-1, 8) - 1 for column in columns], 1)[:, None, None]


class Restorer(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.setting = nn.Linear(16, WIDTHS[0])
        self.blur = nn.Linear(DESCRIPTORS, DESCRIPTORS)
        self.stages = nn.ModuleList(Stage() for _ in range(STAGES))
        self.refiner = Stage()

    def forward(
        self,
        light: Tensor,
        measured: Tensor,
        shot: Tensor,
        floor: Tensor,
        psf: Tensor,
        refinements: int = 0,
    ) -> Tensor:
        """The specimen. The images are those of `exposures.Batch`.

        Bright data are fitted more closely by some `refinements`, all made by one further stage.
        """
        shape, transfer = light.shape, torch.fft.rfftn(psf, dim=AXES)
        dark = 0.02 + 0.1 * floor.sqrt()
        near, wide = bell(shape, 0.5, 1), bell(shape, 0.8, 3) + 0.02 * bell(shape, 2.5, 10)
        sums, counts = (filtered(a, near + 0.02 * wide, wide) for a in (light, measured))
        x, mean = ((s / (n + 1e-4)).clamp(min=0) + dark for s, n in zip(sums, counts, strict=True))
        for _ in range(3):
            fitted = filtered(x, transfer)[0].clamp(min=0)
            misfit = measured * (light - fitted) / (fitted + 3 * dark)
            x = x * (1 + filtered(misfit, transfer.conj())[0]).clamp(0.2, 5)
        root, level = x.sqrt(), mean.sqrt()
        # The noise and the local contrast, both in the units of `root`.
        noise = (shot + floor / mean).sqrt() / 2
        spread = filtered((root - level) ** 2, bell(shape, 0.8, 3))[0].clamp(min=0)
        contrast = (spread + 0.25 * noise**2 * mean / (mean + 4 * noise**2)).sqrt()
        ratios = (level / noise).log() / 2 - 0.7, (contrast / noise).log()
        setting = self.setting(cells(*ratios, 1 - measured, floor / (shot * mean + floor)))
        levels = [setting, torch.zeros(()), torch.zeros(())]
        blur = F.relu(self.blur(describe(psf, shot))).repeat_interleave(shape[1], 0)
        power = transfer.abs() ** 2
        whole_power = torch.fft.fftn(psf, dim=AXES).abs() ** 2

        def improved(
            root: Tensor, levels: list[Tensor], stage: Stage, dampings: tuple[float, float]
        ) -> tuple[Tensor, list[Tensor]]:
            fitted = filtered(root**2, transfer)[0]
            variance = shot * (0.7 * fitted.detach().clamp(min=0) + 0.3 * mean + 0.02) + floor
            residual = (light - fitted) * (measured * variance.rsqrt())
            hints = filtered(residual, *(transfer.conj() / (power + d) for d in dampings))
            # How much of white noise each filter passes.
            passed = ((whole_power / (whole_power + d) ** 2).mean(AXES, True) for d in dampings)
            features = cells(
                squashed((root - level) / contrast),
                (root**2 / (50 * dark) + 0.02).log() / 2 - 0.7,
                *(squashed(hint * p.rsqrt()) for hint, p in zip(hints, passed, strict=True)),
            )
            steps, levels = stage(features, blur, levels, shape[1])
            added, grown, first, second = pixels(steps, shape)
            root = root + contrast * (added + grown * root / (2 * level))
            return (root + noise * (first * hints[0] + second * hints[1] / 2)).abs(), levels

        # A step that teaches the refiner leaves the other stages as they are.
        with torch.set_grad_enabled(torch.is_grad_enabled() and not refinements):
            for stage, dampings in zip(self.stages, DAMPINGS, strict=True):
                root, levels = improved(root, levels, stage, dampings)
        blur = blur.detach()
        for _ in range(refinements):
            root, levels = improved(
                root, [levels[0] / 2, *levels[1:]], self.refiner, REFINING_DAMPINGS
            )
        return root**2

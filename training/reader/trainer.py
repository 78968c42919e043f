"""Trains the reader on one core, and resumes where an equal run has stopped."""

import math
import time
from collections.abc import Sequence
from contextlib import nullcontext
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from threadpoolctl import threadpool_limits
from torch import Tensor

from smre_gpu.backend.heap import keep_freed_memory
from smre_gpu.calibration.psf.features import SIDE, features_of
from training.export import PACKAGE, export, read
from training.optimiser import Optimiser
from training.origin import Origin
from training.reader.harm import contrast, decibels
from training.reader.network import Reader
from training.reader.recipe import Phase
from training.reader.recordings import SOFT, View, draw_view, hints_of, record
from training.recipe import Shape
from training.scenes import Bank

SHIPPED = PACKAGE / "calibration" / "psf" / "weights.npz"
DECIDING = (
    *("canvas", "structures", "shapes", "scenes", "layers", "optimiser"),
    *("reader/foci", "reader/harm", "reader/recordings", "reader/network", "reader/trainer"),
    "../smre_gpu/calibration/psf/features",
)
CHECKPOINT_STEPS = 200
_PLANE, _STACK = (1, 2 * SIDE, 2 * SIDE), (16, SIDE, SIDE)
_USES, _SPACING = {_PLANE: 6, _STACK: 10}, 20
"""A view is recorded so often, with so many steps in between, since it is slow to draw."""
_WAYS = 4
"""Each recording is read with so many sets of hints, which costs next to nothing."""
_WARM_UP_STEPS = 60
_RUINED = 3.0
"""A picture that has lost several times so many decibels is hardly the worse for more."""
_SOFT_WEIGHT = 0.3
"""Soft specimens spread their truth thinly over all narrower widths. At full weight they would
draw the centre into the gap between those and the width that the image shows."""
_TAIL = 0.05
"""The chance that the truth lies under the low end, and again over the high one."""
_NEAR = torch.tensor([0.25, 0.5, 0.5])
"""Errors well past these all count much alike, which draws the centre to the likeliest value."""


class Answers(NamedTuple):
    figures: Tensor
    """The true ones. NaN is not asked."""
    soft: Tensor
    stakes: Tensor
    """How much the harm to each counts."""
    spectra: Tensor
    variances: Tensor
    given: Tensor
    """For each set of hints, whether the user gave the widths."""


def train(recipe: Sequence[Phase], seed: int, folder: Path) -> Path:
    """Return the file with the last phase's weights."""
    folder.mkdir(parents=True, exist_ok=True)
    keep_freed_memory()
    torch.manual_seed(seed)
    model = Reader()

    for number, phase in enumerate(recipe):
        origin = Origin.of(seed, recipe[: number + 1], DECIDING)
        result = folder / f"{origin.fingerprint}.npz"
        if not result.exists():
            with threadpool_limits(1):
                _run(model, phase, (seed, number), result.with_suffix(".pt"))
            export(model, origin, result)
        model.load_state_dict(read(result))
    return result


def _run(model: Reader, phase: Phase, seed: tuple[int, int], checkpoint: Path) -> None:
    optimiser, losses, started = Optimiser(model), [], time.monotonic()
    if checkpoint.exists():
        saved = torch.load(checkpoint, weights_only=True)
        model.load_state_dict(saved["model"])
        optimiser.load_state_dict(saved["optimiser"])
    for step in range(optimiser.steps, phase.steps):
        shown, answers = batch(phase, seed, step)
        model.zero_grad()
        found = model(*shown)
        harm = _harm(found[..., 1], answers, phase)
        parts = torch.cat([_losses(found, answers), 0.04 * harm[None]])
        parts.sum().backward()
        torch.nn.utils.clip_grad_norm_(model.parameters(), 0.3, error_if_nonfinite=True)
        first, last = phase.rates
        rate = first + (last - first) * (step + 0.5) / phase.steps
        with model.kept_but_the_high_end() if phase.high_end_only else nullcontext():
            optimiser.step(rate * min((step + 1) / _WARM_UP_STEPS, 1))
        losses.append(parts.detach().numpy())
        if (step + 1) % CHECKPOINT_STEPS == 0:
            state = {"model": model.state_dict(), "optimiser": optimiser.state_dict()}
            torch.save(state, checkpoint.with_suffix(".part"))
            checkpoint.with_suffix(".part").replace(checkpoint)
            recent = np.mean(losses[-CHECKPOINT_STEPS:], axis=0).round(4)
            place = f"reader, step {step + 1} of {phase.steps}"
            print(f"{place}: losses {recent}, {time.monotonic() - started:.0f} s", flush=True)


def _losses(found: Tensor, answers: Answers) -> Tensor:
    """For each figure. The ends have the pinball loss, which is least at the true quantiles."""
    truth = answers.figures[..., None]
    errors = torch.where(truth.isnan(), 0, truth - found)
    low, _, centre, high = errors.unbind(3)
    ends = sum(torch.maximum(_TAIL * e, (_TAIL - 1) * e) for e in (low, -high)) / _TAIL**0.5
    centres = 2.5 * _NEAR * torch.log1p(centre.abs() / _NEAR)
    centres = centres * torch.where(answers.soft, _SOFT_WEIGHT, 1)[:, None]
    return (ends + centres).mean((0, 1)) * torch.tensor([1, 2.5, 1.5]) / 4


def _harm(chosen: Tensor, answers: Answers, phase: Phase) -> Tensor:
    """The mean decibels lost against the true PSF. Too narrow a one loses only sharpness."""
    truth, recordings = answers.figures.nan_to_num(), (answers.spectra, answers.variances)
    known = answers.given[..., None] & torch.tensor([True, False, True])
    used = torch.where(known, truth, chosen)
    best = decibels(*recordings, truth)
    lost, denoised = (decibels(*recordings, psfs) - best for psfs in (used, None))
    too_wide = contrast(answers.spectra, used.detach()) < contrast(answers.spectra, truth)
    lost = lost * torch.where(too_wide & ~answers.soft, phase.too_wide, 1)
    harm = _RUINED * (lost / _RUINED).asinh() + phase.caution * (lost - denoised - 2).sigmoid()
    return (harm * answers.stakes).mean().float()


def batch(phase: Phase, seed: tuple[int, int], step: int) -> tuple[list[Tensor], Answers]:
    """The network's four arguments, and what it is judged by."""
    rng, (visit, slot) = np.random.default_rng([*seed, 1, step]), divmod(step, _SPACING)
    features, views, counts, variances = [], [], [], []
    for shape, seats in ((_PLANE, phase.planes), (_STACK, phase.stacks)):
        numbers = ((slot, k, (visit + slot + k) // _USES[shape]) for k in range(seats))
        own = [_view(phase, seed, shape, number) for number in numbers]
        tiles, *noise, variance = zip(*(record(view, rng) for view in own), strict=True)
        sizes = [len(part) for part in tiles]
        features.append(features_of(np.concatenate(tiles), *(np.repeat(a, sizes) for a in noise)))
        views, counts, variances = views + own, counts + sizes, [*variances, *variance]
    members = np.repeat(np.eye(len(views), dtype=bool), counts, axis=1)
    ways = [[hints_of(view, rng) for view in views] for _ in range(_WAYS)]
    hints = [
        [h.encoded(v.focus.bins, n) for h, v, n in zip(way, views, counts, strict=True)]
        for way in ways
    ]
    arrays = *map(np.concatenate, zip(*features, strict=True)), members, np.array(hints)
    return list(map(torch.from_numpy, arrays)), Answers(
        torch.tensor([_truth(view) for view in views]),
        torch.tensor([view.kind in SOFT for view in views]),
        torch.tensor([_stake(view, phase) for view in views]),
        torch.from_numpy(np.array([view.spectrum for view in views])),
        torch.tensor(variances, dtype=torch.float64),
        torch.tensor([[h.width is not None for h in way] for way in ways]),
    )


def _stake(view: View, phase: Phase) -> float:
    """The reader must know foci of all widths, but nearly all users choose pixels that suit theirs.
    So the picture alone is no reason to restore with a focus of many pixels."""
    pixels, (usual, spread) = view.focus.width * view.focus.bins, phase.sampling
    suited = math.exp(-0.5 * (math.log(pixels / usual) / spread) ** 2)
    least = phase.coarse if pixels < usual else phase.unsuited
    return max(least, suited) * (phase.bodies if view.kind == "bodies" else 1)


def _truth(view: View) -> tuple[float, float, float]:
    focus, has_depth = view.focus, view.focus.from_the_side or len(view.blurred) > 1
    return math.log(focus.width), focus.beyond, math.log(focus.depth) if has_depth else math.nan


@lru_cache(2000)
def _view(phase: Phase, seed: tuple[int, int], shape: Shape, number: tuple[int, ...]) -> View:
    rng = np.random.default_rng([*seed, 2, *shape, *number])
    return draw_view(_bank(phase, seed, shape), phase.kinds, rng)


@lru_cache(2)
def _bank(phase: Phase, seed: tuple[int, int], shape: Shape) -> Bank:
    rng = np.random.default_rng([*seed, 3, *shape])
    return Bank(shape, phase.layers[shape[0] > 1], phase.mixture, rng)

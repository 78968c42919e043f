"""What the button does to a layer's pixels, with no window involved."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

import smre_gpu

_EVIDENCE_SHARE = 0.1
"""Of the time."""


@dataclass(frozen=True)
class Request:
    data: Any
    scale: Sequence[float]
    spatial: int
    """How many of the last axes are space. The others are restored one by one, with one PSF."""
    fwhm: Sequence[float] = ()
    """Lateral and perhaps axial, in the units of `scale`; none to estimate them."""


@dataclass(frozen=True)
class Answer:
    restored: Any
    evidence: Any
    text: str


def restore(request: Request, progress: Callable[[float], object]) -> Answer:
    """An exception from `progress` ends it."""
    shape, split = request.data.shape, request.data.ndim - request.spatial
    spacing = [abs(float(step)) for step in request.scale[split:]]
    restored, evidence = np.empty(shape, np.float32), np.empty(shape, np.uint8)
    psf, results, indices = _psf(request.fwhm, spacing), [], list(np.ndindex(*shape[:split]))
    for number, index in enumerate(indices):
        image = np.asarray(request.data[index])

        def report(share: float, number: int = number) -> None:
            progress((number + (1 - _EVIDENCE_SHARE) * share) / len(indices))

        result = smre_gpu.deconvolve(image, psf, spacing=spacing, progress=report)
        restored[index], psf = result.image, result.psf
        evidence[index] = (
            result.validity != "void" and smre_gpu.evidence(image, spacing=spacing).map
        )
        results.append((result.consistent, result.diagnosis, result.warnings, result.fwhm))
        progress((number + 1) / len(indices))
    consistent, diagnoses, warnings, widths = zip(*results, strict=True)
    problems = list(
        dict.fromkeys([*(w for some in warnings for w in some), *map(str, filter(None, diagnoses))])
    )
    verdict = "matches" if all(consistent) else "in places does not match"
    lines = [f"The result {verdict} the recorded light."]
    if widths[0]:
        sizes = (
            f"{w * step:.3g} in {axis}"
            for w, step, axis in zip(widths[0], spacing, "zyx"[-len(spacing) :], strict=True)
        )
        lines.append(f"Estimated PSF width: {', '.join(sizes)}.")
    lines += [f"Warning: {problem}." for problem in problems]
    return Answer(restored, evidence, "\n".join(lines))


def _psf(fwhm: Sequence[float], spacing: list[float]) -> Any:
    if not fwhm:
        return "auto"
    widths = [*fwhm[1:], fwhm[0], fwhm[0]]
    if len(widths) > len(spacing):
        raise smre_gpu.InputError("the layer has no z axis, so give one width")
    return smre_gpu.psf.from_fwhm(widths, spacing[-len(widths) :])

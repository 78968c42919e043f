"""From the text of options to a request."""

import math
import os
from collections.abc import Callable
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

from smre_gpu.cli.messages import FAILED, WRONG_USAGE, refusing
from smre_gpu.core import defaults
from smre_gpu.core.blurs import Background, Blur, blur_from_text, checked_profile
from smre_gpu.core.errors import InputError
from smre_gpu.core.noise import Gaussian, Poisson
from smre_gpu.core.request import Request
from smre_gpu.io.microscope import with_microscope
from smre_gpu.io.recordings import load_backgrounds, load_psfs

Options = dict[str, Any]
_PARSED_HERE = (
    "microscope",
    "psf",
    "background",
    "noise",
    "correct",
    "windows",
    "threshold",
    "spacing",
)
_NAMED = "estimate", "regularizer", "solver", "boundary", "device", "dtype", "output_type"
"""These options take a name, in any letter case."""


def request_from(options: Options, estimates_psf: bool = False) -> Request:
    """`options` are a command's arguments by name; those that it lacks keep their defaults."""
    with refusing(WRONG_USAGE):
        files, widths = options.get("psf") or [], options.get("fwhm") or []
        if files and widths:
            raise InputError("give the PSF either as --psf FILE or as --fwhm, not both")
        if [str(name) for name in files] == ["auto"] and not files[0].exists():
            files = []
        if estimates_psf and not widths:
            widths = ["auto"]
        profile = checked_profile(options.get("profile", defaults.PROFILE))
        blurs: list[Blur] = [blur_from_text(text, profile) for text in widths]
        levels = [_background(text) for text in options.get("background") or ["0"]]
        request = Request.from_keywords(**_keywords(options))
    with refusing(FAILED):
        request = with_microscope(request, options.get("microscope"))
        measured = [blur for path in files for blur in load_psfs(path)]
        backgrounds: list[Background] = []
        for level in levels:
            backgrounds += load_backgrounds(level) if isinstance(level, Path) else [level]
    return replace(request, psf=tuple(measured or blurs), background=tuple(backgrounds))


def _keywords(options: Options) -> Options:
    names = {*(field.name for field in fields(Request)), "crop", "time"} - {*_PARSED_HERE}
    given = {name: options[name] for name in names & set(options)}
    given |= {name: given[name].strip().lower() for name in _NAMED if given.get(name)}
    for name, kind in (("windows", int), ("threshold", float), ("spacing", float)):
        given[name] = _numbers(name, options.get(name), kind)
    faults = [
        name.strip().lower() for text in options.get("correct") or () for name in text.split(",")
    ]
    return given | {"correct": faults, "noise": _noise(options)}


def _background(text: str) -> Background | Path:
    if text.strip().lower() == "auto":
        return "auto"
    try:
        level = float(text)
    except ValueError:
        level = math.nan
    if math.isfinite(level):
        return level
    if not os.path.exists(text):
        raise InputError(
            f"--background takes a number, auto or an image file, and {text} is none of these"
        )
    return Path(text)


def _numbers(name: str, text: str | None, kind: Callable[[str], float]) -> list[float] | None:
    try:
        return None if text is None else [kind(part) for part in text.split(",")]
    except ValueError:
        raise InputError(f"--{name} takes numbers separated by commas, not {text}") from None


def _noise(options: Options) -> object:
    name, sigma = options.get("noise", defaults.NOISE).lower(), options.get("sigma")
    counting = {key: options[key] for key in ("gain", "offset") if options.get(key) is not None}
    if counting and sigma is None and name in ("auto", "poisson"):
        return Poisson(**counting)
    if sigma is not None and not counting and name in ("auto", "gaussian"):
        return Gaussian(sigma)
    if counting or sigma is not None:
        raise InputError(
            "--gain and --offset go with Poisson noise, and --sigma with Gaussian noise"
        )
    return name

"""From the text of flags to `Options`."""

import math
import os
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

from smre_gpu.cli.messages import FAILED, WRONG_USAGE, refusing
from smre_gpu.cli.options import Flags
from smre_gpu.core.errors import InputError
from smre_gpu.core.noise import Gaussian, Poisson
from smre_gpu.core.options import LOADED, OPTIONS, Options
from smre_gpu.core.psfs import AskedPsf, Background, checked_profile, psf_from_text
from smre_gpu.io.microscope import with_microscope
from smre_gpu.io.outputs import Outputs, with_their_sets
from smre_gpu.io.recordings import load_backgrounds, load_psfs

_NAMED = "estimate", "regularizer", "solver", "boundary", "device", "dtype", "output_type"
"""These options take a name, in any letter case."""


def options_from(flags: Flags, estimates_psf: bool = False) -> Options:
    """Those that a command lacks keep their defaults."""
    with refusing(WRONG_USAGE):
        files, widths = flags.get("psf") or [], flags.get("fwhm") or []
        if files and widths:
            raise InputError("give the PSF either as --psf FILE or as --fwhm, not both")
        if [str(name) for name in files] == ["auto"] and not files[0].exists():
            files = []
        if estimates_psf and not widths:
            widths = ["auto"]
        profile = checked_profile(flags.get("profile", "auto"))
        psfs: list[AskedPsf] = [psf_from_text(text, profile) for text in widths]
        levels = [_background(text) for text in flags.get("background") or ["0"]]
        options = Options.of(**_keywords(flags))
    with refusing(FAILED):
        options = with_microscope(options, flags.get("microscope"))
        measured = [given for path in files for given in load_psfs(path)]
        backgrounds: list[Background] = []
        for level in levels:
            backgrounds += load_backgrounds(level) if isinstance(level, Path) else [level]
    return replace(options, psf=tuple(measured or psfs), background=tuple(backgrounds))


def _keywords(flags: Flags) -> dict[str, Any]:
    """Less those that may name a file."""
    given = {name: flags[name] for name in OPTIONS if name in flags and name not in LOADED}
    given |= {name: given[name].strip().lower() for name in _NAMED if given.get(name)}
    for name, kind in (("windows", int), ("threshold", float), ("spacing", float)):
        given[name] = _numbers(name, flags.get(name), kind)
    faults = [
        name.strip().lower() for text in flags.get("correct") or () for name in text.split(",")
    ]
    return given | {"correct": faults, "noise": _noise(flags)}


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


def _noise(flags: Flags) -> object:
    name, sigma = flags.get("noise", "auto").lower(), flags.get("sigma")
    counting = {key: flags[key] for key in ("gain", "offset") if flags.get(key) is not None}
    if counting and sigma is None and name in ("auto", "poisson"):
        return Poisson(**counting)
    if sigma is not None and not counting and name in ("auto", "gaussian"):
        return Gaussian(sigma)
    if counting or sigma is not None:
        raise InputError(
            "--gain and --offset go with Poisson noise, and --sigma with Gaussian noise"
        )
    return name


def require_ending(output: Path, *endings: str) -> None:
    if output.suffix.lower() not in endings:
        raise InputError(f"the output {output} must end in {endings[0]}")


def free_outputs(command: str, paths: list[Path], flags: Flags, *inputs: Path | None) -> Outputs:
    return Outputs(command, (*paths,), with_their_sets(inputs), flags["overwrite"]).require_free()

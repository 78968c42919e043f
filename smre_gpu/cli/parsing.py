"""From the text of options to a recipe."""

import math
import os
from collections.abc import Callable
from dataclasses import fields, replace
from pathlib import Path
from typing import Any, get_args

from smre_gpu.batch.backgrounds import Background, BackgroundImage
from smre_gpu.batch.blur import Blur, EstimatedBlur, MeasuredBlur, checked_profile, width_blur
from smre_gpu.batch.recipe import OutputType, Recipe
from smre_gpu.cli.messages import FAILED, WRONG_USAGE, refusing
from smre_gpu.errors import InputError
from smre_gpu.io.lengths import parse_lengths, plausible
from smre_gpu.io.reading import Overrides
from smre_gpu.model.settings import Settings
from smre_gpu.statistics.noise import Gaussian, Poisson
from smre_gpu.tiling.plan import parse_memory

Options = dict[str, Any]


def recipe_from(options: Options, estimates_psf: bool = False) -> Recipe:
    """`options` are a command's arguments by name; those that it lacks keep their defaults."""
    with refusing(WRONG_USAGE):
        psf_files, widths = options.get("psf") or [], options.get("fwhm") or []
        if psf_files and widths:
            raise InputError("give the PSF either as --psf FILE or as --fwhm, not both")
        profile = checked_profile(options.get("profile", "mixed"))
        if [str(name) for name in psf_files] == ["auto"] and not psf_files[0].exists():
            psf_files = []
        blurs: list[Blur] = [
            EstimatedBlur(profile)
            if text == "auto" and estimates_psf
            else width_blur(text, profile)
            for text in widths
        ]
        memory, output_type = options.get("memory"), options.get("output_type", "float32")
        if output_type not in get_args(OutputType):
            raise InputError(
                f"--output-type takes {' or '.join(get_args(OutputType))}, not {output_type}"
            )
        levels = [_background(text) for text in options.get("background") or ["0"]]
        recipe = Recipe(
            _settings(options),
            tuple(blurs or [EstimatedBlur(profile)] * estimates_psf),
            overrides_from(options),
            tuple(options.get("series") or ()),
            tuple(options.get("channels") or ()),
            None if memory is None else parse_memory(memory),
            output_type=output_type,
            names_regularizer=options.get("regularizer") is not None,
            **{
                name: options.get(name, False)
                for name in ("report", "overwrite", "sequence", "redo")
            },
        )
    with refusing(FAILED):
        measured = tuple(blur for path in psf_files for blur in MeasuredBlur.load(path))
        backgrounds = (
            BackgroundImage.load(level) if isinstance(level, Path) else [level] for level in levels
        )
        return replace(
            recipe,
            blurs=measured or recipe.blurs,
            backgrounds=tuple(b for some in backgrounds for b in some),
        )


def overrides_from(options: Options) -> Overrides:
    text, axes = options.get("pixel_size"), options.get("axes")
    sizes = () if text is None else parse_lengths(text, "--pixel-size")
    if any(size.in_pixels or not plausible(size.value) for size in sizes):
        raise InputError(f"--pixel-size needs a likely length, such as 20nm, not {text}")
    return Overrides(
        axes and axes.upper(), tuple(size.value for size in sizes), bool(options.get("series"))
    )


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


def _settings(options: Options) -> Settings:
    given = {field.name: options[field.name] for field in fields(Settings) if field.name in options}
    for name, kind in (("windows", int), ("threshold", float), ("spacing", float)):
        given[name] = _numbers(name, given.get(name), kind)
    given["correct"] = [
        name.strip() for text in options.get("correct") or () for name in text.split(",")
    ]
    return Settings.from_keywords(**given | {"noise": _noise(options), "background": 0.0})


def _numbers(name: str, text: str | None, kind: Callable[[str], float]) -> list[float] | None:
    try:
        return None if text is None else [kind(part) for part in text.split(",")]
    except ValueError:
        raise InputError(f"--{name} takes numbers separated by commas, not {text}") from None


def _noise(options: Options) -> object:
    name, sigma = options.get("noise", "auto").lower(), options.get("sigma")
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

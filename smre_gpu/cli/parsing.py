"""From the text of options to a recipe."""

from collections.abc import Callable
from dataclasses import fields, replace
from typing import Any, get_args

from smre_gpu.batch.blur import Blur, MeasuredBlur, WidthBlur
from smre_gpu.batch.recipe import Recipe
from smre_gpu.cli.messages import FAILED, WRONG_USAGE, refusing
from smre_gpu.errors import InputError
from smre_gpu.io.lengths import parse_lengths
from smre_gpu.io.reading import Overrides
from smre_gpu.model.settings import Settings
from smre_gpu.psf.profiles import Profile
from smre_gpu.statistics.noise import Gaussian, Poisson
from smre_gpu.tiling.plan import parse_memory

Options = dict[str, Any]


def recipe_from(options: Options, needs_psf: bool) -> Recipe:
    """`options` are a command's arguments by name; those that it lacks keep their defaults."""
    with refusing(WRONG_USAGE):
        psf_files, widths = options.get("psf") or [], options.get("fwhm") or []
        if needs_psf and bool(psf_files) == bool(widths):
            raise InputError(
                "give the PSF either as --psf FILE or as --fwhm, such as --fwhm 60nm,600nm"
            )
        memory = options.get("memory")
        recipe = Recipe(
            _settings(options),
            tuple(width_blur(text, options["profile"]) for text in widths),
            overrides_from(options),
            tuple(options.get("series") or ()),
            tuple(options.get("channels") or ()),
            None if memory is None else parse_memory(memory),
            options.get("report", False),
            options.get("overwrite", False),
        )
    with refusing(FAILED):
        measured: list[Blur] = [blur for path in psf_files for blur in MeasuredBlur.load(path)]
    return replace(recipe, blurs=tuple(measured)) if measured else recipe


def width_blur(text: str, profile: Any) -> WidthBlur:
    if profile not in get_args(Profile):
        raise InputError(f"unknown profile {profile!r}; choose from {', '.join(get_args(Profile))}")
    return WidthBlur(parse_lengths(text, "--fwhm"), profile)


def overrides_from(options: Options) -> Overrides:
    text, axes = options.get("pixel_size"), options.get("axes")
    sizes = () if text is None else parse_lengths(text, "--pixel-size")
    if any(size.in_pixels for size in sizes):
        raise InputError("--pixel-size needs a length, such as 20nm")
    return Overrides(axes and axes.upper(), tuple(size.value for size in sizes))


def _settings(options: Options) -> Settings:
    given = {field.name: options[field.name] for field in fields(Settings) if field.name in options}
    for name, kind in (("windows", int), ("threshold", float), ("spacing", float)):
        given[name] = _numbers(name, given.get(name), kind)
    return Settings.from_keywords(**given | {"noise": _noise(options)})


def _numbers(name: str, text: str | None, kind: Callable[[str], float]) -> list[float] | None:
    try:
        return None if text is None else [kind(part) for part in text.split(",")]
    except ValueError:
        raise InputError(f"--{name} takes numbers separated by commas, not {text}") from None


def _noise(options: Options) -> object:
    name, sigma = options["noise"].lower(), options["sigma"]
    counting = {key: options[key] for key in ("gain", "offset") if options[key] is not None}
    if counting and sigma is None and name in ("auto", "poisson"):
        return Poisson(**counting)
    if sigma is not None and not counting and name in ("auto", "gaussian"):
        return Gaussian(sigma)
    if counting or sigma is not None:
        raise InputError(
            "--gain and --offset go with Poisson noise, and --sigma with Gaussian noise"
        )
    return name

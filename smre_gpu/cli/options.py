"""The flags that commands share. What each means, and its default, is in `core/options.py`."""

import inspect
from collections.abc import Callable
from functools import wraps
from pathlib import Path
from typing import Annotated, Any

import typer

from smre_gpu.core.notes import spelled_with
from smre_gpu.core.options import OPTIONS, Option

Flags = dict[str, Any]
"""The values of a command's shared flags, by name."""

RawInputs = Annotated[
    list[str], typer.Argument(metavar="INPUT...", help="Raw files, folders or patterns.")
]
Cells = Annotated[
    Path | None,
    typer.Option(metavar="FILE|FOLDER", help="The cells, as label images or ImageJ's ROI files."),
]

READING = "pixel_size axes series channel time sum_frames"
MICROSCOPE = "microscope psf fwhm profile"
NOISE = "noise gain offset sigma"
CLUSTER = "workers scheduler wait"

_FLAGS = OPTIONS | {
    "gain": Option(None, "Poisson noise with this value per photon."),
    "offset": Option(None, "Poisson noise with this value in the dark."),
    "sigma": Option(None, "Gaussian noise with this standard deviation."),
    "bead_size": Option(None, "The beads' own size, such as 40nm, which is taken out."),
    "width": Option(1.0, "The width of the line's band, in pixels."),
    "workers": Option(None, "Start local Dask workers, one per GPU in turn."),
    "scheduler": Option(None, "Use a running Dask cluster."),
    "wait": Option(30.0, "How long a cluster may have no workers."),
    "quiet": Option(False, "Print only warnings and errors."),
    "verbose": Option(False, "Print the details of the run too."),
}
_FORMS: dict[str, tuple[Any, str | None]] = {
    "microscope": (Path, "FILE"),
    "psf": (list[Path], "FILE"),
    "fwhm": (list[str], "LATERAL[,AXIAL]"),
    "background": (list[str], "VALUE"),
    "crosstalk": (str, "MATRIX"),
    "gate": (str, "TIME"),
    "correct": (list[str], "NAME,NAME..."),
    "series": (list[str], "N|NAME"),
    "channel": (list[int], "N"),
    "pixel_size": (str, "LATERAL[,AXIAL]"),
    "axes": (str, "TCZYX"),
    "crop": (str, "y=A:B,x=A:B"),
    "time": (str, "A:B"),
    "spacing": (str, "[Z,]Y,X"),
    "windows": (str, "N,N..."),
    "threshold": (str, "Z[,Z...]"),
    "memory": (str, "SIZE"),
    "bead_size": (str, "DIAMETER"),
    "scheduler": (str, "ADDRESS"),
    "width": (float, "N"),
    "wait": (float, "SECONDS"),
    "workers": (int, "N"),
    "max_iter": (int, None),
    **dict.fromkeys(("strength", "gain", "offset", "sigma"), (float, None)),
}
"""The type and the placeholder of each flag that is no switch, plain number or name."""
_REPEATED = dict.fromkeys(("psf", "fwhm", "background"), " Repeat it for one per channel.") | {
    "channel": " Repeatable.",
    "series": " See smre info.",
}
_LEAST = {"workers": 1, "wait": 0}


def taking(*names: str, **meanings: str) -> Callable[[Callable[..., None]], Callable[..., None]]:
    """Give a command the shared flags of these names, which it gets as its first argument.

    `meanings` are for those that mean something else in this command.
    """
    shared = [_parameter(name, meanings.get(name)) for name in " ".join(names).split()]

    def decorate(command: Callable[..., None]) -> Callable[..., None]:
        @wraps(command, ("__name__", "__doc__"))
        def run(**values: Any) -> None:
            flags = {flag.name: values.pop(flag.name) for flag in shared}
            command(flags, **values)

        _, *own = inspect.signature(command).parameters.values()
        run.__signature__ = inspect.Signature([*own, *shared])  # type: ignore[attr-defined]
        run.__annotations__ = {one.name: one.annotation for one in (*own, *shared)}
        return run

    return decorate


def flag_of(name: str, value: str | None = None) -> str:
    return f"--{name.replace('_', '-')}" + ("" if value is None else f" {value}")


def output_option(what: str, placeholder: str = "OUT") -> Any:
    return typer.Option("--output", "-o", metavar=placeholder, help=what)


def _parameter(name: str, meaning: str | None) -> inspect.Parameter:
    default = _FLAGS[name].default
    usual = (str, "NAME") if isinstance(default, str | None) else (type(default), None)
    kind, placeholder = _FORMS.get(name, usual)
    if kind == list[str]:
        default = None if default in (None, ()) else [str(float(default))]
    short = [f"-{name[0]}"] * (name in ("quiet", "verbose"))
    option = typer.Option(
        *([] if default is True else [flag_of(name), *short]),
        metavar=placeholder,
        min=_LEAST.get(name),
        help=spelled_with(flag_of, meaning or _FLAGS[name].meaning + _REPEATED.get(name, "")),
    )
    annotation = Annotated[kind | None if default is None else kind, option]  # type: ignore[valid-type]
    keyword = inspect.Parameter.KEYWORD_ONLY
    return inspect.Parameter(name, keyword, default=default, annotation=annotation)

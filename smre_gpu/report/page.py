"""One self-contained HTML page per image."""

import base64
import io
from collections.abc import Sequence
from html import escape

import numpy as np
from matplotlib.figure import Figure

from smre_gpu import __version__
from smre_gpu.backend.arrays import Array, Box
from smre_gpu.calibration.channel import Calibration
from smre_gpu.io.series import Series
from smre_gpu.psf.arrays import measure_fwhm
from smre_gpu.report import figures
from smre_gpu.restore.result import Result
from smre_gpu.statistics.region import Region

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c1c1c; max-width: 60rem; margin: 2rem auto;
       padding: 0 1rem; overflow-wrap: anywhere; }
img { width: 100%; } h3 { margin: 2rem 0 .2rem; } td { padding: .1rem 1.5rem .1rem 0; }
.verdict, blockquote { padding: .7rem 1rem; margin: 1rem 0; border-left: .3rem solid #888;
                       background: #f4f4f4; }
.good { border-color: #2a7d46; background: #edf7f0; }
.bad { border-color: #c0392b; background: #fcefed; }
.hint, td:first-child { color: #555; }
"""


def render_page(title: str, sections: Sequence[str]) -> str:
    return (
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f"<title>{escape(title)}</title><style>{_STYLE}</style></head>\n"
        f"<body><h1>{escape(title)}</h1>\n{''.join(sections)}</body></html>\n"
    )


def render_section(
    raw: Array,
    result: Result,
    calibration: Calibration,
    series: Series,
    axes: str,
    channel: int,
    time: int,
    box: Box,
) -> str:
    """On one channel; `raw` is the part `box` of its volume at one time point."""
    known = len(axes) == raw.ndim and set(axes) <= set(series.spacing)
    sizes = [series.spacing[axis] for axis in axes] if known else None
    view = figures.View.of(result.image, axes or "X", sizes)
    units, tol = calibration.units, calibration.settings.tol
    data, fitted = units.data(raw), units.data(result.fitted)
    sigmas = (data - fitted) / (np.sqrt(np.maximum(fitted, 0.5)) if units.poisson else 1)
    region = Region(data[None], units.poisson, result.windows, result.threshold)
    rejected = region.rejection_map(fitted[None])[0]
    parts = [
        (
            "Raw and restored",
            "Each picture is scaled to its own brightest 0.1%.",
            figures.side_by_side({"raw": raw, "restored": result.image}, view),
        ),
        (
            "Line profile",
            "Through the brightest central point. The blue curve should run through the dots.",
            figures.profile(raw, result.image, result.fitted, view),
        ),
        (
            "Residual",
            "It should look like even noise. Structure in it is light that is not explained.",
            figures.residuals(sigmas, np.where(np.abs(rejected) > tol, rejected, 0), view),
        ),
    ]
    if calibration.psf is not None:
        picture = figures.psf_views(calibration.psf, view.sizes, view.unit)
        parts.append(("Point spread function", "As it was used.", picture))
    parts.append(
        ("Convergence", "Both must end below the line.", figures.convergence(result.history, tol))
    )
    notes = "".join(f"<li>{escape(note)}</li>" for note in result.notes)
    return "\n".join(
        [
            f"<section><h2>{escape(_heading(series, channel, time, box))}</h2>",
            _verdict(result),
            _facts(result) + (f"<ul>{notes}</ul>" if notes else ""),
            *(
                f'<h3>{name}</h3><p class="hint">{hint}</p>{_picture(f, name)}'
                for name, hint, f in parts
            ),
            "<h3>Methods</h3>",
            f"<blockquote>{escape(methods(result, calibration, view))}</blockquote>",
            "</section>\n",
        ]
    )


def methods(result: Result, calibration: Calibration, view: figures.View) -> str:
    """A paragraph for a paper."""
    settings, psf = calibration.settings, calibration.psf
    text = (
        f"Images were {'denoised' if psf is None else 'deconvolved'} with smre-gpu {__version__} "
        f"by statistical multiresolution estimation, with the data modelled as {result.noise}. "
    )
    if psf is not None:
        factor, unit = (1000, "nm") if view.unit == "µm" else (1, "pixels")
        widths = zip(
            measure_fwhm(psf), view.sizes, view.axes.rjust(psf.ndim, "Y").lower(), strict=True
        )
        listed = ", ".join(
            f"{factor * width * size:.3g} {unit} in {axis}" for width, size, axis in widths
        )
        text += (
            f"The point spread function, as sampled, had a full width at half maximum of {listed}. "
        )
    level = f"a simultaneous confidence of {100 * settings.confidence:g}%"
    if settings.threshold:
        level = f"thresholds of {', '.join(f'{z:g}' for z in result.threshold)} standard deviations"
    text += (
        "The fitted image was required to agree with the data in every window of side "
        f"{', '.join(map(str, result.windows))} pixels, at {level}. Within that region, "
    )
    if settings.estimate == "sharp":
        chosen = "set" if settings.strength else "chosen by cross-validation on held-out data"
        text += (
            f"the likelihood was maximised with the {result.regularizer.name} penalty at a "
            f"strength of {result.strength:.3g}, {chosen}. "
        )
    else:
        text += f"the {result.regularizer.name} roughness was minimised. "
    text += (
        f"{settings.solver.upper()} ran for {result.iterations} iterations, to an estimated "
        f"relative error of {100 * result.error_estimate:.2g}%. "
    )
    text += "The result met all windows." if result.consistent else "Some windows could not be met."
    if result.validity != "exact":
        text += f" For this noise the confidence statement is {result.validity}."
    return text


def _heading(series: Series, channel: int, time: int, box: Box) -> str:
    names = series.channel_names
    parts = [
        f"Channel {channel}" + (f": {names[channel]}" if len(names) == series.count("C") else "")
    ]
    parts += [f"time point {time}"] * (series.count("T") > 1)
    for axis, span, length in zip(series.space, box, series.volume_shape, strict=True):
        if span.stop - span.start < length:
            parts.append(f"{axis.lower()} {span.start} to {span.stop - 1}")
    return ", ".join(parts)


def _verdict(result: Result) -> str:
    good = result.converged and result.consistent and result.validity != "void"
    text = "The result agrees with the data in every window. That is not a per-pixel error bar."
    if result.stop_reason in ("max_iter", "callback"):
        text = "The run stopped before it converged."
    elif not result.consistent:
        text = f"The data reject the result in some windows: {result.diagnosis}."
    if result.validity != "exact":
        text += f" The confidence statement is {result.validity} for this noise."
    return f'<p class="verdict {"good" if good else "bad"}">{escape(text)}</p>'


def _facts(result: Result) -> str:
    strength = "" if result.strength is None else f", strength {result.strength:.3g}"
    rows = {
        "Noise": str(result.noise),
        "Regulariser": result.regularizer.name + strength,
        "Run": f"{result.iterations} iterations on {result.device}: {result.stop_reason}",
        "Estimated solver error": f"{result.error_estimate:.2%}",
        "Worst window": f"{result.violation:.1%} of a half-width outside its interval",
    }
    cells = "".join(
        f"<tr><td>{name}</td><td>{escape(value)}</td></tr>" for name, value in rows.items()
    )
    return f"<table>{cells}</table>"


def _picture(figure: Figure, name: str) -> str:
    file = io.BytesIO()
    figure.savefig(file, format="png", dpi=110, metadata={"Software": None})
    encoded = base64.b64encode(file.getvalue()).decode()
    return f'<img alt="{name}" src="data:image/png;base64,{encoded}">'

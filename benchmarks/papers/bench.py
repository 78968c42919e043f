"""What an experiment gets and gives."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from skimage import data, transform


@dataclass(frozen=True)
class Row:
    claim: str
    paper: str
    ours: str
    reproduced: bool | None
    """`None` where the figure depends on data that we do not have, and is only for comparison."""
    required: bool = False
    """A mathematical statement: if it fails, the code is wrong."""


@dataclass(frozen=True)
class Bench:
    folder: Path
    quick: bool

    def draw(self, name, **panels):
        """Each panel is an image or a dict of curves; `log_` before its name gives a log scale."""
        figure = Figure((4.2 * len(panels), 3.8), layout="constrained")
        for axes, (title, content) in zip(
            figure.subplots(1, len(panels), squeeze=False)[0], panels.items(), strict=True
        ):
            axes.set_title(title.removeprefix("log_").replace("_", " "))
            if isinstance(content, dict):
                for label, curve in content.items():
                    axes.plot(curve, label=label, linewidth=1)
                axes.set_yscale("log" if title.startswith("log_") else "linear")
                axes.legend(frameon=False, fontsize=8)
            else:
                axes.imshow(content, cmap="gray", aspect="auto")
                axes.set_axis_off()
        figure.savefig(self.folder / f"{name}.png", dpi=100)


def bundled(name, size):
    """One of the pictures that ship with scikit-image, from 0 to 1."""
    return transform.resize(
        getattr(data, name)(), (size, size), order=0 if "phantom" in name else 1
    )


def steps_and_bumps(length):
    t = np.linspace(0, 1, length)
    ramp = np.clip(t - 0.75, 0, 1) * 3 * (t < 0.92)
    return 0.6 * ((t > 0.1) & (t < 0.25)) + 0.9 * np.exp(-(((t - 0.5) / 0.08) ** 2)) + ramp


def trace(solver, iterations, measure):
    """`measure(solver)` after each step."""
    values = []
    for _ in range(iterations):
        solver.step()
        values.append(measure(solver))
    return np.array(values)


def observed_rate(sizes, floor=1e-11):
    """The factor per iteration over the later half of a curve, above rounding error."""
    logs = np.log(sizes[: np.argmax(sizes < floor * sizes.max()) or len(sizes)])
    later = logs[len(logs) // 2 :]
    return float(np.exp(np.polyfit(np.arange(len(later)), later, 1)[0]))

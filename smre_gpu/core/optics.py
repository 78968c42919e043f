"""What a file says of the microscope that recorded a channel."""

import re
from dataclasses import dataclass, fields
from typing import Any, Literal

from smre_gpu.core.lengths import number

Kind = Literal["confocal", "sted", "widefield", "transmitted"]

_RANGES = {
    "numerical_aperture": (0.02, 1.8),
    "refractive_index": (1.0, 1.9),
    "excitation": (200, 2000),
    "emission": (200, 2000),
    "depletion": (200, 2000),
    "pinhole": (0.05, 100),
    "axial_share": (0, 1),
    "depletion_power": (0.01, 1000),
    "saturation": (0.01, 10_000),
    "gate": (0.001, 100),
    "accumulations": (1.5, 1e6),
    "averages": (1.5, 1e6),
}
"""Outside these, a file's value is a dummy that stands for unknown."""
_KINDS: dict[Kind, str] = {
    "transmitted": r"\btransmi|bright.?field|\bphase\b|phasecontrast|\bdic\b",
    "sted": r"sted",
    "confocal": r"confocal|confmicr|spinning",
    "widefield": r"wide.?field",
}
_OF_TRANSMITTED = (
    r"transmi(tted|ssion)|trans|bright ?field|phase ?contrast|t ?pmt|tld?|td|dic|bf|esid"
)
_OF_ANY_CHANNEL = r"ch(annel)?|light|pmt|detector|image|t|x"


@dataclass(frozen=True)
class Optics:
    """`None` is what the file does not say. Wavelengths are in nanometres."""

    kind: Kind | None = None
    numerical_aperture: float | None = None
    refractive_index: float | None = None
    """The refractive index of the immersion medium."""
    excitation: float | None = None
    emission: float | None = None
    depletion: float | None = None
    pinhole: float | None = None
    """Its diameter in Airy units."""
    axial_share: float | None = None
    """The share of the depletion power that narrows the focus along z."""
    depletion_power: float | None = None
    """In percent of the laser's."""
    saturation: float | None = None
    """The doughnut's crest intensity over the saturation intensity."""
    gate: float | None = None
    """The delay in nanoseconds before photons are detected."""
    accumulations: float | None = None
    averages: float | None = None
    """Each pixel is the sum, or the mean, of so many scans."""
    counting: bool | None = None
    """True if the detector is said to count photons."""

    @classmethod
    def of(cls, kind: object = None, **values: Any) -> "Optics":
        """Build them from a file's own words and numbers. Implausible ones are dropped."""
        kept: dict[str, Any] = {}
        for name, (low, high) in _RANGES.items():
            if (value := number(values.get(name))) is not None and low <= value <= high:
                kept[name] = float(f"{value:.4g}")
        counting = str(values.get("counting")) == "True" or None
        return cls(kind_named(kind), counting=counting, **kept)

    def known(self) -> dict[str, Any]:
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        return {name: value for name, value in values.items() if value is not None}

    def __bool__(self) -> bool:
        return bool(self.known())

    def __str__(self) -> str:
        forms = {
            "kind": "{}",
            "numerical_aperture": "NA {:g}",
            "refractive_index": "immersion index {:g}",
            "pinhole": "pinhole {:.2g} Airy units",
            "axial_share": "{:.0%} of the depletion along z",
            "depletion_power": "depletion power {:g}%",
            "saturation": "saturation {:g}",
            "gate": "gated after {:g} ns",
            "accumulations": "sum of {:g} scans",
            "averages": "mean of {:g} scans",
            "counting": "photon counting",
        }
        parts = (forms.get(name, name + " {:g} nm").format(v) for name, v in self.known().items())
        return ", ".join(parts).replace("sted", "STED")


def kind_named(words: object) -> Kind | None:
    """The kind of microscope that the name of a mode speaks of."""
    text = str(words or "").lower().replace("_", " ")
    return next((kind for kind, pattern in _KINDS.items() if re.search(pattern, text)), None)


def names_transmitted_light(name: str) -> bool:
    """Only if each of its words says so or says nothing, since dyes have such words too.

    >>> [names_transmitted_light(name) for name in ("T PMT-T2", "DIC 60x", "td-Tomato")]
    [True, True, False]
    """
    words = " ".join(re.findall(r"[^\W\d_]+", name.lower()))
    rest, count = re.subn(rf"\b({_OF_TRANSMITTED})\b", "", words)
    return count > 0 and not re.sub(rf"\b({_OF_ANY_CHANNEL})\b", "", rest).strip()


def share_of_percent(text: Any) -> float | None:
    """A number between 0 and 1 could be a percentage or a share, and so counts as unknown."""
    value = number(text)
    return None if value is None or 0 < value <= 1 else value / 100


def airy_units(diameter: Any, wavelength: Any, aperture: Any) -> float | None:
    """From a pinhole's diameter as projected into the specimen, in the wavelength's unit."""
    diameter, wavelength, aperture = map(number, (diameter, wavelength, aperture))
    return (
        diameter * aperture / (1.22 * wavelength) if diameter and wavelength and aperture else None
    )


def optics_lines(channels: tuple[Optics, ...]) -> list[str]:
    """As an output's description holds them, where its format has no field for each."""
    return [
        f"Optics of channel {k}: " + " ".join(f"{name}={v}" for name, v in optics.known().items())
        for k, optics in enumerate(channels)
    ]


def optics_in_lines(text: str) -> tuple[Optics, ...]:
    lines = re.findall(r"^Optics of channel \d+:(.*)$", text, re.MULTILINE)
    return tuple(Optics.of(**dict(re.findall(r"(\w+)=(\S+)", line))) for line in lines)

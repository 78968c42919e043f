"""What a file says of the microscope that recorded a channel."""

import re
from dataclasses import dataclass, field, fields
from typing import Any, Literal

from smre_gpu.core.lengths import number

Kind = Literal["confocal", "sted", "widefield", "transmitted"]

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


def _stated(words: str, *limits: float) -> Any:
    """A field, and how it is told. Outside its limits, a file's number is a dummy for unknown."""
    return field(default=None, metadata={"words": words, "limits": limits})


@dataclass(frozen=True)
class Optics:
    """What a file says of one channel's microscope.

    `None` is what it does not say. Wavelengths are in nanometres.

    Parameters
    ----------
    kind : str or None
        Such as `"confocal"` or `"transmitted"`.
    numerical_aperture : float or None
        That of the objective.
    refractive_index : float or None
        The refractive index of the immersion medium.
    excitation : float or None
        The wavelength of the excitation.
    emission : float or None
        That of the detected fluorescence.
    depletion : float or None
        That of the depletion laser.
    pinhole : float or None
        Its diameter in Airy units.
    axial_share : float or None
        The share of the depletion power that narrows the PSF along z.
    depletion_power : float or None
        In percent of the laser's.
    saturation : float or None
        The doughnut's crest intensity over the saturation intensity.
    gate : float or None
        The delay in nanoseconds before photons are detected.
    accumulations : float or None
        Each pixel is the sum of so many scans.
    averages : float or None
        Each pixel is the mean of so many scans.
    counting : bool or None
        True if the detector is said to count photons.

    Examples
    --------
    >>> import smre_gpu
    >>> print(smre_gpu.Optics("confocal", numerical_aperture=1.4))
    confocal, NA 1.4
    """

    kind: Kind | None = _stated("{}")
    numerical_aperture: float | None = _stated("NA {:g}", 0.02, 1.8)
    refractive_index: float | None = _stated("immersion index {:g}", 1.0, 1.9)
    excitation: float | None = _stated("excitation {:g} nm", 200, 2000)
    emission: float | None = _stated("emission {:g} nm", 200, 2000)
    depletion: float | None = _stated("depletion {:g} nm", 200, 2000)
    pinhole: float | None = _stated("pinhole {:.2g} Airy units", 0.05, 100)
    axial_share: float | None = _stated("{:.0%} of the depletion along z", 0, 1)
    depletion_power: float | None = _stated("depletion power {:g}%", 0.01, 1000)
    saturation: float | None = _stated("saturation {:g}", 0.01, 10_000)
    gate: float | None = _stated("gated after {:g} ns", 0.001, 100)
    accumulations: float | None = _stated("sum of {:g} scans", 1.5, 1e6)
    averages: float | None = _stated("mean of {:g} scans", 1.5, 1e6)
    counting: bool | None = _stated("photon counting")

    @classmethod
    def of(cls, kind: object = None, **values: Any) -> "Optics":
        """Build them from a file's own words and numbers. Implausible ones are dropped."""
        kept: dict[str, Any] = {}
        for own in fields(cls):
            limits, value = own.metadata["limits"], number(values.get(own.name))
            if limits and value is not None and limits[0] <= value <= limits[1]:
                kept[own.name] = float(f"{value:.4g}")
        counting = str(values.get("counting")) == "True" or None
        return cls(kind_named(kind), counting=counting, **kept)

    def known(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if value is not None}

    def __bool__(self) -> bool:
        return bool(self.known())

    def __str__(self) -> str:
        words = {own.name: own.metadata["words"] for own in fields(self)}
        parts = (words[name].format(value) for name, value in self.known().items())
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

"""Each maker's words for the optics. Every function gives one `Optics` for each channel."""

import re
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any
from xml.etree import ElementTree

from smre_gpu.core.lengths import micrometres_per, number
from smre_gpu.core.optics import Optics, airy_units, optics_in_lines, share_of_percent

_NONE = ElementTree.Element("none")
USUAL_STOKES_SHIFT = 15
"""In nanometres. A detector's band begins about this far past the laser that goes with it."""
_OTHER_FOCI = {"multiphoton", "sora", "SIM", "iSIM", "liveSR", "RCM"}
"""Nikon's modes whose focus is not that of a confocal microscope."""


class Deferred(Sequence[Optics]):
    """Read when first asked for, where that would slow the opening of a file with many images."""

    def __init__(self, read: Callable[[], tuple[Optics, ...]]) -> None:
        self._read = read

    @cached_property
    def _channels(self) -> tuple[Optics, ...]:
        return self._read()

    def __len__(self) -> int:
        return len(self._channels)

    def __getitem__(self, index: Any) -> Any:
        return self._channels[index]


def _found(element: Any, path: str) -> Any:
    child = element.find(path)
    return _NONE if child is None else child


def _chosen(objectives: list[Any], key: str, wanted: str | None) -> Any:
    """A stand has several objectives, and only the one that was in use counts."""
    named = [objective for objective in objectives if objective.get(key) == wanted]
    return named[0] if named else objectives[0] if len(objectives) == 1 else _NONE


def of_nd2(channels: Sequence[Any]) -> tuple[Optics, ...]:
    def one(channel: Any, microscope: Any) -> Optics:
        flags = " ".join(microscope.modalityFlags or ())
        aperture = microscope.objectiveNumericalAperture
        in_specimen = (
            1000 * (microscope.pinholeDiameterUm or 0) / (microscope.objectiveMagnification or 1e9)
        )
        return Optics.of(
            _kind_of_nd2(flags),
            numerical_aperture=aperture,
            refractive_index=microscope.immersionRefractiveIndex,
            excitation=channel.excitationLambdaNm,
            emission=channel.emissionLambdaNm,
            pinhole=airy_units(in_specimen, channel.emissionLambdaNm, aperture),
        )

    return tuple(one(entry.channel, entry.microscope) for entry in channels)


def _kind_of_nd2(flags: str) -> str | None:
    if re.search("(?i)brightfield|phase|diContrast|transmitDetector", flags):
        return "transmitted"
    if _OTHER_FOCI & set(flags.split()):
        return None
    return "confocal" if "confocal" in flags.lower() else "widefield" * ("fluorescence" in flags)


def of_czi(metadata: Any) -> tuple[Optics, ...]:
    information = _found(metadata, "Metadata/Information")
    settings = _found(information, "Image/ObjectiveSettings")
    objectives = information.findall("Instrument/Objectives/Objective")
    objective = _chosen(objectives, "Id", _found(settings, "ObjectiveRef").get("Id"))

    def one(channel: Any) -> Optics:
        kind = f"{channel.findtext('IlluminationType')} {channel.findtext('AcquisitionMode')}"
        return Optics.of(
            f"{kind} {channel.findtext('ContrastMethod')}",
            numerical_aperture=objective.findtext("LensNA"),
            refractive_index=settings.findtext("RefractiveIndex"),
            excitation=channel.findtext("ExcitationWavelength"),
            emission=channel.findtext("EmissionWavelength"),
            pinhole=channel.findtext("PinholeSizeAiry"),
        )

    return tuple(map(one, information.findall("Image/Dimensions/Channels/Channel")))


def of_lsm(metadata: dict[str, Any]) -> tuple[Optics, ...]:
    """Its pinhole is in micrometres behind optics that the file does not describe, so it is left
    out."""
    scan, channels = metadata.get("ScanInformation") or {}, []
    aperture = re.search(r"\dx\s*/\s*(\d[.,]\d+)", str(scan.get("Objective")))
    for track in (t for t in scan.get("Tracks", ()) if t.get("Acquire")):
        lasers = [k.get("Wavelength", 0) for k in track.get("IlluminationChannels", ())]
        for detector in (d for d in track.get("DetectionChannels", ()) if d.get("Acquire")):
            low, high = (detector.get(f"SpiWavelength{end}", 0) for end in ("Start", "Stop"))
            optics = Optics.of(
                "transmitted"
                if re.match("ChD|T.?PMT", detector.get("ChannelName", ""))
                else "confocal",
                numerical_aperture=aperture and aperture[1].replace(",", "."),
                excitation=max(
                    (k for k in lasers if not low or k < low + USUAL_STOKES_SHIFT), default=None
                ),
                emission=low + (high - low) / 3,
            )
            channels.append(optics)
    return tuple(channels)


def of_ome(root: Any, image: Any) -> tuple[Optics, ...]:
    """Its pinhole is left out too, since only the objective's magnification is known."""
    if written_by_us := optics_in_lines(image.findtext("{*}Description") or ""):
        return written_by_us
    settings = next(
        (e for e in image if e.tag.endswith(("ObjectiveSettings", "ObjectiveRef"))), _NONE
    )
    objective = _chosen(root.findall("{*}Instrument/{*}Objective"), "ID", settings.get("ID"))
    aperture = objective.get("LensNA") or objective.findtext("{*}LensNA")

    def nanometres(channel: Any, name: str) -> float:
        unit = micrometres_per(channel.get(f"{name}Unit", "nm")) or 0
        return 1000 * (number(channel.get(name)) or 0) * unit

    def one(channel: Any) -> Optics:
        return Optics.of(
            f"{channel.get('IlluminationType')} {channel.get('AcquisitionMode')}",
            numerical_aperture=aperture,
            refractive_index=settings.get("RefractiveIndex"),
            excitation=nanometres(channel, "ExcitationWavelength"),
            emission=nanometres(channel, "EmissionWavelength"),
        )

    return tuple(map(one, image.findall("{*}Pixels/{*}Channel")))


def of_ics(kinds: list[str], parameters: dict[str, list[str]], channels: int) -> tuple[Optics, ...]:
    """Huygens writes one value for all channels, or one for each."""

    def one(channel: int) -> Optics:
        def own(values: list[str]) -> str | None:
            return values[min(channel, len(values) - 1)] if values else None

        given = {name: own(values) for name, values in parameters.items()}
        diameter = 2 * (number(given.get("PinholeRadius")) or 0)
        kind, saturation = str(own(kinds)).lower(), number(given.get("STEDSatFactor"))
        depleting = {
            "depletion": given.get("STEDLambda"),
            "saturation": saturation,
            # What nobody has set is written as 0.
            "axial_share": share_of_percent(given.get("STEDVPPM")) if saturation else None,
        }
        return Optics.of(
            None if (number(given.get("ExPhotonCnt")) or 1) > 1 else kind,
            numerical_aperture=given.get("NumAperture"),
            refractive_index=given.get("RefrInxLensMedium"),
            excitation=given.get("LambdaEx"),
            emission=given.get("LambdaEm"),
            pinhole=airy_units(diameter, given.get("LambdaEm"), given.get("NumAperture")),
            **(depleting if "sted" in kind else {}),
        )

    return tuple(map(one, range(channels)))

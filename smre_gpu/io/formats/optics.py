"""Each maker's words for the optics. Every function gives one `Optics` for each channel."""

import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cached_property
from typing import Any, overload
from xml.etree import ElementTree

from smre_gpu.model.lengths import micrometres_per, number
from smre_gpu.model.optics import Optics, airy_units, optics_in_lines

_NONE = ElementTree.Element("none")
_USUAL_STOKES_SHIFT = 15
"""In nanometres. A detector's band begins about this far past the laser that goes with it."""


class Deferred(Sequence[Optics]):
    """Read when first asked for, where that would slow the opening of a file with many images."""

    def __init__(self, read: Callable[[], tuple[Optics, ...]]) -> None:
        self._read = read

    @cached_property
    def _channels(self) -> tuple[Optics, ...]:
        return self._read()

    def __len__(self) -> int:
        return len(self._channels)

    @overload
    def __getitem__(self, index: int) -> Optics: ...
    @overload
    def __getitem__(self, index: slice) -> tuple[Optics, ...]: ...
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
        flags, aperture = (
            " ".join(microscope.modalityFlags or ()),
            microscope.objectiveNumericalAperture,
        )
        in_specimen = (
            1000 * (microscope.pinholeDiameterUm or 0) / (microscope.objectiveMagnification or 1e9)
        )
        return Optics.of(
            "transmitted"
            if re.search("(?i)brightfield|phase|diContrast|detectorTD", flags)
            else "confocal"
            if "confocal" in flags.lower()
            else "widefield"
            if "fluorescence" in flags
            else None,
            numerical_aperture=aperture,
            refractive_index=microscope.immersionRefractiveIndex,
            excitation=channel.excitationLambdaNm,
            emission=channel.emissionLambdaNm,
            pinhole=airy_units(in_specimen, channel.emissionLambdaNm, aperture),
        )

    return tuple(one(entry.channel, entry.microscope) for entry in channels)


def of_czi(metadata: Any) -> tuple[Optics, ...]:
    information = _found(metadata, "Metadata/Information")
    settings = _found(information, "Image/ObjectiveSettings")
    objectives = information.findall("Instrument/Objectives/Objective")
    objective = _chosen(objectives, "Id", _found(settings, "ObjectiveRef").get("Id"))

    def one(channel: Any) -> Optics:
        kind = f"{channel.findtext('IlluminationType')} {channel.findtext('AcquisitionMode')}"
        return Optics.of(
            f"{kind} {channel.get('Name', '')}"
            if channel.findtext("ContrastMethod") == "Other"
            else kind,
            numerical_aperture=objective.findtext("LensNA"),
            refractive_index=settings.findtext("RefractiveIndex"),
            excitation=channel.findtext("ExcitationWavelength"),
            emission=channel.findtext("EmissionWavelength"),
            pinhole=channel.findtext("PinholeSizeAiry"),
        )

    return tuple(map(one, information.findall("Image/Dimensions/Channels/Channel")))


def of_lif(image: Any) -> tuple[Optics, ...]:
    """In a sequential scan each step has settings of its own, and its channels come in turn."""
    steps = image.findall("./Data/Image/Attachment//LDM_Block_Sequential_List/*")
    main = _found(image, "./Data/Image/Attachment/ATLConfocalSettingDefinition")
    channels = []
    for step in steps or [main]:
        given = main.attrib | step.attrib
        bands = {
            band.get("Channel"): band for band in (*main.iter("MultiBand"), *step.iter("MultiBand"))
        }
        lasers = [
            number(line.get("LaserLine")) or 0
            for line in step.iter("LaserLineSetting")
            if number(line.get("IntensityDev"))
        ]
        for detector in (d for d in step.iter("Detector") if d.get("IsActive") == "1"):
            band = bands.get(detector.get("Channel"), _NONE)
            low, high = (number(band.get(side)) or 0 for side in ("LeftWorld", "RightWorld"))
            emission, sted = low + (high - low) / 3, given.get("IsSTEDActive") == "1"
            beyond = [laser for laser in lasers if laser > high]
            reference = number(given.get("EmissionWavelengthForPinholeAiryCalculation")) or emission
            optics = Optics.of(
                "transmitted"
                if detector.get("ScanType") == "TLD"
                else "sted"
                if sted
                else "confocal",
                numerical_aperture=given.get("NumericalAperture"),
                refractive_index=given.get("RefractionIndex"),
                excitation=max((k for k in lasers if k < low + _USUAL_STOKES_SHIFT), default=None),
                emission=emission,
                depletion=max(beyond) if sted and beyond else None,
                pinhole=(number(given.get("PinholeAiry")) or 0) * reference / (emission or 1),
            )
            channels.append(optics)
    return tuple(channels)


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
                    (k for k in lasers if not low or k < low + _USUAL_STOKES_SHIFT), default=None
                ),
                emission=low + (high - low) / 3,
            )
            channels.append(optics)
    return tuple(channels)


def of_ome(root: Any, image: Any) -> tuple[Optics, ...]:
    if written_by_us := optics_in_lines(image.findtext("{*}Description") or ""):
        return written_by_us
    settings = next(
        (e for e in image if e.tag.endswith(("ObjectiveSettings", "ObjectiveRef"))), _NONE
    )
    objective = _chosen(root.findall("{*}Instrument/{*}Objective"), "ID", settings.get("ID"))
    aperture = objective.get("LensNA") or objective.findtext("{*}LensNA")
    magnification = number(objective.get("NominalMagnification")) or 1e9

    def nanometres(channel: Any, name: str, unit: str) -> float:
        return (
            1000
            * (number(channel.get(name)) or 0)
            * (micrometres_per(channel.get(f"{name}Unit", unit)) or 0)
        )

    def one(channel: Any) -> Optics:
        emission = nanometres(channel, "EmissionWavelength", "nm")
        in_specimen = nanometres(channel, "PinholeSize", "um") / magnification
        return Optics.of(
            f"{channel.get('IlluminationType')} {channel.get('AcquisitionMode')}",
            numerical_aperture=aperture,
            refractive_index=settings.get("RefractiveIndex"),
            excitation=nanometres(channel, "ExcitationWavelength", "nm"),
            emission=emission,
            pinhole=airy_units(in_specimen, emission, aperture),
        )

    return tuple(map(one, image.findall("{*}Pixels/{*}Channel")))


def of_ics(kinds: list[str], parameters: dict[str, list[str]], channels: int) -> tuple[Optics, ...]:
    """Huygens writes one value for all channels, or one for each."""

    def one(channel: int) -> Optics:
        def own(values: list[str]) -> str | None:
            return values[min(channel, len(values) - 1)] if values else None

        given = {name: own(values) for name, values in parameters.items()}
        diameter = 2 * (number(given.get("PinholeRadius")) or 0)
        return Optics.of(
            own(kinds),
            numerical_aperture=given.get("NumAperture"),
            refractive_index=given.get("RefrInxLensMedium"),
            excitation=given.get("LambdaEx"),
            emission=given.get("LambdaEm"),
            depletion=given.get("STEDLambda") if "sted" in str(own(kinds)).lower() else None,
            pinhole=airy_units(diameter, given.get("LambdaEm"), given.get("NumAperture")),
        )

    return tuple(map(one, range(channels)))


def imspector_channels(xml: str) -> list[str | None]:
    """The names of the channels of a stack's measurement."""
    with suppress(ElementTree.ParseError):
        listed = ElementTree.fromstring(xml).findall("doc/ExpControl/measurement/channels/*")
        return [channel.findtext("name") for channel in listed]
    return []


def of_imspector(xml: str, name: str, place: int) -> tuple[Optics, ...]:
    """For the stack of that name, which is at `place` among those of its measurement.

    The hardware's part lists every objective and laser. The measurement's says which were in use.
    """
    try:
        root = ElementTree.fromstring(xml)
    except ElementTree.ParseError:
        return ()
    measurement, lasers = (
        _found(root, "doc"),
        root.findall("hwr/ExpControl/devices/lasers/lasers/*"),
    )
    lenses = (
        re.search(r"_NA(\d\.\d+)_([a-z]*)", element.text or "") for element in measurement.iter()
    )
    lens = next(filter(None, lenses), None)
    channels = measurement.findall("ExpControl/measurement/channels/*")
    named = [c for c in channels if c.findtext("name") == re.sub(r"\s*\{\d+\}.*", "", name)]
    used: dict[bool, list[float]] = {False: [], True: []}
    for channel in (named or channels[place % max(len(channels), 1) :])[:1]:
        for laser, state in zip(lasers, channel.findall("lasers/*"), strict=False):
            if state.findtext("active") == "1":
                used[laser.findtext("type") == "1"].append(
                    1e9 * (number(laser.findtext("wavelength")) or 0)
                )
    optics = Optics.of(
        "sted" if used[True] else "confocal" if used[False] else None,
        numerical_aperture=lens and lens[1],
        refractive_index=lens
        and {"oil": 1.518, "water": 1.333, "sil": 1.406, "dry": 1}.get(lens[2]),
        excitation=max(used[False], default=None),
        depletion=max(used[True], default=None),
        pinhole=measurement.findtext("Pinhole/size_used_au"),
    )
    return (optics,)

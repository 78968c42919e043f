"""The optics of a stack in an `.msr` or `.obf` file, from the settings that Imspector stores."""

import math
import re
from typing import Any
from xml.etree import ElementTree

from smre_gpu.core.lengths import number
from smre_gpu.core.optics import Optics, kind_named, share_of_percent
from smre_gpu.io.fields import path_and_name

_IMMERSIONS = {"oil": 1.518, "water": 1.333, "sil": 1.406, "dry": 1}
_WIDEST_SINE = 0.96
"""No lens but one for TIRF takes in more. A label's aperture is rounded, and can exceed this."""
_MEASUREMENT = "doc/ExpControl/measurement"
_OLDER_LASERS, _OLDER_STEPS = "hwr/easyCommander/lasers", "doc/ExpControl/gating"


def optics_of(xml: str, name: str) -> tuple[Optics, ...]:
    """The settings list every channel of the measurement, and do not say which is this stack's.

    Where its name and its dwell time leave several, only what those agree on is kept.
    """
    try:
        root = ElementTree.fromstring(xml)
    except ElementTree.ParseError:
        return ()
    name = re.sub(r"\s*\{\d+\}.*", "", path_and_name(name)[1])
    dwell = root.findtext(".//dwelltime_per_pixel")
    found = {c: _of_channel(root, c) for c in root.findall(f"{_MEASUREMENT}/channels/*")}
    kinds = {channel: optics.kind for channel, optics in found.items()}
    for fits in (
        lambda c: c.findtext("name") == name,
        lambda c: math.isclose(_value(c, "dwelltime"), number(dwell) or -1, rel_tol=1e-3),
        lambda c: kinds[c] == kind_named(name) is not None,
    ):
        found = {c: optics for c, optics in found.items() if fits(c)} or found
    first, *others = (
        found.values() or _of_older_steps(root) or [_of_channel(root, ElementTree.Element("none"))]
    )
    agreed = (item for item in vars(first).items() if all(item in vars(o).items() for o in others))
    return (Optics(**dict(agreed)),)


def _of_channel(root: Any, channel: Any) -> Optics:
    """The hardware's part lists every laser. The channel's says which were in use."""
    lasers = root.findall("hwr/ExpControl/devices/lasers/lasers/*")
    states = channel.findall("lasers/*")
    used: dict[bool, list[tuple[float, int]]] = {False: [], True: []}
    for k, (laser, state) in enumerate(zip(lasers, states, strict=False)):
        if state.findtext("active") == "1" and number(state.findtext("power/calibrated")) != 0:
            used[laser.findtext("type") == "1"].append((1e9 * _value(laser, "wavelength"), k))
    depleting = {}
    if used[True]:
        wavelength, k = max(used[True])
        split = root.findtext(f"{_MEASUREMENT}/lasers/item[{k + 1}]/three_d/power_dist")
        depleting = {
            "depletion": wavelength,
            "depletion_power": states[k].findtext("power/calibrated"),
            "axial_share": share_of_percent(split),
        }
    gated = channel.findtext("gating/active") == "1"
    return Optics.of(
        "sted" if used[True] else "confocal" if used[False] else None,
        excitation=max(used[False], default=[None])[0],
        pinhole=root.findtext("doc/Pinhole/size_used_au"),
        gate=1e9 * _value(channel, "gating/delay") if gated else None,
        accumulations=_accumulations(root, channel),
        **depleting,
        **_lens(root),
    )


def _of_older_steps(root: Any) -> list[Optics]:
    """The older layout lists no channels. Each step of a line or a pixel may light other lasers."""
    kinds, waves = (_numbers(root, f"{_OLDER_LASERS}/{name}") for name in ("type", "wavelength"))
    enabled = _numbers(root, f"{_OLDER_STEPS}/linesteps/laser_enabled")
    stated = root.iterfind("doc/ExpControl/lasers/power_calibrated/item")
    powers = {k: number(item.findtext("value/calibrated")) for k, item in enumerate(stated)}
    count = min(len(kinds), len(waves), len(enabled))
    steps = [{k for k in range(count) if enabled[k] and powers.get(k) != 0}] if count else []
    for name, active in (("linesteps", "steps_active"), ("pixelsteps", "times_active")):
        if root.findtext(f"{_OLDER_STEPS}/{name}/on") == "1":
            lit = _numbers(root, f"{_OLDER_STEPS}/{name}/laser_on")
            steps = [
                {k for k in lasers if any(lit[step * len(enabled) + k :][:1])}
                for step, used in enumerate(_numbers(root, f"{_OLDER_STEPS}/{name}/{active}"))
                for lasers in (steps if used else ())
            ]

    def one(lasers: set[int]) -> Optics:
        exciting, depleting = (
            max((k for k in lasers if kinds[k] == kind), key=waves.__getitem__, default=None)
            for kind in (1, 2)
        )
        return Optics.of(
            "sted" if depleting is not None else "confocal" if exciting is not None else None,
            excitation=None if exciting is None else 1e9 * waves[exciting],
            depletion=None if depleting is None else 1e9 * waves[depleting],
            depletion_power=None if depleting is None else powers.get(depleting),
            pinhole=root.findtext("doc/Pinhole/pinhole_size_au"),
            **_lens(root),
        )

    return list(map(one, steps))


def _numbers(element: Any, path: str) -> list[float]:
    return [number(word) or 0 for word in (element.findtext(path) or "").split()]


def _lens(root: Any) -> dict[str, Any]:
    labels = (re.search(r"_NA(\d\.\d+)_([a-z]*)", e.text or "") for e in root.iterfind("doc//*"))
    if (label := next(filter(None, labels), None)) is None:
        return {}
    aperture, index = float(label[1]), _IMMERSIONS.get(label[2])
    if index and len(label[1]) == 3:
        aperture = round(min(aperture, _WIDEST_SINE * index), 2)
    return {"numerical_aperture": aperture, "refractive_index": index}


def _accumulations(root: Any, channel: Any) -> float | None:
    """Each line is scanned in steps, and a channel takes part in some of them."""
    steps = root.find(f"{_MEASUREMENT}/line_steps")
    if steps is None or steps.findtext("active") != "1":
        return None
    columns = (
        _numbers(steps, "step_duration"),
        _numbers(steps, "step_active"),
        _numbers(channel, "steps/linestep_active"),
    )
    return sum(map(math.prod, zip(*columns, strict=False))) * _value(steps, "repetitions")


def _value(element: Any, path: str) -> float:
    return number(element.findtext(path)) or 0

"""What reaches the sample: a pulse passes only while all the gates on its line are open."""

import re
from typing import Any, NamedTuple

from .. import _checks as check
from . import device, elements, sdk
from .device import Config

_OCTAVE_TRIGGER = 57  # ns: the delay at which a marker meets its pulse inside an Octave
_OLD_OCTAVE_TRIGGER = 87  # the same, before QOP 2.2.2
_MICROWAVE = re.compile(
    r"^switch$|^(mw|uw|microwave|nv)\W?_?(sw|gate|ttl)|(switch|gate)\W?_?(mw|uw|microwave|nv)$",
    re.IGNORECASE,
)
_FOR_MICROWAVES = re.compile("(?<![a-z])(mw|uw|microwave|nv|rf)|switch|gate", re.IGNORECASE)
_FOR_LIGHT = re.compile("aom|laser|(?<![a-z])(led|green|red|shutter|cam|spcm|apd)", re.IGNORECASE)
_ANALOG = {"mixInputs", "MWInput", "RF_inputs", "outputs", "digitalOutputs"}


class Switch(NamedTuple):
    """A microwave switch that is an element of its own, and the operation that opens it."""

    element: str
    operation: str

    def open_for(self, cycles: Any) -> None:
        """Play it, inside a QUA program."""
        sdk.play(self.operation, self.element, cycles=cycles)


def _may_be_a_switch(name: str, settings: Config) -> bool:
    """Unless its name tells of light or of a plain trigger. With an analog port, only by name."""
    if _FOR_LIGHT.search(name):
        return False
    if settings.get("singleInput"):
        return "switch" in name.lower()
    return bool(_FOR_MICROWAVES.search(name)) or "trig" not in name.lower()


def switch_name(config: Config, element: str, given: str | None, laser: str = "") -> str | None:
    """The switch that was named, or the one that the config's names point to. "" means none."""
    if given is not None:
        return given or None
    digital = [
        name
        for name, settings in config["elements"].items()
        if settings.get("digitalInputs")
        and not settings.keys() & _ANALOG
        and name not in (element, laser)
    ]
    if len(named := [name for name in digital if _MICROWAVE.search(name)]) == 1:
        return named[0]
    others = [name for name in digital if _may_be_a_switch(name, config["elements"][name])]
    if doubtful := named or others:
        check.warn(
            f"element {doubtful[0]!r} is not played; if it is a switch on the line of {element!r}, "
            f"no pulse will pass. Give switch={doubtful[0]!r} to play it, or switch='' for none"
        )
    return None


def switch_of(config: Config, element: str, name: str | None) -> Switch | None:
    """The switch with an operation that holds it open, which is added to the config if need be."""
    if name is None:
        return None
    settings = elements.settings_of(config, device.identifier("switch", name))
    if not settings.get("digitalInputs") or settings.keys() & _ANALOG:
        raise ValueError(f"the switch {name!r} must have digitalInputs, and at most a singleInput")
    elements.require_plain(config, name)
    elements.require_apart(config, element, name)
    if "qif_open" not in settings.get("operations", {}):
        pulse: Config = {"operation": "control", "length": device.SHORTEST}
        if settings.get("singleInput"):  # older configs give a switch an unused analog port
            silence = elements.unused("qif_silence", config["waveforms"])
            config["waveforms"][silence] = device.waveform([0.0], None)
            pulse["waveforms"] = {"single": silence}
        return Switch(name, elements.add_operation(config, name, "qif_open", pulse))
    return Switch(name, elements.opened(config, name, "qif_open", stretched=True))


def _has_a_triggered_octave(config: Config, settings: Config) -> bool:
    if not settings.get("RF_inputs"):
        return False
    octave, number = next(iter(settings["RF_inputs"].values()))
    output = device.lookup(config, "the element", "octaves", octave, "RF_outputs", number)
    return str(output.get("output_mode")).startswith("triggered")


def warn_if_cut(config: Config, element: str, switch: str | None = None, lag: float = 0) -> None:
    """Warn of each gate that is shut during a part of every pulse. Gates act ``lag`` ns late."""
    settings, arrival = elements.settings_of(config, element), elements.arrival(config, element)
    for owner in filter(None, (element, switch)):
        routes = elements.settings_of(config, owner).get("digitalInputs") or {}
        places, trigger = dict.fromkeys(routes, arrival - lag), None
        if routes and owner == element and _has_a_triggered_octave(config, settings):
            place = arrival - device.DIGITAL_LEAD + _OCTAVE_TRIGGER
            # One of the routes must be the trigger: the one that is called so, or else the nearest.
            named = [key for key in routes if re.search("(?i)trig|octave", key)]
            unnamed = [key for key in routes if not re.search("(?i)switch|gate", key)]
            trigger = min(
                named or unnamed or routes, key=lambda key: abs(routes[key].get("delay", 0) - place)
            )
            places[trigger] = place
        for key, route in routes.items():
            late, buffer = route.get("delay", 0) - places[key], route.get("buffer", 0)
            if (lost := abs(late) - buffer) < 1:
                continue
            remedy = ", widen its buffer, or give gate_lag for a slow switch"
            if key == trigger:
                remedy = (
                    " and its buffer to 18, as an Octave needs from QOP 2.2.2 on. Before that it "
                    f"needs {_OLD_OCTAVE_TRIGGER} and 15, where a buffer of 30 ends this warning"
                )
            check.warn(
                f"the gate {key!r} of {owner!r} is "
                f"{'opened too late' if late > 0 else 'shut too soon'}, and cuts {lost:g} ns from "
                f"each pulse of {element!r}, or all of a shorter one; set its delay to "
                f"{places[key]:g}{remedy}"
            )


def warn_if_dark(
    config: Config, laser: str, operation: str, counter: str, window: float, lag: float
) -> None:
    """Warn if the counting window lies outside the laser pulse, by more than a fifth."""
    pulse = device.pulse_of(config, laser, operation)
    spans = elements.lit_spans(config, laser, pulse, pulse["length"])
    begin = (elements.settings_of(config, counter).get("time_of_flight") or 0) - lag
    lit = sum(max(min(stop, begin + window) - max(start, begin), 0) for start, stop in spans)
    if lit < 0.8 * window:
        early = spans and begin + window <= spans[0][0]
        check.warn(
            f"{'the counting ends before the laser starts: ' * bool(early)}the laser is on for "
            f"{lit:g} of the {window:g} ns of counting; check the time_of_flight of {counter!r}, "
            f"and the delay, length and marker of {laser!r}"
        )

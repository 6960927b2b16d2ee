"""Whether a config's elements can do what our programs assume, and the markers that gate them."""

import numpy as np

from .. import _checks as check
from . import device
from .device import Config

#: Options that are allowed for, or that cannot change what is played.
_HANDLED = {
    *("intermediate_frequency", "oscillator", "operations", "core", "thread"),
    *("singleInput", "mixInputs", "MWInput", "RF_inputs", "digitalInputs"),
    *("outputs", "digitalOutputs", "MWOutput", "RF_outputs", "time_of_flight", "smearing"),
    *("timeTaggingParameters", "outputPulseParameters"),
}
_REFUSED = {
    "sticky": "is sticky, so its pulses would add up and never end",
    "hold_offset": "has hold_offset, which makes it sticky, so its pulses would add up",
    "measurement_qe": "has measurement_qe, so another element would measure for it",
    "singleInputCollection": "has singleInputCollection, so it plays on no one port",
    "multipleInputs": "has multipleInputs, whose ports may differ in range and delay",
}
_OPEN = {"samples": [(1, 0)]}  # high to the end of the pulse


def settings_of(config: Config, name: str) -> Config:
    """An element's entry."""
    return device.lookup(config, f"element {name!r}", "elements", name)


def require_plain(config: Config, name: str) -> None:
    """Refuse an element with an option that would change what it plays."""
    for option, value in settings_of(config, name).items():
        if option in _HANDLED or value is None:
            continue
        if option == "sticky" and not (value.get("analog", True) or value.get("digital")):
            continue
        cause = _REFUSED.get(option, f"has the option {option!r}, which the bridge does not know")
        raise ValueError(f"element {name!r} {cause}; use a copy of the element without that")


def require_apart(config: Config, first: str, second: str) -> None:
    """Refuse two elements that cannot play at once."""
    if first == second:
        raise ValueError(f"element {first!r} has two roles that play at once; use two elements")
    one, other = settings_of(config, first), settings_of(config, second)
    cores = [each.get("core") or each.get("thread") for each in (one, other)]
    if cores[0] and cores[0] == cores[1]:
        raise ValueError(
            f"elements {first!r} and {second!r} share the core (thread) {cores[0]!r}, so they "
            "would play one after the other; give each its own"
        )


def require_own_oscillators(config: Config, first: str, second: str) -> None:
    """Refuse two elements that cannot keep their own frequency and frame."""
    one, other = settings_of(config, first), settings_of(config, second)
    if one.get("oscillator") and one["oscillator"] == other.get("oscillator"):
        raise ValueError(
            f"elements {first!r} and {second!r} share the oscillator {one['oscillator']!r}, and so "
            "their frequency and frame; give each its own intermediate_frequency"
        )


def _inverted(config: Config, route: Config) -> bool:
    controller, *fem, number = route["port"]
    place = "controllers", controller, *(["fems", *fem] if fem else []), "digital_outputs", number
    return bool(device.lookup(config, "a digital input", *place).get("inverted"))


def opens_high(config: Config, name: str) -> bool | None:
    """Whether a marker opens the element's line or shuts it; None if nothing gates the line."""
    element = settings_of(config, name)
    routes = list((element.get("digitalInputs") or {}).values())
    if not element.get("RF_inputs"):
        return True if routes else None
    octave, number = next(iter(element["RF_inputs"].values()))
    output = device.lookup(config, f"element {name!r}", "octaves", octave, "RF_outputs", number)
    mode, what = output.get("output_mode"), f"the Octave output of element {name!r}"
    if mode == "always_off":
        raise ValueError(f"{what} has output_mode 'always_off'; use 'always_on' or 'triggered'")
    if mode is None:
        check.warn(f"{what} has no output_mode, which means off; set it to 'always_on'")
    if mode == "triggered" and not routes:
        raise ValueError(f"{what} is triggered, but the element has no digitalInputs to open it")
    if mode not in ("triggered", "triggered_reversed") or not routes:
        return True if routes else None
    levels = {(mode == "triggered") != _inverted(config, route) for route in routes}
    if len(routes) > 1 and levels != {True}:
        raise ValueError(
            f"{what} opens on a low trigger, and the element has further digitalInputs; one "
            "marker cannot open both. Use output_mode 'triggered' on a port that is not inverted"
        )
    return levels.pop()


def marker_for(config: Config, name: str) -> Config:
    """What a pulse needs to keep the element's line open. A new marker is added to the config."""
    if (high := opens_high(config, name)) is False:
        return {}
    markers = config.get("digital_waveforms", {})
    steady = [key for key, entry in markers.items() if _stays_high(entry, None)]
    operations = settings_of(config, name).get("operations", {}).values()
    in_use = {config.get("pulses", {}).get(pulse, {}).get("digital_marker") for pulse in operations}
    if high is None and in_use <= {None}:
        return {}
    if steady:
        return {"digital_marker": max(steady, key=in_use.__contains__)}
    label = unused("qif_open", markers)
    config.setdefault("digital_waveforms", {})[label] = device.plain(_OPEN)
    return {"digital_marker": label}


def _stays_high(marker: Config, length: int | None) -> bool:
    """Whether a marker is high for so many ns, or for any length."""
    covered = 0
    for level, ns in marker.get("samples", ()):
        if not level:
            return False
        if not ns or (length is not None and (covered := covered + ns) >= length):
            return True
    return False


def unused(name: str, *tables: Config) -> str:
    """The name, lengthened until none of the tables has it."""
    while any(name in table for table in tables):
        name += "_"
    return name


def add_operation(config: Config, element: str, name: str, pulse: Config) -> str:
    """Add a pulse with the marker that opens its line, and return the new operation's name."""
    operations = settings_of(config, element).setdefault("operations", {})
    name = unused(name, operations, config["pulses"])
    unmarked = {key: value for key, value in pulse.items() if key != "digital_marker"}
    config["pulses"][name], operations[name] = unmarked | marker_for(config, element), name
    return name


def opened(config: Config, element: str, operation: str, *, stretched: bool = False) -> str:
    """One of the lab's operations; or, if its line would be shut at any time, an open copy.

    A pulse that will be ``stretched`` to any length must be constant; its copy holds the plateau.
    """
    pulse, high = device.pulse_of(config, element, operation), opens_high(config, element)
    if stretched and device.is_sampled(config, pulse):
        levels = {}
        for channel, name in pulse["waveforms"].items():
            levels[channel] = unused(f"{name}_held", config["waveforms"])
            samples = device.samples_of(config, name)
            plateau = float(np.median(samples[np.abs(samples) >= np.abs(samples).max() / 2]))
            config["waveforms"][levels[channel]] = device.waveform([plateau], None)
        return add_operation(config, element, f"{operation}_held", pulse | {"waveforms": levels})
    marker = config.get("digital_waveforms", {}).get(pulse.get("digital_marker"), {})
    if high:
        fine = _stays_high(marker, None if stretched else pulse["length"])
    else:
        fine = high is None or not any(level for level, _ in marker.get("samples", ()))
    return operation if fine else add_operation(config, element, f"{operation}_open", pulse)


def arrival(config: Config, name: str) -> float:
    """How many ns after a play its analog pulse reaches the connector."""
    output = device.output_of(config, name)
    return device.DIGITAL_LEAD + (output.lag if output else 0)


def _edges(config: Config, name: str) -> list[tuple[float, float]]:
    """For each gate, the ns from a marker's rise to its opening, and from its fall to shutting."""
    routes = (settings_of(config, name).get("digitalInputs") or {}).values()
    pairs = [(route.get("delay", 0), route.get("buffer", 0)) for route in routes]
    return [(delay - buffer, delay + buffer) for delay, buffer in pairs]


def marker_window(config: Config, name: str) -> tuple[float, float]:
    """How many ns after a play begins its first gate opens, and after it ends the last shuts."""
    if not (edges := _edges(config, name)):  # an analog line
        return (lag := arrival(config, name)), lag
    return min(rise for rise, _ in edges), max(fall for _, fall in edges)


def open_spans(config: Config, name: str, pulse: Config, length: int) -> list[tuple[float, float]]:
    """When all of an element's gates are open, in ns from the start of a play."""
    marker = config.get("digital_waveforms", {}).get(pulse.get("digital_marker"), {})
    edges, spans, now = _edges(config, name), [], 0
    for level, ns in marker.get("samples", ()) if edges else ():
        ns = min(ns or length, length - now)
        if level and ns:
            spans.append((now + max(r for r, _ in edges), now + ns + min(f for _, f in edges)))
        now += ns
    return [(start, stop) for start, stop in spans if stop > start]


def lit_spans(config: Config, name: str, pulse: Config, length: int) -> list[tuple[float, float]]:
    """When a laser is told to shine, by its gates or an analog line, in ns from a play's start."""
    if _edges(config, name):
        return open_spans(config, name, pulse, length)
    return [(lag := arrival(config, name), lag + length)]

"""A protocol as pulses in an OPX config."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .. import _checks as check
from .._numerics.coefficients import INTERPOLATIONS
from ..control.protocol import Protocol, as_protocol
from ..tuning.refocused import Refocused
from . import device, elements, gates, sdk
from .calibration import Calibration
from .device import CLOCK, SHORTEST, Config, Output
from .loops import DEEPEST, Loop, Step, Turn, folded, instructions
from .pulses import Export
from .rendering import MAX_STEPS, Rendered, Renderer
from .rules import review
from .sampling import Segment, Timeline, is_coarse

_MAX_STEP = 4096  # ns
_FINE_FOR_ECHOES = 70  # ns × MHz: a step of 7% of the shortest Rabi period
_MORE_LEAK = 1  # dB


class DoesNotFit(ValueError):
    """The waveform memory is too small for a protocol to play well."""


def _steps(output: Output, steps: Iterable[float] | None) -> Iterator[float]:
    if steps is None:
        yield from sorted({1 / output.rate, 1, 2})
        yield from range(CLOCK, _MAX_STEP + 1, CLOCK)
        return
    for step in np.sort(check.vector("steps", steps)).tolist():
        if step != 1 / output.rate and (step < 1 or step % 1):
            raise ValueError(f"steps must be whole nanoseconds or the port's own, got {step:g}")
        yield step


def _merge(config: Config, parts: Config, element: str, name: str) -> None:
    """Add the parts to the config, with a marker that keeps the element's line open."""
    operations = config["elements"][element].setdefault("operations", {})
    new = {"operations": {label: f"{label}_pulse" for label in parts["pulses"]}}
    marker = elements.marker_for(config, element)
    new["pulses"] = {f"{label}_pulse": pulse | marker for label, pulse in parts["pulses"].items()}
    new["waveforms"] = parts["waveforms"]
    for kind, entries in new.items():
        table = operations if kind == "operations" else config.setdefault(kind, {})
        if taken := table.keys() & {*entries, *([name] if kind == "operations" else [])}:
            raise ValueError(f"name {name!r} is taken: {kind} has {min(taken)!r}; choose another")
        table.update(entries)


def _folded(steps: list[Step], loops: bool) -> tuple[Step | Loop, ...]:
    limit = device.INSTRUCTIONS
    nodes = tuple(itertools.islice(folded(steps, DEEPEST if loops else 0), limit + 1))
    if instructions(nodes) > limit:
        raise ValueError(
            f"the protocol takes more than {limit:,} instructions, since too little of it repeats "
            f"exactly; make its period a multiple of {CLOCK} ns, or use fewer pulses"
        )
    return nodes


class Shared(NamedTuple):
    """An experiment's calibration, the ``waveforms`` that it has, and whether to pad no block."""

    calibration: Calibration
    waveforms: tuple[str, ...] = ()
    exact: bool = False


def _finest(
    protocol: Protocol, render: Renderer, steps: Iterator[float], replay: bool, exact: bool
) -> tuple[Timeline, float, Rendered] | None:
    """The protocol at the first of the steps at which it fits."""
    timeline = Timeline(protocol, CLOCK, SHORTEST, replay=replay)
    whole = not exact and timeline.segments(1) == [Segment(0, int(timeline.total), None)]
    tried = set()
    for step in steps:
        tried.add(step)
        if whole and is_coarse(timeline.total, step):
            if timeline.total / step > render.free + 1 and not render.stored:
                continue
            timeline = Timeline(protocol, math.lcm(CLOCK, int(step)), SHORTEST, replay=replay)
        one = [Segment(0, int(timeline.total), None)]
        if rendered := render(timeline, one if whole else timeline.segments(step, exact), step):
            return timeline, step, rendered
        if not is_coarse(timeline.total, step) and step > 1:
            break
    if 1 in tried and render.output.rate > 1:  # the last resort: the pulses at 1 ns as well
        timeline = Timeline(protocol, CLOCK, SHORTEST, replay=replay)
        if rendered := render(timeline, timeline.segments(1, exact), 1, pulses_too=True):
            return timeline, 1, rendered
    return None


def _require_echoes(drive: Refocused, pulses: Export, tolerance: float) -> None:
    """Refuse samples that blur the echoes, which ``error`` would miss on its perfect spin."""
    designed, played = drive.rough_figures, drive.rough_figures_as(pulses.as_protocol())
    if played.leak_db > designed.leak_db + _MORE_LEAK or played.idle > designed.idle + tolerance:
        raise DoesNotFit(
            f"at the step that fits the memory ({pulses.step:g} ns), the echoes are blurred: the "
            f"leak is {played.leak_db:.1f} dB for {designed.leak_db:.1f} dB, and the idle error "
            f"{played.idle:.2g} for {designed.idle:.2g}; use a shorter drive, or free some memory"
        )


def export(
    protocol: Protocol,
    config: Config,
    *,
    element: str = "NV",
    name: str = "qif",
    calibration: Any = None,
    memory: int = device.MEMORY,
    reserve: int = 0,
    steps: Iterable[float] | None = None,
    interpolation: str = "cubic",
    tolerance: float = 0.01,
    flip: str = "x180",
    loops: bool = True,
    switch: str | None = None,
    gate_lag: float = 0,
) -> Export:
    """Add a protocol to a copy of an OPX config. Nothing here was run on hardware.

    Smooth drives become samples, at the finest step that fits the element's free memory. Pulse
    trains become replayed pulses and waits, and whatever repeats becomes a loop. A z field is
    folded into the I/Q phase. A marker keeps a switch or a triggered Octave open in every pulse.

    Parameters
    ----------
    protocol : Protocol
        With times in µs, and no ideal pulses.
    config : dict
        Your working configuration. It is not changed.
    element : str
        A mixer, Octave, LF-FEM or MW-FEM element.
    name : str
        Of the new operation, and the prefix of the other new names.
    calibration : float or (volts, MHz), optional
        The Rabi frequency in MHz for one volt, or a measured table of it. By default it
        follows from the area of ``flip``.
    memory, reserve : int
        The samples that the element can hold, and how many of them to leave free.
    steps : sequence of float, optional
        The sample steps that your device accepts, in ns. By default its own, 1, 2 and every
        multiple of 4.
    interpolation : {"cubic", "linear", "hold"}
        How the device is assumed to join samples at a reduced rate.
    tolerance : float
        The largest ``error`` to accept. Beyond it, a reduced rate is refused; at the full rate,
        where nothing better exists, it warns.
    flip : str
        The element's π pulse about x.
    loops : bool
        False writes every pulse out, for a compiler that cannot loop without a gap. A repeat
        then shares its samples only at the full rate, and only if it needs no frame rotation.
    switch, gate_lag
        As for :class:`Setup`.

    Returns
    -------
    Export
        With ``config``, ``play()``, ``as_protocol()`` and ``report()``.

    Raises
    ------
    ValueError
        If a rule of the device would be broken. Nothing is ever clipped. A fault in a part of the
        config that is not played only gives a warning.

    Examples
    --------
    >>> drive = qif.synthesize(qif.bandpass(1.35, 0.25, 4.0))
    >>> pulses = qif.opx.export(drive, qif.opx.starter_config())
    >>> pulses.schedule, bool(pulses.error < 1e-4)
    ((('qif', 4000),), True)
    """
    sdk.load()
    as_protocol(protocol)
    device.identifier("name", name)
    device.identifier("element", element)
    check.choice("interpolation", interpolation, INTERPOLATIONS)
    tolerance = check.positive("tolerance", tolerance)
    config, memory = device.plain(config), check.count("memory", memory)
    given = None if isinstance(calibration, Shared) else device.plain(config)
    in_experiment = isinstance(calibration, Shared)
    shared = calibration if in_experiment else Shared(Calibration())
    # An experiment has reviewed the config and its gates already.
    review(config, set(), memory, not in_experiment)
    elements.require_plain(config, element)
    output = device.output_of(config, element)
    if output is None or output.channels != ("I", "Q"):
        raise ValueError(f"element {element!r} must have mixInputs, RF_inputs or MWInput")
    steps = None if steps is None else check.vector("steps", steps).tolist()
    settings: Any = {"element": element, "name": name, "calibration": calibration, "flip": flip}
    settings |= {"memory": memory, "reserve": reserve, "steps": steps, "tolerance": tolerance}
    settings |= {"interpolation": interpolation, "switch": "", "loops": False}
    written_out = None if given is None else partial(export, protocol, given, **settings)
    switch_name = gates.switch_name(config, element, switch)
    own_switch = gates.switch_of(config, element, switch_name)
    if not in_experiment:
        gates.warn_if_cut(config, element, switch_name, check.real("gate_lag", gate_lag))
    scale = (
        shared.calibration if in_experiment else Calibration.of(calibration, config, element, flip)
    )
    free = memory - check.count("reserve", reserve, 0) - device.memory_used(config, element, memory)
    pieces = sum(n * part.analysis.stops.size for part, n in protocol.analysis.parts if n > 1)
    check.count("the number of pieces in the protocol's repeats", pieces, 0, MAX_STEPS)
    stored = {each: config["waveforms"][each] for each in shared.waveforms}
    render = Renderer(output, scale, interpolation, name, free, stored)
    if not (found := _finest(protocol, render, _steps(output, steps), loops, shared.exact)):
        raise DoesNotFit(
            f"the protocol does not fit the {max(free, 0):,} free samples of element {element!r} "
            f"(of {memory:,}) at any allowed step; shorten it, or remove other operations"
        )
    timeline, step, (parts, plays, peak, used) = found
    output.require(
        peak,
        f"a Rabi frequency of {protocol.peak_rabi:.4g} MHz",
        f"keep it below about {protocol.peak_rabi * output.limit / max(peak, 1e-300):.3g} MHz, "
        "or amplify more",
    )
    _merge(config, parts, element, name)
    review(config, {(element, label) for label in parts["pulses"]}, memory, others=False)
    turned = math.fsum(each.turns for each in plays if isinstance(each, Turn))
    frame = -math.remainder(timeline.turn / (2 * np.pi) + turned, 1)
    frame = frame if abs(frame) > 2**-29 else 0.0  # below the controller's fixed point
    result = Export(
        config,
        element,
        tuple(each for each in plays if not isinstance(each, Turn)),
        frame,
        float(step),
        used,
        peak,
        protocol,
        output,
        scale,
        interpolation,
        _folded(plays, loops),
        own_switch,
        written_out,
    )
    if result.error > tolerance:
        excess = f"the error is {result.error:.2g}, above tolerance = {tolerance:g}"
        if step > 1:
            raise DoesNotFit(
                f"at the step that fits the memory ({step:g} ns), {excess}; use a shorter or "
                "slower protocol, or free some memory"
            )
        check.warn(
            f"with 16-bit amplitudes and {step:g} ns samples, {excess}; simulate as_protocol(), "
            "or attenuate the line so that the drive takes more volts"
        )
    if isinstance(protocol, Refocused) and step * protocol.peak_rabi > _FINE_FOR_ECHOES:
        _require_echoes(protocol, result, tolerance)
    return result

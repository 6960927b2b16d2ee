"""A protocol as pulses in an OPX config."""

import itertools
import math
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from .. import _checks as check
from .._checks import Array
from .._numerics.coefficients import INTERPOLATIONS
from ..control.protocol import Protocol, as_protocol
from . import device, elements, sdk
from .calibration import Calibration
from .device import CLOCK, SHORTEST, Config, Output
from .loops import DEEPEST, Loop, Step, folded, instructions
from .pulses import JOINS, Export, Schedule
from .rules import operations_of, review
from .sampling import Segment, Timeline, is_coarse

MAX_STEPS = 500_000  # plays and waits, before they are folded into loops
_MAX_STEP = 4096  # ns


def _quantised(volts: Array, resolution: float, order: int) -> Array:
    """Round to the converter's steps, carrying the remainder on so that areas do not drift.

    The second order also keeps the rounding noise out of the pass band of a long, weak drive.
    """
    totals = np.round(volts / resolution, 4)
    for _ in range(order):
        totals = np.cumsum(totals)
    return np.diff(np.round(totals), order, prepend=np.zeros(order)) * resolution


def _render(
    timeline: Timeline,
    segments: list[Segment],
    step: float,
    output: Output,
    calibration: Calibration,
    interpolation: str,
    name: str,
    free: int,
) -> tuple[Config, Schedule, float, int] | None:
    """The pulses and waveforms, the schedule, the peak and the memory; None if they do not fit."""
    native = 1 / output.rate
    check.count("the number of plays and waits", len(segments), 1, MAX_STEPS)
    known: dict[Any, Step] = {}
    waveforms: dict[Any, tuple[str, Config]] = {}
    pulses: dict[Any, tuple[str, Config]] = {}
    schedule: list[tuple[str | None, int]] = []
    peak, used = 0.0, 0
    for segment in segments:
        length, identity = segment.stop - segment.start, timeline.identity(segment)
        if identity is not None and identity in known:
            schedule.append(known[identity])
            continue
        own = step if is_coarse(length, step) or step == 1 else native
        if segment.level is not None:
            wanted = np.array([segment.level])
        elif length / own > free:
            return None
        elif own == native or interpolation == "hold":
            wanted = timeline.held(segment.start, segment.stop, own)
        else:
            wanted = timeline.field(segment.start + own * (np.arange(length // own) + 0.5))
        volts = _quantised(
            calibration.volts(wanted),
            output.resolution,
            2 if own > 1 and wanted.size > 1 else 1,
        )
        if not volts.any():
            schedule.append((None, length))
            known[identity] = schedule[-1]
            continue
        between = JOINS["cubic"].T @ [0.125, 0.25, 0.5, 1]  # where a cubic overshoots most
        over = np.convolve(volts, between, "valid") if own > native and volts.size > 3 else volts
        peak = max(peak, np.abs(volts).max(), np.abs(over).max())
        names = {}
        for channel, values in zip("IQ", (volts.real + 0.0, volts.imag + 0.0)):
            values = values if np.ptp(values) else values[:1]
            if (key := (values.tobytes(), values.size > 1 and own)) not in waveforms:
                entry = device.waveform(values.tolist(), None if own == native else 1e9 / own)
                waveforms[key] = f"{name}_wf{len(waveforms)}", entry
                used += values.size
            names[channel] = waveforms[key][0]
        if used > free:
            return None
        pulse = {"operation": "control", "length": length, "waveforms": names}
        label = f"{name}_{len(pulses)}" if pulses else name
        schedule.append((pulses.setdefault((length, *names.values()), (label, pulse))[0], length))
        known[identity] = schedule[-1]
    parts = {"pulses": dict(pulses.values()), "waveforms": dict(waveforms.values())}
    return parts, tuple(schedule), float(peak), used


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


def _folded(schedule: Schedule, loops: bool) -> tuple[Step | Loop, ...]:
    limit = device.INSTRUCTIONS
    nodes = tuple(itertools.islice(folded(list(schedule), DEEPEST if loops else 0), limit + 1))
    if instructions(nodes) > limit:
        raise ValueError(
            f"the protocol takes more than {limit:,} instructions, since too little of it repeats "
            f"exactly; make its period a multiple of {CLOCK} ns, or use fewer pulses"
        )
    return nodes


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
        False writes every pulse out, for a compiler that cannot loop without a gap.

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
    needed = {(element, flip)} if calibration is None else set()
    # An experiment has reviewed the config, and passes its calibration ready made.
    review(config, needed & operations_of(config), memory, not isinstance(calibration, Calibration))
    elements.require_plain(config, element)
    output = device.output_of(config, element)
    if output is None or output.channels != ("I", "Q"):
        raise ValueError(f"element {element!r} must have mixInputs, RF_inputs or MWInput")
    scale = Calibration.of(calibration, config, element, flip)
    free = memory - check.count("reserve", reserve, 0) - device.memory_used(config, element, memory)
    pieces = sum(n * part.analysis.stops.size for part, n in protocol.analysis.parts if n > 1)
    check.count("the number of pieces in the protocol's repeats", pieces, 0, MAX_STEPS)
    timeline = Timeline(protocol, CLOCK, SHORTEST)
    whole, rendered = timeline.segments(1) == [Segment(0, int(timeline.total), None)], None
    for step in _steps(output, steps):
        if whole and is_coarse(timeline.total, step):
            if timeline.total / step > free + 1:
                continue
            timeline = Timeline(protocol, math.lcm(CLOCK, int(step)), SHORTEST)
        segments = [Segment(0, int(timeline.total), None)] if whole else timeline.segments(step)
        if rendered := _render(timeline, segments, step, output, scale, interpolation, name, free):
            break
        if not is_coarse(timeline.total, step) and step > 1:
            break
    if not rendered:
        raise ValueError(
            f"the protocol does not fit the {max(free, 0):,} free samples of element {element!r} "
            f"(of {memory:,}) at any allowed step; shorten it, or remove other operations"
        )
    parts, schedule, peak, used = rendered
    output.require(
        peak,
        f"a Rabi frequency of {protocol.peak_rabi:.4g} MHz",
        f"keep it below about {protocol.peak_rabi * output.limit / max(peak, 1e-300):.3g} MHz, "
        "or amplify more",
    )
    _merge(config, parts, element, name)
    review(config, {(element, label) for label in parts["pulses"]}, memory, others=False)
    frame = -math.remainder(timeline.turn / (2 * np.pi), 1)
    frame = frame if abs(frame) > 2**-29 else 0.0  # below the controller's fixed point
    result = Export(
        config,
        element,
        schedule,
        frame,
        float(step),
        used,
        peak,
        protocol,
        output,
        scale,
        interpolation,
        _folded(schedule, loops),
    )
    if result.error > tolerance:
        excess = f"the error is {result.error:.2g}, above tolerance = {tolerance:g}"
        if step > 1:
            raise ValueError(
                f"at the step that fits the memory ({step:g} ns), {excess}; use a shorter or "
                "slower protocol, or free some memory"
            )
        check.warn(
            f"with 16-bit amplitudes and {step:g} ns samples, {excess}; simulate as_protocol(), "
            "or attenuate the line so that the drive takes more volts"
        )
    return result

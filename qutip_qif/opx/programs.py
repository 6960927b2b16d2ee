"""The QUA program of an experiment: loops over the sweep, and one shot inside them."""

import contextlib
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .._checks import Array
from . import device, elements, lab, sdk
from .device import CLOCK, SHORTEST, Config
from .gates import Switch
from .lab import Setup
from .optics import Optics, cycles_for
from .pulses import Export


class _Tone(NamedTuple):
    """The test signal's timing. It starts first, which is harmless to a qubit in |0⟩.

    The drive waits for ``head_start`` cycles. The signal is a constant for ``cycles``, and then
    the operation ``tail``, if any, ends it between two cycles. The drive's ``middle`` comes so
    many ns after the signal's start.
    """

    head_start: int
    cycles: int
    tail: str | None
    middle: float


@dataclass(frozen=True)
class Plan:
    """What a program measures. ``scales`` are the factors on the signal's pulse, if it plays."""

    setup: Setup
    values: dict[str, Array]
    scales: Array | None
    readout: str
    shots: int
    pause_every: int | None
    tracking: float | None = None
    #: How many points with no protocol end each sweep, to measure the contrast.
    references: int = 0


class Sweeps:
    """Loops over values. Evenly spaced ones need no array, and other arrays are shared."""

    def __init__(self) -> None:
        self._arrays: dict[Any, Any] = {}
        self._counters: dict[str, Any] = {}

    @contextlib.contextmanager
    def over(self, name: str, variable: Any, values: Array) -> Iterator[None]:
        """Give a variable each value. Hertz and cycles are whole, and phases wrap around."""
        qua, whole = sdk.load(), name in ("frequency", "detuning", "cycles")
        step = (values[-1] - values[0]) / max(values.size - 1, 1)
        line = values[0] + step * np.arange(values.size)
        even = np.abs(values - line).max() < (1e-3 if whole else 1e-9)
        if name == "phase":
            values, step = values % 1, step % 1
        if not even:
            key = (
                (int, *np.round(values).astype(int).tolist())
                if whole
                else (qua.fixed, *values.tolist())
            )
            if key not in self._arrays:
                self._arrays[key] = qua.declare(key[0], value=list(key[1:]))
            with qua.for_each_(variable, self._arrays[key]):
                yield
            return
        if name not in self._counters:
            self._counters[name] = qua.declare(int)
        k = self._counters[name]
        with qua.for_(k, 0, k < values.size, k + 1):
            if whole:
                stride, part = divmod(round(step, 9), 1)
                fraction = qua.Cast.mul_int_by_fixed(k, float(part))
                qua.assign(variable, round(values[0]) + k * int(stride) + fraction)
            else:
                qua.assign(variable, float(values[0]) + qua.Cast.mul_fixed_by_int(float(step), k))
            yield


class Builder:
    """Writes the program. Operations that it needs beyond the exports go into ``config``."""

    def __init__(self, config: Config, plan: Plan, points: int, switch: Switch | None) -> None:
        self.config, self.plan, setup = config, plan, plan.setup
        self.optics = Optics(config, setup, points, plan.pause_every, plan.tracking)
        self._switch, self._driven = switch, [setup.element, *(switch or ())[:1]]
        if plan.readout == "z" or plan.references:
            self._flip = elements.opened(config, setup.element, setup.flip)
        self._tilt = (
            elements.opened(config, setup.element, setup.tilt) if plan.readout == "x" else None
        )
        self._tails: dict[float, str] = {}
        if plan.scales is not None:
            self._skew = lab.skew_of(config, setup)
            self._signal = elements.opened(
                config, setup.signal, setup.signal_operation, stretched=True
            )

    def _close(self, operation: str, scale: Any = None) -> None:
        """Play one of the lab's own pulses."""
        element = self.plan.setup.element
        length = int(device.pulse_of(self.config, element, operation)["length"])
        sdk.play(operation, element, scale)
        if self._switch:
            self._switch.open_for(length // CLOCK)

    def _tail(self, ns: float) -> str:
        """The shortest pulse, which holds the signal's level for so many ns and then is zero."""
        if ns not in self._tails:
            setup, waveforms = self.plan.setup, self.config["waveforms"]
            level = device.envelope(
                self.config, device.pulse_of(self.config, setup.signal, self._signal)
            )
            output = device.output_of(self.config, setup.signal)
            rate = output.rate if output else 1
            samples = level[0].real * (ns * rate - np.arange(SHORTEST * rate)).clip(0, 1)
            name = elements.unused("qif_tail", waveforms)
            waveforms[name] = device.waveform(samples.tolist(), None)
            pulse = {"operation": "control", "length": SHORTEST, "waveforms": {"single": name}}
            self._tails[ns] = elements.add_operation(self.config, setup.signal, name, pulse)
        return self._tails[ns]

    def _tone(self, pulses: Export) -> _Tone:
        # The signal ends with the protocol, and not with the padding after it.
        half = 500 * pulses.duration
        head_start = cycles_for(max(-self._skew, SHORTEST - self._skew - pulses.length / 2 - half))
        middle = CLOCK * head_start + self._skew + pulses.length / 2
        cycles, rest = divmod(round(16 * (middle + half)) / 16, CLOCK)
        if CLOCK * cycles > device.LONGEST:
            raise ValueError(
                f"a test signal lasts at most {device.LONGEST:,} ns; shorten the protocol"
            )
        tail = self._tail(rest) if rest else None
        return _Tone(head_start, int(cycles), tail, middle)

    def _lead(self, frequency: Any, tone: _Tone) -> Any:
        """The phase in turns that undoes the oscillator's advance up to the drive's middle.

        A fixed-point number is too coarse for turns a hertz, so the frequency is taken in two
        halves of its bits. Overflow drops whole turns only.
        """
        times_int, hertz = sdk.load().Cast.mul_fixed_by_int, self.plan.values["frequency"] * 1e6
        lowest = math.floor(hertz.min()) - 2
        bits = (math.ceil(hertz.max()) - lowest).bit_length() // 2
        base, high, low = (-n * tone.middle * 1e-9 % 1 for n in (lowest, 2**bits, 1))
        above = frequency - lowest
        return base + times_int(high, above >> bits) + times_int(low, above & (2**bits - 1))

    def _drive(self, pulses: Export, tone: _Tone | None, variables: dict[str, Any]) -> None:
        """Play the protocol under the test signal."""
        qua, setup = sdk.load(), self.plan.setup
        qua.reset_frame(setup.element)
        if tone:
            qua.reset_frame(setup.signal)
            qua.frame_rotation_2pi(variables["lead"] + variables["phase"], setup.signal)
        qua.align()
        if tone:
            # The reset acts at the next play or align, so no align may come between.
            qua.reset_if_phase(setup.signal)
        with qua.strict_timing_():
            if tone:
                sdk.play(self._signal, setup.signal, variables["amplitude"], tone.cycles)
                if tone.tail:
                    sdk.play(tone.tail, setup.signal, variables["amplitude"])
                if tone.head_start:
                    qua.wait(tone.head_start, *self._driven)
            scaled = np.any(self.plan.values["drive_scale"] != 1)
            pulses._emit(variables["drive_scale"] if scaled else None, variables["counters"])
            if self._tilt:
                self._close(self._tilt, variables["sign"])

    def _shots(self, pulses: Export, tone: _Tone | None, variables: dict[str, Any]) -> None:
        """One point: a plain shot and a flipped one, which share their instructions.

        For ⟨σx⟩ the flipped shot closes with the opposite π/2 pulse. An error of that pulse is then
        the same in both shots, and drops out of their difference.
        """
        qua, flipped = sdk.load(), variables["flipped"]
        with qua.for_(flipped, 0, flipped < 2, flipped + 1):
            if self._tilt:
                qua.assign(variables["sign"], 1.0 + qua.Cast.mul_fixed_by_int(-2.0, flipped))
            self.optics.settle()
            self._drive(pulses, tone, variables)
            self._read(flipped, with_flip=not self._tilt)

    def _read(self, flipped: Any, with_flip: bool) -> None:
        """End a shot, and send its reading to the stream of the plain or of the flipped ones."""
        qua = sdk.load()
        if with_flip:
            # Only populations matter by now, so a gap here does no harm.
            with qua.if_(flipped == 1):
                self._close(self._flip)
        reading = self.optics.read()
        with qua.if_(flipped == 1):
            self.optics.save(reading, reference=True)
        with qua.else_():
            self.optics.save(reading, reference=False)

    def _references(self, flipped: Any) -> None:
        """Read |0⟩ and its flip, whose difference is the contrast during this very sweep."""
        qua, element = sdk.load(), self.plan.setup.element
        if self.plan.values["detuning"].any():
            qua.update_frequency(
                element, round(device.intermediate_frequency(self.config, element))
            )
        k = qua.declare(int)
        with (
            qua.for_(k, 0, k < self.plan.references, k + 1),
            qua.for_(flipped, 0, flipped < 2, flipped + 1),
        ):
            self.optics.settle()
            qua.align()
            self._read(flipped, with_flip=True)

    def _points(self, pulses: Export, sweeps: Sweeps, variables: dict[str, Any]) -> None:
        """All the points of one protocol."""
        qua, plan = sdk.load(), self.plan
        tone = None if plan.scales is None else self._tone(pulses)
        axes = {
            "frequency": plan.values["frequency"] * 1e6,
            "amplitude": 0 * plan.values["amplitude"] if plan.scales is None else plan.scales,
            "phase": plan.values["phase"] / (2 * np.pi),
            "detuning": plan.values["detuning"],
            "drive_scale": plan.values["drive_scale"],
        }
        if axes["detuning"].any():  # the spin lies above a drive that is lowered
            hertz = device.intermediate_frequency(self.config, plan.setup.element)
            axes["detuning"] = hertz - 1e6 * axes["detuning"] / (2 * np.pi)
            device.require_frequencies(self.config, plan.setup.element, axes["detuning"])
        elif axes["detuning"].size == 1:
            del axes["detuning"]
        with contextlib.ExitStack() as loops:
            for name, values in axes.items():
                loops.enter_context(sweeps.over(name, variables[name], values))
                if tone and name == "frequency":
                    qua.update_frequency(plan.setup.signal, variables[name])
                    qua.assign(variables["lead"], self._lead(variables[name], tone))
                if name == "detuning" and plan.values[name].any():
                    qua.update_frequency(plan.setup.element, variables[name])
            self._shots(pulses, tone, variables)

    def _in_turn(self, variants: list[Export], sweeps: Sweeps, variables: dict[str, Any]) -> None:
        """The points of a protocol that differs between shots. A sweep plays one variant."""
        qua = sdk.load()
        turn = qua.declare(int)
        for number, pulses in enumerate(variants):
            with qua.if_(turn == number):
                self._points(pulses, sweeps, variables)
        qua.assign(turn, turn + 1)
        with qua.if_(turn == len(variants)):
            qua.assign(turn, 0)

    def program(self, protocols: list[list[Export]]) -> Any:
        """Return the program that measures each protocol in turn, given its variants' exports."""

        def sweep() -> None:
            qua, sweeps = sdk.load(), Sweeps()
            variables: dict[str, Any] = {"counters": []}
            variables |= {name: qua.declare(int) for name in ("frequency", "detuning", "flipped")}
            for name in ("amplitude", "phase", "drive_scale", "lead", "sign"):
                variables[name] = qua.declare(qua.fixed)
            for variants in protocols:
                if len(variants) == 1:
                    self._points(variants[0], sweeps, variables)
                else:
                    self._in_turn(variants, sweeps, variables)
            if self.plan.references:
                self._references(variables["flipped"])

        return self.optics.program(sweep, self.plan.shots)

"""What all our programs share: the laser, the detector, the streams and the loop over sweeps."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from .. import _checks as check
from .._checks import Array
from . import device, elements, lab, sdk
from .device import CLOCK, SHORTEST, Config
from .lab import Setup

ITERATION, TRACKING = "iteration", "tracking"
_FEWEST_TAGS, _MOST_TAGS = 100, 2000  # photons that one readout can record
_DEAD_TIME = 20  # ns, about the least between two photons from a counting module
_STEADY = 20_000  # ns of readout under a steady laser
FULL_SCALE = 4096  # an integral of 1 is so many V ns, for weights of 1
_WRAPS = 8  # where a fixed-point number does
ADC_VOLTS = 0.5  # the converter's range


def cycles_for(ns: float) -> int:
    """The shortest wait that lasts at least so long; 0 for none."""
    return max(math.ceil(ns / CLOCK - 1e-9), SHORTEST // CLOCK) if ns > 0 else 0


class Optics:
    """Writes the optical parts of a shot. Operations that it needs go into ``config``."""

    def __init__(
        self,
        config: Config,
        setup: Setup,
        points: int,
        pause_every: int | None = None,
        tracking: float | None = None,
    ) -> None:
        self.config, self.setup, self.points = config, setup, points
        self.pause_every, self.tracking = pause_every, tracking
        self._kind, self._output = lab.detector_of(config, setup)
        self.is_analog = self._kind == "integration"
        #: A photodiode's noise is not that of counts, so its scatter is measured too.
        self.streams = ["counts", "flipped_counts"] + ["scatter"] * self.is_analog
        self.window = int(device.pulse_of(config, setup.counter, setup.readout_operation)["length"])
        #: How many readouts make one steady reading, and whether the streams hold such sums.
        self.windows, self.summed = int(np.clip(_STEADY // self.window, 1, 64)), False
        #: Whether a photodiode's polarity is taken from readings with the laser on and off.
        self.finds_polarity = False
        self._room = int(np.clip(self.window // _DEAD_TIME, _FEWEST_TAGS, _MOST_TAGS))
        if self.is_analog:
            self._weigh(*lab.weights_of(config, setup))
        # At the connectors, the laser keeps its distance from the drive on both sides.
        arrival = elements.arrival(config, setup.element)
        rises, falls = elements.marker_window(config, setup.laser)
        self._settle = cycles_for(setup.settle + max(falls + setup.light_lag - arrival, 0))
        self._clearance = cycles_for(arrival - rises)
        self._held = ""  # the laser's operation that can be stretched

    def _weigh(self, weights: Array, lengths: Array) -> None:
        """Note what a volt integrates to, and keep the sums within a fixed-point number."""
        # Weights that subtract one window from another have no mean to divide by.
        self._weight = float(weights @ lengths) / self.window or 1.0
        largest = ADC_VOLTS * (np.abs(weights) @ lengths) / FULL_SCALE
        self.windows = int(np.clip(0.99 * _WRAPS // largest, 1, self.windows))
        if self.setup.dark > 0 and self.setup.polarity is None and self._weight > 0:
            check.warn(
                "with no polarity, dark is taken as the converter reads it, and the OPX inverts "
                "its input; if dark is the photodiode's own volts, give polarity=-1, or run counts"
            )
        if largest >= _WRAPS:
            check.warn(
                f"the photodiode's integral wraps around above {ADC_VOLTS * _WRAPS / largest:.3g} "
                f"V, and then reads wrongly; divide its integration weights by "
                f"{math.floor(largest / _WRAPS) + 1}"
            )

    def _per_readout(self, readings: Array) -> Array:
        """Tags as the photons of one readout, or integrals as volts times the mean weight."""
        each = readings / (self.windows if self.summed else 1)
        return each * FULL_SCALE / self.window if self.is_analog else each

    def polarity(self, means: Array) -> int | None:
        """The sign that light has in the converter, if it is known or these rows show it."""
        if not self.finds_polarity:
            return self.setup.polarity
        return 1 if np.mean(means[0] - means[1]) * self._weight > 0 else -1

    def _factor(self, means: Array) -> float:
        """What takes weighted volts at the converter to those of the photodiode."""
        polarity = self.polarity(means)
        return 1.0 if polarity is None else polarity / self._weight

    def calibrated(self, means: Array) -> Array:
        """The streams' means in photons, or in volts above the dark level."""
        if not self.is_analog:
            return means
        volts = self._factor(means) * self._per_readout(np.ones(1))
        return np.vstack([means[:2] * volts - self.setup.dark, means[2] * volts**2])

    def doubt(self, means: Array) -> str:
        """Why the streams' means may be cut off by the detector's range; or "" if they are not."""
        top = np.abs(self._per_readout(means[:2])).max()
        if self.is_analog and (volts := top / abs(self._weight)) > 0.98 * ADC_VOLTS:
            return f"the photodiode's {volts:.3g} V fill the converter's range; attenuate it"
        if not self.is_analog and top + 3 * np.sqrt(top) > self._room:
            return (
                f"a readout has {top:.0f} photons, and counting stops at {self._room}; shorten the "
                "readout, or dim the light"
            )
        return ""

    def level(self, steady: float) -> float:
        """A steady reading in photons a µs, or in volts above the dark level."""
        if not self.is_analog:
            return 1000 * steady / (self.windows * self.window)
        volts = steady * FULL_SCALE / (self.windows * self.window)
        return self._factor(np.zeros(2)) * volts - self.setup.dark

    def illuminate(self) -> None:
        """Play the laser pulse, which reads the spin and leaves it in |0⟩."""
        sdk.play(self.setup.laser_operation, self.setup.laser)

    def settle(self) -> None:
        """Wait after the laser. The next ``align`` makes the others wait too."""
        sdk.load().wait(self._settle, self.setup.laser)

    def measure(self) -> Any:
        """Read the detector once, and return the variable that holds the reading."""
        qua = sdk.load()
        if self.is_analog:
            process = qua.integration.full(self.setup.integration, self._reading, self._output)
        else:
            tagging = getattr(qua.time_tagging, self._kind)
            process = tagging(self._tags, self.window, self._reading, self._output)
        qua.measure(self.setup.readout_operation, self.setup.counter, process)
        return self._reading

    def read(self) -> Any:
        """End a shot: let the microwave pass, and read the spin."""
        qua = sdk.load()
        if self._clearance:
            qua.wait(self._clearance, self.setup.element)
        qua.align()
        self.illuminate()
        return self.measure()

    def steady(self, lit: bool = True, beside: Callable[[int], None] | None = None) -> Any:
        """Sum several readouts under a steady laser. ``beside`` plays for the cycles given."""
        qua, setup = sdk.load(), self.setup
        # The laser leads by the settling time, and outlasts any gaps between the readouts.
        flight = elements.settings_of(self.config, setup.counter).get("time_of_flight") or 0
        length = 2 * self._settle + cycles_for(self.windows * (self.window + flight + 400))
        qua.align()
        if lit:
            self._held = self._held or elements.opened(
                self.config, setup.laser, setup.laser_operation, stretched=True
            )
            sdk.play(self._held, setup.laser, cycles=length)
        if beside:
            beside(length)
        qua.wait(self._settle, setup.counter)
        qua.assign(self._total, 0)
        with qua.for_(self._k, 0, self._k < self.windows, self._k + 1):
            qua.assign(self._total, self._total + self.measure())
        return self._total

    def save(self, reading: Any, reference: bool) -> None:
        """Send a reading to its stream."""
        sdk.load().save(reading, self._sinks[reference])

    def _pause(self) -> None:
        """Stand still. A ``resume`` after IO1 has changed only measures the brightness."""
        qua = sdk.load()
        if self.tracking:
            served, wanted, block = (qua.declare(int) for _ in range(3))
            qua.assign(served, qua.IO1)
        qua.pause()
        if self.tracking:
            blocks = math.ceil(1e6 * self.tracking / (self.windows * self.window))
            self._tracked = sdk.output_stream(), blocks
            qua.assign(wanted, qua.IO1)
            # A change is served once, so no request is needed, or can be lost, to end it.
            with qua.while_((wanted < served) | (wanted > served)):
                qua.assign(served, wanted)
                with qua.for_(block, 0, block < blocks, block + 1):
                    qua.save(self.steady(), self._tracked[0])
                qua.pause()
                qua.assign(wanted, qua.IO1)
        qua.align()
        self.illuminate()

    def program(self, sweep: Callable[[], None], shots: int) -> Any:
        """Return the program that plays ``sweep`` so many times, and averages its readings."""
        qua = sdk.load()
        with qua.program() as program:
            shot, since_pause, self._k = (qua.declare(int) for _ in range(3))
            kind = qua.fixed if self.is_analog else int
            self._reading, self._total = qua.declare(kind), qua.declare(kind)
            self._tags = None if self.is_analog else qua.declare(int, size=self._room)
            plain, reference, iteration = self._sinks = [sdk.output_stream() for _ in range(3)]
            self.illuminate()  # each later shot begins in the |0⟩ that the last readout left
            with qua.for_(shot, 0, shot < shots, shot + 1):
                if self.pause_every:
                    with qua.if_(since_pause == self.pause_every):
                        self._pause()
                        qua.assign(since_pause, 0)
                    qua.assign(since_pause, since_pause + 1)
                sweep()
                qua.save(shot, iteration)
            with qua.stream_processing():
                squared = [(plain - reference) * (plain - reference)] if self.is_analog else []
                for stream, name in zip([plain, reference, *squared], self.streams):
                    stream.buffer(self.points).average().save(name)
                iteration.save(ITERATION)
                if self.tracking:
                    self._tracked[0].buffer(self._tracked[1]).save_all(TRACKING)
        del self._reading, self._total, self._tags, self._k, self._sinks  # the SDK's, and spent
        return program

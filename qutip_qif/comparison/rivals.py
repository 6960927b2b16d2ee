"""The protocols of the comparison, each at its best settings."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

from scipy import optimize

from ..control import sequences
from ..control.protocol import Protocol
from ..control.qif import synthesize
from ..design.bands import bandpass
from ..design.kernel import Kernel

Maker = Callable[[Kernel], Protocol]


def whole_cycles(center: float, duration: float, cycle: int) -> tuple[int, float]:
    """The pulses and the length of the train at ``center`` that lasts nearest to ``duration``."""
    n = cycle * max(round(2 * center * duration / cycle), 1)
    return n, n / (2 * center)


def papers_kernel(center: float, cutoff: float, duration: float, max_rabi: float) -> Kernel:
    """The paper's design, with a lower peak if the Rabi limit asks for that."""
    kernel = bandpass(center, cutoff, duration)
    if (needed := synthesize(kernel).peak_rabi) <= max_rabi:
        return kernel

    def excess(peak: float) -> float:
        return synthesize(bandpass(center, cutoff, duration, peak=peak)).peak_rabi - max_rabi

    # The Rabi frequency falls at least as fast as the peak.
    lowest = 0.99 * kernel.peak * max_rabi / needed
    peak = optimize.brentq(excess, lowest, kernel.peak, rtol=1e-5)
    return bandpass(center, cutoff, duration, peak=peak * (1 - 1e-4))


def xy8_for(
    center: float, duration: float, max_rabi: float, composite: str | None = None
) -> Protocol:
    """XY8 at the Rabi limit, in whole cycles at the frequency."""
    n, length = whole_cycles(center, duration, 8)
    return sequences.periodic(n, sequences.XY8, length, 0.5 / max_rabi, "square", composite)


@dataclass(frozen=True)
class Rivals:
    """What makes the protocols for a kernel. A maker that is None leaves its protocol out."""

    center: float
    max_rabi: float
    protected: Maker | None
    robust: Maker | None

    def __call__(self, kernel: Kernel) -> dict[str, Protocol]:
        """Return the protocols by name."""
        duration, length = kernel.duration, 0.5 / self.max_rabi
        rivals: dict[str, Protocol] = {"QIF": synthesize(kernel)}
        if self.protected:
            rivals["protected QIF"] = self.protected(kernel)
        train = whole_cycles(self.center, duration, 2)
        pulsed: dict[str, Callable[[], Protocol]] = {
            "CPMG": partial(sequences.cpmg, *train, pi_duration=length),
            "XY8": partial(xy8_for, self.center, duration, self.max_rabi),
        }
        if self.center <= self.max_rabi:
            lock = partial(sequences.spin_lock, self.center, duration, pi_duration=length)
            pulsed["spin lock"] = lock
        for name, make in pulsed.items():
            with suppress(ValueError):  # its pulses do not fit
                rivals[name] = make()
        rivals["idle"] = sequences.idle(duration)
        # Five pulses and the opening one must fit.
        if self.max_rabi >= 6.75 * self.center:
            rivals["Knill XY8"] = xy8_for(self.center, duration, self.max_rabi, "knill")
        if self.robust:
            rivals["robust QIF"] = self.robust(kernel)
        return rivals

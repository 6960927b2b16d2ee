"""CPMG against QIF on one NV centre: the few figures that answer the project's question.

They come from each spin's exact response to a weak tone, which needs none of the engines of
``scan`` to be compiled. A tone of amplitude a and random phase takes a² P/4 from ⟨σz⟩, and T1 takes
the share 1 - exp(-T/T1) of that.
"""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np
from threadpoolctl import threadpool_limits

from .._checks import Array
from ..control import sequences
from ..control.protocol import Protocol
from ..control.qif import synthesize
from ..design.bands import bandpass
from ..design.strongest import strongest
from ..models import nv
from ..noise.spread import Spread
from ..sensing.sensitivity import shot_noise
from ..tuning.design_sample import DesignSample
from ..tuning.experiment import Figures, figures_of, ideal_power
from ..tuning.refocused import refocused
from .whole import STRONGER

#: The experiment, in MHz and µs.
CENTER = 2.0
DURATION = 32.0
MAX_RABI = 15.625
LEAK_DB = -26
#: The centre. Its bath is taken as constant in a shot, since so many echoes leave none of it.
T2_STAR = 2.0
T1 = 4000.0
DRIVE_ERROR = 0.02
WEAK_TESLA = 50e-9


@dataclass(frozen=True)
class Row:
    """One protocol's figures, and the ``seconds`` until the weak tone is one error high."""

    figures: Figures
    seconds: float

    @property
    def errors(self) -> Array:
        """Of the weak tone's reading, with the strong tone at each of the figures' frequencies."""
        return STRONGER**2 * self.figures.response / self.figures.power

    @property
    def worst_error(self) -> float:
        """The largest of those beyond the guard."""
        return float(STRONGER**2 * 10 ** (self.figures.leak_db / 10))


def sample() -> DesignSample:
    """The spins that one centre is from shot to shot. Its Ramsey decay is exp(-t²/T2*²)."""
    spread = Spread(np.sqrt(2) / T2_STAR, DRIVE_ERROR, shape=("gaussian", "box"))
    return DesignSample((spread,), np.empty((2, 0)), np.zeros(3))


def _refocused() -> Protocol:
    kernel = strongest(CENTER, DURATION, leak_db=LEAK_DB, max_rabi=MAX_RABI)
    return refocused(kernel, MAX_RABI, sample(), seed=0)


_PULSES = round(2 * CENTER * DURATION)
MAKERS: dict[str, Callable[[], Protocol]] = {
    "CPMG": lambda: sequences.cpmg(_PULSES, DURATION, max_rabi=MAX_RABI),
    "XY8": lambda: sequences.xy8(_PULSES, DURATION, max_rabi=MAX_RABI),
    "the paper's QIF": lambda: synthesize(bandpass(CENTER, 1 / DURATION, DURATION)),
    "refocused QIF": _refocused,
}


def row_of(protocol: Protocol) -> Row:
    """Measure any protocol that returns to |0⟩, with the default optics."""
    found = figures_of(protocol, np.array([CENTER]), sample(), max_rabi=MAX_RABI)
    loss = nv.from_tesla(WEAK_TESLA) ** 2 * found.power * ideal_power(DURATION) / 4
    scatter = shot_noise(DURATION) * nv.from_tesla(1.0)  # of ⟨σz⟩ after one second
    return Row(found, float(scatter / (loss * np.exp(-DURATION / T1))) ** 2)


def rows() -> dict[str, Row]:
    """Of each of the protocols."""
    with threadpool_limits(1), ThreadPoolExecutor(2) as pool:
        # The design takes longest, so it starts first.
        started = {
            name: pool.submit(lambda k: row_of(MAKERS[k]()), name) for name in reversed(MAKERS)
        }
        return {name: started[name].result() for name in MAKERS}

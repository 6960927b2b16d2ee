"""The figures of every protocol as a whole experiment, for a random phase and for a known one."""

import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.signal import find_peaks, resample

from .. import _checks as check
from .._checks import Array
from ..control.mixture import variants_of
from ..control.protocol import Protocol
from ..control.signals import Tone
from ..models.model import Model
from ..noise.modes import NoiseModel
from ..noise.sample import Sample, as_spreads
from ..noise.spectra import NarrowLine
from ..sensing.averaging import averaging_time
from ..simulation.scan import scan
from ..theory.ensemble import affordable
from ..tuning.design_sample import DesignSample
from ..tuning.experiment import GUARD, Figures, figures_of

WEAK, STRONGER = 0.08, 10  # the weak tone's amplitude times the duration; its neighbour's over that
_SHOTS = 192  # spins or traces, for differences between runs that share them
_PEAKS, _ROUGH = 8, 48  # leaks that are tried for the worst neighbour; and spins for that
_NEAR = 5  # times the centre, up to which a neighbour's usual effect is taken
_DEAF = 1e-6  # a power below which a leak means nothing
_QUARTERS = np.pi / 2 * np.arange(4)
PULSES = ["CPMG", "XY8", "Knill XY8", "UR", "AXY", "random XY8", "averaged XY8", "CPMG harmonic"]
_QIFS = ["QIF", "strongest QIF", "refocused QIF", "protected QIF", "robust QIF"]
#: The comparison's own rows, in the order in which they are shown.
ROWS = [*_QIFS, "detector", *PULSES, "spin lock", "tilted lock", "tapered lock", "idle"]
#: Each figure's meaning and unit. Those for a known phase have the prefix ``known_``.
FIGURES = {
    "power": ("response at the centre, as a share of ideal pulses' in the duration", ""),
    "worst_power": ("that share for the worst spin", ""),
    "leak_db": ("largest response further than 2.4/duration from the centre", "dB"),
    "worst_leak_db": ("that leak for the worst spin", "dB"),
    "leak_frequency": ("where the sample's mean leaks most", "MHz"),
    "outside": ("share of the response that lies beyond the guard", ""),
    "idle_error": ("worst error of ⟨σz⟩ with no signal", ""),
    "averaging_time": ("time until a weak tone of 0.08 rad/duration is one error high", "s"),
    "averaging_time_error": ("standard error of that time", "s"),
    "crosstalk": ("error of that tone's reading, beside a tenfold one beyond the guard", ""),
    "crosstalk_frequency": ("where that one was found to disturb most", "MHz"),
    "usual_crosstalk": ("median of that error up to five times the centre, by linear theory", ""),
}


@dataclass(frozen=True)
class Judge:
    """Measures any protocol on one sample, with the same seed."""

    center: float
    duration: float
    max_rabi: float
    sample: DesignSample
    noise: tuple[NoiseModel, ...]
    model: Model | None
    seed: int

    @property
    def weak(self) -> float:
        """The weak tone's amplitude, in rad/µs."""
        return WEAK / self.duration

    @property
    def cycles(self) -> float:
        """Of the centre in the duration."""
        return self.center * self.duration

    @property
    def fastest(self) -> float:
        """The Rabi limit, or the centre if that is higher; in MHz."""
        return max(self.max_rabi, self.center)

    def linear(self, protocol: Protocol, known: bool) -> Figures:
        """The figures for a vanishing signal, without random noise."""
        aims: Any = {"max_rabi": self.fastest, "known_phase": known, "duration": self.duration}
        return figures_of(protocol, np.array([self.center]), self.sample, **aims)

    def rough(self, protocol: Protocol) -> Figures:
        """Those for a random phase, on a few of the spins."""
        return replace(self, sample=self.sample.thinned()).linear(protocol, False)

    def neighbour_errors(self, found: Figures, known: bool) -> Array:
        """The weak tone's error beside a strong one at each of the frequencies, by linear theory.

        A reading is a power for a random phase, and an amplitude for a known one.
        """
        ratios = STRONGER**2 * found.response / max(found.power, _DEAF)
        return np.sqrt(ratios) if known else ratios

    def _usual_crosstalk(self, found: Figures, known: bool) -> float:
        f = found.frequencies
        near = (np.abs(f - self.center) > GUARD / self.duration) & (f < _NEAR * self.center)
        return float(np.median(self.neighbour_errors(found, known)[near]))

    def _z(self, protocol: Protocol, *, rough: Any = False, **tones: Any) -> Array:
        """⟨σz⟩ under tones. A ``rough`` run has few spins, and no noise that moves."""
        played = [each for _, each in variants_of(protocol)]
        count = max((_ROUGH if rough else _SHOTS) // len(played), 4 if rough else 12)
        static = Sample.of(as_spreads(self.noise)).parts
        noise = affordable(static if rough else self.noise, played[:1], count)
        run: Any = {"noise": noise, "model": self.model, "trajectories": count, "seed": self.seed}
        return np.asarray(scan(protocol, **tones, **run, progress=False).z.values)

    def _worst_neighbour(self, protocol: Protocol, found: Figures, known: bool) -> float:
        """Where a strong tone moves the reading most: at a peak of the leak, or near the guard.

        The largest leak need not be the place, if the spins do not return or the tone is strong.
        """
        f, guard = found.frequencies, GUARD / self.duration
        peaks = find_peaks(found.response * (np.abs(f - self.center) > guard))[0]
        highest = f[peaks[np.argsort(-found.response[peaks])[:_PEAKS]]]
        edges = self.center + np.outer([-1, 1], guard + np.arange(3) / (4 * self.duration))
        places = np.unique([found.leak_frequency, *highest, *edges[edges >= 0]])
        strong = {"frequency": places, "amplitude": STRONGER * self.weak, "phase": _QUARTERS}
        changes = self._z(protocol, rough=True, **strong) - self._z(protocol, rough=True)
        return float(places[np.argmax(_largest(changes) if known else abs(changes.mean(axis=1)))])

    def _random_phase(self, protocol: Protocol, leak: float) -> tuple[Any, float]:
        """The weak signal, and its crosstalk as the mean over both tones' phases."""
        strong = {"frequency": leak, "amplitude": [0, STRONGER * self.weak], "phase": _QUARTERS}
        # Half a turn of the weak tone is enough, since the strong one makes a whole turn.
        tones = [
            Tone(self.center, sign * self.weak, phase)
            for phase in _QUARTERS[:2]
            for sign in (1, -1)
        ]
        alone, beside = np.mean([self._z(protocol, signal=t, **strong) for t in tones], axis=(0, 2))
        signal = abs(alone - self._z(protocol))
        line = NarrowLine(self.weak / np.sqrt(2), self.center)
        return line, abs(beside - alone) / (signal + 1e-300)

    def _known_phase(self, protocol: Protocol, leak: float) -> tuple[Any, float]:
        """The weak tone at its best phase, and its crosstalk at the strong one's worst."""
        z = self._z(protocol, frequency=self.center, amplitude=self.weak, phase=_QUARTERS)
        swing = z @ np.exp(1j * _QUARTERS) / 2
        tone = Tone(self.center, self.weak, float(np.angle(swing)))
        strong = {"frequency": leak, "amplitude": STRONGER * self.weak, "phase": _QUARTERS}
        changes = self._z(protocol, signal=tone, **strong) - self._z(protocol, signal=tone)
        return tone, float(_largest(changes)) / (abs(swing) + 1e-300)

    def __call__(self, protocol: Protocol, known: bool) -> tuple[dict[str, float], Figures]:
        """All of FIGURES, and the linear ones with their response."""
        found = self.linear(protocol, known)
        row = dict.fromkeys(FIGURES, np.nan) | {"idle_error": found.idle}
        row |= {"power": found.power, "worst_power": found.worst_power}
        if found.power < _DEAF:
            return row | {"averaging_time": np.inf}, found
        row |= {key: getattr(found, key) for key in ("leak_db", "worst_leak_db", "leak_frequency")}
        row |= {"outside": found.outside, "usual_crosstalk": self._usual_crosstalk(found, known)}
        beside = self._known_phase if known else self._random_phase
        # The table's own scan has warned of the sample already.
        with warnings.catch_warnings(action="ignore", category=check.QIFWarning):
            neighbour = self._worst_neighbour(protocol, found, known)
            signal, crosstalk = beside(protocol, neighbour)
            run: Any = {"noise": self.noise, "model": self.model, "seed": self.seed}
            seconds = averaging_time(protocol, signal, **run)
        row |= {"averaging_time": seconds, "averaging_time_error": seconds.error}
        if np.isfinite(seconds):
            row |= {"crosstalk": crosstalk, "crosstalk_frequency": neighbour}
        return row, found


def _largest(changes: Array) -> Array:
    """The largest size over all phases, of what was sampled at four along the last axis."""
    return np.abs(resample(changes, 32, axis=-1)).max(axis=-1)

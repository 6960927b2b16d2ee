"""A simulated NV setup, which runs our programs in place of a controller."""

from __future__ import annotations

import bisect
import functools
import itertools
from collections import defaultdict
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
from scipy import stats

from .. import _checks as check
from .._checks import Array
from ..control.waveform import Waveform
from ..estimation.hyperfine import line_offsets
from ..noise.modes import as_models
from ..noise.spectra import QuasiStatic
from ..noise.spread import Lines, Spread
from ..simulation.scan import scan
from . import device, elements
from .following import Run
from .interpreter import Detection, Interpreter, Played, Readings
from .pulses import joined
from .streams import Job, Processing

_PUMPING = 400  # ns in which the light takes the spin back to |0⟩
_CW_DEPHASING = 3  # 1/µs under the light, with the pumping's share
_VOLTS_PER_RATE, _VOLT_NOISE = 1.0, 0.02  # a photodiode's V for a photon a µs, and V in a readout
_ADC_VOLTS = 0.5  # the converter's range
_INTEGRAL = 2**-12  # of the weighted sum of the samples
_WRAPS = 8  # where a fixed-point number does
_DEPHASED = 30  # radians of static phase, after which no free precession is left
_MOST_STRETCHES = 64  # of a readout's weights, which are followed one by one
Span = tuple[float, float]
_Job = Job  # where pickles of release 0.3.0 find it


@dataclass(frozen=True)
class VirtualSetup:
    """A simulated NV centre with its optics and amplifier, on which to rehearse an experiment.

    :meth:`execute` interprets the QUA program, simulates each shot from the samples that it plays,
    draws the detector's noise, and follows the stream processing. As on the device, the converter
    inverts and clips, an integral wraps, and a full array of tags ends the counting. Gates are
    taken to be open, the test signal to last through the shot, and jobs never pause.

    Parameters
    ----------
    resonance : float
        The middle of the spin's hyperfine lines, in MHz.
    light_lag : float
        From the laser's marker at the connector to the photons at the counter, in ns.
    gain : float
        The Rabi frequency of a weak drive, in MHz a volt.
    saturation : float, optional
        In volts: the amplifier gives ``saturation · tanh(volts / saturation)``.
    isotope : {"14N", "15N"}, optional
        An unpolarised nitrogen. By default the spin has one resonance.
    noise : noise model or list
        As for :func:`scan`. Continuous ODMR does not feel it.
    trajectories : int
        Traces of random noise. All shots share them, so their scatter is not in the error bars.
    rate, background : float
        Photons a µs from |0⟩ under the laser, and without light. A photodiode gives 1 V for each,
        with 20 mV of noise in a readout.
    contrast : float
        The fraction by which |1⟩ is darker at first. The light erases that in 400 ns, so a
        counting window sees less.
    signal_gain : float
        The test signal's field, in rad/µs a volt.
    signal_delay : float
        How many ns later than the drive the test signal reaches the spin, by its cables.
    seed : int, optional

    Examples
    --------
    >>> bench = qif.opx.VirtualSetup(light_lag=80, seed=1)
    >>> run = qif.opx.experiment(qif.hahn(1.0), qif.opx.starter_config(), shots=10**8)
    >>> round(float(run.fetch(bench.execute(run), progress=False).counts), 3)
    0.03
    """

    _: KW_ONLY
    resonance: float = 2870
    light_lag: float = 80
    gain: float = 156.25
    saturation: float | None = None
    isotope: str | None = None
    noise: Any = ()
    trajectories: int = 400
    rate: float = 0.1
    background: float = 0
    contrast: float = 0.4
    signal_gain: float = 10
    signal_delay: float = 0
    seed: int | None = None

    def __post_init__(self) -> None:
        for name in "resonance", "light_lag", "gain", "rate", "background", "contrast":
            check.non_negative(name, getattr(self, name))
        check.real("signal_gain", self.signal_gain)
        check.real("signal_delay", self.signal_delay)
        if self.contrast > 1:
            raise ValueError(f"contrast is a fraction of at most 1, got {self.contrast:g}")
        if self.saturation is not None:
            check.positive("saturation", self.saturation)
        lines = 2 * np.pi * line_offsets(self.isotope, None, 0, 1)
        noise = [*as_models(self.noise), *[Lines(lines)] * (lines.size > 1)]
        vars(self).update(_lines=lines, _noise=noise, _random=np.random.default_rng(self.seed))

    def _noise_over(self, duration: float) -> list[Any]:
        """The noise for a shot of so many µs."""
        # Ramsey fringes would show the scatter of a sampled T2*, so short shots integrate it.
        return [
            Spread(each.rms, shape="gaussian")
            if isinstance(each, QuasiStatic) and each.rms * duration < _DEPHASED
            else each
            for each in vars(self)["_noise"]
        ]

    def _field(self, volts: Array) -> Array:
        """Hx + i hy behind the amplifier, in rad/µs."""
        size = np.abs(volts)
        if self.saturation is not None:
            size = self.saturation * np.tanh(size / self.saturation)
        return 2 * np.pi * self.gain * size * np.exp(1j * np.angle(volts))

    def execute(self, run: Run) -> Any:
        """Run an experiment or a step of the bring-up, and return the job for its ``fetch``."""
        check.instance("run", run, Run, "pass an experiment or a step")
        sweeps = min(run.cycle, run.shots)
        program = Interpreter(run.program, run.config, sweeps)
        shots = _Shots(self, run, program.played)
        readings = {place: shots.reading(place, how) for place, how in program.detections.items()}
        streams = {
            name: values
            for name, values in program.streams.items()
            if all(isinstance(each, Readings) for each in values)
        }
        means = {
            name: np.array([sum(readings[place] for place in each) for each in values])
            for name, values in streams.items()
        }
        random = vars(self)["_random"]
        first = next(iter(streams.values()))[0]
        weights: Any = program.detections[first[0]].weights

        def count(mean: Array, shots: int) -> tuple[Array, Array]:
            return random.poisson(mean * shots) / shots, np.zeros(1)

        def integrate(mean: Array, shots: int) -> tuple[Array, Array]:
            spread = (
                _VOLT_NOISE
                * _INTEGRAL
                * device.CLOCK
                * np.sum(np.abs(weights))
                * np.sqrt(len(first))
            )
            variance = spread**2 * random.gamma((shots - 1) / 2, 2, mean.size) / shots
            return random.normal(mean, spread / np.sqrt(shots)), variance

        if weights is not None:
            means = {name: (each + _WRAPS) % (2 * _WRAPS) - _WRAPS for name, each in means.items()}
        processing = Processing(program, sweeps, means, count if weights is None else integrate)
        return Job(processing.results(), tuple(name for _, name, _ in program.processing))


class _Shots:
    """What the played pulses do to the spin, and the light that it then gives. Times are in ns."""

    def __init__(self, bench: VirtualSetup, run: Run, played: list[Played]) -> None:
        self.bench, self.config, self.setup = bench, run.config, run.optics.setup
        self.played, self.on = played, defaultdict(list)
        for each in played:
            self.on[each.element].append(each)
        self.light: list[Span] = []
        self._final_z = functools.lru_cache(1)(self._z_after)
        for each in self.on[self.setup.laser]:
            pulse = device.pulse_of(self.config, each.element, each.operation)
            spans = elements.lit_spans(self.config, each.element, pulse, round(each.length))
            begin = each.start + bench.light_lag
            self.light += [(begin + rises, begin + falls) for rises, falls in spans]

    def _during(self, element: str, start: float, stop: float) -> list[Played]:
        """An element's pulses that lie wholly or partly between two times at the connector."""
        plays = self.on[element]
        first = bisect.bisect_right(plays, start, key=lambda p: p.start + p.lag + p.length)
        return plays[first : bisect.bisect_left(plays, stop, key=lambda p: p.start + p.lag)]

    def _detuning(self, pulse: Played) -> float:
        carrier = (device.local_oscillator(self.config, pulse.element) + pulse.hertz) / 1e6
        return 2 * np.pi * (self.bench.resonance - carrier)

    def _steady_z(self, pulse: Played) -> float:
        """The Bloch equations' steady state, 1 / (1 + Ω² Γ₂ / (Γ₁ (δ² + Γ₂²))), under the light."""
        rabi = np.abs(self.bench._field(pulse.samples)).mean()
        detunings = self._detuning(pulse) + vars(self.bench)["_lines"]
        saturation = rabi**2 * _CW_DEPHASING * _PUMPING / 1000 / (detunings**2 + _CW_DEPHASING**2)
        return float(np.mean(1 / (1 + saturation)))

    def _drive(self, plays: list[Played], start: float, stop: float) -> Waveform:
        """The field between two times, as polynomial pieces."""
        knots, powers = [np.zeros(1)], [np.zeros((4, 1), complex)]
        for each in plays:
            step = each.length / each.samples.size
            kind = "cubic" if each.samples.size > 1 and step > 1 else "hold"
            times, own = joined(self.bench._field(each.samples), step, kind)
            knots += [each.start + each.lag - start + np.append(times, each.length)]
            powers += [own, np.zeros((4, 1))]
        edges = np.append(np.concatenate(knots), stop - start).clip(0, stop - start)
        kept = np.diff(edges) > 0
        drive = np.concatenate(powers, axis=1)[:, kept]
        drive = drive if drive[:3].any() else drive[3:]
        edges = np.append(edges[:-1][kept], edges[-1]) / 1000
        return Waveform(edges, np.stack([drive.real, drive.imag, 0 * drive.real], axis=-1))

    def _z_after(self, start: float, stop: float) -> float:
        """⟨σz⟩ after a dark time, which begins in |0⟩."""
        plays = self._during(self.setup.element, start, stop)
        settings: Any = {"detuning": self._detuning(plays[0]) if plays else 0}
        if tones := self._during(self.setup.signal, start, stop):
            tone, middle = tones[0], (start + stop) / 2
            turns = tone.hertz * 1e-9 * (middle - tone.lag - self.bench.signal_delay - tone.origin)
            settings["frequency"] = tone.hertz / 1e6
            settings["amplitude"] = self.bench.signal_gain * abs(tone.samples[0])
            settings["phase"] = 2 * np.pi * (turns % 1) + np.angle(tone.samples[0])
        if not settings.get("amplitude"):
            settings = {"detuning": settings["detuning"]}
        settings["trajectories"] = self.bench.trajectories
        settings["noise"] = self.bench._noise_over((stop - start) / 1000)
        return float(scan(self._drive(plays, start, stop), **settings, seed=0).z)

    def _photons(self, opens: float, shuts: float) -> float:
        """The mean count between two times."""
        bench, i = self.bench, bisect.bisect_left(self.light, (shuts,)) - 1
        rises, falls = self.light[i] if i >= 0 else (0, 0)
        begin, end = max(opens, rises), min(shuts, falls)
        lit = max(end - begin, 0)
        darker = 0.0  # the ns of light that are lost, at a contrast of 1
        if steady := lit and self._during(self.setup.element, begin, end):
            darker = lit * (1 - self._steady_z(steady[0])) / 2
        elif lit and begin - rises < 2 * _PUMPING and i and self.light[i - 1][1] < rises:
            left = np.exp((rises - begin) / _PUMPING) - np.exp((rises - end) / _PUMPING)
            darker = _PUMPING * left * (1 - self._final_z(self.light[i - 1][1], rises)) / 2
        bright = bench.rate * (lit - bench.contrast * darker)
        return float(bright + bench.background * (shuts - opens)) / 1000

    def reading(self, place: int, detection: Detection) -> float:
        """The mean reading of the measurement at this place among the plays."""
        played, weights = self.played[place], detection.weights
        flight = elements.settings_of(self.config, played.element).get("time_of_flight") or 0
        opens = played.start + flight
        if weights is None:
            photons = self._photons(opens, opens + played.length)
            if photons < detection.room / 4:
                return photons
            # The mean of min(N, room) is the sum of the chances that N exceeds 0, 1, … room - 1.
            return float(stats.poisson.sf(np.arange(detection.room), photons).sum())
        changes = np.flatnonzero(np.diff(weights)) + 1
        cuts = [0, *changes[:: changes.size // _MOST_STRETCHES + 1].tolist(), weights.size]
        total = 0.0
        for first, last in itertools.pairwise(cuts):
            ns = device.CLOCK * (last - first)
            begin = opens + device.CLOCK * first
            volts = min(1000 * _VOLTS_PER_RATE * self._photons(begin, begin + ns) / ns, _ADC_VOLTS)
            total += volts * ns * weights[first:last].mean()
        return -_INTEGRAL * total

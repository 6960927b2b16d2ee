"""``plan_spectrum``: what a night of noise spectroscopy would give, with QIF and with pulses."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .. import _checks as check
from .._checks import Array
from .._display import Tabular
from ..control.protocol import Protocol
from ..control.sequences import cpmg, xy8
from ..design.strongest import strongest
from ..estimation.spectroscopy import MAX_FREQUENCIES, MeasuredSpectrum, reconstruct_spectrum
from ..models.readout import Readout
from ..noise.base import Contribution, refuse_terms
from ..noise.modes import Noise, NoiseModel, as_models
from ..noise.spectra import NarrowLine, Spectrum
from ..simulation.prediction import predict_decay
from ..simulation.progress import track
from ..tuning.refocused import refocus
from .sensitivity import photons_in

_MICROSECONDS = 3.6e9  # in an hour
#: Of the lowest frequency: enough to keep a guard clear of 0, two pulses, and one block of eight.
_FEWEST_CYCLES = {"QIF": 3, "CPMG": 1, "XY8": 4}
_RESOLVED = 1.6  # a filter's width times its duration
_DURATIONS = 40  # that are compared
_HARMONICS = np.arange(1, 16, 2)
#: What each family hears at the odd harmonics of its centre, as shares of the power that ideal
#: pulses have at the centre. The QIF's are those of the strongest kernel at its usual leak.
_PULSES = 1.0 / _HARMONICS**2
_POWERS = {
    "QIF": np.append(0.62, 0.62 * np.minimum(10**-2.5, _PULSES[1:])),
    "CPMG": _PULSES,
    "XY8": _PULSES,
}


@dataclass(frozen=True, eq=False)
class Plan:
    """One family's share of :func:`plan_spectrum`.

    Attributes
    ----------
    protocols : dict
        ``{centre: protocol}``, with the centres in MHz.
    shots, references : int
        For ``opx.experiment``. Each point is read twice in each of the ``shots`` sweeps.
    duration : float
        Of each protocol in µs, but for rounding to whole pulses.
    z, z_error : ndarray
        The readings to expect, and their photon noise.
    spectrum : Tabulated
        What :func:`reconstruct_spectrum` makes of those readings, with the ``errors`` it states.
    guess : ndarray
        The noise that was given, at the centres, in (rad/µs)²/MHz.
    """

    protocols: dict[float, Protocol] = field(repr=False)
    shots: int
    references: int
    duration: float
    z: Array = field(repr=False)
    z_error: Array = field(repr=False)
    spectrum: MeasuredSpectrum = field(repr=False)
    guess: Array = field(repr=False)

    @property
    def errors(self) -> Array:
        """How far each value will lie from the guess, as a root mean square in (rad/µs)²/MHz.

        That is the scatter from run to run, together with the bias of the reconstruction.
        """
        scatter = (self.spectrum.errors**2 - self.spectrum.shape_errors**2).clip(0)
        # The readings and their correction are both simulated, and that scatter is no bias.
        simulated = 2 * (scatter - self.spectrum.reading_errors**2).clip(0)
        return np.sqrt(scatter + ((self.spectrum.values - self.guess) ** 2 - simulated).clip(0))

    def _as_share(self, errors: Array) -> float:
        return float(np.sqrt(np.mean((errors / self.guess) ** 2)))

    @property
    def error(self) -> float:
        """Those errors as shares of the guess, in the root mean square over the band."""
        return self._as_share(self.errors)

    @property
    def stated_error(self) -> float:
        """The same for the error bars, which also allow for noise that the guess does not have."""
        return self._as_share(self.spectrum.errors)

    @property
    def photon_error(self) -> float:
        """The same for the photon noise alone, which more hours would lower."""
        return self._as_share(self.spectrum.reading_errors)


@dataclass(frozen=True, eq=False, repr=False)
class Plans(Tabular, Mapping[str, Plan]):
    """What :func:`plan_spectrum` returns: a :class:`Plan` for "QIF", "CPMG" and "XY8"."""

    plans: dict[str, Plan]

    def __getitem__(self, name: str) -> Plan:
        return self.plans[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self.plans)

    def __len__(self) -> int:
        return len(self.plans)

    def __repr__(self) -> str:
        return str(self)

    @property
    def best(self) -> str:
        """The name of the family with the least error."""
        return min(self, key=lambda name: self[name].error)

    def rows(self) -> list[tuple[str, str]]:
        """Return each family's name, and its plan as text."""
        return [
            (
                name,
                f"error {plan.error:.1%}, from photons {plan.photon_error:.1%}; "
                f"error bars of {plan.stated_error:.1%}; "
                f"{plan.shots:,} shots of {plan.duration:.3g} µs",
            )
            for name, plan in self.items()
        ]


def _density(spectrum: Spectrum, f: Array) -> Array:
    """A spectrum's density. A line of no width has none, and counts only in the readings."""
    is_line = isinstance(spectrum, NarrowLine) and spectrum.exponentials() is not None
    return np.zeros(f.shape) if is_line else np.asarray(spectrum.psd(f))


def _best_duration(
    powers: Array, psd: Array, durations: Array, relaxation: float, overhead: float
) -> float:
    """The duration at which photon noise leaves the least relative error in a given time.

    Ideal pulses decay by χ = 2 S T / π² at their centre. A reading e^(-χ - ΓT) then gives S with
    the relative variance (T + overhead) e^(2χ + 2ΓT) / χ², up to a constant.
    """
    own, heard = (np.outer(durations, 2 / np.pi**2 * s) for s in (powers[0] * psd[0], powers @ psd))
    decay = np.minimum(heard + relaxation * durations[:, None], 100)
    variances = (durations + overhead) * np.mean(np.exp(2 * decay) / own**2, axis=1)
    return float(durations[variances.argmin()])


def _makers(
    max_rabi: float, noise: tuple[NoiseModel, ...]
) -> dict[str, Callable[[float, float], Protocol]]:
    """For each family, what makes its protocol for a centre and a duration."""

    def pulses(center: float, duration: float, block: int) -> int:
        return block * max(round(2 * center * duration / block), 1)

    return {
        "QIF": lambda f, t: refocus(strongest(f, t), max_rabi=max_rabi, noise=noise),
        "CPMG": lambda f, t: cpmg(pulses(f, t, 2), spacing=0.5 / f, max_rabi=max_rabi),
        "XY8": lambda f, t: xy8(pulses(f, t, 8), spacing=0.5 / f, max_rabi=max_rabi),
    }


def _plan(
    protocols: dict[float, Protocol],
    duration: float,
    guess: Array,
    noise: tuple[NoiseModel, ...],
    optics: Readout,
    time: float,
    overhead: float,
) -> Plan:
    """Share the ``time`` (µs) out, and reconstruct the spectrum from the mean counts."""
    references = math.ceil(math.sqrt(len(protocols)))
    sweep = 2 * sum(each.duration + overhead for each in protocols.values())
    sweep += 2 * references * overhead
    shots = check.count("the number of sweeps in hours", int(time / sweep))
    with warnings.catch_warnings(action="ignore", category=check.QIFWarning):
        z = np.array([predict_decay(each, noise) for each in protocols.values()]).clip(-1, 1)
    z_error = optics.estimate(*(shots * optics.mean_counts(s * z) for s in (1, -1))).z_error
    scale_error = optics.estimate(*(shots * references * optics.mean_counts([1, -1]))).z_error
    spectrum = reconstruct_spectrum(
        protocols,
        z,
        z_error,
        frequencies=list(protocols),
        noise=[each for each in noise if not isinstance(each, Spectrum)],
        scale_error=float(scale_error),
    )
    return Plan(protocols, shots, references, duration, z, z_error, spectrum, guess)


def plan_spectrum(
    low: float,
    high: float,
    noise: Noise,
    *,
    hours: float,
    points: int = 11,
    max_rabi: float = 15.625,
    contrast: float = 0.3,
    count_rate: float = 0.1,
    readout_time: float = 0.3,
    overhead: float = 3.0,
    duration: float | None = None,
    longest: float = 60,
    progress: bool | None = None,
) -> Plans:
    """Plan the measurement of a spectrum with refocused QIFs, with CPMG and with XY8.

    Each family gets the same laboratory time, the same Rabi limit, and the duration that suits it
    best. Its expected readings then go through :func:`reconstruct_spectrum`. The contrast is
    measured in the same run, and that time and its error count too. It takes some seconds a
    point, and several times that with a ``Spread``.

    Parameters
    ----------
    low, high : float
        The band, in MHz.
    noise : noise model or list of them
        A guess of the sample. Its spectra are what is to be measured, also where they lie outside
        the band. ``Relaxation``, ``Lines`` and a ``Spread`` are taken to be known; give the same
        ones to :func:`reconstruct_spectrum`.
    hours : float
        The laboratory time.
    points : int
        How many evenly spaced frequencies to measure.
    max_rabi : float
        In MHz.
    contrast, count_rate, readout_time, overhead : float
        The optics, as for :func:`sensitivity`.
    duration : float, optional
        Of every protocol, in µs. By default each family's is chosen for the least photon noise,
        from the shortest that resolves the points up to ``longest``.
    longest : float
        In µs. The refocused filters of one experiment must fit the controller's memory together.
    progress : bool, optional
        Whether to show a progress bar; by default, once it has taken two seconds.

    Returns
    -------
    Plans
        A :class:`Plan` by the name of each family, with ``protocols``, ``shots``, ``references``
        and the expected ``errors``. It prints as a table. The errors are known to a few percent of
        the spectrum, since the readings are simulated.

    Examples
    --------
    >>> plans = qif.plan_spectrum(1, 2, qif.White(0.3), hours=1, points=3, duration=8)
    >>> list(plans["QIF"].protocols), plans["CPMG"].error < plans["QIF"].error < 0.2
    ([1.0, 1.5, 2.0], True)
    """
    low, high = check.band("(low, high)", (low, high))
    if not 0 < low < high:
        raise ValueError(f"the band must have 0 < low < high, got {low:g} to {high:g}")
    points = check.count("points", points, 2, MAX_FREQUENCIES)
    centers = np.array([float(f"{f:.12g}") for f in np.linspace(low, high, points)])
    time = _MICROSECONDS * check.positive("hours", hours)
    overhead = check.non_negative("overhead", overhead)
    optics = Readout(photons_in(count_rate, readout_time), contrast)
    refuse_terms("plan_spectrum", noise := as_models(noise))
    parts = Contribution.of(noise)
    harmonics = np.outer(_HARMONICS, centers)
    psd: Any = sum((_density(each, harmonics) for each in parts.spectra), np.zeros(harmonics.shape))
    if not psd[0].all():
        raise ValueError(
            f"noise has no power at {centers[psd[0].argmin()]:g} MHz, so no relative error can be "
            "planned there; add the floor that you expect, such as White"
        )
    resolved = _RESOLVED / (centers[1] - centers[0])
    shortest = {name: max(cycles / low, resolved) for name, cycles in _FEWEST_CYCLES.items()}
    if duration is not None:
        shortest = dict.fromkeys(shortest, longest := check.positive("duration", duration))
    elif max(shortest.values()) > check.positive("longest", longest):
        raise ValueError(
            f"these points need protocols of {max(shortest.values()):.3g} µs, above longest = "
            f"{longest:g}; raise it, or take fewer points or a higher band"
        )
    plans = {}
    makers = _makers(check.positive("max_rabi", max_rabi), noise)
    for name, make in track(makers.items(), len(makers), progress):
        durations = np.geomspace(shortest[name], longest, _DURATIONS)
        best = _best_duration(_POWERS[name], psd, durations, parts.rates.transverse, overhead)
        try:
            protocols = {center: make(center, best) for center in centers.tolist()}
            plans[name] = _plan(protocols, best, psd[0], noise, optics, time, overhead)
        except ValueError as error:
            if not plans and name == list(makers)[-1]:
                raise
            check.warn(f"{name} is left out, since it cannot measure this: {error}")
    for end, remedy in (longest, "raise longest"), (resolved, "take fewer points"):
        names = [name for name, plan in plans.items() if np.isclose(plan.duration, end)]
        if names and duration is None:
            check.warn(
                f"the best duration of {', '.join(names)} is {end:.3g} µs, at the edge of what was "
                f"tried; {remedy} to go beyond it"
            )
    return Plans(plans)

"""Decay and Rabi fits that need no starting guess."""

from __future__ import annotations

import cmath
import itertools
import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import signal, stats

from .. import _checks as check
from .._checks import Array
from .._numerics.nufft import fourier_sum
from .hyperfine import beat, line_offsets, rabi_wave
from .least_squares import (
    RIVAL,
    Fit,
    Problem,
    has_structure,
    independent,
    is_poor,
    observations,
    scale_error_of,
    warn_if_poor,
)
from .profiles import Profile, profile

MAX_POINTS = 100_000
_EXPONENTS = 0.1, 12.0
_MAX_CYCLES = 2000
_FALSE_ALARM = 1e-4  # how often noise alone may pass for a decay or an oscillation
Intervals = dict[str, tuple[float, float]]
_PERFECT = 1e-3  # of the values' range: residuals that are too small to be worth a warning


class _WithIntervals:
    def __setstate__(self, state: dict[str, Any]) -> None:
        """A pickle from an earlier release has no intervals."""
        self.__dict__.update({"intervals": {}} | state)


@dataclass(frozen=True)
class DecayFit(_WithIntervals):
    """``amplitude · exp(-(t / time)**exponent) + offset``. Call it with times for the curve.

    An oscillating fit has the further factor ``cos(2π frequency t + phase)`` on the amplitude.
    ``time`` is in the unit of the times given. Each value has its standard error beside it,
    and its 68% interval in ``intervals``, by name. Both come from the profile likelihood, and are
    infinite where the data set no limit. Hyperfine ``lines`` lie so far from the frequency.
    """

    time: float
    exponent: float
    amplitude: float
    offset: float
    time_error: float
    exponent_error: float
    amplitude_error: float
    offset_error: float
    frequency: float = 0.0
    phase: float = 0.0
    frequency_error: float = 0.0
    phase_error: float = 0.0
    intervals: Intervals = field(default_factory=dict, compare=False, repr=False)
    lines: tuple[float, ...] = field(default=(0.0,), repr=False)
    #: Whether the errors come from the scatter, since the data had no error bars.
    from_scatter: bool = False

    def __call__(self, t: ArrayLike) -> Any:
        """Return the fitted curve."""
        t = check.array("t", t)
        wave = np.cos(2 * np.pi * self.frequency * t + self.phase) * beat(np.array(self.lines), t)
        return self.amplitude * np.exp(-((t / self.time) ** self.exponent)) * wave + self.offset


@dataclass(frozen=True)
class RabiFit(_WithIntervals):
    """``amplitude · exp(-rate t) · cos(2π frequency t + phase) + offset``; callable likewise.

    ``frequency`` is in MHz and ``rate`` in 1/µs, for times in µs. ``intervals["frequency"]`` is
    the 68% interval from the profile likelihood. With hyperfine ``lines`` at those detunings in
    MHz, the curve is their mean, and ``frequency`` is that of a spin on resonance.
    """

    frequency: float
    frequency_error: float
    rate: float
    amplitude: float
    phase: float
    offset: float
    intervals: Intervals = field(default_factory=dict, compare=False, repr=False)
    lines: tuple[float, ...] = field(default=(0.0,), repr=False)
    #: Whether the errors come from the scatter, since the data had no error bars.
    from_scatter: bool = False

    def __call__(self, t: ArrayLike) -> Any:
        """Return the fitted curve."""
        t = check.array("t", t)
        wave = np.real(rabi_wave(self.frequency, np.array(self.lines), t) * np.exp(1j * self.phase))
        return self.amplitude * np.exp(-self.rate * t) * wave + self.offset

    @property
    def pi_duration(self) -> float:
        """Half a period, in µs."""
        return 0.5 / self.frequency

    def calibration(self, volts: float) -> float:
        """Return MHz a volt, the ``calibration`` of ``opx.export``, for a trace at ``volts``."""
        return self.frequency / check.positive("volts", volts)


def _usual_gap(t: Array) -> float:
    gaps = np.sort(np.diff(t))
    return float(gaps[np.searchsorted(np.cumsum(gaps), gaps.sum() / 2)])


def _finest_spacing(t: Array) -> float:
    """The spacing in the densest stretch of times. Those that nearly repeat count as one."""
    gaps, usual = np.diff(t), _usual_gap(t)
    wide = gaps > 0.02 * usual
    stretches = np.split(t, np.flatnonzero(wide) + 1)
    dense = [each for each in stretches if each.size > 5 and each[-1] - each[0] > 0.06 * usual]
    return min([float(np.median(gaps[wide])), *map(_finest_spacing, dense)])


@dataclass(frozen=True)
class _Trace:
    """Data in order of time: ``t`` over the last time ``span``, ``y`` over the range ``size``."""

    t: Array
    y: Array
    weights: Array
    span: float
    size: float
    weighted: bool

    @classmethod
    def of(
        cls, times: ArrayLike, values: ArrayLike, errors: ArrayLike | None, least: int
    ) -> _Trace:
        times, values, errors = check.unmasked(times, values, errors)
        t = check.vector("times", times)
        y, sigma = observations(values, errors, least)
        check.same_length(times=t, values=y)
        check.count("the number of different times", np.unique(t).size, least, MAX_POINTS)
        check.non_negative("the earliest of times", t.min())
        if not (size := np.ptp(y)):
            raise ValueError(f"values must vary, but all are {y[0]:g}")
        order, weighted = np.argsort(t, kind="stable"), errors is not None
        weights = size / sigma if weighted else np.ones(y.size)
        return cls(t[order] / t.max(), y[order] / size, weights[order], t.max(), size, weighted)

    def linear(self, columns: list[Array], level: float | None = None) -> tuple[float, Array]:
        """The misfit and coefficients of the best sum of columns and a constant, or ``level``."""
        columns = [*columns, np.ones(self.y.size)] if level is None else columns
        matrix = np.column_stack(columns) * self.weights[:, None]
        target = (self.y - (level or 0)) * self.weights
        coefficients = np.linalg.lstsq(matrix, target, rcond=1e-9)[0]
        return float(np.sum((matrix @ coefficients - target) ** 2)), coefficients

    @cached_property
    def gap(self) -> float:
        """The spacing of the times over most of their span."""
        return _usual_gap(self.t)

    @cached_property
    def nyquist(self) -> float:
        """The highest frequency to look for."""
        return min(0.5 / _finest_spacing(self.t), _MAX_CYCLES / np.ptp(self.t))

    def frequencies(self) -> Array:
        """The strongest peaks of the periodogram."""
        t, y = self.t - self.t[0], self.y - self.y.mean()
        grid = np.arange(0.25 / t[-1], self.nyquist, 0.1 / t[-1])
        power = np.abs(fourier_sum(t, y[:, None], grid)[:, 0])
        peaks = signal.find_peaks(np.pad(power, 1))[0] - 1
        strongest = peaks[np.argsort(power[peaks])[::-1]]
        # Each alias of a peak is as strong as it is, so the slowest peaks are kept as well.
        slow = strongest[grid[strongest] <= 0.5 / self.gap]
        return grid[np.union1d(strongest[:3], slow[:2])]

    def solutions(self, fits: list[Fit], index: int) -> list[Fit]:
        """The fits of distinct frequency that are about as good as the best, less its aliases."""
        best, distinct = fits[0], list[Fit]()
        for fit in fits:
            as_good = fit.chi_square <= best.chi_square + RIVAL * max(best.variance, 1e-12)
            gaps = [abs(fit.values[index] - other.values[index]) for other in distinct]
            if as_good and min(gaps, default=np.inf) * np.ptp(self.t) > 1:
                distinct.append(fit)
        # Above half the usual rate of points, a frequency has an alias that no one meant.
        slow = [fit for fit in distinct if fit.values[index] <= 0.5 / self.gap]
        return slow or [min(distinct, key=lambda fit: fit.values[index])]

    def stands_out(self, fit: Fit, oscillating: bool) -> bool:
        """Whether noise about a constant would seldom be fitted this much better than by one.

        This is the χ² or F test of the added parameters, times the number of frequencies tried.
        """
        added, gain = fit.values.size - 1, (self.linear([])[0] - fit.chi_square) / fit.variance
        if fit.weighted:
            chance = stats.chi2.sf(gain / max(fit.reduced, 1), added)
        else:
            chance = stats.f.sf(gain / added, added, max(fit.freedom, 1))
        tried = max(self.nyquist * np.ptp(self.t), 1) if oscillating else 1
        return bool(chance * tried < _FALSE_ALARM)

    def warn_of_misfit(self, fit: Fit, remedy: str) -> bool:
        """Warn if the residuals are too large, or are no noise; return whether it did."""
        if self.weighted and is_poor(fit.chi_square, fit.freedom):
            warn_if_poor(fit.chi_square, fit.freedom, f"or {remedy}")
            return True
        if self.weighted and fit.reduced < 1.3 or np.std(fit.residuals / self.weights) < _PERFECT:
            return False
        if structured := has_structure(fit.residuals, fit.values.size):
            check.warn(
                "the model does not describe the data: the residuals hold a trend or a wave, so "
                f"the fitted values and their errors mean little; {remedy}"
            )
        return structured


class _Decay:
    """The decay model. Its parameters, less those that are held, are a vector in this order."""

    NAMES = ("log_time", "exponent", "frequency", "amplitude", "phase", "offset")

    def __init__(
        self, trace: _Trace, held: dict[str, float], lines: Array, scale_error: float
    ) -> None:
        self.trace, self.held, self.lines = trace, held, lines
        self._shared = scale_error * trace.weights
        self._beat = beat(lines, trace.t)
        self.free = [name for name in self.NAMES if name not in held]
        self.first = trace.t[trace.t > 0].min()
        limits = {"log_time": (np.log(self.first) - 5, 7), "exponent": _EXPONENTS}
        if "frequency" in self.free:
            limits["frequency"] = 0, trace.nyquist
        self.bounds = np.transpose([limits.get(name, (-np.inf, np.inf)) for name in self.free])

    def named(self, values: Array) -> dict[str, float]:
        return self.held | dict(zip(self.free, values.tolist()))

    def _envelope(self, log_time: float, exponent: float) -> Array:
        return self._beat * np.exp(-((self.trace.t / np.exp(log_time)) ** exponent))

    def residuals(self, values: Array) -> Array:
        p = self.named(values)
        wave = np.cos(2 * np.pi * p["frequency"] * self.trace.t + p["phase"])
        curve = p["amplitude"] * self._envelope(p["log_time"], p["exponent"]) * wave + p["offset"]
        return independent((curve - self.trace.y) * self.trace.weights, self._shared * curve)

    def _guess(
        self, log_time: float, exponent: float, frequency: float
    ) -> tuple[float, list[float]]:
        """The misfit and the parameters, with those that enter linearly at their best."""
        wave = self._envelope(log_time, exponent) * np.exp(2j * np.pi * frequency * self.trace.t)
        columns = [wave.real] if "phase" in self.held else [wave.real, -wave.imag]
        misfit, linear = self.trace.linear(columns, self.held.get("offset"))
        size = (linear[0], 0) if "phase" in self.held else cmath.polar(complex(*linear[:2]))
        guess = dict(zip(self.NAMES, (log_time, exponent, frequency, *size, linear[-1])))
        return misfit, [guess[name] for name in self.free]

    def starts(self) -> list[list[float]]:
        """For each likely frequency, the best few points of a grid."""
        exponents = [self.held["exponent"]] if "exponent" in self.held else [0.5, 1, 2, 4]
        grid = list(itertools.product(np.linspace(np.log(self.first), np.log(3), 25), exponents))
        starts = []
        # A peak of the spectrum may be any of the lines.
        peaks = self.trace.frequencies()[:, None] if "frequency" in self.free else None
        middles = (
            [0] if peaks is None else np.abs(peaks + self.lines).clip(0, self.trace.nyquist).ravel()
        )
        for frequency in middles:
            guesses = sorted(self._guess(*point, frequency) for point in grid)
            starts += [start for _, start in guesses[: 3 if self.lines.size == 1 else 1]]
        return starts

    def profiles(self, fit: Fit) -> dict[str, Profile]:
        """The profile of each free parameter, in the user's units."""
        span, size = self.trace.span, self.trace.size
        positive, any_sign = (0, np.inf), (-np.inf, np.inf)
        quantities: dict[str, Any] = {
            "log_time": (lambda value: span * math.exp(value), positive),
            "exponent": (float, positive),
            "frequency": (lambda value: value / span, positive),
            "amplitude": (lambda value: value * size, any_sign),
            "phase": (float, any_sign),
            "offset": (lambda value: value * size, any_sign),
        }
        return {
            name.removeprefix("log_"): profile(fit, index, *quantities[name])
            for index, name in enumerate(self.free)
        }

    def canonical(self, fit: Fit) -> Fit:
        """The same curve, with a positive amplitude and a phase within ±π."""
        p = self.named(fit.values)
        p["amplitude"], p["phase"] = cmath.polar(cmath.rect(p["amplitude"], p["phase"]))
        return fit.problem.minima([[p[name] for name in self.free]], max_nfev=1)[0]


def fit_decay(
    times: ArrayLike,
    values: ArrayLike,
    errors: ArrayLike | None = None,
    *,
    offset: float | None = None,
    exponent: float | None = None,
    oscillating: bool = False,
    isotope: str | None = None,
    splitting: float | None = None,
    scale_error: float | None = None,
) -> DecayFit:
    """Fit a stretched exponential with an offset, or a decaying oscillation.

    Parameters
    ----------
    times, values : array_like
        At least five points (eight if ``oscillating``), in any order and any unit.
    errors : array_like, optional
        Standard errors of the values. Without them, errors come from the scatter.
    offset : float, optional
        Holds the final level fixed, which helps when the data end before the decay does.
    exponent : float, optional
        Holds the exponent fixed: 1 for an exponential, 2 for a Gaussian.
    oscillating : bool
        Whether the decay multiplies a cosine, as in the fringes of a detuned Ramsey sequence.
        With several lines, its frequency is that of their middle.
    isotope : {"14N", "15N"}, optional
        Fits the three or two equally strong lines of an unpolarised nitrogen, for times in µs.
        Leave it out where the nitrogen is polarised, as near 500 G: a short record cannot tell.
    splitting : float, optional
        The distance between lines in MHz, in place of the isotope's. Alone, it gives two lines.
    scale_error : float, optional
        As for :func:`reconstruct_spectrum`.

    Returns
    -------
    DecayFit
        With ``time``, ``exponent``, ``frequency`` and the others, each with its ``_error``.

    Warns
    -----
    QIFWarning
        If no decay stands out from the noise, the data give only a bound on the time, the
        exponent or the frequency, or the model does not fit (at p = 0.001).

    Examples
    --------
    >>> t = np.linspace(0, 30, 40)
    >>> fit = qif.fit_decay(t, 0.4 * np.exp(-((t / 11) ** 1.5)) + 0.1)
    >>> round(fit.time, 3), round(fit.exponent, 3)
    (11.0, 1.5)
    """
    scale_error = scale_error_of(values, scale_error)
    trace = _Trace.of(times, values, errors, 8 if oscillating else 5)
    held = {} if oscillating else {"frequency": 0.0, "phase": 0.0}
    if offset is not None:
        held["offset"] = check.real("offset", offset) / trace.size
    if exponent is not None:
        held["exponent"] = check.positive("exponent", exponent)
    lines = line_offsets(isotope, splitting, 0, trace.span)
    model = _Decay(trace, held, lines, scale_error if trace.weighted else 0.0)
    problem = Problem(model.residuals, trace.weighted, model.bounds)
    fit, *rivals = problem.minima(model.starts(), x_scale="jac")
    if scale_error and not trace.weighted:  # the common error counts beside the scatter
        trace = replace(trace, weights=trace.weights / max(np.sqrt(fit.reduced), 1e-9))
        model = _Decay(trace, held, lines, scale_error)
        problem = Problem(model.residuals, False, model.bounds)
        fit, *rivals = problem.minima([each.values for each in (fit, *rivals)], x_scale="jac")
    if oscillating:
        fit, *rivals = trace.solutions([fit, *rivals], model.free.index("frequency"))
        fit = model.canonical(fit)
    profiles = model.profiles(fit)
    remedy = "plot the fit beside the data" + (
        "" if oscillating else ", and try oscillating=True for fringes"
    )
    shape = [name for name in ("time", "exponent", "frequency") if name in profiles]
    if trace.warn_of_misfit(fit, remedy):
        pass
    elif not trace.stands_out(fit, oscillating):
        check.warn(
            "the data do not determine the decay time, since no decay stands out from the noise; "
            "take more shots or more points, or measure at longer times"
        )
    elif name := next((name for name in shape if not profiles[name].is_closed), None):
        check.warn(
            f"{profiles[name].bound('decay time' if name == 'time' else name)}; measure at more "
            "and longer times, or fix offset or exponent"
        )
    elif oscillating and rivals:
        _warn_of_rival(model.named(rivals[0].values)["frequency"] / trace.span)
    fields: dict[str, Any] = {f"{name}_error": 0.0 for name in held}
    fields |= held | ({} if offset is None else {"offset": check.real("offset", offset)})
    for key, each in profiles.items():
        fields |= {key: each.best, f"{key}_error": each.error}
    fields["lines"] = tuple((lines / trace.span).tolist())
    intervals = {name: each.interval() for name, each in profiles.items()}
    return DecayFit(**fields, intervals=intervals, from_scatter=not trace.weighted)


def _warn_of_rival(frequency: float) -> None:
    check.warn(f"a frequency of {frequency:.4g} fits about as well; take more shots or more points")


def fit_rabi(
    times: ArrayLike,
    values: ArrayLike,
    errors: ArrayLike | None = None,
    *,
    isotope: str | None = None,
    splitting: float | None = None,
    line: float = 0,
) -> RabiFit:
    """Fit a damped Rabi oscillation.

    Parameters
    ----------
    times : array_like
        Pulse lengths in µs; at least eight, and at least two a period.
    values, errors : array_like
        The signal in any unit, and optionally its standard errors.
    isotope : {"14N", "15N"}, optional
        Fits the three or two equally strong lines of an unpolarised nitrogen, for times in µs.
        Leave it out where the nitrogen is polarised, as near 500 G: a short record cannot tell.
    splitting : float, optional
        The distance between lines in MHz, in place of the isotope's. Alone, it gives two lines.
    line : float
        The m_I whose line the drive is tuned to; by default the middle of the lines.

    Returns
    -------
    RabiFit
        With ``frequency`` (MHz), ``frequency_error``, ``pi_duration`` and ``calibration``.

    Warns
    -----
    QIFWarning
        If no oscillation stands out from the noise, the data give only a bound on its frequency,
        or the model does not fit (at p = 0.001).

    Examples
    --------
    >>> t = np.linspace(0, 0.3, 61)
    >>> fit = qif.fit_rabi(t, 1 + 0.1 * np.exp(-t) * np.cos(2 * np.pi * 15.625 * t))
    >>> round(fit.pi_duration, 4), round(fit.calibration(volts=0.1), 2)
    (0.032, 156.25)
    """
    trace = _Trace.of(times, values, errors, 8)
    first = trace.t[0]
    t, lines = trace.t - first, line_offsets(isotope, splitting, line, trace.span)

    def waves(frequency: float, rate: float) -> list[Array]:
        since_first = np.exp(-rate * t - 2j * np.pi * frequency * first)
        wave = rabi_wave(frequency, lines, trace.t) * since_first
        return [wave.real, wave.imag]

    def residuals(p: Array) -> Array:
        frequency, rate, cosine, sine, level = p
        even, odd = waves(frequency, rate)
        return (cosine * even + sine * odd + level - trace.y) * trace.weights

    # A peak of the spectrum may be any line's √(Ω² + offset²).
    peaks = trace.frequencies()[:, None]
    starts = [
        [frequency, rate, *trace.linear(waves(frequency, rate))[1]]
        for frequency in np.unique(np.sqrt(np.maximum(peaks**2 - lines**2, peaks**2 / 16)))
        for rate in (0.3 / t[-1], 3 / t[-1], frequency / 4)
    ]
    fastest = max(300 / t[-1], 4 * trace.nyquist)
    bounds = [0, -3 / t[-1], *[-np.inf] * 3], [trace.nyquist, fastest, *[np.inf] * 3]
    fits = Problem(residuals, trace.weighted, bounds).minima(starts, x_scale="jac")
    fit, *rivals = trace.solutions(fits, 0)
    frequency, rate, cosine, sine, level = fit.values
    found = profile(fit, 0, lambda value: value / trace.span, (0, np.inf))
    if not trace.stands_out(fit, oscillating=True):
        check.warn(
            "no Rabi oscillation stands out from the noise; do not calibrate from this fit, but "
            f"take more shots or longer pulses, and at most {_MAX_CYCLES:,} periods"
        )
    elif not found.is_closed:
        check.warn(
            f"{found.bound('Rabi frequency')}; do not calibrate from this fit, but take longer "
            "pulses, and well over two points a period, so that it cannot be an alias"
        )
    elif rivals:
        _warn_of_rival(rivals[0].values[0] / trace.span)
    elif rate > 0.99 * fastest or rate < -2.97 / t[-1]:
        check.warn(
            f"the decay rate ended on its bound, at {rate / trace.span:.3g}, so this may be no "
            "Rabi oscillation; plot the fit beside the data"
        )
    else:
        trace.warn_of_misfit(
            fit, "plot the fit beside the data, and look for a drift, or give isotope for beats"
        )
    start = (cosine - 1j * sine) * np.exp((rate - 2j * np.pi * frequency) * first)
    return RabiFit(
        frequency=float(frequency / trace.span),
        frequency_error=found.error,
        rate=float(rate / trace.span),
        amplitude=float(abs(start) * trace.size),
        phase=float(np.angle(start)),
        offset=float(level * trace.size),
        intervals={"frequency": found.interval()},
        lines=tuple((lines / trace.span).tolist()),
        from_scatter=not trace.weighted,
    )

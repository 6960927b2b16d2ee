"""Decay and Rabi fits that need no starting guess."""

import cmath
import itertools
import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import signal

from .. import _checks as check
from .._checks import Array
from .._numerics.nufft import fourier_sum
from .least_squares import Fit, has_structure, is_poor, minima, observations, warn_if_poor

MAX_POINTS = 100_000
_EXPONENTS = 0.1, 12.0
_MAX_CYCLES = 2000
_RIVAL = 9  # another frequency within this χ² of the best fits as well
_PERFECT = 1e-3  # of the values' range: residuals that are too small to be worth a warning


@dataclass(frozen=True)
class DecayFit:
    """``amplitude · exp(-(t / time)**exponent) + offset``. Call it with times for the curve.

    An oscillating fit has the further factor ``cos(2π frequency t + phase)`` on the amplitude.
    ``time`` is in the unit of the times given. Each value has its standard error beside it.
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

    def __call__(self, t: ArrayLike) -> Any:
        """Return the fitted curve."""
        t = check.array("t", t)
        wave = np.cos(2 * np.pi * self.frequency * t + self.phase)
        return self.amplitude * np.exp(-((t / self.time) ** self.exponent)) * wave + self.offset


@dataclass(frozen=True)
class RabiFit:
    """``amplitude · exp(-rate t) · cos(2π frequency t + phase) + offset``; callable likewise.

    ``frequency`` is in MHz and ``rate`` in 1/µs, for times in µs.
    """

    frequency: float
    frequency_error: float
    rate: float
    amplitude: float
    phase: float
    offset: float

    def __call__(self, t: ArrayLike) -> Any:
        """Return the fitted curve."""
        t = check.array("t", t)
        wave = np.cos(2 * np.pi * self.frequency * t + self.phase)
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
    ) -> "_Trace":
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

    def slowest(self, fits: list[Fit], index: int) -> Fit:
        """Of the fits that are about as good as the best, the one with the lowest frequency."""
        best = fits[0]
        margin = _RIVAL * (1 if self.weighted else max(best.reduced, 1e-12))
        rivals = [fit for fit in fits if fit.chi_square <= best.chi_square + margin]
        lowest = min(fit.values[index] for fit in rivals)
        return next(fit for fit in rivals if fit.values[index] < lowest + 1 / np.ptp(self.t))

    def stands_out(self, fit: Fit) -> bool:
        """Whether a fit is clearly better than a constant."""
        return self.linear([])[0] - fit.chi_square >= 30 * fit.reduced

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

    NAMES = ("log_time", "exponent", "frequency", "cosine", "sine", "offset")

    def __init__(self, trace: _Trace, held: dict[str, float]) -> None:
        self.trace, self.held = trace, held
        self.free = [name for name in self.NAMES if name not in held]
        self.first = trace.t[trace.t > 0].min()
        limits = {"log_time": (np.log(self.first) - 5, 7), "exponent": _EXPONENTS}
        if "frequency" in self.free:
            limits["frequency"] = 0, trace.nyquist
        self.bounds = np.transpose([limits.get(name, (-np.inf, np.inf)) for name in self.free])

    def named(self, values: Array) -> dict[str, float]:
        return self.held | dict(zip(self.free, values.tolist()))

    def _columns(self, p: dict[str, float]) -> list[Array]:
        t = self.trace.t
        envelope = np.exp(-((t / np.exp(p["log_time"])) ** p["exponent"]))
        if "frequency" in self.held:
            return [envelope]
        return [envelope * wave(2 * np.pi * p["frequency"] * t) for wave in (np.cos, np.sin)]

    def residuals(self, values: Array) -> Array:
        p = self.named(values)
        curve = sum(p[name] * column for name, column in zip(("cosine", "sine"), self._columns(p)))
        return (curve + p["offset"] - self.trace.y) * self.trace.weights

    def starts(self) -> list[list[float]]:
        """For each likely frequency, the best few points of a grid."""
        exponents = [self.held["exponent"]] if "exponent" in self.held else [0.5, 1, 2, 4]
        starts = []
        for frequency in [0] if "frequency" in self.held else self.trace.frequencies():
            guesses = []
            for time, exponent in itertools.product(np.geomspace(self.first, 3, 25), exponents):
                p = {"log_time": np.log(time), "exponent": exponent, "frequency": frequency}
                misfit, linear = self.trace.linear(self._columns(p), self.held.get("offset"))
                guesses.append((misfit, [*(p[name] for name in self.free if name in p), *linear]))
            starts += [start for _, start in sorted(guesses)[:3]]
        return starts

    def result(self, fit: Fit) -> DecayFit:
        p, span, size = self.named(fit.values), self.trace.span, self.trace.size
        errors = dict.fromkeys(self.NAMES, 0.0) | dict(zip(self.free, fit.errors.tolist()))
        time, amplitude, phase = span * math.exp(p["log_time"]), p["cosine"], 0.0
        along, across = errors["cosine"], 0.0
        if "frequency" in self.free:
            amplitude, phase = cmath.polar(complex(p["cosine"], -p["sine"]))
            turn = np.eye(len(self.free))
            pair = np.s_[self.free.index("cosine") : self.free.index("sine") + 1]
            turn[pair, pair] = [[np.cos(phase), -np.sin(phase)], [-np.sin(phase), -np.cos(phase)]]
            along, across = fit.errors_along(turn)[pair].tolist()
        return DecayFit(
            time=float(time),
            exponent=p["exponent"],
            amplitude=float(amplitude * size),
            offset=float(p["offset"] * size),
            time_error=float(time * errors["log_time"]),
            exponent_error=errors["exponent"],
            amplitude_error=float(along * size),
            offset_error=float(errors["offset"] * size),
            frequency=float(p["frequency"] / span),
            phase=phase,
            frequency_error=float(errors["frequency"] / span),
            phase_error=across / amplitude if across and amplitude else 0.0,
        )


def fit_decay(
    times: ArrayLike,
    values: ArrayLike,
    errors: ArrayLike | None = None,
    *,
    offset: float | None = None,
    exponent: float | None = None,
    oscillating: bool = False,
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

    Returns
    -------
    DecayFit
        With ``time``, ``exponent``, ``frequency`` and the others, each with its ``_error``.

    Warns
    -----
    QIFWarning
        If the data do not determine the time, a parameter ends on its bound, or the residuals
        show that the model does not fit.

    Examples
    --------
    >>> t = np.linspace(0, 30, 40)
    >>> fit = qif.fit_decay(t, 0.4 * np.exp(-((t / 11) ** 1.5)) + 0.1)
    >>> round(fit.time, 3), round(fit.exponent, 3)
    (11.0, 1.5)
    """
    trace = _Trace.of(times, values, errors, 8 if oscillating else 5)
    held = {} if oscillating else {"frequency": 0.0, "sine": 0.0}
    if offset is not None:
        held["offset"] = check.real("offset", offset) / trace.size
    if exponent is not None:
        held["exponent"] = check.positive("exponent", exponent)
    model = _Decay(trace, held)
    fits = minima(
        model.residuals, model.starts(), trace.weighted, bounds=model.bounds, x_scale="jac"
    )
    fit = trace.slowest(fits, model.free.index("frequency")) if oscillating else fits[0]
    result = model.result(fit)
    remedy = "plot the fit beside the data" + (
        "" if oscillating else ", and try oscillating=True for fringes"
    )
    if trace.warn_of_misfit(fit, remedy):
        return result
    on_bound = np.isclose(fit.values, model.bounds, rtol=2e-3, atol=0).any(axis=0)
    # Beyond this, the misfit is too far from a parabola for an error bar to hold.
    if not result.time_error < 0.5 * result.time or not trace.stands_out(fit):
        check.warn(
            f"the data do not determine the decay time ({result.time:.3g} ± "
            f"{result.time_error:.2g}); measure at longer times, or fix offset or exponent"
        )
    elif on_bound.any():
        name = model.free[on_bound.argmax()].removeprefix("log_")
        check.warn(
            f"the {name} ended on its bound, at {getattr(result, name):.3g}, so this may be no "
            "decay at all; plot the fit beside the data, or fix exponent"
        )
    return result


def fit_rabi(times: ArrayLike, values: ArrayLike, errors: ArrayLike | None = None) -> RabiFit:
    """Fit a damped Rabi oscillation.

    Parameters
    ----------
    times : array_like
        Pulse lengths in µs; at least eight, and at least two a period.
    values, errors : array_like
        The signal in any unit, and optionally its standard errors.

    Returns
    -------
    RabiFit
        With ``frequency`` (MHz), ``frequency_error``, ``pi_duration`` and ``calibration``.

    Warns
    -----
    QIFWarning
        If no oscillation stands out from the noise, or the model does not fit.

    Examples
    --------
    >>> t = np.linspace(0, 0.3, 61)
    >>> fit = qif.fit_rabi(t, 1 + 0.1 * np.exp(-t) * np.cos(2 * np.pi * 15.625 * t))
    >>> round(fit.pi_duration, 4), round(fit.calibration(volts=0.1), 2)
    (0.032, 156.25)
    """
    trace = _Trace.of(times, values, errors, 8)
    first = trace.t[0]
    t = trace.t - first

    def waves(frequency: float, rate: float) -> list[Array]:
        return [np.exp(-rate * t) * wave(2 * np.pi * frequency * t) for wave in (np.cos, np.sin)]

    def residuals(p: Array) -> Array:
        frequency, rate, cosine, sine, level = p
        even, odd = waves(frequency, rate)
        return (cosine * even + sine * odd + level - trace.y) * trace.weights

    starts = [
        [frequency, rate, *trace.linear(waves(frequency, rate))[1]]
        for frequency in trace.frequencies()
        for rate in (0.3 / t[-1], 3 / t[-1], frequency / 4)
    ]
    fastest = max(300 / t[-1], 4 * trace.nyquist)
    bounds = [0, -3 / t[-1], *[-np.inf] * 3], [trace.nyquist, fastest, *[np.inf] * 3]
    fit = trace.slowest(minima(residuals, starts, trace.weighted, bounds=bounds, x_scale="jac"), 0)
    (frequency, rate, cosine, sine, level), frequency_error = fit.values, fit.errors[0]
    if not trace.stands_out(fit) or not frequency_error < 0.3 * frequency:
        check.warn(
            "no Rabi oscillation stands out from the noise; do not calibrate from this fit, but "
            f"take more shots or longer pulses, and at most {_MAX_CYCLES:,} periods"
        )
    elif frequency > trace.nyquist - 3 * frequency_error - 0.25 / t[-1]:
        check.warn(
            "the frequency ended on its bound, at two points a period, so it may be an alias; "
            "take more closely spaced times"
        )
    elif rate > 0.99 * fastest or rate < -2.97 / t[-1]:
        check.warn(
            f"the decay rate ended on its bound, at {rate / trace.span:.3g}, so this may be no "
            "Rabi oscillation; plot the fit beside the data"
        )
    else:
        trace.warn_of_misfit(fit, "plot the fit beside the data, and look for beats or a drift")
    start = (cosine - 1j * sine) * np.exp((rate - 2j * np.pi * frequency) * first)
    return RabiFit(
        frequency=float(frequency / trace.span),
        frequency_error=float(frequency_error / trace.span),
        rate=float(rate / trace.span),
        amplitude=float(abs(start) * trace.size),
        phase=float(np.angle(start)),
        offset=float(level * trace.size),
    )

"""Decay and Rabi fits that need no starting guess."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks as check
from .._checks import Array
from .least_squares import minima, observations, warn_if_poor

MAX_POINTS = 100_000


@dataclass(frozen=True)
class DecayFit:
    """``amplitude · exp(-(t / time)**exponent) + offset``. Call it with times for the curve.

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

    def __call__(self, t: ArrayLike) -> Any:
        """Return the fitted curve."""
        return (
            self.amplitude * np.exp(-((check.array("t", t) / self.time) ** self.exponent))
            + self.offset
        )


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


def _scaled(times: ArrayLike, values: ArrayLike, errors: ArrayLike | None, least: int) -> Any:
    """Times over their largest, values over their range, weights, and the two scales."""
    t, (y, sigma) = check.vector("times", times), observations(values, errors, least)
    check.same_length(times=t, values=y)
    check.count("the number of different times", np.unique(t).size, least, MAX_POINTS)
    check.non_negative("the earliest of times", t.min())
    if not (size := np.ptp(y)):
        raise ValueError(f"values must vary, but all are {y[0]:g}")
    return t / t.max(), y / size, 1 / sigma * (1 if errors is None else size), t.max(), size


def _linear(columns: list[Array], y: Array, weights: Array) -> tuple[float, Array]:
    """The misfit and the coefficients of the best sum of the columns and a constant."""
    matrix = np.column_stack([*columns, np.ones(y.size)]) * weights[:, None]
    coefficients = np.linalg.lstsq(matrix, y * weights, rcond=1e-9)[0]
    return float(np.sum((matrix @ coefficients - y * weights) ** 2)), coefficients


def fit_decay(
    times: ArrayLike,
    values: ArrayLike,
    errors: ArrayLike | None = None,
    *,
    offset: float | None = None,
) -> DecayFit:
    """Fit a stretched exponential with an offset.

    Parameters
    ----------
    times, values : array_like
        At least five points, in any order and any unit.
    errors : array_like, optional
        Standard errors of the values. Without them, errors come from the scatter.
    offset : float, optional
        Holds the final level fixed, which helps when the data end before the decay does.

    Returns
    -------
    DecayFit
        With ``time``, ``exponent``, ``time_error`` and ``exponent_error``.

    Warns
    -----
    QIFWarning
        If the data do not determine the time, or the model does not fit them.

    Examples
    --------
    >>> t = np.linspace(0, 30, 40)
    >>> fit = qif.fit_decay(t, 0.4 * np.exp(-((t / 11) ** 1.5)) + 0.1)
    >>> round(fit.time, 3), round(fit.exponent, 3)
    (11.0, 1.5)
    """
    t, y, weights, span, size = _scaled(times, values, errors, 5)
    level = None if offset is None else check.real("offset", offset) / size

    def residuals(p: Array) -> Array:
        curve = p[2] * np.exp(-((t / np.exp(p[0])) ** p[1]))
        return (curve + (p[3] if level is None else level) - y) * weights

    guesses = []
    for time in np.geomspace(t[t > 0].min(), 3, 25):
        for exponent in (0.5, 1, 2, 4):
            misfit, linear = _linear([np.exp(-((t / time) ** exponent))], y, weights)
            guesses.append((misfit, [np.log(time), exponent, *linear][: 4 if level is None else 3]))
    starts = [start for _, start in sorted(guesses)[:3]]
    low, high = [np.log(t[t > 0].min()) - 5, 0.1, -np.inf, -np.inf], [7, 12, np.inf, np.inf]
    bounds = low[: len(starts[0])], high[: len(starts[0])]
    fit = minima(residuals, starts, errors is not None, bounds=bounds, x_scale="jac")[0]
    time, fixed = span * np.exp(fit.values[0]), [] if level is None else [level]
    if not fit.errors[0] < 1:
        check.warn(
            f"the data do not determine the decay time ({time:.3g} ± {time * fit.errors[0]:.2g}); "
            "measure at longer times, or fix offset"
        )
    elif errors is not None:
        warn_if_poor(fit.chi_square, fit.freedom)
    best = np.append(fit.values, fixed) * [0, 1, size, size] + [time, 0, 0, 0]
    spread = np.append(fit.errors, [0] * len(fixed)) * [time, 1, size, size]
    return DecayFit(*best.tolist(), *spread.tolist())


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
    from scipy.signal import lombscargle

    t, y, weights, span, size = _scaled(times, values, errors, 8)
    first, t = t.min(), t - t.min()
    nyquist = min(0.5 / np.median(np.diff(np.unique(t))), 2000 / t.max())
    grid = np.arange(0.25 / t.max(), nyquist, 0.1 / t.max())
    power = np.concatenate(
        [
            lombscargle(t, y - y.mean(), 2 * np.pi * part).ravel()
            for part in np.array_split(grid, grid.size * t.size // 10**6 + 1)
            if part.size
        ]
    )

    def waves(frequency: float, rate: float) -> list[Array]:
        return [np.exp(-rate * t) * wave(2 * np.pi * frequency * t) for wave in (np.cos, np.sin)]

    def residuals(p: Array) -> Array:
        return (p[2:4] @ np.array(waves(p[0], p[1])) + p[4] - y) * weights

    starts = [
        [f, rate, *_linear(waves(f, rate), y, weights)[1]]
        for f in grid[np.argsort(power)[::-1][:12:3]]
        for rate in np.array([0.3, 3]) / t.max()
    ]
    bounds = [0, -3 / t.max(), *[-np.inf] * 3], [nyquist, 300 / t.max(), *[np.inf] * 3]
    fit = minima(residuals, starts, errors is not None, bounds=bounds, x_scale="jac")[0]
    frequency, rate, cosine, sine, level = fit.values
    flat = _linear([], y, weights)[0]
    if flat - fit.chi_square < 30 * fit.reduced or not fit.errors[0] < 0.3 * frequency:
        check.warn("no Rabi oscillation stands out from the noise; do not calibrate from this fit")
    elif errors is not None:
        warn_if_poor(fit.chi_square, fit.freedom)
    start = (cosine - 1j * sine) * np.exp((rate - 2j * np.pi * frequency) * first)
    results = frequency / span, fit.errors[0] / span, rate / span, abs(start) * size
    return RabiFit(*map(float, (*results, np.angle(start), level * size)))

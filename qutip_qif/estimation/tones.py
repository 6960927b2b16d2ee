"""Estimating a tone from measurements."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import ndimage, optimize, stats

from .. import _checks as check
from .._checks import Array
from ..control.signals import Tone
from ..models.model import Model, checked_model
from ..noise.modes import Noise
from ..noise.relaxation import Relaxation
from ..simulation.engine.lanes import Limits
from ..theory.filters import best_gain
from .detection import false_alarm_probability
from .labels import in_order
from .least_squares import (
    RIVAL,
    Fit,
    Problem,
    independent,
    observations,
    scale_error_of,
    scatter_of,
    warn_if_poor,
)
from .profiles import profile
from .readings import ManyProtocols, as_protocols, known_noise
from .tone_response import ToneResponse

_CONFIDENCE = 0.95  # of the upper limit
_STARTS = 6
_MAX_GRID = 2_000_000
#: Trajectories for the grid, for the first fit, and at most; and the largest quadrature for a fit.
_ROUGH, _FIRST, _MOST, _SPINS = 8, 32, 512, 4096
_MATTERS = 0.3  # of an error bar: beyond this, the model's own scatter gets more trajectories
_NAMES = ("amplitude", "phase", "frequency")


@dataclass(frozen=True)
class ToneEstimate:
    """A fitted tone, with standard errors.

    Attributes
    ----------
    amplitude, phase, frequency : float
        In rad/µs, radians and MHz; each has an ``_error``. A random phase is NaN.
    phase_period : float
        π if the data cannot tell the tone from its negative, as with ⟨σz⟩; otherwise 2π.
    alternatives : tuple of Tone
        Other tones that fit within Δχ² = 9.
    ambiguous : bool
        Whether there are alternatives, or the data leave a parameter open.
    chi_square : float
        The misfit.
    detected : bool
        Whether a tone stands out from the noise. If not, only ``upper_limit`` means anything.
    false_alarm : float
        The chance that noise alone gives as good a fit, anywhere in the range searched.
    upper_limit : float
        The amplitude is below this with a confidence of at least 95%, in rad/µs. It is infinite if
        the filters are blind to some tone in the range.
    intervals : dict
        The 68% interval of each fitted value by name, from the profile likelihood.
    from_scatter : bool
        Whether the errors come from the scatter, since the data had no error bars.
    """

    amplitude: float
    phase: float
    frequency: float
    amplitude_error: float
    phase_error: float
    frequency_error: float
    phase_period: float
    alternatives: tuple[Tone, ...]
    ambiguous: bool
    chi_square: float
    detected: bool = True
    false_alarm: float = 0.0
    upper_limit: float = np.inf
    intervals: dict[str, tuple[float, float]] = field(
        default_factory=dict, compare=False, repr=False
    )
    from_scatter: bool = False


def estimate_tone(
    protocols: ManyProtocols,
    values: ArrayLike,
    errors: ArrayLike | None,
    *,
    frequency: float | tuple[float, float],
    max_amplitude: float | None = None,
    readout: str = "z",
    random_phase: bool = False,
    noise: Noise = (),
    model: Model | None = None,
    relaxation: Relaxation | None = None,
    false_alarm: float = 1e-3,
    scale_error: float | None = None,
) -> ToneEstimate:
    """Estimate a tone's amplitude, phase and frequency from several filters' readings.

    The model is the exact evolution, so the estimate holds past the quadratic regime. Turn
    counts into values with :meth:`nv.Readout.estimate`.

    Parameters
    ----------
    protocols : list or dict of Protocol
        One for each value, such as band-passes of several phases and centres.
    values, errors : array_like
        The measured ⟨σz⟩ or ⟨σx⟩, and their standard errors. With None, those come from the
        scatter.
    frequency : float or (float, float)
        The tone's frequency in MHz if it is known, or the range in which to look.
    max_amplitude : float, optional
        The largest amplitude to consider, in rad/µs. By default, the one that turns the qubit
        once around under the most sensitive protocol.
    readout : {"z", "x"}
        What was measured. ⟨σz⟩ gives the phase only up to π.
    random_phase : bool
        Whether the tone runs free of the shots, so that each value is a mean over its phase.
    noise, model
        The sample, as far as it is known; see :func:`scan`. Random noise is simulated, which can
        take minutes, and the scatter of that is added to ``errors``.
    relaxation : Relaxation, optional
        The same as giving it in ``noise``.
    false_alarm : float
        How often data that hold no tone may pass for a detection. The search over frequency and
        phase is allowed for.
    scale_error : float, optional
        As for :func:`reconstruct_spectrum`.

    Returns
    -------
    ToneEstimate

    Warns
    -----
    QIFWarning
        If no tone is detected, the answer is ambiguous, or the model does not fit (at p = 0.001).

    Examples
    --------
    >>> bank = {p: qif.synthesize(qif.bandpass(1.5, 0.25, 4, phase=p)) for p in np.arange(6) / 2}
    >>> z = qif.scan(bank, frequency=1.5, amplitude=2.0, phase=0.4).z
    >>> tone = qif.estimate_tone(bank, z, 0.01, frequency=1.5)
    >>> round(tone.amplitude, 3), round(tone.phase, 3)
    (2.0, 0.4)
    """
    scale_error = scale_error_of(values, scale_error)
    values, errors = in_order(values, protocols), in_order(errors, protocols)
    drives, values, errors = check.unmasked(as_protocols(protocols), values, errors)
    known = np.ndim(frequency) == 0
    low, high = check.band("frequency", [frequency] * 2 if known else frequency)
    free = np.array([True, not random_phase, low != high])
    y, sigma = observations(values, errors, int(free.sum()))
    check.same_length(protocols=drives, values=y)
    if not 0 < check.real("false_alarm", false_alarm) < 1:
        raise ValueError(f"false_alarm must be a probability between 0 and 1, got {false_alarm}")
    row = "xyz".index(check.choice("readout", readout, ("z", "x")))
    if random_phase and readout == "x":
        raise ValueError("⟨σx⟩ averages to zero for a tone of random phase; measure ⟨σz⟩")
    noise = known_noise(noise, relaxation)
    model = None if model is None else checked_model(model, drives[0])
    duration = max(drive.duration for drive in drives)
    check.cycles("frequency", high, duration)
    frequencies = np.linspace(low, high, int(np.ceil(8 * (high - low) * duration)) + 1)
    gain = max(best_gain(drive.analysis.transform(frequencies)).max() for drive in drives)
    if gain < 1e-6 * duration:
        raise ValueError(f"no protocol responds between {low:g} and {high:g}; check frequency")
    top = (
        2 * np.pi / gain
        if max_amplitude is None
        else check.positive("max_amplitude", max_amplitude)
    )
    rungs = int(4 * top * gain) + 6
    if frequencies.size * rungs * 24 > _MAX_GRID:
        raise ValueError("the job is too large: narrow frequency or lower max_amplitude")
    # The mean of exp(i A cos φ) over K even phases errs by the Bessel function J_K(A).
    count = int(top * gain + 3 * (top * gain) ** (1 / 3) + 4) if random_phase else 1
    phases = 2 * np.pi * np.arange(count) / count
    exact = ToneResponse(drives, noise, model, row, Limits(high, 1.01 * top), phases)
    rough = exact.with_trajectories(_ROUGH, 2 * _ROUGH)
    response = exact.with_trajectories(_FIRST, _SPINS)

    ahead, opposite = (response(frequencies, top / 3, 0.7 + turn) for turn in (0, np.pi))
    unseen = 1e-6 if errors is None else 1e-2 * sigma.min() + 1e-6
    period = np.pi if np.abs(ahead - opposite).max() < unseen else 2 * np.pi
    amplitudes = top * (np.arange(rungs) + 0.5) / rungs
    axes = (
        amplitudes,
        np.arange(0, 1e-3 if random_phase else period - 1e-9, np.pi / 12),
        frequencies,
    )
    # Amplitude, phase and frequency, in units in which the response changes by about 1.
    search = _Search(rough, y, axes, np.array([1 / gain, 1, 1 / duration]), free, top, scale_error)
    if errors is None:
        search.has_bars = False
        # The second round allows for the common error, whose weight depends on the scatter.
        for _ in range(2):
            residuals = search.fits(response, sigma)[0].residuals
            sigma = np.full(y.size, scatter_of(residuals * sigma, int(free.sum())))
    fits = search.fits(response, sigma)
    if (scatter := response.errors(*search.tone(fits[0].values))).any():
        if (needed := _FIRST * np.max(scatter / (_MATTERS * sigma)) ** 2) > _FIRST:
            response = exact.with_trajectories(int(min(1.5 * needed, _MOST)), _SPINS)
            scatter = response.errors(*search.tone(fits[0].values))
        close = [fit.values for fit in fits if fit.chi_square < 2 * fits[0].chi_square + 4 * RIVAL]
        fits = search.fits(response, np.hypot(sigma, scatter), close)
    return _conclude(search, fits, period, false_alarm)


class _Search:
    """The misfit of a tone: on a grid, from a ``rough`` response, and then refined.

    The parameters are those of amplitude, phase and frequency that are ``free``, over their units.
    """

    def __init__(
        self,
        rough: ToneResponse,
        values: Array,
        axes: tuple[Array, Array, Array],
        units: Array,
        free: Array,
        top: float,
        scale_error: float,
    ) -> None:
        self._scale_error = scale_error
        #: Whether the errors are the user's, and not estimated from the scatter.
        self.has_bars = True
        self._rough = self._response = rough
        self._values, self._errors = values, np.ones(values.size)
        self.names = [name for name, is_free in zip(_NAMES, free) if is_free]
        self.units, self._known = units[free], {"phase": 0.0, "frequency": axes[2][0]}
        limits = np.array([[0, -np.inf, axes[2][0]], [top, np.inf, axes[2][-1]]])
        self.problem = Problem(self._residuals, True, limits[:, free] / self.units, self._slopes)
        points = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)
        self._grid = (points[..., free] / self.units).clip(*self.problem.bounds)
        self._on_grid = rough(*self.tone(self._grid))

    def tone(self, p: Array) -> tuple[Any, Any, Any]:
        """The frequency, amplitude and phase of parameters, which lie along the last axis."""
        tone = self._known | dict(zip(self.names, np.moveaxis(p * self.units, -1, 0)))
        return tone["frequency"], tone["amplitude"], tone["phase"]

    def _against_data(self, readings: Array) -> Array:
        """The residuals of some readings. The common error scales those, and not the data."""
        shared = self._scale_error * readings / self._errors
        return independent((readings - self._values) / self._errors, shared)

    @property
    def _misfit(self) -> Array:
        return np.sum(self._against_data(self._on_grid) ** 2, axis=-1)

    def _residuals(self, p: Array) -> Array:
        return self._against_data(self._response(*self.tone(p)))

    def _slopes(self, p: Array) -> Array:
        ahead, behind = self._residuals(p + 1e-3 * np.array([np.eye(p.size), -np.eye(p.size)]))
        return (ahead - behind).T / 2e-3

    def fits(self, response: ToneResponse, errors: Array, starts: Any = None) -> list[Fit]:
        """The minima that ``starts``, or the deepest dips of the grid, lead to; best first."""
        self._response, self._errors = response, errors
        if starts is None:
            misfit = self._misfit
            dips = misfit <= ndimage.minimum_filter(misfit, 3, mode=("nearest", "wrap", "nearest"))
            starts = self._grid[dips][np.argsort(misfit[dips])[:_STARTS]]
        return self.problem.minima(starts, ftol=1e-5, xtol=1e-6, max_nfev=40)

    def false_alarm(self, best: Fit) -> float:
        """The chance that data with no tone let some tone lower χ² as far as ``best`` does."""
        without = self._residuals(np.append(0, best.values[1:]))
        gain = max(without @ without - best.chi_square, 0)
        if not self.has_bars:  # the likelihood ratio for an unknown variance
            gain = (best.freedom - 0.5) * np.log1p(gain / best.freedom)
        significance = np.sqrt(gain)
        templates = self._against_data(self._on_grid) - without
        # Noise cannot pass for a tone that would be far stronger than itself. The lowest rung
        # stands for all the weaker tones, whose templates have its shape.
        plausible = np.linalg.norm(templates, axis=-1) < 2 * significance
        plausible[0] = True
        return false_alarm_probability(templates[plausible], significance)

    def upper_limit(self, best: Fit) -> float:
        """The largest amplitude in the joint confidence region of all the parameters."""
        count = best.values.size
        if self.has_bars:
            allowed = best.chi_square + stats.chi2.ppf(_CONFIDENCE, count)
        else:
            allowed = best.chi_square + count * stats.f.ppf(_CONFIDENCE, count, best.freedom)
        low, high = self.problem.bounds[:, 1:]

        def excess(amplitude: float) -> float:
            """How far the best tone of this amplitude is outside the region."""
            others = np.vstack([best.values, self._grid[0].reshape(-1, best.values.size)])[:, 1:]
            if not others.size:
                return self.problem.chi_square(np.array([amplitude])) - allowed
            rough = self._rough(*self.tone(np.insert(others, 0, amplitude, axis=1)))
            misfit = np.sum(self._against_data(rough) ** 2, axis=1)
            refined = optimize.least_squares(
                lambda rest: self._residuals(np.append(amplitude, rest)),
                others[misfit.argmin()],
                lambda rest: self._slopes(np.append(amplitude, rest))[:, 1:],
                bounds=(low, high),
                ftol=1e-3,
                max_nfev=15,
            )
            return 2 * refined.cost - allowed

        top, rungs = self.problem.bounds[1, 0], self._grid[:, 0, 0, 0]
        seemingly = rungs[(self._misfit.min(axis=(1, 2)) < allowed) & (rungs > best.values[0])]
        if excess(top) <= 0:
            return np.inf
        inside = next((a for a in seemingly[::-1] if excess(a) <= 0), best.values[0])
        outside = next(a for a in [*rungs[rungs > inside], top] if excess(a) > 0)
        return (
            optimize.brentq(excess, inside, outside, xtol=1e-3 * (outside - inside)) * self.units[0]
        )


def _conclude(search: _Search, fits: list[Fit], period: float, false_alarm: float) -> ToneEstimate:
    def wrap(phase: Any) -> Any:
        return (phase + period / 2) % period - period / 2

    def tone(fit: Fit) -> Tone:
        frequency, amplitude, phase = search.tone(fit.values)
        return Tone(frequency, amplitude, wrap(phase))

    best, *rest = fits
    found, chance = tone(best), search.false_alarm(best)
    is_phase = np.array([name == "phase" for name in search.names])
    # Half a period from the best, the phase has reached its opposite.
    bounds = np.where(is_phase, best.values + [[-period / 2], [period / 2]], search.problem.bounds)
    best = replace(best, problem=replace(search.problem, bounds=bounds, weighted=search.has_bars))
    profiles = {}
    for i, (name, unit) in enumerate(zip(search.names, search.units)):
        shift, lowest = (found.phase - best.values[i], -np.inf) if is_phase[i] else (0, 0)
        profiles[name] = profile(best, i, np.poly1d([unit, shift]), (lowest, np.inf))
    distinct = [best]
    for fit in rest:
        gaps = np.array([fit.values - other.values for other in distinct])
        gaps = np.where(is_phase, wrap(gaps), gaps)
        apart = (np.abs(gaps) > best.errors).any(axis=1).all()
        if apart and fit.chi_square < best.chi_square + RIVAL:
            distinct.append(fit)
    others, limit = tuple(map(tone, distinct[1:])), search.upper_limit(best)
    reasons = [f"{other} fits about as well" for other in others]
    reasons += [each.bound(name) for name, each in profiles.items() if not each.is_closed]
    if chance > false_alarm:
        check.warn(
            f"no tone is detected: noise alone fits as well with a probability of {chance:.2g}, so "
            f"the values are ambiguous. The amplitude is below {limit:.3g} rad/µs (95%)"
        )
    elif reasons:
        check.warn(
            f"the tone is ambiguous: {reasons[0]}. Add filters of other phases or centres, or "
            "widen the range searched"
        )
    if not reasons or chance > false_alarm:
        warn_if_poor(
            best.chi_square,
            best.freedom,
            "and look for a second tone, for noise or for a random phase",
        )
    return ToneEstimate(
        amplitude=found.amplitude,
        phase=found.phase if is_phase.any() else np.nan,
        frequency=found.frequency,
        amplitude_error=profiles["amplitude"].error,
        phase_error=profiles["phase"].error if is_phase.any() else np.nan,
        frequency_error=profiles["frequency"].error if "frequency" in profiles else 0.0,
        phase_period=period,
        alternatives=others,
        ambiguous=bool(reasons) or chance > false_alarm,
        chi_square=best.chi_square,
        detected=chance <= false_alarm,
        false_alarm=chance,
        upper_limit=float(limit),
        intervals={name: each.interval() for name, each in profiles.items()},
        from_scatter=not search.has_bars,
    )

"""``fit_spectrum``: the parameters of noise models, from measured decays."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks as check
from .._checks import Array
from ..models.model import Model, refuse_model
from ..noise.environment import Environment
from ..noise.modes import Noise, as_models
from ..noise.relaxation import Relaxation
from ..noise.sample import Static
from ..noise.spectra import Spectrum, Tabulated
from ..theory.winding import Correlation
from .first_order import FirstOrder
from .least_squares import Fit, Problem, warn_if_poor
from .profiles import profile
from .readings import ManyProtocols, Readings, as_protocols, known_noise, with_errors

_MAX_FACTOR = 1e8  # how far a fitted field may lie from its guess
_STEP = 1e-4  # of a parameter, for derivatives


@dataclass(frozen=True)
class SpectrumFit:
    """Fitted noise ``models``, the standard ``errors`` of each one's free fields, and χ².

    ``intervals`` holds each field's 68% interval likewise. Both come from the profile likelihood,
    and are infinite where the data set no limit. ``from_scatter`` tells whether the data had no
    error bars, so that their scatter stood in for those.
    """

    models: tuple[Spectrum, ...]
    errors: tuple[dict[str, float], ...]
    chi_square: float
    intervals: tuple[dict[str, tuple[float, float]], ...] = field(default=(), repr=False)
    from_scatter: bool = False


class _Response:
    """The exponents that noise models give: to first order, and what slow noise adds."""

    def __init__(self, readings: Readings, guess: list[Spectrum]) -> None:
        self._readings = readings
        band = max(drive.analysis.noise_band for drive in readings.protocols)
        areas = np.array(list(readings.areas()))
        self._table = FirstOrder(readings.filters, areas, guess, readings.duration, band)

    @functools.cached_property
    def _of_octaves(self) -> list[Correlation]:
        octaves = self._table.octaves
        return self._readings.correlations(octaves.frequencies, octaves.variances)

    def __call__(self, models: list[Spectrum]) -> tuple[Array, Array]:
        smooth, modes = self._table.split(models)
        correlations = self._readings.correlations(modes.frequencies, modes.variances[:, None])
        if smooth.any():
            others = (each.mixed(smooth[:, None]) for each in self._of_octaves)
            correlations = [Correlation(*map(np.add, a, b)) for a, b in zip(correlations, others)]
        excess = self._readings.excess(correlations, np.ones(1))
        return self._table.exponents(smooth, modes), excess


class _Parameters:
    """The free fields of some models, as steps from the guess: logarithmic but for an exponent."""

    def __init__(self, guess: list[Any], fixed: Sequence[str]) -> None:
        held = {fixed} if isinstance(fixed, str) else set(fixed)
        fields = [(i, name) for i, each in enumerate(guess) for name in each.arguments()]
        if unknown := held - {name for _, name in fields} - {"low", "high"}:
            raise ValueError(f"fixed names fields that no model has: {sorted(unknown)}")
        self.guess = guess
        self.free = [
            (i, name) for i, name in fields if name not in held and getattr(guess[i], name)
        ]
        self.is_linear = np.array([name == "exponent" for _, name in self.free])

    def value_of(self, index: int, step: float) -> float:
        i, name = self.free[index]
        start = getattr(self.guess[i], name)
        return float(start + step if self.is_linear[index] else start * np.exp(step))

    def models(self, steps: Array) -> list[Spectrum]:
        built = list(self.guess)
        for index, (i, name) in enumerate(self.free):
            built[i] = dataclasses.replace(built[i], **{name: self.value_of(index, steps[index])})
        return built


def _best_fit(data: Readings, parameters: _Parameters, has_bars: bool) -> tuple[Fit, Array]:
    """The least χ², and the exponents there."""
    count = check.count("the number of free parameters", len(parameters.free), 1, data.errors.size)
    reach = np.where(parameters.is_linear, np.inf, np.log(_MAX_FACTOR))
    response = _Response(data, parameters.guess)

    def solve(first: Array, target: Array, sigma: Array) -> Fit:
        def residuals(p: Array) -> Array:
            try:
                return data.independent(sum(response(parameters.models(p))) - target, sigma)
            except ValueError:  # the search stepped outside a model's range, and will step back
                return np.full(sigma.size, 1e30)

        def jacobian(p: Array) -> Array:
            changes = [residuals(p + h) - residuals(p - h) for h in _STEP * np.eye(p.size)]
            return np.transpose(changes) / (2 * _STEP)

        return Problem(residuals, has_bars, (-reach, reach), jacobian).minima([first], ftol=1e-6)[0]

    fit = solve(np.zeros(count), data.exponents, data.errors)
    # What the exact evolution adds hardly depends on the last digits of the parameters.
    fitted = parameters.models(fit.values)
    higher, uncertainty = np.transpose(
        [
            data.higher_orders(row, fitted, first_order + excess, excess)
            for row, (first_order, excess) in enumerate(zip(*response(fitted)))
        ]
    )
    fit = solve(fit.values, data.exponents - higher, np.hypot(data.errors, uncertainty))
    return fit, sum(response(parameters.models(fit.values))) + higher


def fit_spectrum(
    protocols: ManyProtocols,
    values: ArrayLike,
    errors: ArrayLike | None,
    models: Noise,
    *,
    fixed: Sequence[str] = ("low", "high"),
    noise: Noise = (),
    model: Model | None = None,
    relaxation: Relaxation | None = None,
    scale_error: float | None = None,
) -> SpectrumFit:
    """Fit the parameters of noise models to measured ⟨σz⟩.

    Slow noise is allowed for as in :func:`predict_decay`. The errors take the models' form for
    granted, also where no filter sees it; :func:`reconstruct_spectrum` does not.

    Parameters
    ----------
    protocols, values, errors, noise, model, relaxation, scale_error
        As for :func:`reconstruct_spectrum`.
    models : noise model or list of them
        The starting guess, in rad/µs and MHz. A line must start within about a filter's width
        of where it is. A field that starts at 0 stays there. ``Lines`` and ``Spread`` are held.
    fixed : sequence of str
        The names of the fields to hold.

    Returns
    -------
    SpectrumFit
        Its ``models`` go straight into :func:`scan` or :func:`adapt`.

    Examples
    --------
    >>> echoes = [qif.hahn(t, pi_duration=0) for t in (1, 2, 4, 8)]
    >>> z = [qif.predict_decay(echo, qif.Lorentzian(0.5, 3.0)) for echo in echoes]
    >>> fit = qif.fit_spectrum(echoes, z, 1e-4, qif.Lorentzian(1.0, 1.0))
    >>> round(fit.models[0].rms, 2), round(fit.models[0].correlation_time, 1)
    (0.5, 3.0)
    """
    refuse_model("fit_spectrum", model)
    spins = [each for each in as_models(models) if isinstance(each, Static)]
    guess: list[Any] = [each for each in as_models(models) if not isinstance(each, Static)]
    if any(isinstance(m, Tabulated | Environment) or not isinstance(m, Spectrum) for m in guess):
        raise TypeError(
            "models must be parametric spectra; give T1 and all that is known as noise=. To fit "
            "Coupled noise, or noise that is not Gaussian, use fit_scan"
        )
    known = (*known_noise(noise, relaxation), *spins)
    parameters = _Parameters(guess, fixed)
    protocols = protocols if isinstance(protocols, Mapping) else as_protocols(protocols)

    def make(bars: Any) -> Readings:
        return Readings(protocols, values, bars, known, scale_error=scale_error)

    def misses(readings: Readings) -> tuple[Array, int]:
        return readings.misses(_best_fit(readings, parameters, False)[1]), len(parameters.free)

    fit, _ = _best_fit(with_errors(make, errors, misses), parameters, errors is not None)
    warn_if_poor(fit.chi_square, fit.freedom, "or start from other models")
    spreads: list[dict[str, float]] = [{} for _ in guess]
    intervals: list[dict[str, tuple[float, float]]] = [{} for _ in guess]
    bounds = []
    for index, (i, name) in enumerate(parameters.free):
        domain = (-np.inf if parameters.is_linear[index] else 0, np.inf)
        found = profile(fit, index, functools.partial(parameters.value_of, index), domain)
        spreads[i][name], intervals[i][name] = found.error, found.interval()
        if not found.is_closed:
            bounds.append(found.bound(f"{name} of {type(guess[i]).__name__}"))
    if bounds:
        check.warn(
            f"{'; '.join(bounds)}. Hold it with fixed, or add protocols at other frequencies"
        )
    none: list[Any] = [{} for _ in spins]
    fitted: Any = (*parameters.models(fit.values), *spins)
    return SpectrumFit(
        fitted, (*spreads, *none), fit.chi_square, (*intervals, *none), errors is None
    )

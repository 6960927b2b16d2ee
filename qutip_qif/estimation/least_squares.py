"""Least squares with standard errors, shared by the estimators."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import fft, ndimage, optimize, stats

from .. import _checks as check
from .._checks import Array

#: How often a fit of the right model, with true error bars, warns of a misfit.
MISFIT_CHANCE = 1e-3
#: Another solution within this χ² of the best fits as well: three standard deviations.
RIVAL = 9
_BY_CHANCE = MISFIT_CHANCE / 5  # for each of three tests, with room for uneven noise
_LEAST_FREEDOM = 2  # with one, Student's t has neither a mean nor a variance
_LEAST_SCATTER = 1e-6  # of ⟨σz⟩: the engine's own error
#: How a result's table says that it was given no error bars.
FROM_SCATTER = "errors", "from the scatter, since the data had no error bars"


@dataclass(frozen=True)
class Problem:
    """Residuals as a function of the parameters. If ``weighted``, they are in standard errors."""

    residuals: Callable[[Array], Array]
    weighted: bool = True
    bounds: Any = (-np.inf, np.inf)
    jacobian: Callable[[Array], Array] | None = None

    def limits(self, size: int) -> tuple[Array, Array]:
        """The lowest and the highest value of each parameter."""
        return np.broadcast_to(self.bounds[0], size), np.broadcast_to(self.bounds[1], size)

    def chi_square(self, values: Array) -> float:
        """The sum of the squared residuals, at the nearest values within the bounds."""
        total = np.sum(self.residuals(values.clip(*self.limits(values.size))) ** 2)
        return float(np.nan_to_num(total, nan=np.inf))

    def minima(self, starts: Iterable[ArrayLike], **options: Any) -> list["Fit"]:
        """Fit from each start; best first."""
        options |= {"bounds": self.bounds, "jac": self.jacobian or "2-point"}
        results = (optimize.least_squares(self.residuals, start, **options) for start in starts)
        fits = [Fit(self, result.x, result.fun, result.jac) for result in results]
        return sorted(fits, key=lambda fit: fit.chi_square)


@dataclass(frozen=True)
class Fit:
    """A minimum of χ²."""

    problem: Problem
    values: Array
    residuals: Array
    jacobian: Array

    @property
    def weighted(self) -> bool:
        """Whether the data had error bars."""
        return self.problem.weighted

    @property
    def chi_square(self) -> float:
        """The sum of the squared residuals."""
        return float(self.residuals @ self.residuals)

    @property
    def freedom(self) -> int:
        """The number of degrees of freedom."""
        return self.residuals.size - self.values.size

    @property
    def reduced(self) -> float:
        """χ² for each degree of freedom."""
        return self.chi_square / max(self.freedom, 1)

    @property
    def variance(self) -> float:
        """Of one residual: 1 with error bars, and otherwise what the scatter shows."""
        return 1.0 if self.weighted else max(self.reduced, 1e-300)

    @cached_property
    def errors(self) -> Array:
        """The standard errors, if χ² were a parabola."""
        return np.sqrt(self.variance) * standard_errors(self.jacobian)


def observations(values: ArrayLike, errors: ArrayLike | None, least: int) -> tuple[Array, Array]:
    """Return checked values, and their errors (1 where none are given)."""
    y = check.vector("values", values, least)
    return y, np.ones(y.size) if errors is None else check.error_bars("errors", errors, y.size)


def scale_error_of(values: Any, given: float | None) -> float:
    """The relative error that all the values share: the one given, or else the one they carry."""
    carried = getattr(values, "attrs", {}).get("scale_error", 0.0)
    return check.non_negative("scale_error", carried if given is None else given)


def independent(own: Array, shared: Array) -> Array:
    """Residuals as independent unit variables, where one common error moves them by ``shared``.

    Both are in units of each value's own error, along the last axis. The covariance is then
    1 + u uᵀ with u = shared, and its inverse root is 1 - u uᵀ / (s (1 + s)), with s² = 1 + u·u.
    """
    size = np.sqrt(1 + np.sum(shared**2, axis=-1, keepdims=True))
    along = np.sum(shared * own, axis=-1, keepdims=True)
    return np.asarray(own - shared * along / (size * (1 + size)))


def scatter_of(residuals: Array, parameters: int) -> float:
    """The error of one value, for data that came with no error bars."""
    if (freedom := residuals.size - parameters) < _LEAST_FREEDOM:
        raise ValueError(
            f"errors are needed: the scatter of {residuals.size} values about {parameters} fitted "
            f"ones cannot tell them. Give errors, or at least {parameters + _LEAST_FREEDOM} values"
        )
    return max(float(np.sqrt(residuals @ residuals / freedom)), _LEAST_SCATTER)


def standard_errors(jacobian: Array) -> Array:
    """From the Jacobian of weighted residuals; inf for what the data leave open."""
    norms = np.linalg.norm(jacobian, axis=0)
    _, sizes, rows = np.linalg.svd(jacobian / np.where(norms > 0, norms, 1), full_matrices=False)
    known = sizes > 1e-9
    errors = np.linalg.norm(rows[known].T / sizes[known], axis=1) / np.where(norms > 0, norms, 1)
    return np.where(np.linalg.norm(rows[~known], axis=0) > 1e-4, np.inf, errors)


def is_poor(chi_square: float, freedom: int) -> bool:
    """Whether the error bars explain this misfit less often than MISFIT_CHANCE."""
    return freedom > 0 and stats.chi2.sf(chi_square, freedom) < MISFIT_CHANCE


def warn_if_poor(chi_square: float, freedom: int, remedy: str) -> None:
    """Warn when the misfit is more than the error bars explain."""
    if is_poor(chi_square, freedom):
        check.warn(
            f"the model does not describe the data (χ² = {chi_square:.3g} for {freedom} degrees "
            f"of freedom, p < {MISFIT_CHANCE:g}), so the fitted errors are too small; check the "
            f"error bars, {remedy}"
        )


def has_structure(residuals: Array, parameters: int) -> bool:
    """Whether residuals, in order of time, hold a slow trend or a wave that noise would not."""
    # Counts are noisier where they are higher, and that must not pass for a wave that dies away.
    steps = np.diff(residuals, append=residuals[-2]) ** 2
    local = ndimage.uniform_filter1d(steps, max(steps.size // 8, 7))
    residuals = residuals / np.sqrt(np.maximum(local, np.median(local)) + 1e-300)
    size, total = residuals.size, residuals @ residuals

    def by_chance(power: Array, terms: Array) -> Array:
        """The chance that so many terms of noise hold this much of the total (an F test)."""
        rest = size - parameters - terms
        ratio = (power / terms) / (np.maximum(total - power, 1e-12 * total) / rest)
        return stats.f.sf(ratio, terms, rest)

    # The fit has taken out about as many of the slowest cosines as it has parameters.
    terms = 2 ** np.arange(1, 20)
    terms = terms[terms <= (size - parameters) / 2]
    if not terms.size or not total:
        return False
    slow = np.cumsum(fft.dct(residuals, norm="ortho") ** 2)[parameters + terms - 1]
    if by_chance(slow, terms).min() * terms.size < _BY_CHANCE:
        return True
    # A wave that dies away shows best under a window that does too.
    for decay in (0, 3):
        window = np.exp(-decay * np.arange(size) / size)
        waves = np.abs(fft.rfft(residuals * window, 4 * size)[2:-2]) ** 2 * 2 / (window @ window)
        waves /= max(np.median(waves) / (2 * np.log(2) * total / size), 1)
        if by_chance(waves.max(), np.array(2)) * 2 * size < _BY_CHANCE:
            return True
    return False

"""Least squares with standard errors, shared by the estimators."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import fft, ndimage, optimize, stats

from .. import _checks as check
from .._checks import Array

_BY_CHANCE = 2e-4  # how often pure noise may fail each test of the residuals


@dataclass(frozen=True)
class Fit:
    """A minimum of χ², with the standard error of each parameter."""

    values: Array
    errors: Array
    chi_square: float
    freedom: int
    residuals: Array
    jacobian: Array  # over the scatter, if there were no error bars

    @property
    def reduced(self) -> float:
        """χ² for each degree of freedom."""
        return self.chi_square / max(self.freedom, 1)

    def errors_along(self, directions: Array) -> Array:
        """The standard errors along the rows of an orthogonal matrix."""
        return standard_errors(self.jacobian @ directions.T)


def observations(values: ArrayLike, errors: ArrayLike | None, least: int) -> tuple[Array, Array]:
    """Return checked values, and their errors (1 where none are given)."""
    y = check.vector("values", values, least)
    return y, np.ones(y.size) if errors is None else check.error_bars("errors", errors, y.size)


def standard_errors(jacobian: Array) -> Array:
    """From the Jacobian of weighted residuals; inf for what the data leave open."""
    norms = np.linalg.norm(jacobian, axis=0)
    _, sizes, rows = np.linalg.svd(jacobian / np.where(norms > 0, norms, 1), full_matrices=False)
    known = sizes > 1e-9
    errors = np.linalg.norm(rows[known].T / sizes[known], axis=1) / np.where(norms > 0, norms, 1)
    return np.where(np.linalg.norm(rows[~known], axis=0) > 1e-4, np.inf, errors)


def minima(
    residuals: Callable[[Array], Array],
    starts: Iterable[ArrayLike],
    weighted: bool,
    **options: Any,
) -> list[Fit]:
    """Fit from each start; best first. Unless ``weighted``, errors come from the scatter."""
    fits = []
    for start in starts:
        result = optimize.least_squares(residuals, start, **options)
        chi_square, freedom = 2 * float(result.cost), result.fun.size - result.x.size
        scatter = 1 if weighted else np.sqrt(max(chi_square, 1e-300) / max(freedom, 1))
        fits.append(
            Fit(
                result.x,
                scatter * standard_errors(result.jac),
                chi_square,
                freedom,
                result.fun,
                result.jac / scatter,
            )
        )
    return sorted(fits, key=lambda fit: fit.chi_square)


def is_poor(chi_square: float, freedom: int) -> bool:
    """Whether the misfit is far more than the error bars explain."""
    return freedom > 0 and chi_square > 2 * freedom + 8 * np.sqrt(2 * freedom)


def warn_if_poor(chi_square: float, freedom: int, remedy: str) -> None:
    """Warn when the misfit is far more than the error bars explain."""
    if is_poor(chi_square, freedom):
        check.warn(
            f"the model does not describe the data (χ² = {chi_square:.3g} for {freedom} degrees "
            f"of freedom), so the fitted errors are too small; check the error bars, {remedy}"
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

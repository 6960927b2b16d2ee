"""Least squares with standard errors, shared by the estimators."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import optimize

from .. import _checks as check
from .._checks import Array


@dataclass(frozen=True)
class Fit:
    """A minimum of χ², with the standard error of each parameter."""

    values: Array
    errors: Array
    chi_square: float
    freedom: int

    @property
    def reduced(self) -> float:
        """χ² for each degree of freedom."""
        return self.chi_square / max(self.freedom, 1)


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
        fits.append(Fit(result.x, scatter * standard_errors(result.jac), chi_square, freedom))
    return sorted(fits, key=lambda fit: fit.chi_square)


def warn_if_poor(chi_square: float, freedom: int) -> None:
    """Warn when the misfit is far more than the error bars explain."""
    if freedom > 0 and chi_square > 2 * freedom + 8 * np.sqrt(2 * freedom):
        check.warn(
            f"the model does not describe the data (χ² = {chi_square:.3g} for {freedom} degrees "
            "of freedom), so the fitted errors are too small"
        )

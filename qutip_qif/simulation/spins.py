"""An ensemble of spins under a spline drive, with the gradient of any loss that it gives."""

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.interpolate import BSpline

from .._checks import Array

#: A cubic B-spline has this many coefficients more than intervals.
OVERLAP = 3
_NODES = 0.5 + np.array([-1, 1]) * 3**0.5 / 6
_COMMUTATOR = 3**0.5 / 12


@functools.cache
def _loops() -> Any:
    from .engine import adjoint_loops  # numba loads with the first search, not with the package

    return adjoint_loops


@dataclass(frozen=True)
class Spins:
    """Each member's detuning (rad/µs) and drive scale, and its share in the ensemble's mean."""

    detunings: Array
    scales: Array
    shares: Array

    @classmethod
    def nominal(cls) -> "Spins":
        """The one spin with no error."""
        return cls(np.zeros(1), np.ones(1), np.ones(1))

    def at_rest(self) -> Array:
        """The identity, as a quaternion (w, x, y, z) in each member's column."""
        return np.outer([1.0, 0, 0, 0], np.ones(self.shares.size))


class Steps:
    """``intervals`` of a cubic B-spline, ``spacing`` apart, each cut into ``parts`` steps.

    Coefficients have the shape (intervals + 3, 2), for hx and hy in rad/µs.
    """

    def __init__(self, intervals: int, spacing: float, parts: int) -> None:
        self.count, self.length = intervals * parts, spacing / parts
        knots = np.arange(-OVERLAP, intervals + OVERLAP + 1.0)
        places = ((np.arange(self.count) + _NODES[:, None]) / parts).ravel()
        self._basis = sparse.csr_array(BSpline.design_matrix(places, knots, 3)) * self.length
        self._transposed = self._basis.T.tocsr()

    @property
    def times(self) -> Array:
        """The end of each step."""
        return self.length * np.arange(1, self.count + 1)

    def _turns(self, coefficients: Array) -> tuple[Array, Array, Array, Array]:
        (early_x, early_y), (late_x, late_y) = (
            (self._basis @ coefficients).reshape(2, -1, 2).transpose(0, 2, 1)
        )
        return early_x, early_y, late_x, late_y

    def table(self, coefficients: Array) -> Array:
        """The steps, in the form that the compiled loops take."""
        c, (early_x, early_y, late_x, late_y) = _loops(), self._turns(coefficients)
        table, twist = np.empty((self.count, c.TWIST_Z + 1)), _COMMUTATOR * self.length
        table[:, c.MEAN_X], table[:, c.MEAN_Y] = (early_x + late_x) / 2, (early_y + late_y) / 2
        table[:, c.TWIST_X], table[:, c.TWIST_Y] = (
            twist * (late_y - early_y),
            twist * (early_x - late_x),
        )
        table[:, c.TWIST_Z] = _COMMUTATOR * (late_x * early_y - late_y * early_x)
        return table

    def run(self, table: Array, spins: Spins, start: Array) -> tuple[Array, Array]:
        """The final quaternions; and n_x and n_y after each step, as (2, steps, members)."""
        state, axes = start.copy(), np.empty((2, self.count, spins.shares.size))
        _loops().forward(table, self.length, spins.detunings, spins.scales, state, axes)
        return state, axes

    def gradient(
        self,
        coefficients: Array,
        table: Array,
        spins: Spins,
        final: Array,
        torque: Array,
        readout: Array,
        pulls: Array,
    ) -> Array:
        """The gradient of a loss by the coefficients. The last arguments are the adjoint's."""
        c, (early_x, early_y, late_x, late_y) = _loops(), self._turns(coefficients)
        by = c.backward(
            table, self.length, spins.detunings, spins.scales, final, torque, readout, pulls
        ).T
        mean_x, mean_y, cross = by[c.MEAN_X] / 2, by[c.MEAN_Y] / 2, _COMMUTATOR * by[c.TWIST_Z]
        twist_x, twist_y = _COMMUTATOR * self.length * by[c.TWIST_X : c.TWIST_Z]
        early = mean_x + twist_y - cross * late_y, mean_y - twist_x + cross * late_x
        late = mean_x - twist_y + cross * early_y, mean_y + twist_x - cross * early_x
        return self._transposed @ np.hstack([early, late]).T


def product(left: Array, right: Array) -> Array:
    """Multiply quaternions (w, x, y, z), one in each column."""
    (a, b, c, d), (w, x, y, z) = left, right
    return np.array(
        [
            a * w - b * x - c * y - d * z,
            a * x + b * w + c * z - d * y,
            a * y + c * w + d * x - b * z,
            a * z + d * w + b * y - c * x,
        ]
    )


def readout_of(state: Array) -> tuple[Array, Array]:
    """The row of each rotation that gives ⟨σx⟩; and u, for which the kernel is u · (n_x, n_y)."""
    w, x, y, z = state
    row = np.array([1 - 2 * (y * y + z * z), 2 * (x * y - w * z), 2 * (x * z + w * y)])
    return row, np.array([row[1], -row[0]])

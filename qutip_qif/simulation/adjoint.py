"""An ensemble of spins under a spline drive, with the gradient of any loss that it gives.

The engine of ``scan`` keeps only the final state. A search also needs n(t) at every step, and the
way back, so this is a propagator of its own.
"""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse
from scipy.interpolate import BSpline

from .._checks import Array
from ..noise.sample import Spins
from .engine.lanes import Loops

#: A cubic B-spline has this many coefficients more than intervals.
OVERLAP = 3
_NODES = 0.5 + np.array([-1, 1]) * 3**0.5 / 6
_COMMUTATOR = 3**0.5 / 12


@functools.cache
def _loops() -> Any:
    from .engine import adjoint_loops  # numba loads with the first search, not with the package

    return Loops(adjoint_loops)


def at_rest(spins: Spins) -> Array:
    """The identity, as a quaternion (w, x, y, z) in each spin's column."""
    return np.outer([1.0, 0, 0, 0], np.ones(len(spins)))


def table_of(early: Array, late: Array, length: float) -> Array:
    """The steps as the compiled loops take them, from (hx, hy) × length at the two Gauss nodes.

    The fourth-order Magnus vector is ``(a + b)/2 + √3/12 b × a`` for those early and late turns a
    and b (Blanes, Casas, Oteo and Ros, Physics Reports 470, 151).
    """
    c, (early_x, early_y), (late_x, late_y) = _loops(), early, late
    table, twist = np.empty((early_x.size, c.TWIST_Z + 1)), _COMMUTATOR * length
    table[:, c.MEAN_X], table[:, c.MEAN_Y] = (early + late) / 2
    table[:, c.TWIST_X], table[:, c.TWIST_Y] = (
        twist * (late_y - early_y),
        twist * (early_x - late_x),
    )
    table[:, c.TWIST_Z] = _COMMUTATOR * (late_x * early_y - late_y * early_x)
    return table


def run(table: Array, length: float, spins: Spins, start: Array, rows: int) -> tuple[Array, Array]:
    """The final quaternions; and some rows of n after each step, as (rows, steps, spins)."""
    state, axes = start.copy(), np.empty((rows, len(table), len(spins)))
    _loops().forward(table, length, spins.detunings, spins.scales, state, axes)
    return state, axes


class Steps:
    """``intervals`` of a cubic B-spline, ``spacing`` apart, each cut into ``parts`` steps.

    Coefficients have the shape (intervals + 3, 2), for hx and hy in rad/µs. Behind a line, ``bump``
    gives what arrives of one B-spline, as I + iQ against the intervals since its start, and
    ``reach`` is how many intervals that goes beyond its four.
    """

    def __init__(
        self,
        intervals: int,
        spacing: float,
        parts: int,
        bump: Callable[[Array], Array] | None = None,
        reach: int = 0,
    ) -> None:
        self.count, self.length = intervals * parts, spacing / parts
        places = ((np.arange(self.count) + _NODES[:, None]) / parts).ravel()
        if bump is None:
            basis = BSpline.design_matrix(places, np.arange(-OVERLAP, intervals + OVERLAP + 1.0), 3)
        else:
            columns = places.astype(int)[:, None] + np.arange(-reach, OVERLAP + reach + 1)
            rows, near = np.nonzero((columns >= 0) & (columns < intervals + OVERLAP))
            values = bump(places[rows] - columns[rows, near] + OVERLAP)
            basis = values, (rows, columns[rows, near])
        self._basis = (
            sparse.csr_array(basis, shape=(places.size, intervals + OVERLAP)) * self.length
        )
        self._transposed = self._basis.conj().T.tocsr()

    @property
    def times(self) -> Array:
        """The end of each step."""
        return self.length * np.arange(1, self.count + 1)

    def _turns(self, coefficients: Array) -> Array:
        """The early and the late (hx, hy) × length of each step."""
        turns = (self._basis @ (coefficients @ [1, 1j])).reshape(2, -1)
        return np.stack([turns.real, turns.imag], axis=1)

    def table(self, coefficients: Array) -> Array:
        """The steps, in the form that the compiled loops take."""
        early, late = self._turns(coefficients)
        return table_of(early, late, self.length)

    def run(self, table: Array, spins: Spins, start: Array, rows: int = 2) -> tuple[Array, Array]:
        """The final quaternions; and some rows of n after each step, as (rows, steps, spins)."""
        return run(table, self.length, spins, start, rows)

    def gradient(
        self,
        coefficients: Array,
        table: Array,
        spins: Spins,
        final: Array,
        torque: Array,
        pulls: Array,
    ) -> Array:
        """The gradient of a loss by the coefficients. The last arguments are the adjoint's."""
        c, ((early_x, early_y), (late_x, late_y)) = _loops(), self._turns(coefficients)
        by = c.backward(table, self.length, spins.detunings, spins.scales, final, torque, pulls).T
        mean_x, mean_y, cross = by[c.MEAN_X] / 2, by[c.MEAN_Y] / 2, _COMMUTATOR * by[c.TWIST_Z]
        twist_x, twist_y = _COMMUTATOR * self.length * by[c.TWIST_X : c.TWIST_Z]
        early = mean_x + twist_y - cross * late_y, mean_y - twist_x + cross * late_x
        late = mean_x - twist_y + cross * early_y, mean_y + twist_x - cross * early_x
        gradient = self._transposed @ ([1, 1j] @ np.hstack([early, late]))
        return np.column_stack([gradient.real, gradient.imag])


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


def readout_row(state: Array, axis: int) -> Array:
    """The row r of each rotation that gives ⟨σx⟩ (axis 0) or ⟨σz⟩ (axis 2).

    A weak field then changes that reading from |0⟩ by ``-∫ b (r_y n_x - r_x n_y) dt``.
    """
    w, x, y, z = state
    if axis == 0:
        return np.array([1 - 2 * (y * y + z * z), 2 * (x * y - w * z), 2 * (x * z + w * y)])
    return np.array([2 * (x * z - w * y), 2 * (y * z + w * x), 1 - 2 * (x * x + y * y)])

"""The toggling frame of a drive: where σz points, seen from the undisturbed qubit."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.spatial.transform import Rotation

from .._checks import Array
from .._numerics.panels import INTEGRATE, WEIGHTS, Panels

#: Largest turn of the qubit on one panel, in radians.
MAX_TURN = 3.0
_PICARD_ITERATIONS = 18  # 1.5**18 / 18! is 2e-13


@dataclass(frozen=True)
class Frame:
    """``axis`` is n(t), with U†σzU = n·σ; ``rotation`` is the final Bloch rotation."""

    axis: Panels
    rotation: Array


def _product(left: Array, right: Array) -> Array:
    """Multiply SU(2) matrices [[a, -b*], [b, a*]] held as (a, b)."""
    (a, b), (c, d) = left, right
    return np.stack([a * c - b.conj() * d, b * c + a.conj() * d])


def integrate_frame(fields: Callable[[Array], Array], edges: Array, kicks: Array) -> Frame:
    """Solve the undisturbed motion on panels that turn the qubit by at most MAX_TURN.

    ``kicks`` has one row (time, x, y, z) for each ideal pulse, at one of the edges.
    """
    x, y, z = Panels.sample(fields, edges).values * np.diff(edges)[:, None]
    plus, diagonal = -0.5j * (x + 1j * y), -0.5j * z
    minus = -plus.conj()
    a, b = np.ones_like(plus), np.zeros_like(plus)
    integrate = INTEGRATE.astype(complex)
    for _ in range(_PICARD_ITERATIONS):
        da, db = diagonal * a + minus * b, plus * a - diagonal * b
        a, b = 1 + da @ integrate, db @ integrate
    # Entry k takes the state from just after edge k-1 to just after edge k.
    steps = np.stack([np.append(1, 1 + da @ WEIGHTS), np.append(0, db @ WEIGHTS)])
    for time, *vector in kicks:
        qx, qy, qz, qw = Rotation.from_rotvec(vector).as_quat()
        k = nearest(edges, time)
        steps[:, k] = _product(np.array([qw - 1j * qz, qy - 1j * qx]), steps[:, k])
    shift = 1
    while shift < edges.size:
        steps[:, shift:] = _product(steps[:, shift:], steps[:, :-shift])
        shift *= 2
    a, b = _product(np.stack([a, b]), steps[:, :-1, None])
    transverse = -2 * a * b
    axis = np.stack([transverse.real, transverse.imag, np.abs(a) ** 2 - np.abs(b) ** 2])
    a, b = steps[:, -1]
    rotation = Rotation.from_quat([-b.imag, b.real, -a.imag, a.real]).as_matrix()
    return Frame(Panels(edges, axis), rotation)


def nearest(edges: Array, time: float) -> int:
    """The index of the edge that stands for ``time``, which may differ from it by rounding."""
    k = min(int(np.searchsorted(edges, time)), edges.size - 1)
    return k - int(k > 0 and time - edges[k - 1] < edges[k] - time)

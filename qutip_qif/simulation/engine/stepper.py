"""The compiled inner loops of the batch engine. Importing this module loads numba.

A lane is one qubit with its own tone, detuning, drive scale and noise trace. Lanes advance
together through a table of steps, in loops that the compiler turns into vector code. Each step
is a fourth-order Magnus rotation from the field at two Gauss nodes.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numba import njit

from ..._checks import Array
from ...noise.traces import BASIS, SPAN

TILE = 64  # lanes that advance together; a fixed stride lets the compiler vectorise
# Rows of a tile: the lane's five parameters; the tone at the two nodes, its last changes and
# its curvature; the rest of the z field at the nodes; a ring of noise coefficients; the state.
FREQUENCY, AMPLITUDE, PHASE, DETUNING, SCALE = (TILE * i for i in range(5))
TONE, CHANGE, CURVATURE, FIELD, RING = (TILE * i for i in (5, 7, 9, 10, 12))
STATE = RING + TILE * SPAN
SIZE = STATE + 12 * TILE
_RESTART = 256  # steps after which the tone's recurrence starts afresh, before rounding grows
_BUNDLE = 18
_COMMUTATOR = 3**0.5 / 12
_SINE = tuple(
    np.polynomial.Chebyshev.interpolate(lambda s: 2 * np.pi * np.sinc(2 * s**0.5), 10, [0, 0.25])
    .convert(kind=np.polynomial.Polynomial)
    .coef[::-1]
)
Quaternion = tuple[float, float, float, float]


def _compiled(nogil: bool = False) -> Callable[[Callable[..., Any]], Any]:
    # Only contraction is allowed, so that a lane's result never depends on its neighbours.
    options = {"nogil": nogil, "fastmath": {"contract"}, "error_model": "numpy"}

    def decorate(function: Callable[..., Any]) -> Any:
        try:
            return njit(cache=True, **options)(function)
        except RuntimeError:  # nowhere to write a cache
            return njit(**options)(function)

    return decorate


_helper = njit(
    fastmath={"contract"}, error_model="numpy", forceinline=True, no_cpython_wrapper=True
)


@_helper
def _sine(turns: float) -> float:
    """sin(2π turns), in a form that vectorises."""
    u = turns - np.floor(turns + 0.5)
    s, c = u * u, _SINE
    high = ((((c[0] * s + c[1]) * s + c[2]) * s + c[3]) * s + c[4]) * s + c[5]
    return u * (((((high * s + c[6]) * s + c[7]) * s + c[8]) * s + c[9]) * s + c[10])


@_helper
def _quaternion(x: float, y: float, z: float) -> Quaternion:
    """The rotation by a vector of at most about a radian; the arguments are half of it."""
    s = x * x + y * y + z * z
    w = 1 + s * (-1 / 2 + s * (1 / 24 + s * (-1 / 720 + s * (1 / 40320 - s * (1 / 3628800)))))
    v = 1 + s * (-1 / 6 + s * (1 / 120 + s * (-1 / 5040 + s * (1 / 362880))))
    return w, v * x, v * y, v * z


@_helper
def _magnus(ax: float, ay: float, az: float, bx: float, by: float, bz: float) -> Quaternion:
    """One step, from the turns a and b at its two nodes."""
    return _quaternion(
        0.25 * (ax + bx) + _COMMUTATOR / 2 * (by * az - bz * ay),
        0.25 * (ay + by) + _COMMUTATOR / 2 * (bz * ax - bx * az),
        0.25 * (az + bz) + _COMMUTATOR / 2 * (bx * ay - by * ax),
    )


@_helper
def _z_field(w: Array, j: int) -> tuple[float, float]:
    """The z field at the two nodes; the tone moves on a step by its difference equation."""
    early, late = w[TONE + j], w[TONE + TILE + j]
    w[CHANGE + j] -= w[CURVATURE + j] * early
    w[CHANGE + TILE + j] -= w[CURVATURE + j] * late
    w[TONE + j], w[TONE + TILE + j] = early + w[CHANGE + j], late + w[CHANGE + TILE + j]
    return early + w[FIELD + j], late + w[FIELD + TILE + j]


@_helper
def _compose(w: Array, r: int, rotation: Quaternion) -> None:
    """Multiply the quaternion stored from ``w[r]`` by a rotation."""
    q, x, y, z = rotation
    p0, p1, p2, p3 = w[r], w[r + TILE], w[r + 2 * TILE], w[r + 3 * TILE]
    w[r] = q * p0 - x * p1 - y * p2 - z * p3
    w[r + TILE] = q * p1 + x * p0 + y * p3 - z * p2
    w[r + 2 * TILE] = q * p2 + y * p0 + z * p1 - x * p3
    w[r + 3 * TILE] = q * p3 + z * p0 + x * p2 - y * p1


@_helper
def _turn(w: Array, r: int, a: Any, b: Any, c: Any) -> None:
    """Multiply the vector stored from ``w[r]`` by the matrix with rows a, b and c."""
    x, y, z = w[r], w[r + TILE], w[r + 2 * TILE]
    w[r] = a[0] * x + a[1] * y + a[2] * z
    w[r + TILE] = b[0] * x + b[1] * y + b[2] * z
    w[r + 2 * TILE] = c[0] * x + c[1] * y + c[2] * z


@_helper
def _advance(
    steps: Array,
    tiles: Array,
    trace_of: Array,
    traces: Array,
    duration: float,
    relaxing: bool,
    equilibrium: float,
    shift: float,
) -> None:
    """Take every tile through the steps; ``Batch.tables`` explains their rows."""
    weights, cells = np.empty(SPAN), traces.shape[1] - SPAN + 1
    for tile in range(tiles.shape[0]):
        w, first = tiles[tile], tile * TILE
        used = min(TILE, trace_of.size - first)
        width = min(TILE, (used + 15) // 16 * 16)
        loaded = 0
        for k in range(steps.shape[1]):
            h = steps[2, k]
            # Steps of one size in a row are also evenly spaced in time.
            if k % _RESTART == 0 or h != steps[2, k - 1]:
                for node in range(2):
                    t, row = steps[node, k] - duration / 2, np.uintp(node * TILE)
                    for j in range(width):
                        turns, half = (
                            w[FREQUENCY + j] * t + w[PHASE + j],
                            w[FREQUENCY + j] * h / 2,
                        )
                        chord, size, r = 2 * _sine(half), w[AMPLITUDE + j], row + np.uintp(j)
                        w[np.uintp(TONE) + r] = size * _sine(turns + 0.25)
                        w[np.uintp(CHANGE) + r] = -size * chord * _sine(turns - half)
                        w[CURVATURE + j] = chord * chord

            for node in range(2 if cells > 0 else 0):
                u = steps[node, k] / duration * cells
                cell = max(min(int(u), cells - 1), loaded - SPAN)
                for index in range(max(loaded, cell), cell + SPAN):
                    slot = np.uintp(RING + index % SPAN * TILE)
                    for j in range(used):
                        w[slot + np.uintp(j)] = traces[trace_of[first + j], index]
                loaded, u = cell + SPAN, u - cell
                for i in range(SPAN):
                    value = BASIS[SPAN - 1, i]
                    for p in range(SPAN - 2, -1, -1):
                        value = value * u + BASIS[p, i]
                    weights[np.uintp(cell + i) % np.uintp(SPAN)] = value
                c0, c1, c2, c3 = weights[0], weights[1], weights[2], weights[3]
                c4, c5, c6, c7 = weights[4], weights[5], weights[6], weights[7]
                out = np.uintp(FIELD + node * TILE)
                for j in range(width):
                    n = RING + j
                    low = w[DETUNING + j] + c0 * w[n] + c1 * w[n + TILE] + c2 * w[n + 2 * TILE]
                    high = c3 * w[n + 3 * TILE] + c4 * w[n + 4 * TILE] + c5 * w[n + 5 * TILE]
                    w[out + np.uintp(j)] = low + c6 * w[n + 6 * TILE] + c7 * w[n + 7 * TILE] + high

            ax, bx, ay, by = steps[3, k], steps[4, k], steps[5, k], steps[6, k]
            az, bz = steps[7, k], steps[8, k]
            if relaxing:
                across, along = steps[9, k], steps[10, k]
                push_x, push_y = shift * h * h / 4 * (ay + by), -shift * h * h / 4 * (ax + bx)
                gain = (1 / along - 1) * equilibrium
                for j in range(width):
                    g, n, (a, b) = w[SCALE + j], STATE + j, _z_field(w, j)
                    q, x, y, z = _magnus(g * ax, g * ay, az + h * a, g * bx, g * by, bz + h * b)
                    x2, y2, z2 = x + x, y + y, z + z
                    xx, yy, zz, xy, yz, zx = x * x2, y * y2, z * z2, x * y2, y * z2, z * x2
                    # Relaxation acts first, so it scales the columns of the rotation.
                    top = across * (1 - yy - zz), across * (xy - q * z2), along * (zx + q * y2)
                    mid = across * (xy + q * z2), across * (1 - xx - zz), along * (yz - q * x2)
                    end = across * (zx - q * y2), across * (yz + q * x2), along * (1 - xx - yy)
                    _turn(w, n, top, mid, end)
                    _turn(w, n + 3 * TILE, top, mid, end)
                    _turn(w, n + 6 * TILE, top, mid, end)
                    if equilibrium != 0:
                        # Chin's correction moves the centre too: half before, half after.
                        w[n + 9 * TILE] += g * (push_x / across)
                        w[n + 10 * TILE] += g * (push_y / across)
                        w[n + 11 * TILE] += gain
                        _turn(w, n + 9 * TILE, top, mid, end)
                        w[n + 9 * TILE] += g * push_x
                        w[n + 10 * TILE] += g * push_y
            elif ay == 0 and by == 0 and az == 0 and bz == 0:
                # The same step for a drive along x, which needs half the arithmetic.
                mean, twist = 0.25 * (ax + bx), _COMMUTATOR / 2 * h
                ax, bx, quarter = twist * ax, twist * bx, 0.25 * h
                for j in range(width):
                    g, (a, b) = w[SCALE + j], _z_field(w, j)
                    rotation = _quaternion(g * mean, g * (b * ax - a * bx), quarter * (a + b))
                    _compose(w, STATE + j, rotation)
            else:
                for j in range(width):
                    g, (a, b) = w[SCALE + j], _z_field(w, j)
                    rotation = _magnus(g * ax, g * ay, az + h * a, g * bx, g * by, bz + h * b)
                    _compose(w, STATE + j, rotation)


@_compiled(nogil=True)
def _advance_each(calls: tuple[Any, ...], count: int) -> None:
    for i in range(count):
        steps, tiles, trace_of, traces, duration, relaxing, equilibrium, shift = calls[i]
        _advance(steps, tiles, trace_of, traces, duration, relaxing, equilibrium, shift)


def advance(calls: list[Any]) -> None:
    """Call ``_advance`` with each tuple of arguments, giving up the GIL once for several."""
    for first in range(0, len(calls), _BUNDLE):
        # Tuples of one length share one compilation.
        bundle = calls[first : first + _BUNDLE]
        _advance_each(tuple(bundle + bundle[:1] * (_BUNDLE - len(bundle))), len(bundle))


@_compiled()
def start(parameters: Array, relaxing: bool) -> Array:
    """Lay out lanes, given as five rows of parameters, in tiles that hold the identity."""
    lanes = parameters.shape[1]
    tiles = np.zeros(((lanes + TILE - 1) // TILE, SIZE))
    for lane in range(lanes):
        w, j = tiles[lane // TILE], lane % TILE
        for i in range(5):
            w[i * TILE + j] = parameters[i, lane]
        w[PHASE + j] /= 2 * np.pi
        w[FIELD + j] = w[FIELD + TILE + j] = w[DETUNING + j]
        w[STATE + j] = 1
        if relaxing:
            w[STATE + 4 * TILE + j] = w[STATE + 8 * TILE + j] = 1
    return tiles


@_compiled()
def finish(tiles: Array, lanes: int, relaxing: bool) -> Array:
    """Read out each lane's affine Bloch map, row by row, as shape (12, lanes)."""
    maps = np.zeros((12, lanes))
    for lane in range(lanes):
        w, r = tiles[lane // TILE], STATE + lane % TILE
        if relaxing:
            for i in range(12):
                maps[i % 3 * 4 + i // 3, lane] = w[r + i * TILE]
            continue
        for i in range(3):
            j, k = (i + 1) % 3, (i + 2) % 3
            q, x, y, z = (
                w[r],
                w[r + (1 + i) * TILE],
                w[r + (1 + j) * TILE],
                w[r + (1 + k) * TILE],
            )
            maps[5 * i, lane] = q * q + x * x - y * y - z * z
            maps[4 * i + j, lane] = 2 * (x * y - q * z)
            maps[4 * j + i, lane] = 2 * (x * y + q * z)
    return maps


@_compiled()
def extrapolate(coarse: Array, fine: Array, index: Array, maps: Array, agreement: float) -> int:
    """Write the extrapolated maps to ``maps[:, index]``; count the lanes that disagree.

    Those lanes are moved to the front of ``index`` and ``fine``, for the next level.
    """
    rough = 0
    for lane in range(index.size):
        agreed = True
        for i in range(12):
            change = fine[i, lane] - coarse[i, lane]
            maps[i, index[lane]] = fine[i, lane] + change / 15
            agreed &= abs(change) <= agreement
            fine[i, rough] = fine[i, lane]
        if not agreed:
            index[rough] = index[lane]
            rough += 1
    return rough


@_compiled()
def lay_out(table: Array, column: int, edges: Array, counts: Array, first: int, last: int) -> None:
    """Fill in the node times, size and place in its piece of steps ``first`` to ``last``."""
    before = 0
    for piece in range(counts.size):
        size = (edges[piece + 1] - edges[piece]) / counts[piece]
        for within in range(max(first - before, 0), min(last - before, counts[piece])):
            table[0, column] = edges[piece] + (within + 0.5 - 2 * _COMMUTATOR) * size
            table[1, column] = edges[piece] + (within + 0.5 + 2 * _COMMUTATOR) * size
            table[2, column], table[9, column] = size, within
            column += 1
        before += counts[piece]

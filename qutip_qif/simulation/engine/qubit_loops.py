"""The compiled inner loops for the ideal qubit. Importing this module loads numba.

A lane is one qubit with its own tone, detuning, drive scale and noise traces. Lanes advance
together through a table of steps, in loops that the compiler turns into vector code. Each step
is a fourth-order Magnus rotation from the field at two Gauss nodes, an early and a late one.
"""

from typing import Any

import numpy as np

from ..._checks import Array
from ...noise.traces import BASIS, SPAN
from . import lanes
from .compiler import compiled, inlined

#: Columns of a table of steps: the times of the nodes; the step's length; the turn that the drive
#: makes at each node; and the decay across and along z that comes before the step.
EARLY, LATE, LENGTH, EARLY_X, LATE_X, EARLY_Y, LATE_Y, EARLY_Z, LATE_Z, ACROSS, ALONG = range(11)
COLUMNS = ALONG + 1
#: Entries of the constants of a run.
DURATION, RELAXING, EQUILIBRIUM, CENTRE_SHIFT = range(4)

TILE = 64  # lanes that advance together; a fixed stride lets the compiler vectorise
# Rows of a tile. First the lane's parameters. Then, for both nodes: the tone, its last change,
# the rest of the z field, the drive's strength, and the noise along x and y.
FREQUENCY, AMPLITUDE, PHASE, DETUNING, SCALE, CURVATURE = (TILE * i for i in range(6))
TONE, CHANGE, FIELD, GAIN, NOISE_X, NOISE_Y = (TILE * i for i in range(6, 18, 2))
# The state: a quaternion, or an affine map by columns. Then a ring of spline coefficients for each
# of the four traces.
STATE = 18 * TILE
RINGS = STATE + 12 * TILE
COLUMN_X, COLUMN_Y, COLUMN_Z, CENTRE = (STATE + 3 * TILE * i for i in range(4))
SIZE = RINGS + 4 * SPAN * TILE
_RESTART = 256  # steps after which the tone's recurrence starts afresh, before rounding grows
_COMMUTATOR = 3**0.5 / 12
_SINE = tuple(
    np.polynomial.Chebyshev.interpolate(lambda s: 2 * np.pi * np.sinc(2 * s**0.5), 10, [0, 0.25])
    .convert(kind=np.polynomial.Polynomial)
    .coef[::-1]
)
Quaternion = tuple[float, float, float, float]


@inlined
def sine(turns: float) -> float:
    """sin(2π turns), in a form that vectorises."""
    u = turns - np.floor(turns + 0.5)
    s, c = u * u, _SINE
    high = ((((c[0] * s + c[1]) * s + c[2]) * s + c[3]) * s + c[4]) * s + c[5]
    return u * (((((high * s + c[6]) * s + c[7]) * s + c[8]) * s + c[9]) * s + c[10])


@inlined
def _quaternion(x: float, y: float, z: float) -> Quaternion:
    """The rotation by a vector of at most about a radian; the arguments are half of it."""
    s = x * x + y * y + z * z
    w = 1 + s * (-1 / 2 + s * (1 / 24 + s * (-1 / 720 + s * (1 / 40320 - s * (1 / 3628800)))))
    v = 1 + s * (-1 / 6 + s * (1 / 120 + s * (-1 / 5040 + s * (1 / 362880))))
    return w, v * x, v * y, v * z


@inlined
def _magnus(ax: float, ay: float, az: float, bx: float, by: float, bz: float) -> Quaternion:
    """One step, from the turns a and b at its two nodes."""
    return _quaternion(
        0.25 * (ax + bx) + _COMMUTATOR / 2 * (by * az - bz * ay),
        0.25 * (ay + by) + _COMMUTATOR / 2 * (bz * ax - bx * az),
        0.25 * (az + bz) + _COMMUTATOR / 2 * (bx * ay - by * ax),
    )


@inlined
def _z_field(w: Array, j: int) -> tuple[float, float]:
    """The z field at the two nodes; the tone moves on a step by its difference equation."""
    early, late = w[TONE + j], w[TONE + TILE + j]
    w[CHANGE + j] -= w[CURVATURE + j] * early
    w[CHANGE + TILE + j] -= w[CURVATURE + j] * late
    w[TONE + j], w[TONE + TILE + j] = early + w[CHANGE + j], late + w[CHANGE + TILE + j]
    return early + w[FIELD + j], late + w[FIELD + TILE + j]


@inlined
def _compose(w: Array, r: int, rotation: Quaternion) -> None:
    """Multiply the quaternion stored from ``w[r]`` by a rotation."""
    q, x, y, z = rotation
    p0, p1, p2, p3 = w[r], w[r + TILE], w[r + 2 * TILE], w[r + 3 * TILE]
    w[r] = q * p0 - x * p1 - y * p2 - z * p3
    w[r + TILE] = q * p1 + x * p0 + y * p3 - z * p2
    w[r + 2 * TILE] = q * p2 + y * p0 + z * p1 - x * p3
    w[r + 3 * TILE] = q * p3 + z * p0 + x * p2 - y * p1


@inlined
def _turn(w: Array, r: int, a: Any, b: Any, c: Any) -> None:
    """Multiply the vector stored from ``w[r]`` by the matrix with rows a, b and c."""
    x, y, z = w[r], w[r + TILE], w[r + 2 * TILE]
    w[r] = a[0] * x + a[1] * y + a[2] * z
    w[r + TILE] = b[0] * x + b[1] * y + b[2] * z
    w[r + 2 * TILE] = c[0] * x + c[1] * y + c[2] * z


@inlined
def _restart_tone(w: Array, width: int, row: int, t: float, h: float) -> None:
    """Set the tone at one node, at a time ``t`` from the centre, for steps of length ``h``."""
    for j in range(width):
        turns = w[FREQUENCY + j] * t + w[PHASE + j]
        half = w[FREQUENCY + j] * h / 2
        chord, size, r = 2 * sine(half), w[AMPLITUDE + j], np.uintp(row) + np.uintp(j)
        w[np.uintp(TONE) + r] = size * sine(turns + 0.25)
        w[np.uintp(CHANGE) + r] = -size * chord * sine(turns - half)
        w[CURVATURE + j] = chord * chord


@inlined
def _load(
    w: Array, ring: int, traces: Array, trace_of: Array, loaded: int, place: float, weights: Array
) -> int:
    """Fill a ring and its weights for a ``place`` from 0 to 1; return how far it is loaded."""
    cells = traces.shape[1] - SPAN + 1
    u = place * cells
    cell = max(min(int(u), cells - 1), loaded - SPAN)
    for index in range(max(loaded, cell), cell + SPAN):
        slot = np.uintp(ring + index % SPAN * TILE)
        for j in range(trace_of.size):
            w[slot + np.uintp(j)] = traces[trace_of[j], index]
    u -= cell
    for i in range(SPAN):
        value = BASIS[SPAN - 1, i]
        for p in range(SPAN - 2, -1, -1):
            value = value * u + BASIS[p, i]
        weights[np.uintp(cell + i) % np.uintp(SPAN)] = value
    return cell + SPAN


@inlined
def _spline(w: Array, n: int, c: Any) -> float:
    """The sum of the ring that starts at ``w[n]``, with weights c."""
    low = c[0] * w[n] + c[1] * w[n + TILE] + c[2] * w[n + 2 * TILE] + c[3] * w[n + 3 * TILE]
    high = c[4] * w[n + 4 * TILE] + c[5] * w[n + 5 * TILE] + c[6] * w[n + 6 * TILE]
    return low + high + c[7] * w[n + 7 * TILE]


@inlined
def _evaluate(w: Array, width: int, kind: int, node: int, c: Any) -> None:
    """Write what the ring of one kind of trace gives at a node. Fixed rings let it vectorise."""
    out = np.uintp(FIELD + (2 * kind + node) * TILE)
    if kind == 0:
        for j in range(width):
            w[out + np.uintp(j)] = w[DETUNING + j] + _spline(w, RINGS + j, c)
    elif kind == 1:
        for j in range(width):
            w[out + np.uintp(j)] = w[SCALE + j] * (1 + _spline(w, RINGS + SPAN * TILE + j, c))
    elif kind == 2:
        for j in range(width):
            w[out + np.uintp(j)] = _spline(w, RINGS + 2 * SPAN * TILE + j, c)
    else:
        for j in range(width):
            w[out + np.uintp(j)] = _spline(w, RINGS + 3 * SPAN * TILE + j, c)


@inlined
def _in_registers(c: Array) -> Any:
    return c[0], c[1], c[2], c[3], c[4], c[5], c[6], c[7]


@inlined
def _rotation(w: Array, j: int, h: float, early: Any, late: Any) -> Quaternion:
    """One lane's step under any drive, whose turns at the nodes are ``early`` and ``late``."""
    (a, b), f, g = _z_field(w, j), w[GAIN + j], w[GAIN + TILE + j]
    return _magnus(
        f * early[0] + h * w[NOISE_X + j],
        f * early[1] + h * w[NOISE_Y + j],
        early[2] + h * a,
        g * late[0] + h * w[NOISE_X + TILE + j],
        g * late[1] + h * w[NOISE_Y + TILE + j],
        late[2] + h * b,
    )


@inlined
def _step_along_x(w: Array, width: int, h: float, early: float, late: float) -> None:
    """The step for a steady gain and a drive along x, which needs half the arithmetic."""
    mean, twist, quarter = 0.25 * (early + late), _COMMUTATOR / 2 * h, 0.25 * h
    early, late = twist * early, twist * late
    for j in range(width):
        g, (a, b) = w[SCALE + j], _z_field(w, j)
        _compose(w, STATE + j, _quaternion(g * mean, g * (b * early - a * late), quarter * (a + b)))


@inlined
def _step_relaxing(
    w: Array, width: int, h: float, early: Any, late: Any, decay: Any, constants: Array
) -> None:
    """Relax, and then rotate, the affine map of each lane."""
    (across, along), equilibrium = decay, constants[EQUILIBRIUM]
    push = constants[CENTRE_SHIFT] * h * h / 4
    push_x, push_y = push * (early[1] + late[1]), -push * (early[0] + late[0])
    rise = (1 / along - 1) * equilibrium
    for j in range(width):
        q, x, y, z = _rotation(w, j, h, early, late)
        x2, y2, z2 = x + x, y + y, z + z
        xx, yy, zz, xy, yz, zx = x * x2, y * y2, z * z2, x * y2, y * z2, z * x2
        # Relaxation acts first, so it scales the columns of the rotation.
        top = across * (1 - yy - zz), across * (xy - q * z2), along * (zx + q * y2)
        mid = across * (xy + q * z2), across * (1 - xx - zz), along * (yz - q * x2)
        end = across * (zx - q * y2), across * (yz + q * x2), along * (1 - xx - yy)
        _turn(w, COLUMN_X + j, top, mid, end)
        _turn(w, COLUMN_Y + j, top, mid, end)
        _turn(w, COLUMN_Z + j, top, mid, end)
        if equilibrium != 0:
            # Chin's correction moves the centre too: half before, half after.
            g = (w[GAIN + j] + w[GAIN + TILE + j]) / 2
            w[CENTRE + j] += g * (push_x / across)
            w[CENTRE + TILE + j] += g * (push_y / across)
            w[CENTRE + 2 * TILE + j] += rise
            _turn(w, CENTRE + j, top, mid, end)
            w[CENTRE + j] += g * push_x
            w[CENTRE + TILE + j] += g * push_y


@compiled(nogil=True)
def advance(steps: Array, tiles: Array, trace_of: Array, traces: Any, constants: Array) -> None:
    """Take every tile through a table of steps.

    The four ``traces``, any of which may be empty, are those of the field along z, of the drive's
    error, and of the fields along x and y.
    """
    weights, duration = np.empty(SPAN), constants[DURATION]
    is_along_x = not (traces[1].size or traces[2].size)
    for tile in range(tiles.shape[0]):
        w, own = tiles[tile], trace_of[tile * TILE : (tile + 1) * TILE]
        width = min(TILE, (own.size + 15) // 16 * 16)
        loaded = np.zeros(4, np.int64)
        for k in range(steps.shape[0]):
            h = steps[k, LENGTH]
            # Steps of one size in a row are also evenly spaced in time.
            if k % _RESTART == 0 or h != steps[k - 1, LENGTH]:
                for node in range(2):
                    _restart_tone(w, width, node * TILE, steps[k, EARLY + node] - duration / 2, h)
            for kind in range(4):
                for node in range(2 if traces[kind].size else 0):
                    ring = RINGS + kind * SPAN * TILE
                    place = steps[k, EARLY + node] / duration
                    loaded[kind] = _load(w, ring, traces[kind], own, loaded[kind], place, weights)
                    _evaluate(w, width, kind, node, _in_registers(weights))

            early = steps[k, EARLY_X], steps[k, EARLY_Y], steps[k, EARLY_Z]
            late = steps[k, LATE_X], steps[k, LATE_Y], steps[k, LATE_Z]
            if constants[RELAXING]:
                decay = steps[k, ACROSS], steps[k, ALONG]
                _step_relaxing(w, width, h, early, late, decay, constants)
            elif not is_along_x or early[1] or late[1] or early[2] or late[2]:
                for j in range(width):
                    _compose(w, STATE + j, _rotation(w, j, h, early, late))
            else:
                _step_along_x(w, width, h, early[0], late[0])


@compiled()
def start(parameters: Array, relaxing: bool) -> Array:
    """Lay out lanes, one for each column of parameters, in tiles that hold the identity."""
    count = parameters.shape[1]
    tiles = np.zeros(((count + TILE - 1) // TILE, SIZE))
    for lane in range(count):
        w, j = tiles[lane // TILE], lane % TILE
        w[FREQUENCY + j] = parameters[lanes.FREQUENCY, lane]
        w[AMPLITUDE + j] = parameters[lanes.AMPLITUDE, lane]
        w[PHASE + j] = parameters[lanes.PHASE, lane] / (2 * np.pi)
        w[DETUNING + j] = w[FIELD + j] = w[FIELD + TILE + j] = parameters[lanes.DETUNING, lane]
        w[SCALE + j] = w[GAIN + j] = w[GAIN + TILE + j] = parameters[lanes.SCALE, lane]
        w[STATE + j] = 1
        if relaxing:
            w[COLUMN_Y + TILE + j] = w[COLUMN_Z + 2 * TILE + j] = 1
    return tiles


@compiled()
def finish(tiles: Array, count: int, relaxing: bool) -> Array:
    """Read out each lane's affine Bloch map, row by row, as shape (12, lanes)."""
    maps = np.zeros((12, count))
    for lane in range(count):
        w, r = tiles[lane // TILE], STATE + lane % TILE
        if relaxing:
            for i in range(12):
                maps[i % 3 * 4 + i // 3, lane] = w[r + i * TILE]
            continue
        for i in range(3):
            j, k = (i + 1) % 3, (i + 2) % 3
            q = w[r]
            x, y, z = w[r + (1 + i) * TILE], w[r + (1 + j) * TILE], w[r + (1 + k) * TILE]
            maps[5 * i, lane] = q * q + x * x - y * y - z * z
            maps[4 * i + j, lane] = 2 * (x * y - q * z)
            maps[4 * j + i, lane] = 2 * (x * y + q * z)
    return maps


@compiled()
def extrapolate(coarse: Array, fine: Array, best: Array, gaps: Array) -> None:
    """Write each lane's map without its leading error, and how far the two steps disagree."""
    for lane in range(gaps.size):
        gaps[lane] = 0
    for i in range(12):
        for lane in range(gaps.size):
            change = fine[i, lane] - coarse[i, lane]
            best[i, lane] = fine[i, lane] + change / 15
            if not abs(change) <= gaps[lane]:
                gaps[lane] = abs(change)


@compiled(nogil=True)
def run_pairs(
    steps: Array, bounds: Array, parameters: Array, constants: Array
) -> tuple[Array, Array, Array]:
    """Run the same quiet lanes under many protocols, each at two step sizes, in one call.

    Protocol p has its coarse steps from ``bounds[2p]`` and its fine ones from ``bounds[2p + 1]``.
    For each, the result holds the extrapolated maps, the fine ones and their disagreement.
    """
    protocols, count = len(constants), parameters.shape[1]
    best, maps = np.empty((protocols, 12, count)), np.empty((2, protocols, 12, count))
    gaps, trace_of, none = np.empty((protocols, count)), np.zeros(count, np.uintp), np.empty((0, 0))
    for p in range(protocols):
        relaxing = constants[p, RELAXING] != 0
        for level in range(2):
            tiles, table = start(parameters, relaxing), 2 * p + level
            own = steps[bounds[table] : bounds[table + 1]]
            advance(own, tiles, trace_of, (none, none, none, none), constants[p])
            found = finish(tiles, count, relaxing)
            for i in range(12):
                for lane in range(count):
                    maps[level, p, i, lane] = found[i, lane]
        extrapolate(maps[0, p], maps[1, p], best[p], gaps[p])
    return best, maps[1], gaps


@compiled()
def lay_out(edges: Array, counts: Array, ranges: Array) -> tuple[Array, Array]:
    """Start the table for some steps; also give the times of all its nodes, in order.

    Each row of ``ranges`` is a level, with its first and last step. Until the table is filled,
    the column ACROSS holds each step's place in its piece.
    """
    total = 0
    for r in range(len(ranges)):
        total += ranges[r, 2] - ranges[r, 1]
    table, times, row = np.empty((total, COLUMNS)), np.empty(2 * total), 0
    for r in range(len(ranges)):
        level, first, last, before = ranges[r, 0], ranges[r, 1], ranges[r, 2], 0
        for piece in range(counts.size):
            count = counts[piece] << level
            size = (edges[piece + 1] - edges[piece]) / count
            for within in range(max(first - before, 0), min(last - before, count)):
                middle = edges[piece] + (within + 0.5) * size
                table[row, EARLY] = times[2 * row] = middle - 2 * _COMMUTATOR * size
                table[row, LATE] = times[2 * row + 1] = middle + 2 * _COMMUTATOR * size
                table[row, LENGTH], table[row, ACROSS] = size, within
                row += 1
            before += count
    return table, times


@compiled()
def fill(table: Array, fields: Array) -> None:
    """Enter the turns that the field at the nodes makes."""
    for row in range(len(table)):
        for axis in range(3):
            for node in range(2):
                table[row, EARLY_X + 2 * axis + node] = (
                    fields[axis, 2 * row + node] * table[row, LENGTH]
                )

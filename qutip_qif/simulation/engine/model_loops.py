"""The compiled loops for any model: products of matrix exponentials. Importing loads numba.

A stage multiplies each lane by ``exp(-i Σ amount · operator)``. The exponentials are exact, so a
level that is gigahertz off resonance needs no short steps. Two things keep them few. A stage that
recurs is looked up. And where lanes differ only in the last amount, their exponentials are
interpolated in it from a few.
"""

import numpy as np

from ..._checks import Array
from .compiler import compiled

_SLOTS = 8  # stages that are remembered
_MAX_NODES = 20
_SMALL = 6  # up to this size, a plain loop beats BLAS
_TAYLOR = 1 / np.cumprod(np.maximum(np.arange(13.0), 1))
_TAYLOR_NORM = 0.3  # where twelve terms reach the last digit
_INTERPOLATION_ERROR = 1e-13


@compiled()
def _multiply(a: Array, b: Array, out: Array) -> None:
    size = len(a)
    if size > _SMALL:
        np.dot(a, b, out)
        return
    for i in range(size):
        for j in range(size):
            total = 0j
            for k in range(size):
                total += a[i, k] * b[k, j]
            out[i, j] = total


@compiled()
def _copy(source: Array, out: Array) -> None:
    for i in range(len(source)):
        for j in range(len(source)):
            out[i, j] = source[i, j]


@compiled()
def _exponential(operators: Array, amounts: Array, out: Array, work: Array) -> None:
    """Scale down, sum Taylor's series in powers of the cube, and square up again."""
    size, first, second, third, spare = len(out), work[0], work[1], work[2], work[3]
    norm = 0.0
    for i in range(size):
        row = 0.0
        for j in range(size):
            entry = 0j
            for k in range(len(operators)):
                if amounts[k]:
                    entry += amounts[k] * operators[k, i, j]
            first[i, j] = entry
            row += abs(entry.real) + abs(entry.imag)
        norm = max(norm, row)
    squarings = int(np.ceil(np.log2(norm / _TAYLOR_NORM))) if norm > _TAYLOR_NORM else 0
    factor = -1j / 2.0**squarings
    for i in range(size):
        for j in range(size):
            first[i, j] *= factor
    _multiply(first, first, second)
    _multiply(second, first, third)
    for term in range(9, -1, -3):
        if term < 9:
            _multiply(third, out, spare)
        for i in range(size):
            for j in range(size):
                higher = spare[i, j] if term < 9 else _TAYLOR[12] * third[i, j]
                out[i, j] = (
                    higher + _TAYLOR[term + 1] * first[i, j] + _TAYLOR[term + 2] * second[i, j]
                )
            out[i, i] += _TAYLOR[term]
    for _ in range(squarings):
        _multiply(out, out, spare)
        _copy(spare, out)


@compiled()
def _interpolation(amounts: Array, reach: float) -> tuple[int, float, float]:
    """The number of nodes that serve all lanes, or 0; and the middle and half of their range.

    ``reach`` is the norm of the last operator. The range is rounded, so that stages can share it.
    """
    low = high = amounts[0, -1]
    for lane in range(1, len(amounts)):
        for k in range(amounts.shape[1] - 1):
            if amounts[lane, k] != amounts[0, k]:
                return 0, 0.0, 0.0
        low, high = min(low, amounts[lane, -1]), max(high, amounts[lane, -1])
    if len(amounts) < 3:
        return 0, 0.0, 0.0
    half = 2.0 ** np.ceil(np.log2(max(high - low, 0.03 / reach) * 0.75))
    middle = np.round((low + high) / half) * half / 2
    error, nodes = 2.0, 0
    while error > _INTERPOLATION_ERROR and nodes <= _MAX_NODES:
        nodes += 1
        error *= half * reach / 2 / nodes
    return (nodes, middle, half) if nodes <= _MAX_NODES and nodes < len(amounts) else (0, 0.0, 0.0)


@compiled()
def _same(a: Array, b: Array, lanes: int, columns: int) -> bool:
    """Whether two stages are equal, but for the rounding of their times."""
    for lane in range(lanes):
        for k in range(columns):
            if abs(a[lane, k] - b[lane, k]) > 2e-12 * abs(a[lane, k]):
                return False
    return True


@compiled()
def _blend(matrices: Array, nodes: Array, place: float, weights: Array, out: Array) -> None:
    """Interpolate between matrices at Chebyshev nodes, by the barycentric formula."""
    total = 0.0
    for n in range(len(matrices)):
        gap = place - nodes[0, n]
        weights[n] = nodes[1, n] / (gap if gap else 1e-300)
        total += weights[n]
    flat, sources = out.reshape(-1).view(np.float64), matrices.reshape(-1).view(np.float64)
    flat[:] = 0
    for n in range(len(matrices)):
        weight, source = weights[n] / total, sources[n * flat.size : (n + 1) * flat.size]
        for i in range(flat.size):
            flat[i] += weight * source[i]


@compiled()
def _relax(state: Array, dissipator: tuple[Array, Array, Array], time: float, work: Array) -> None:
    """Apply exp(time · dissipator), a sparse matrix, by Taylor's series."""
    starts, columns, values = dissipator
    flat, term, following = state.reshape(-1), work[0].reshape(-1), work[1].reshape(-1)
    _copy(state, work[0])
    for order in range(1, 40):
        largest = 0.0
        for row in range(flat.size):
            total = 0j
            for entry in range(starts[row], starts[row + 1]):
                total += values[entry] * term[columns[entry]]
            following[row] = total = total * (time / order)
            flat[row] += total
            largest = max(largest, abs(total.real) + abs(total.imag))
        term, following = following, term
        if largest < 1e-9:  # the next term is about its square
            break


@compiled(nogil=True)
def advance(
    operators: Array,
    reach: float,
    amounts: Array,
    states: Array,
    dissipator: tuple[Array, Array, Array],
    waits: Array,
) -> None:
    """Take states with shape (lanes, matrices, size, size) through the stages of ``amounts``.

    Those have the shape (stages, lanes, operators). With no ``waits`` the states are propagators.
    Otherwise they are density matrices, which relax for each stage's wait before it acts.
    """
    lanes, size = len(states), operators.shape[1]
    stored = np.empty((_SLOTS, lanes, size, size), np.complex128)
    stage_of, ranges, oldest = np.full(_SLOTS, -1), np.zeros((_SLOTS, 2)), 0
    work, blended = np.empty((4, size, size), np.complex128), np.empty((size, size), np.complex128)
    nodes, weights, own = np.empty((2, _MAX_NODES)), np.empty(_MAX_NODES), np.empty(len(operators))
    known_count = 0
    for stage in range(len(amounts)):
        count, middle, half = _interpolation(amounts[stage], reach)
        for n in range(count if count != known_count else 0):
            angle = np.pi * (n + 0.5) / count
            nodes[0, n], nodes[1, n], known_count = (
                np.cos(angle),
                (1 - 2 * (n % 2)) * np.sin(angle),
                count,
            )
        slot, compared = -1, (1, len(operators) - 1) if count else (lanes, len(operators))
        for k in range(_SLOTS):
            fits = stage_of[k] >= 0 and ranges[k, 0] == middle and ranges[k, 1] == half
            if fits and _same(amounts[stage], amounts[stage_of[k]], compared[0], compared[1]):
                slot = k
        if slot < 0:
            slot, oldest = oldest, (oldest + 1) % _SLOTS
            stage_of[slot], ranges[slot, 0], ranges[slot, 1] = stage, middle, half
            for n in range(count or lanes):
                for k in range(len(operators)):
                    own[k] = amounts[stage, 0 if count else n, k]
                if count:
                    own[-1] = middle + half * nodes[0, n]
                _exponential(operators, own, stored[slot, n], work)

        for lane in range(lanes):
            step = blended if count else stored[slot, lane]
            if count:
                place = (amounts[stage, lane, -1] - middle) / half
                _blend(stored[slot, :count], nodes, place, weights, blended)
            if not waits.size:
                _multiply(step, states[lane, 0], work[0])
                _copy(work[0], states[lane, 0])
                continue
            for i in range(size):
                for j in range(size):
                    work[2, i, j] = step[j, i].conjugate()
            for k in range(states.shape[1]):
                if waits[stage]:
                    _relax(states[lane, k], dissipator, waits[stage], work)
                _multiply(step, states[lane, k], work[0])
                _multiply(work[0], work[2], states[lane, k])

"""The engine for many spins under constant pulses, with no tone and no noise that moves.

Each stretch is then one exact rotation, however long it is. A block that recurs is one power, so a
train costs the same for any number of pulses. A rotation is held as the SU(2) matrix
[[a, -b*], [b, a*]].
"""

import functools
from collections.abc import Iterable
from typing import Any

import numpy as np

from ..._checks import Array
from ...control.frame import nearest
from ...control.protocol import Protocol, as_protocol
from .lanes import DETUNING, SCALE, Conditions, Engine, Lanes, Stop, check_stop, pieces

_FEWEST_SPINS = 128  # below which the calls to NumPy cost more than the steps that they save
_STEPS_A_ROW = 6  # of the stepping engine, that take as long as one exact rotation
_IN_CACHE = 1 << 12  # lanes
_LONGEST_BLOCK = 512  # rows
_ENDS = 2  # rows at either end of a train that may differ from its blocks
#: Rows (length, turn about x, y and z), and how often they are played.
Block = tuple[Array, int]
#: (a, b) for each lane. A turn about z has no b.
Rotation = tuple[Array, Array | None]


def _rows(protocol: Protocol) -> Array:
    """A protocol's stretches and ideal pulses, in order."""
    edges, pulses = protocol.analysis.edges, protocol.ideal_pulses
    lengths = np.diff(edges)
    turns = protocol.analysis.field((edges[1:] + edges[:-1]) / 2) * lengths
    rows = np.column_stack([lengths, turns.T])
    return np.insert(rows, nearest(edges, pulses[:, 0]), pulses * [0, 1, 1, 1], axis=0)


def _blocks(rows: Array) -> list[Block]:
    """The rows as a start, the shortest block that recurs, and an end."""
    middle = rows[_ENDS:-_ENDS]
    # Lengths are differences of times, so they carry the rounding of the whole duration.
    rates = np.abs(rows[:, 1:]).max(axis=1) / np.where(rows[:, 0], rows[:, 0], np.inf)
    rounding = 8 * np.spacing(rows[:, 0].sum()) * np.append(1, [rates.max()] * 3)
    rounding[1:] += 1e-13

    def recurs(part: Array, period: int) -> bool:
        return bool(np.all(np.abs(part[period:] - part[:-period]) <= rounding))

    for period in range(1, min(len(middle) // 2, _LONGEST_BLOCK) + 1):
        if recurs(middle[: period + 4], period) and recurs(middle, period):
            count = len(middle) // period
            block = middle[: count * period].reshape(count, period, 4).mean(axis=0)
            return [(rows[:_ENDS], 1), (block, count), (rows[_ENDS + count * period :], 1)]
    return [(rows, 1)]


def _rotation(row: Array, detunings: Array, scales: Array) -> Rotation:
    length, x, y, z = row
    along = z + length * detunings
    if not (x or y):
        return np.exp(-0.5j * along), None
    angle = np.sqrt((x * x + y * y) * scales**2 + along**2)
    share = np.sin(angle / 2) / (angle + 1e-300)
    return np.cos(angle / 2) - 1j * (share * along), (y - 1j * x) * (share * scales)


def _product(later: Rotation, earlier: Rotation) -> Rotation:
    (a, b), (c, d) = later, earlier
    if b is None:
        return a * c, None if d is None else a.conj() * d
    if d is None:
        return a * c, b * c
    return a * c - b.conj() * d, b * c + a.conj() * d


def _in_turn(rotations: Iterable[Rotation]) -> Rotation:
    return functools.reduce(lambda so_far, following: _product(following, so_far), rotations)


def _power(rotation: Rotation, count: int) -> Rotation:
    """The rotation about the same axis, by ``count`` times the angle."""
    a, b = rotation
    if count == 1:
        return rotation
    if b is None:
        return a**count, None
    sine = np.sqrt(a.imag**2 + b.real**2 + b.imag**2)
    half = count * np.arctan2(sine, a.real)
    share = np.sin(half) / (sine + 1e-300)
    return np.cos(half) + 1j * (share * a.imag), share * b


def _bloch_map(rotation: Rotation) -> Array:
    """Three rows of four, with shape (12, lanes)."""
    a = rotation[0]
    b = 0 * a if rotation[1] is None else rotation[1]
    # Where x, y and z go, each as its x part plus i times its y part.
    x = a.conj() ** 2 - b**2
    y = 1j * (a.conj() ** 2 + b**2)
    z = 2 * a.conj() * b
    tilt = -2 * a * b
    zeros = np.zeros(a.size)
    rows = [
        [x.real, y.real, z.real, zeros],
        [x.imag, y.imag, z.imag, zeros],
        [tilt.real, tilt.imag, np.abs(a) ** 2 - np.abs(b) ** 2, zeros],
    ]
    return np.reshape(rows, (12, -1))


class RotationsEngine(Engine):
    """Propagates lanes that differ only in their detuning and their drive scale."""

    def __init__(self, protocol: Protocol, conditions: Conditions) -> None:
        parts = protocol.analysis.parts
        self._parts = [(_blocks(_rows(as_protocol(part))), count) for part, count in parts]
        rows = sum(len(rows) + 1 for blocks, _ in self._parts for rows, _ in blocks)
        self.steps = _STEPS_A_ROW * rows

    @staticmethod
    def refusal(protocol: Any, conditions: Conditions) -> str | None:
        """It takes only what it is the quickest for."""
        ensemble = conditions.ensemble
        if conditions.model is not None or ensemble.is_open or not conditions.steady:
            return "anything but static errors on the ideal qubit"
        if len(ensemble.spins) < _FEWEST_SPINS:
            return "few spins"
        parts = [as_protocol(part) for part, _ in protocol.analysis.parts]
        if any(part.analysis.parts[0][0] is not part for part in parts):
            return "nested repetitions"
        if any(part.analysis.bandwidths.any() for part in parts):
            return "shaped pulses"
        stepped = sum(np.sum(pieces(part, conditions, 1)[1] + 1) for part in parts)
        return "short waits" if stepped < RotationsEngine(protocol, conditions).steps else None

    def maps(self, lanes: Lanes, stop: Stop = None) -> Array:
        """Each lane's Bloch map, three rows of four, with shape (12, lanes)."""
        maps = np.empty((12, lanes.trace_of.size))
        for first in range(0, maps.shape[1], _IN_CACHE):
            some = slice(first, first + _IN_CACHE)
            detunings, scales = lanes.parameters[[DETUNING, SCALE], some]
            maps[:, some] = _bloch_map(self._total(detunings, scales, stop))
        return maps

    def _total(self, detunings: Array, scales: Array, stop: Stop) -> Rotation:
        known: dict[str, Rotation] = {}

        def of_row(row: Array) -> Rotation:
            check_stop(stop)
            if (key := "{:.11e} {:.10f} {:.10f} {:.10f}".format(*row.tolist())) not in known:
                if len(known) > _LONGEST_BLOCK:
                    known.clear()
                known[key] = _rotation(row, detunings, scales)
            return known[key]

        def of_blocks(blocks: list[Block]) -> Rotation:
            return _in_turn(_power(_in_turn(map(of_row, rows)), count) for rows, count in blocks)

        return _in_turn(_power(of_blocks(blocks), repeats) for blocks, repeats in self._parts)

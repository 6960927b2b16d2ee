"""The batch engine: many qubits under one protocol, each to its own error bound.

Every lane is run at one step size and at half of it. Lanes whose two results differ too much
go on to finer steps; the rest are extrapolated. A lane's result therefore depends on nothing
but its own parameters and the scan's largest values, however the scan is divided.
"""

import contextlib
import functools
import itertools
import math
import threading
from collections.abc import Generator, Sequence
from concurrent.futures import CancelledError
from typing import Any, TypeVar

import numpy as np

from ... import _checks as check
from ..._checks import Array
from ...control.frame import nearest
from ...control.protocol import Protocol
from ...noise.modes import Modes

MAX_STEPS = 40_000_000
#: Two step sizes must agree this well. Fourth order leaves a fifteenth of it in the finer
#: result, and extrapolation removes most of that.
_AGREEMENT = 8e-6
_FIRST_TURN = 0.8  # radians of the fastest motion in one coarse step
_NOISE_STEPS = 5.5  # to a cycle of the fastest noise, so that no spline image aliases to 0
_KICK_TURN = 0.25
_SLICE = 1 << 22  # lane-steps between looks at the stop flag
_BLOCK = 1 << 15  # steps in one table
_CACHED_STEPS = 1 << 22
_NO_TRACES = np.empty((0, 0))

T = TypeVar("T")
#: A computation that yields the calls that it needs of the compiled loop, and returns a T.
Work = Generator[list[tuple[Any, ...]], None, T]


class Team:
    """What the threads of one scan share."""

    def __init__(self) -> None:
        self.stop = threading.Event()
        # NumPy lets go of the GIL in every small operation, and threads that both run Python
        # then spend their time handing it over. Taking turns is faster.
        self.turn = threading.Lock()


def _together(works: Sequence[Work[T]]) -> Work[list[T]]:
    """Run computations side by side, so that their compiled parts come in long stretches."""
    results: dict[int, T] = {}
    while True:
        calls = []
        for i, work in enumerate(works):
            try:
                if i not in results:
                    calls += next(work)
            except StopIteration as finished:
                results[i] = finished.value
        if not calls:
            return [results[i] for i in range(len(works))]
        yield calls


def complete(works: Sequence[Work[T]], team: Team | None = None) -> list[T]:
    """Run computations to their ends."""
    turn = team.turn if team and len(works) > 1 else contextlib.nullcontext()
    rounds = _together(works)
    while True:
        try:
            with turn:
                calls = next(rounds)
        except StopIteration as finished:
            return finished.value
        if team and team.stop.is_set():
            raise CancelledError
        _stepper().advance(calls)


@functools.cache
def _stepper() -> Any:
    from . import stepper  # numba loads with the first scan, not with the package

    return stepper


class Batch:
    """Propagates lanes under one protocol and one noise model.

    ``limits`` are the largest magnitudes of the five parameters (frequency, amplitude, phase,
    detuning, drive scale) among all the lanes that will be asked for.
    """

    def __init__(self, protocol: Protocol, modes: Modes, limits: Sequence[float]) -> None:
        self.protocol, self.rates = protocol, modes.rates
        frequency, amplitude, _, detuning, self._scale = limits
        frequency *= amplitude > 0
        self._relaxing, self._pulses = any(modes.rates), protocol.ideal_pulses
        check.cycles("the signal", frequency, protocol.duration)
        field = amplitude + detuning + 4 * modes.rms + 2 * sum(modes.rates)
        self._edges = np.array(protocol.analysis.edges, float)
        drive, turning = max(self._scale, 1), 2 * math.pi
        pieces = zip(
            itertools.pairwise(self._edges.tolist()),
            protocol.analysis.peaks.tolist(),
            protocol.analysis.bandwidths.tolist(),
        )
        counts = [
            (stop - start)
            * max(
                math.hypot(peak * drive + field, turning * (band + frequency)) / _FIRST_TURN,
                _NOISE_STEPS * modes.top,
            )
            for (start, stop), peak, band in pieces
        ]
        self._check_size(3 * sum(counts))
        # Relaxation is split over pairs of steps.
        group = 2 if self._relaxing else 1
        whole = [group * math.ceil(count / group + 1e-6) for count in counts]
        #: The number of steps at the coarsest level.
        self.steps, self._counts = sum(whole), np.array(whole, np.int64)
        self._tables: dict[tuple[int, int], Array] = {}

    def _check_size(self, steps: float) -> None:
        if not steps <= MAX_STEPS:
            raise ValueError(
                f"the job is too large: a duration of {self.protocol.duration:g} needs "
                f"{steps:.3g} steps at these fields and frequencies (the limit is "
                f"{MAX_STEPS:,}). Check the units: use MHz and rad/µs with µs"
            )

    def tables(self, levels: Sequence[int], first: int) -> list[Array]:
        """For each level, up to _BLOCK steps from step ``first``; one column a step.

        The rows are the times of the two nodes; the step; the turns about x, y and z that the
        drive makes at each node; and the decay across and along z that precedes the step.
        """
        stepper = _stepper()
        sizes = [min(_BLOCK, (self.steps << level) - first) for level in levels]
        starts = [0, *itertools.accumulate(sizes)]
        both = np.empty((11, starts[-1]))
        for level, column, size in zip(levels, starts, sizes):
            stepper.lay_out(both, column, self._edges, self._counts << level, first, first + size)
        np.multiply(
            self.protocol.analysis.field(both[:2].ravel()).reshape(6, -1), both[2], out=both[3:9]
        )
        tables = [both[:, a:b] for a, b in itertools.pairwise(starts)]
        if self._relaxing or self._pulses.size:
            tables = [self._complete(table, level, first) for table, level in zip(tables, levels)]
        return [np.ascontiguousarray(table) for table in tables]

    def _complete(self, table: Array, level: int, first: int) -> Array:
        """Add relaxation and ideal pulses to a table."""
        counts, last = self._counts << level, first + table.shape[1]
        bounds = np.concatenate([[0], np.cumsum(counts)])
        # Simpson's weights 1/3, 4/3, 1/3 on each pair of steps, with Chin's correction of the
        # transverse field, make the splitting fourth order in the rates as well.
        rates = np.array([[self.rates.transverse], [self.rates.longitudinal]])
        step, within = table[2], table[9].astype(int)
        weight = np.where(within & 1, 4 / 3, np.where(within, 2 / 3, 1 / 3))
        table[9:] = np.exp(-rates * (weight * step))
        table[3:7] *= 1 - (step * (rates[0] - rates[1])) ** 2 / 18

        # Steps of no length close each piece's relaxation and make the ideal pulses.
        ends = np.flatnonzero((bounds > first) & (bounds <= last))
        extra = np.zeros((11, ends.size))
        extra[:2] = self._edges[ends]
        extra[9:] = np.exp(-rates * (np.diff(self._edges) / counts)[ends - 1] / 3)
        columns, places = [extra], [bounds[ends]]
        near = (self._pulses[:, 0] >= table[0, 0] - step[0]) & (
            self._pulses[:, 0] <= table[1, -1] + step[-1]
        )
        for time, *vector in self._pulses[near]:
            place = bounds[nearest(self._edges, np.array(time))]
            if first < place <= last or place == first == 0:
                parts = int(np.linalg.norm(vector) * self._scale / _KICK_TURN) + 1
                column = [time, time, 0, *np.repeat(vector, 2) / parts, 1, 1]
                columns.append(np.tile(column, (parts, 1)).T)
                places.append(np.full(parts, place))
        return np.insert(table, np.concatenate(places) - first, np.hstack(columns), axis=1)

    def prepare(self) -> None:
        """Build the first tables of the two levels that every lane needs, in one pass."""
        if not self._tables:
            self._tables[0, 0], self._tables[1, 0] = self.tables((0, 1), 0)

    def _run(self, level: int, lanes: Array, traces: Array, trace_of: Array) -> Work[Array]:
        stepper = _stepper()
        total, rates = self.steps << level, self.rates
        self._check_size(total)
        equilibrium = rates.equilibrium
        shift = equilibrium * rates.longitudinal * (rates.longitudinal - 2 * rates.transverse) / 18
        constants = traces, self.protocol.duration, self._relaxing, equilibrium, shift
        tiles = stepper.start(lanes, self._relaxing)
        for first in range(0, total, _BLOCK):
            if (table := self._tables.get((level, first))) is None:
                (table,) = self.tables((level,), first)
                if len(self._tables) * _BLOCK < _CACHED_STEPS:
                    self._tables[level, first] = table
            group = max(_SLICE // (stepper.TILE * table.shape[1]), 1)
            for tile in range(0, len(tiles), group):
                part = tiles[tile : tile + group], trace_of[tile * stepper.TILE :]
                yield [(table, *part, *constants)]
        return stepper.finish(tiles, trace_of.size, self._relaxing)

    def maps(self, points: Array, traces: Array | None = None) -> Work[Array]:
        """Affine Bloch maps with shape (3, 4, points, traces), for points as five rows."""
        stepper = _stepper()
        self.prepare()
        traces = _NO_TRACES if traces is None else traces
        each = max(len(traces), 1)
        lanes = np.repeat(points, each, axis=1) if each > 1 else np.ascontiguousarray(points)
        index = np.arange(lanes.shape[1], dtype=np.uintp)
        trace_of, maps = index % each, np.empty((12, index.size))
        coarse, fine = yield from _together([self._run(k, lanes, traces, trace_of) for k in (0, 1)])
        for level in itertools.count(2):
            if not (rough := stepper.extrapolate(coarse, fine, index, maps, _AGREEMENT)):
                break
            index, coarse = index[:rough], fine
            lanes = np.ascontiguousarray(points[:, index // each])
            fine = yield from self._run(level, lanes, traces, index % each)
        return maps.reshape(3, 4, -1, each)

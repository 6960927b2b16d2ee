"""The engine for the ideal qubit: many lanes under one protocol, each to its own error bound.

Every lane is run at one step size and at half of it. Lanes whose two results differ too much
go on to finer steps; the rest are extrapolated. A lane's result therefore depends on nothing
but its own parameters and the scan's largest values, however the scan is divided.
"""

import functools
import itertools
from abc import abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np

from ... import _checks as check
from ..._checks import Array
from ...control.frame import in_order, nearest
from ...control.protocol import Protocol, as_protocol
from ...models.model import axis_of
from .lanes import (
    AMPLITUDE,
    FREQUENCY,
    NO_TRACES,
    PHASE,
    STEP_SECONDS,
    Conditions,
    Engine,
    Lanes,
    Loops,
    Stop,
    check_steps,
    check_stop,
    has_repeats,
    pieces,
)

#: Two step sizes must agree this well. Fourth order leaves a fifteenth of it in the finer
#: result, and extrapolation removes most of that.
_AGREEMENT = 1.4e-5
_FIRST_TURN = 0.85  # radians of the fastest motion in one coarse step
_REFINEMENT = 16  # how far finer steps may pass the limit that the first two levels must meet
_KICK_TURN = 0.25
_SLICE = 1 << 22  # lane-steps between looks at the stop flag
_BLOCK = 1 << 15  # steps in one table
_REPEAT_LANES = 1 << 12  # lanes that repetitions under a tone fill at once
_CACHED_STEPS = 1 << 22


@functools.cache
def _loops() -> Any:
    from . import qubit_loops  # numba loads with the first scan, not with the package

    return Loops(qubit_loops)


def _on_axes(lanes: Lanes, operators: Sequence[Any]) -> Lanes:
    """The same lanes, with their coupled noise as fields along x and y, and as more along z."""
    x, y, z = np.tensordot(np.transpose([axis_of(each) for each in operators]), lanes.coupled, 1)
    return lanes._replace(field=lanes.field + z if lanes.field.size else z, coupled=(x, y))


class _Levels(Engine):
    """Error control for anything that can run lanes at finer and finer steps."""

    _conditions: Conditions

    @staticmethod
    def refusal(protocol: Any, conditions: Conditions) -> str | None:
        """It takes the ideal qubit with fields along any axis, and relaxation along z."""
        if conditions.model is not None:
            return "a model"
        return "other jumps than T1 and T2" if conditions.ensemble.has_other_jumps else None

    @abstractmethod
    def at_level(self, level: int, lanes: Lanes, stop: Stop = None) -> Array:
        """The maps with the coarse step halved ``level`` times, with shape (12, lanes)."""

    def lane_seconds(self, detunings: int) -> float:
        """Noise and relaxation make a step four times as long."""
        ensemble = self._conditions.ensemble
        return self.steps * STEP_SECONDS * (4 if ensemble.top or ensemble.is_open else 1)

    def _refine(
        self, lanes: Lanes, best: Array, last: Array, gaps: Array, level: int, stop: Stop
    ) -> None:
        """Improve ``best`` in place, from ``level`` on, until no lane's gap is too large."""
        index = np.arange(gaps.size)
        while not (good := gaps <= max(_AGREEMENT, 15 * self._conditions.tolerance)).all():
            index, coarse = index[~good], np.ascontiguousarray(last[:, ~good])
            last = self.at_level(level, lanes.take(index), stop)
            better, gaps = np.empty(last.shape), np.empty(index.size)
            _loops().extrapolate(coarse, last, better, gaps)
            best[:, index] = better
            level += 1

    def maps(self, lanes: Lanes, stop: Stop = None) -> Array:
        """Each lane's affine Bloch map, three rows of four, with shape (12, lanes)."""
        self.prepare()
        if lanes.coupled:
            lanes = _on_axes(lanes, self._conditions.ensemble.operators)
        coarse = self.at_level(0, lanes, stop)
        best = np.empty(coarse.shape)
        self._refine(lanes, best, coarse, np.full(lanes.trace_of.size, np.inf), 1, stop)
        return best


class QubitEngine(_Levels):
    """Propagates lanes under one protocol."""

    def __init__(self, protocol: Protocol, conditions: Conditions) -> None:
        self._protocol, self._conditions = protocol, conditions
        self._rates = rates = conditions.ensemble.field.rates
        self._relaxing, self._pulses = any(rates), protocol.ideal_pulses
        edges, needed = pieces(protocol, conditions, _FIRST_TURN)
        self._edges = np.array(edges, float)
        check_steps(3 * (needed.sum() + needed.size), protocol.duration)
        # Relaxation is split over pairs of steps.
        group = 2 if self._relaxing else 1
        self._counts = group * ((needed / group).astype(np.int64) + 1)
        self.steps = int(self._counts.sum())
        self._tables: dict[tuple[int, int], Array] = {}
        shift = rates.equilibrium * rates.longitudinal * (rates.longitudinal - 2 * rates.transverse)
        self._constants = protocol.duration, float(self._relaxing), rates.equilibrium, shift / 18

    def _build(self, ranges: list[tuple[int, int, int]]) -> None:
        """Make the tables for ranges (level, first step, last step), with one look at the field."""
        table, times = _loops().lay_out(self._edges, self._counts, np.array(ranges))
        fields = self._protocol.analysis.field(times)
        if (signal := self._conditions.signal) is not None:
            fields = fields + np.outer([0, 0, 1], signal(times))
        _loops().fill(table, np.ascontiguousarray(fields))
        for level, first, last in ranges:
            own, table = table[: last - first], table[last - first :]
            if self._relaxing or self._pulses.size:
                own = self._with_instants(own, level, first)
            self._tables[level, first] = own

    def _with_instants(self, table: Array, level: int, first: int) -> Array:
        """Add relaxation to a table, and the steps of no length that close a piece or kick."""
        c, counts, last = _loops(), self._counts << level, first + len(table)
        bounds = np.concatenate([[0], np.cumsum(counts)])
        # Simpson's weights 1/3, 4/3, 1/3 on each pair of steps, with Chin's correction of the
        # transverse field, make the splitting fourth order in the rates as well.
        rates = np.array([self._rates.transverse, self._rates.longitudinal])
        step, within = table[:, [c.LENGTH]], table[:, [c.ACROSS]].astype(int)
        weight = np.where(within & 1, 4 / 3, np.where(within, 2 / 3, 1 / 3))
        table[:, c.ACROSS :] = np.exp(-rates * (weight * step))
        anisotropy = self._rates.transverse - self._rates.longitudinal
        table[:, c.EARLY_X : c.EARLY_Z] *= 1 - (step * anisotropy) ** 2 / 18

        ends = np.flatnonzero((bounds > first) & (bounds <= last) & self._relaxing)
        closing = np.zeros((ends.size, c.COLUMNS))
        closing[:, c.EARLY] = closing[:, c.LATE] = self._edges[ends]
        closing[:, c.ACROSS :] = np.exp(
            -np.outer((np.diff(self._edges) / counts)[ends - 1], rates) / 3
        )

        places = bounds[nearest(self._edges, self._pulses[:, 0])]
        here = (places >= first + (first > 0)) & (places <= last)
        times, vectors = self._pulses[here, :1], self._pulses[here, 1:]
        angles = np.linalg.norm(vectors, axis=1) * self._conditions.largest_scale
        parts = (angles / _KICK_TURN).astype(int) + 1
        kicks = np.ones((parts.size, c.COLUMNS))
        kicks[:, c.EARLY : c.LENGTH], kicks[:, c.LENGTH] = times, 0
        kicks[:, c.EARLY_X : c.ACROSS] = np.repeat(vectors / parts[:, None], 2, axis=1)
        places = np.concatenate([bounds[ends], np.repeat(places[here], parts)])
        return np.insert(table, places - first, np.vstack([closing, np.repeat(kicks, parts, 0)]), 0)

    def prepare(self) -> None:
        """Build the first tables of the two levels that every lane needs."""
        if not self._tables:
            self._build([(level, 0, min(self.steps << level, _BLOCK)) for level in (0, 1)])

    def release(self) -> None:
        """Free the tables."""
        self._tables.clear()

    def _table(self, level: int, first: int) -> Array:
        while (table := self._tables.get((level, first))) is None:
            self._build([(level, first, min(first + _BLOCK, self.steps << level))])
        if len(self._tables) * _BLOCK > _CACHED_STEPS:
            self._tables.pop((level, first), None)
        return table

    def at_level(self, level: int, lanes: Lanes, stop: Stop = None) -> Array:
        """The maps with the coarse step halved ``level`` times, with shape (12, lanes)."""
        loops, constants = _loops(), np.array(self._constants)
        check_steps((self.steps << level) / _REFINEMENT, self._protocol.duration)
        tiles = loops.start(lanes.parameters, self._relaxing)
        traces = lanes.field, lanes.drive, *(lanes.coupled or (NO_TRACES, NO_TRACES))
        for first in range(0, self.steps << level, _BLOCK):
            table = self._table(level, first)
            group = max(_SLICE // (loops.TILE * len(table)), 1)
            for tile in range(0, len(tiles), group):
                check_stop(stop)
                part, trace_of = tiles[tile : tile + group], lanes.trace_of[tile * loops.TILE :]
                loops.advance(table, part, trace_of, traces, constants)
        return loops.finish(tiles, lanes.trace_of.size, self._relaxing)


class PartsEngine(_Levels):
    """Multiplies the maps of a protocol's parts. With no tone, a repeated block is one power."""

    def __init__(self, protocol: Protocol, conditions: Conditions) -> None:
        self._duration, self._toned = protocol.duration, bool(conditions.limits.amplitude)
        self._conditions = conditions
        check.cycles("the signal", conditions.limits.frequency * self._toned, protocol.duration)
        parts = protocol.analysis.parts
        self._engines = {id(part): engine_for(as_protocol(part), conditions) for part, _ in parts}
        self._parts = [(self._engines[id(part)], part.duration, n) for part, n in parts]
        self.steps = sum(engine.steps * (n if self._toned else 1) for engine, _, n in self._parts)
        check_steps(3 * self.steps, protocol.duration)

    def prepare(self) -> None:
        """Build the parts' first tables."""
        for engine in self._engines.values():
            engine.prepare()

    def release(self) -> None:
        """Free the tables."""
        for engine in self._engines.values():
            engine.release()

    def _shifted(
        self, engine: _Levels, level: int, lanes: Lanes, middles: Array, stop: Stop
    ) -> Array:
        """The product of a part's 4 × 4 maps, with its middle at each of these times."""
        parameters = np.tile(lanes.parameters, middles.size)
        lags = np.repeat(middles - self._duration / 2, lanes.trace_of.size)
        parameters[PHASE] += 2 * np.pi * (parameters[FREQUENCY] * lags % 1)
        maps = np.tile(np.eye(4), (lags.size, 1, 1))
        maps[:, :3] = engine.at_level(level, Lanes.quiet(parameters), stop).T.reshape(-1, 3, 4)
        return in_order(maps.reshape(middles.size, -1, 4, 4))

    def at_level(self, level: int, lanes: Lanes, stop: Stop = None) -> Array:
        """The maps with the coarse step halved ``level`` times, with shape (12, lanes)."""
        total, start, toned = np.eye(4), 0.0, lanes.parameters[AMPLITUDE].any()
        for engine, length, n in self._parts:
            # Under a tone, each repetition is a lane of its own, with the phase that it meets.
            count, group = n if toned else 1, max(_REPEAT_LANES // lanes.trace_of.size, 1)
            for first in range(0, count, group):
                middles = start + length * (np.arange(first, min(first + group, count)) + 0.5)
                maps = self._shifted(engine, level, lanes, middles, stop)
                total = np.linalg.matrix_power(maps, n // count) @ total
            start += length * n
        return np.ascontiguousarray(total[:, :3].reshape(-1, 12).T)


def engine_for(protocol: Protocol, conditions: Conditions) -> QubitEngine | PartsEngine:
    """The engine that makes the most of a protocol's structure."""
    if conditions.ensemble.has_traces or conditions.signal or not has_repeats(protocol):
        return QubitEngine(protocol, conditions)
    return PartsEngine(protocol, conditions)


def many_maps(engines: Sequence[Any], lanes: Lanes, stop: Stop = None) -> list[Array]:
    """The maps of the same lanes under several protocols; for short ones, in a single call."""
    if (
        lanes.has_traces
        or not all(isinstance(e, QubitEngine) and 2 * e.steps <= _BLOCK for e in engines)
        or lanes.trace_of.size * sum(e.steps for e in engines) > 2 * _SLICE
    ):
        return [engine.maps(lanes, stop) for engine in engines]
    for engine in engines:
        engine.prepare()
    tables = [engine._table(level, 0) for engine in engines for level in (0, 1)]
    bounds = np.array([0, *itertools.accumulate(map(len, tables))])
    constants = np.array([engine._constants for engine in engines])
    check_stop(stop)
    best, fine, gaps = _loops().run_pairs(
        np.concatenate(tables), bounds, lanes.parameters, constants
    )
    for i, (engine, gap) in enumerate(zip(engines, gaps.max(axis=1).tolist())):
        if not gap <= _AGREEMENT:
            engine._refine(lanes, best[i], fine[i], gaps[i], 2, stop)
    return list(best)

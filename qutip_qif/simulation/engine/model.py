"""The engine for any model: many lanes under one protocol, each to its own error bound.

A step is two exact exponentials, of the field weighted towards its early and its late Gauss node,
which is fourth order. A constant stretch is one exponential, and so is a wait under any field along
z. A repeated block is one power. Levels that nothing connects are run apart.
"""

import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import qutip
from scipy.interpolate import BarycentricInterpolator

from ... import _checks as check
from ..._checks import Array
from ...control.frame import nearest
from ...control.parallel import Parallel
from ...control.protocol import Protocol, as_protocol
from . import fields
from .lanes import (
    DETUNING,
    SCALE,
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
from .split import SplitSteps
from .system import COUPLED, KICK_X, SIGNAL, SLICE, STATIC, System, X, Z

#: Two step sizes must agree this well. A far level can lower the order to two, which leaves a
#: third of it in the finer result. Split steps keep the fourth order, and are extrapolated.
_AGREEMENT, _SPLIT_AGREEMENT = 2e-6, 1.4e-5
_FIRST_TURN = 0.5  # radians of the fastest motion in one coarse step
_REFINEMENT = 4  # how far finer steps may pass the limit that the first two levels must meet
_NODES = 0.5 + np.array([-1, 1]) * 3**0.5 / 6
_WEIGHTS = 0.25 + np.array([[1, -1], [-1, 1]]) * 3**0.5 / 6  # of each node, in each stage
_CONSTANT = np.array([[0.5, 0.5], [0, 0]])  # the same, where one stage does it all
_SHARED = 2000  # about how many products of a step one exponential of a wait saves, in all lanes
_MOST_ENTRIES = 1 << 20  # of the matrices of all the lanes that run together
_UNIT_ENTRIES = 1 << 19  # of those in one unit of work
_NO_DISSIPATOR = np.zeros(1, np.int64), np.zeros(0, np.int64), np.zeros(0, complex)


@functools.cache
def _loops() -> Any:
    from . import model_loops  # numba loads with the first scan, not with the package

    return Loops(model_loops)


class _Stages(NamedTuple):
    """Exponentials in order: each with two nodes, their weights (µs), a kick, and a wait.

    The ``undriven`` ones span a whole piece, from their first time to their second.
    """

    times: Array
    weights: Array
    kicks: Array
    waits: Array
    undriven: Array


def _fitting(system: System, lanes: Lanes) -> list[Lanes]:
    """The lanes in groups whose matrices fit in the memory."""
    count, size = lanes.trace_of.size, max(_MOST_ENTRIES // system.entries, 2)
    if count <= size:
        return [lanes]
    return [
        lanes.take(np.arange(first, min(first + size, count))) for first in range(0, count, size)
    ]


def _side_by_side(system: System, protocols: list[Array], lanes: Lanes, stop: Stop) -> list[Array]:
    """Each block's propagators for lists of constant stretches, with all the lanes for each."""
    rows = np.zeros((max(map(len, protocols)), len(protocols), 1, 4))
    for i, stretches in enumerate(protocols):
        rows[: len(stretches), i, 0] = stretches
    lengths, count = rows[..., 0], len(protocols) * lanes.trace_of.size
    states = [
        np.tile(np.eye(b.levels.size, dtype=complex), (count, 1, 1, 1)) for b in system.blocks
    ]
    size = system.stages_at_once(count)
    for part in (slice(first, first + size) for first in range(0, len(rows), size)):
        amounts = np.zeros((*lengths[part].shape[:2], lanes.trace_of.size, system.columns))
        amounts[..., STATIC], amounts[..., SIGNAL] = 1, lanes.parameters[DETUNING]
        amounts[..., X : Z + 1] = rows[part, ..., 1:]
        amounts[..., X:Z] *= lanes.parameters[SCALE, :, None]
        amounts = (amounts * lengths[part, ..., None]).reshape(len(amounts), count, -1)
        for block, state in zip(system.blocks, states):
            check_stop(stop)
            _loops().advance(
                block.operators, block.reach, amounts, state, _NO_DISSIPATOR, np.empty(0)
            )
    return states


class ModelEngine(Engine):
    """Propagates a model's lanes under one protocol. ``steps`` is the coarsest level's work."""

    def __init__(self, protocol: Protocol, conditions: Conditions, system: System) -> None:
        self._protocol = protocol
        self._conditions = conditions
        self._system = system
        self._ensemble = conditions.ensemble
        self._open = conditions.ensemble.is_open
        carrier = system.model.carrier
        if carrier:
            protocol.analysis.require_finite("a lab-frame drive")
            check.cycles("the carrier", carrier, protocol.duration)
        steady = conditions.steady and not (self._open or carrier)
        self._parts: list[tuple[ModelEngine, int]] = []
        self._split: SplitSteps | None = None
        #: The protocol's constant stretches, if it is a short list of those and nothing else.
        self.stretches: Array | None = None
        if steady and has_repeats(protocol):
            parts = protocol.analysis.parts
            self._parts = [
                (ModelEngine(as_protocol(part), conditions, system), n) for part, n in parts
            ]
            self._exact: bool = all(engine._exact for engine, _ in self._parts)
            self.steps: int = sum(engine.steps for engine, _ in self._parts)
            return
        self.stretches = protocol.analysis.stretches if steady else None
        if self.stretches is not None and len(self.stretches) * system.work <= SLICE / 20:
            self._exact, self.steps = True, len(self.stretches) * system.work // 4
            return
        self.stretches, analysis = None, protocol.analysis
        constant, driven = not analysis.bandwidths.any(), analysis.peaks.any()
        separable = system.model.is_separable and not self._ensemble.operators
        if separable and driven and not (self._open or (steady and constant)):
            self._split = SplitSteps(protocol, conditions, system)
            self._exact, self.steps = False, self._split.steps
            return
        self._edges, needed = pieces(protocol, conditions, _FIRST_TURN, system.speed)
        own = np.searchsorted(analysis.edges, (self._edges[1:] + self._edges[:-1]) / 2) - 1
        self._undriven = (analysis.peaks[own] == 0) & system.waits_commute
        if self._open and self._undriven.any():  # short waits are cheaper in steps
            work = sum(wait.work for wait in system.waits(self._ensemble))
            self._undriven &= needed > np.clip(work / (_SHARED * system.work), 4, None)
        self._constant = self._undriven | ((analysis.bandwidths[own] == 0) & steady)
        self._exact, needed = bool(self._constant.all()), np.where(self._constant, 0, needed)
        check_steps(3 * (needed.sum() + needed.size), protocol.duration)
        self._counts = (needed / (1 + self._open)).astype(np.int64) + 1
        # In units of the qubit's steps, which take as long as about one multiplication here.
        self.steps = int(self._counts.sum()) * system.work * (1 + 4 * self._open)

    @staticmethod
    def refusal(protocol: Any, conditions: Conditions) -> str | None:
        """It takes one drive on any model, with constant jumps."""
        if isinstance(protocol, Parallel):
            return "several drives"
        if not all(isinstance(c, qutip.Qobj) and c.isoper for c in conditions.ensemble.jumps):
            return "c_ops that depend on time or are superoperators"
        return None

    def lanes_at_once(self, detunings: int) -> tuple[int, int]:
        """Lanes share their exponentials, so it pays to run many together."""
        if detunings > 64 and not self._ensemble.top:  # those are interpolated
            return 1024, 1
        fitting = max(_UNIT_ENTRIES // self._system.entries, 2)
        return min(max(super().lanes_at_once(detunings)[0], 512), fitting), 1

    def lane_seconds(self, detunings: int) -> float:
        """Less than a lane's own steps, where a dense sweep of detunings is interpolated."""
        if self._ensemble.top:
            return self.steps * STEP_SECONDS
        phase = self._conditions.limits.detuning * self._protocol.duration
        nodes = 1.3 * phase * self._system.model.level_spread + 30
        return self.steps * STEP_SECONDS * min(nodes / detunings, 1)

    def _stages(self, level: int, size: int) -> Iterator[_Stages]:
        """The stages of a level, about ``size`` at a time."""
        edges, pulses = self._edges, self._protocol.ideal_pulses
        # Not quite twice as many at each level: a far level that is resonant with one rate of
        # steps must not be so with the next. Relaxation is split over pairs of steps.
        counts = np.where(self._constant, 1, (((self._counts + 1) << level) - 1) * (1 + self._open))
        bounds, lengths = np.concatenate([[0], np.cumsum(counts)]), np.diff(edges) / counts
        check_steps(bounds[-1] / _REFINEMENT, self._protocol.duration)
        kicked = bounds[nearest(edges, pulses[:, 0])]
        for first in range(0, bounds[-1], size):
            last = min(first + size, bounds[-1])
            index = np.arange(first, last)
            piece = np.searchsorted(bounds, index, side="right") - 1
            within, h = index - bounds[piece], lengths[piece]
            times = edges[piece, None] + h[:, None] * (within[:, None] + _NODES)
            constant, undriven = self._constant[piece], self._undriven[piece]
            times[undriven] = edges[piece[undriven, None] + np.arange(2)]
            weights = h[:, None, None] * np.where(constant[:, None, None], _CONSTANT, _WEIGHTS)
            # Simpson's weights 1/3, 4/3, 1/3 on each pair of steps.
            waits = np.outer(h * np.where(within & 1, 4, np.where(within, 2, 1)) / 3, [1, 0])
            waits[undriven] = 0
            steps = np.column_stack(
                [
                    times.repeat(2, 0),
                    weights.reshape(-1, 2),
                    np.zeros((2 * h.size, 2)),
                    waits.ravel(),
                    np.outer(undriven, [1, 0]).ravel(),
                ]
            )
            # Stages of no length close a piece's relaxation, and make the ideal pulses.
            ends = np.flatnonzero((bounds > first) & (bounds <= last) & self._open)
            ends = ends[~self._undriven[ends - 1]]
            here = (kicked >= first + (first > 0)) & (kicked <= last)
            instants = np.zeros((ends.size + here.sum(), steps.shape[1]))
            instants[:, :2] = np.concatenate([edges[ends], pulses[here, 0]])[:, None]
            instants[ends.size :, 4:6], instants[: ends.size, 6] = (
                pulses[here, 1:3],
                lengths[ends - 1] / 3,
            )
            places = 2 * (np.concatenate([bounds[ends], kicked[here]]) - first)
            rows = np.insert(steps, places, instants, axis=0)
            rows = rows[rows[:, 2:].any(axis=1)]
            times, weights, kicks, rest = np.split(rows, [2, 4, 6], axis=1)
            yield _Stages(times, weights, kicks, rest[:, 0].copy(), rest[:, 1] > 0)

    def _amounts(self, stages: _Stages, lanes: Lanes) -> Array:
        """What multiplies each operator, with shape (stages, lanes, operators)."""
        t, duration = stages.times.ravel(), self._protocol.duration
        drive = self._protocol.analysis.field(t) * ~stages.undriven.repeat(2)
        if self._system.model.carrier:
            drive = np.stack([self._system.model.wave(drive, t), 0 * t, drive[2]])
        gain, along = fields.at_times(t, lanes, self._conditions, duration)
        weights = stages.weights.reshape(-1, 1)
        at_nodes = np.zeros((*gain.shape, self._system.columns))
        at_nodes[..., STATIC], at_nodes[..., SIGNAL] = weights, weights * along
        at_nodes[..., X : Z + 1] = (drive.T * weights)[:, None]
        at_nodes[..., X:Z] *= gain[..., None]
        for column, field in enumerate(fields.coupled(t, lanes, duration), COUPLED):
            at_nodes[..., column] = weights * field
        amounts = at_nodes[::2] + at_nodes[1::2]
        if stages.kicks.size:
            amounts[..., KICK_X:COUPLED] = stages.kicks[:, None] * gain[::2, :, None]
        if stages.undriven.any():
            spans = stages.times[stages.undriven]
            amounts[stages.undriven, :, SIGNAL] = fields.areas(
                spans, lanes, self._conditions, duration
            )
        return amounts

    def _states(self, level: int, lanes: Lanes, stop: Stop) -> list[Array]:
        """For each block, the propagators; or with relaxation the inputs, two to a matrix."""
        blocks, count = self._system.blocks, lanes.trace_of.size
        if self._parts:
            states = [np.eye(block.levels.size) for block in blocks]
            for engine, n in self._parts:
                own = engine._states(level, lanes, stop)
                states = [np.linalg.matrix_power(u, n) @ so_far for u, so_far in zip(own, states)]
            return states
        if self._split is not None:
            return self._split.states(level, lanes, stop)
        if self.stretches is not None:
            return _side_by_side(self._system, [self.stretches], lanes, stop)
        states, dissipators = [], [_NO_DISSIPATOR] * len(blocks)
        for block in blocks:
            start = np.eye(block.levels.size, dtype=complex)[None]
            if self._open:
                start = block.inputs[::2].astype(complex)
                start[: len(block.inputs) // 2] += 1j * block.inputs[1::2]
            states.append(np.repeat(start[None], count, axis=0))
        if self._open:
            dissipators = self._system.dissipators(self._ensemble)
        for stages in self._stages(level, self._system.stages_at_once(count)):
            amounts, first = self._amounts(stages, lanes), 0
            # With relaxation, a long wait is no unitary, and interrupts the compiled stages.
            for last in [*np.flatnonzero(stages.undriven & self._open).tolist(), len(amounts)]:
                part, waits = amounts[first:last], stages.waits[first : last * self._open]
                for k, (block, state) in enumerate(zip(blocks, states)):
                    check_stop(stop)
                    _loops().advance(
                        block.operators, block.reach, part, state, dissipators[k], waits
                    )
                    if last < len(amounts):
                        length, phases = amounts[last, 0, STATIC], amounts[last, :, SIGNAL]
                        self._system.waits(self._ensemble)[k].apply(state, length, phases)
                first = last + 1
        return states

    def at_level(self, level: int, lanes: Lanes, stop: Stop = None) -> Array:
        """Each observable after each input, with shape (observables × inputs, lanes)."""
        states = self._states(level, lanes, stop)
        return self._system.read(states, self._open, self._protocol.duration)

    def _agreed(self, lanes: Lanes, stop: Stop) -> Array:
        last, index, level = self.at_level(0, lanes, stop), np.arange(lanes.trace_of.size), 0
        best, allowed = last.copy(), _SPLIT_AGREEMENT if self._split else _AGREEMENT
        while index.size and not self._exact:
            level += 1
            finer = self.at_level(level, lanes.take(index), stop)
            best[:, index] = finer + (finer - last) / 15 * bool(self._split)
            unsettled = ~(np.abs(finer - last).max(axis=0) <= allowed)
            index, last = index[unsettled], finer[:, unsettled]
        return best

    def _over_detunings(self, lanes: Lanes, stop: Stop) -> Array | None:
        """The maps from fewer lanes, if many differ in nothing but their detuning.

        A result is band-limited in the detuning by the duration. Over ±s radians of phase, its
        Chebyshev series has fallen below 1e-9 by the degree s + 6 s^(1/3) + 6.
        """
        if self._exact or lanes.has_traces or lanes.trace_of.size < 16:
            return None
        detunings, others = lanes.parameters[DETUNING], np.delete(lanes.parameters, DETUNING, 0)
        middle, half = (detunings.max() + detunings.min()) / 2, np.ptp(detunings) / 2
        phase = half * self._protocol.duration * self._system.model.level_spread
        count = int(phase + 6 * phase ** (1 / 3) + 7)
        others, group = np.unique(others, axis=1, return_inverse=True)
        if not half or 1.5 * count * others.shape[1] > detunings.size:
            return None
        angles = np.pi * (np.arange(count) + 0.5) / count
        nodes = np.tile(middle + half * np.cos(angles), others.shape[1])
        fewer = Lanes.quiet(np.insert(others.repeat(count, axis=1), DETUNING, nodes, axis=0))
        values = self._by_scale(fewer, stop).reshape(-1, others.shape[1], count)
        weights = (-1) ** np.arange(count) * np.sin(angles)
        shares = BarycentricInterpolator(np.cos(angles), np.eye(count), wi=weights)
        return np.einsum(
            "mlk,lk->ml", values[:, group.ravel()], shares((detunings - middle) / half)
        )

    def maps(self, lanes: Lanes, stop: Stop = None) -> Array:
        """The result of :meth:`at_level`, with steps that are fine enough for each lane."""
        found = self._over_detunings(lanes, stop)
        return self._by_scale(lanes, stop) if found is None else found

    def _by_scale(self, lanes: Lanes, stop: Stop) -> Array:
        if len(parts := _fitting(self._system, lanes)) > 1:
            return np.hstack([self._by_scale(part, stop) for part in parts])
        scales = lanes.parameters[SCALE]
        if (
            self._split
            or scales.size < 32
            or not 1 < (different := np.unique(scales)).size <= scales.size / 16
        ):
            return self._agreed(lanes, stop)
        # Lanes with one drive can share their exponentials.
        groups = [np.flatnonzero(scales == scale) for scale in different]
        maps = np.hstack([self._agreed(lanes.take(group), stop) for group in groups])
        return maps[:, np.argsort(np.concatenate(groups))]


def many_model_maps(engines: list[Any], lanes: Lanes, stop: Stop) -> list[Array]:
    """The maps of the same lanes under several protocols; for pulse trains, in a single call."""
    if any(engine.stretches is None for engine in engines):
        return [engine.maps(lanes, stop) for engine in engines]
    system = engines[0]._system
    stretches = [engine.stretches for engine in engines]
    parts = (_side_by_side(system, stretches, group, stop) for group in _fitting(system, lanes))
    maps = [np.hsplit(system.read(states, relaxed=False), len(engines)) for states in parts]
    return [np.hstack(each) for each in zip(*maps)]

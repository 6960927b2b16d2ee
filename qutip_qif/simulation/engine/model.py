"""The engine for any model: many lanes under one protocol, each to its own error bound.

A step is two exact exponentials, of the field weighted towards its early and its late Gauss node,
which is fourth order. A constant stretch is one exponential, and a repeated block is one power.
Levels that nothing connects, such as those of a conserved nuclear projection, are run apart.
"""

import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.interpolate import BSpline
from scipy.sparse import csgraph

from ... import _checks as check
from ..._checks import Array
from ...control.frame import nearest
from ...control.protocol import Protocol, as_protocol
from ...models import probe
from ...noise.relaxation import Rates
from ...noise.traces import SPAN
from .lanes import (
    AMPLITUDE,
    DETUNING,
    FREQUENCY,
    PHASE,
    SCALE,
    Conditions,
    Lanes,
    Stop,
    check_steps,
    check_stop,
    has_repeats,
    pieces,
)

#: The operators, in the order of a stage's amounts. Ideal pulses act on the qubit alone.
STATIC, X, Y, Z, KICK_X, KICK_Y, SIGNAL = range(7)
#: Two step sizes must agree this well. A far level can lower the order to two, which leaves a
#: third of it in the finer result.
_AGREEMENT = 2e-6
_FIRST_TURN = 0.5  # radians of the fastest motion in one coarse step
_REFINEMENT = 4  # how far finer steps may pass the limit that the first two levels must meet
_NODES = 0.5 + np.array([-1, 1]) * 3**0.5 / 6
_WEIGHTS = 0.25 + np.array([[1, -1], [-1, 1]]) * 3**0.5 / 6  # of each node, in each stage
_CONSTANT = np.array([[0.5, 0.5], [0, 0]])  # the same, where one stage does it all
_AT_ONCE = 1 << 16  # lane-stages in one call
_SLICE = 1e8  # multiplications between looks at the stop flag
_NO_DISSIPATOR = np.zeros(1, np.int64), np.zeros(0, np.int64), np.zeros(0, complex)


@functools.cache
def _loops() -> Any:
    from . import model_loops  # numba loads with the first scan, not with the package

    return model_loops


class _Block(NamedTuple):
    """Some levels that are connected to no others, with all operators cut down to them."""

    levels: Array
    operators: Array
    reach: float
    inputs: Array


class System:
    """A model as dense blocks. One serves all the protocols of a scan."""

    def __init__(self, sample: probe.Probe) -> None:
        self.probe, self.model = sample, sample.model
        model, kicks = sample.model, sample.observables[[probe.X, probe.Y]] / 2
        operators = np.array(
            [
                model.static.full(),
                *(each.full() for each in model.drive),
                *kicks,
                model.signal.full(),
            ]
        )
        sizes = np.abs(operators).max(axis=(1, 2), keepdims=True)
        if np.any(np.abs(operators - operators.conj().transpose(0, 2, 1)) > 1e-12 * sizes):
            raise ValueError("the model's static, drive and signal operators must be Hermitian")
        linked = (np.abs(operators) > 1e-15 * sizes).any(axis=0) | (model.lowering.full() != 0)
        count, labels = csgraph.connected_components(sparse.csr_array(linked), directed=False)
        self.blocks = []
        for levels in (np.flatnonzero(labels == label) for label in range(count)):
            own, inputs = (each[:, levels][:, :, levels] for each in (operators, sample.inputs))
            # A common phase is of no account, and a smaller norm saves squarings.
            diagonals = np.einsum("kii->ki", own).real
            own = own - np.multiply.outer(
                (diagonals.max(1) + diagonals.min(1)) / 2, np.eye(levels.size)
            )
            reach = max(np.abs(own[SIGNAL]).sum(axis=1).max(), 1e-3)
            if inputs.any():
                self.blocks.append(_Block(levels, np.ascontiguousarray(own), reach, inputs))
        # Within the qubit, the splittings that the drive bridges must be resolved.
        inside, flip = sample.observables[probe.ONE], sample.observables[probe.X]
        static = inside @ operators[STATIC] @ inside
        self.speed = np.linalg.norm(static @ flip - flip @ static, 2) + 2 * np.pi * model.carrier
        #: The multiplications in one product of matrices, and the entries of one state.
        self.work = sum(block.levels.size**3 + 50 for block in self.blocks)
        self.entries = max(block.levels.size**2 for block in self.blocks)
        self._dissipators: dict[Rates, list[tuple[Array, Array, Array]]] = {}

    def stages_at_once(self, lanes: int) -> int:
        """How many stages one call may take, so that memory stays low and Ctrl-C is heard."""
        return int(max(min(_AT_ONCE / lanes, _SLICE / self.work / (lanes + 20)), 32))

    def read(self, states: list[Array], relaxed: bool, duration: float = 0.0) -> Array:
        """Each observable after each input, from each block's propagators or relaxed inputs."""
        observables, inputs = self.probe.in_lab(duration), len(self.probe.inputs)
        total = np.zeros((len(observables), inputs, len(states[0])))
        for block, state in zip(self.blocks, states):
            if not relaxed:
                state = state @ block.inputs @ state.conj().swapaxes(-1, -2)
            own = observables[:, block.levels][:, :, block.levels].reshape(len(observables), -1)
            traces = (state.reshape(*state.shape[:2], -1) @ own.conj().T).T
            if relaxed:
                traces = np.stack([traces.real, traces.imag], 2).reshape(len(own), -1, len(state))
            total += traces[:, :inputs].real
        return total.reshape(-1, total.shape[-1])

    def dissipators(self, rates: Rates) -> list[tuple[Array, Array, Array]]:
        """For each block, the sparse matrix that relaxes its density matrix, row by row."""
        if rates not in self._dissipators:
            jumps = [
                each.full() for each in rates.operators(self.model.lowering, 2 * self.model.signal)
            ]
            found = []
            for block in self.blocks:
                one, total = (
                    sparse.eye_array(block.levels.size),
                    sparse.csr_array((block.levels.size**2,) * 2),
                )
                for jump in (
                    sparse.csr_array(each[np.ix_(block.levels, block.levels)]) for each in jumps
                ):
                    loss = jump.conj().T @ jump
                    total += (
                        sparse.kron(jump, jump.conj())
                        - (sparse.kron(loss, one) + sparse.kron(one, loss.T)) / 2
                    )
                total = total.tocsr()
                found.append(
                    (total.indptr.astype(np.int64), total.indices.astype(np.int64), total.data + 0j)
                )
            self._dissipators[rates] = found
        return self._dissipators[rates]


class _Stages(NamedTuple):
    """Exponentials in order: each with two nodes, their weights (µs), a kick, and a wait."""

    times: Array
    weights: Array
    kicks: Array
    waits: Array


def _spline_values(traces: Array, places: Array) -> Array:
    """Each trace at places from 0 to 1, with shape (places, traces)."""
    cells = traces.shape[1] - SPAN + 1
    knots = np.arange(1.0 - SPAN, cells + SPAN)
    return BSpline.design_matrix(places.clip(0, 1) * cells, knots, SPAN - 1) @ traces.T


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
        amounts = np.zeros((*lengths[part].shape[:2], lanes.trace_of.size, SIGNAL + 1))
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


class ModelEngine:
    """Propagates a model's lanes under one protocol. ``steps`` is the coarsest level's work."""

    def __init__(self, protocol: Protocol, conditions: Conditions, system: System) -> None:
        self._protocol, self._conditions, self._system = protocol, conditions, system
        self._rates, carrier = conditions.ensemble.field.rates, system.model.carrier
        self._open = any(self._rates)
        if carrier:
            protocol.analysis.require_finite("a lab-frame drive")
            check.cycles("the carrier", carrier, protocol.duration)
        steady = conditions.steady and not (self._open or carrier)
        self._parts: list[tuple[ModelEngine, int]] = []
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
        if self.stretches is not None and len(self.stretches) * system.work <= _SLICE / 20:
            self._exact, self.steps = True, len(self.stretches) * system.work // 4
            return
        self.stretches, self._edges = None, protocol.analysis.edges
        self._constant = (protocol.analysis.bandwidths == 0) & steady
        self._exact, self._counts = bool(self._constant.all()), np.ones(self._constant.size, int)
        if not self._exact:
            self._edges, needed = pieces(protocol, conditions, _FIRST_TURN, system.speed)
            self._constant = self._constant if steady else np.zeros(needed.size, bool)
            needed = np.where(self._constant, 0, needed)
            check_steps(3 * (needed.sum() + needed.size), protocol.duration)
            self._counts = (needed / (1 + self._open)).astype(np.int64) + 1
        # In units of the qubit's steps, which take as long as about one multiplication here.
        self.steps = int(self._counts.sum()) * system.work * (1 + 4 * self._open)

    def prepare(self) -> None:
        """Nothing is shared between units."""

    def release(self) -> None:
        """Nothing is kept."""

    def _stages(self, level: int, size: int) -> Iterator[_Stages]:
        """The stages of a level, about ``size`` at a time."""
        edges, pulses = self._edges, self._protocol.ideal_pulses
        # Not quite twice as many at each level: a far level that is resonant with one rate of
        # steps must not be so with the next. Relaxation is split over pairs of steps.
        counts = np.where(self._constant, 1, ((self._counts + 1) << level) - 1) * (1 + self._open)
        bounds, lengths = np.concatenate([[0], np.cumsum(counts)]), np.diff(edges) / counts
        check_steps(bounds[-1] / _REFINEMENT, self._protocol.duration)
        kicked = bounds[nearest(edges, pulses[:, 0])]
        for first in range(0, bounds[-1], size):
            last = min(first + size, bounds[-1])
            index = np.arange(first, last)
            piece = np.searchsorted(bounds, index, side="right") - 1
            within, h = index - bounds[piece], lengths[piece]
            times = edges[piece, None] + h[:, None] * (within[:, None] + _NODES)
            constant = self._constant[piece]
            weights = h[:, None, None] * np.where(constant[:, None, None], _CONSTANT, _WEIGHTS)
            # Simpson's weights 1/3, 4/3, 1/3 on each pair of steps.
            waits = np.outer(h * np.where(within & 1, 4, np.where(within, 2, 1)) / 3, [1, 0])
            steps = np.column_stack(
                [
                    times.repeat(2, 0),
                    weights.reshape(-1, 2),
                    np.zeros((2 * h.size, 2)),
                    waits.ravel(),
                ]
            )
            # Stages of no length close a piece's relaxation, and make the ideal pulses.
            ends = np.flatnonzero((bounds > first) & (bounds <= last) & self._open)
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
            times, weights, kicks, waits = np.split(rows, [2, 4, 6], axis=1)
            yield _Stages(times, weights, kicks, np.ascontiguousarray(waits[:, 0]))

    def _amounts(self, stages: _Stages, lanes: Lanes) -> Array:
        """What multiplies each operator, with shape (stages, lanes, operators)."""
        t, duration, parameters = stages.times.ravel(), self._protocol.duration, lanes.parameters
        fields = self._protocol.analysis.field(t)
        if self._system.model.carrier:
            fields = np.stack([self._system.model.wave(fields, t), 0 * t, fields[2]])
        gain, along = (
            parameters[SCALE] + np.zeros((t.size, 1)),
            parameters[DETUNING] + np.zeros((t.size, 1)),
        )
        if self._conditions.limits.amplitude:
            angles = (
                np.outer(2 * np.pi * (t - duration / 2), parameters[FREQUENCY]) + parameters[PHASE]
            )
            along += parameters[AMPLITUDE] * np.cos(angles)
        if self._conditions.signal is not None:
            along += self._conditions.signal(t)[:, None]
        if lanes.field.size:
            along += _spline_values(lanes.field, t / duration)[:, lanes.trace_of]
        if lanes.drive.size:
            gain *= 1 + _spline_values(lanes.drive, t / duration)[:, lanes.trace_of]
        weights = stages.weights.reshape(-1, 1)
        at_nodes = np.zeros((*gain.shape, SIGNAL + 1))
        at_nodes[..., STATIC], at_nodes[..., SIGNAL] = weights, weights * along
        at_nodes[..., X : Z + 1] = (fields.T * weights)[:, None]
        at_nodes[..., X:Z] *= gain[..., None]
        amounts = at_nodes[::2] + at_nodes[1::2]
        if stages.kicks.size:
            amounts[..., KICK_X:SIGNAL] = stages.kicks[:, None] * gain[::2, :, None]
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
            dissipators = self._system.dissipators(self._rates)
        for stages in self._stages(level, self._system.stages_at_once(count)):
            amounts, waits = (
                self._amounts(stages, lanes),
                stages.waits[: len(stages.times) * self._open],
            )
            for block, state, dissipator in zip(blocks, states, dissipators):
                check_stop(stop)
                _loops().advance(block.operators, block.reach, amounts, state, dissipator, waits)
        return states

    def at_level(self, level: int, lanes: Lanes, stop: Stop = None) -> Array:
        """Each observable after each input, with shape (observables × inputs, lanes)."""
        states = self._states(level, lanes, stop)
        return self._system.read(states, self._open, self._protocol.duration)

    def _agreed(self, lanes: Lanes, stop: Stop) -> Array:
        best, index, level = self.at_level(0, lanes, stop), np.arange(lanes.trace_of.size), 0
        while index.size and not self._exact:
            level += 1
            finer = self.at_level(level, lanes.take(index), stop)
            gaps = np.abs(finer - best[:, index]).max(axis=0)
            best[:, index], index = finer, index[~(gaps <= _AGREEMENT)]
        return best

    def maps(self, lanes: Lanes, stop: Stop = None) -> Array:
        """The result of :meth:`at_level`, with steps that are fine enough for each lane."""
        scales = lanes.parameters[SCALE]
        if scales.size < 32 or not 1 < (different := np.unique(scales)).size <= scales.size / 16:
            return self._agreed(lanes, stop)
        # Lanes with one drive can share their exponentials.
        groups = [np.flatnonzero(scales == scale) for scale in different]
        maps = np.hstack([self._agreed(lanes.take(group), stop) for group in groups])
        return maps[:, np.argsort(np.concatenate(groups))]


def many_model_maps(engines: list[Any], system: System, lanes: Lanes, stop: Stop) -> list[Array]:
    """The maps of the same lanes under several protocols; for pulse trains, in a single call."""
    if any(engine.stretches is None for engine in engines):
        return [engine.maps(lanes, stop) for engine in engines]
    states = _side_by_side(system, [engine.stretches for engine in engines], lanes, stop)
    return np.hsplit(system.read(states, relaxed=False), len(engines))

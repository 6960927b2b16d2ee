"""The engine for a two-level qubit among nuclei, under a field that changes in time.

The Hamiltonian is A + B(t). A is static, and moves the nuclei by H₀ or by H₁. B(t) turns the qubit
alone. Each has a cheap exponential, so a step is a product of the two in turn, with the
fourth-order weights S₆ of Blanes and Moan, J. Comput. Appl. Math. 142, 313 (2002). Time advances
with A.
"""

import functools
from typing import Any

import numpy as np

from ..._checks import Array
from ...control.frame import nearest
from ...control.protocol import Protocol
from . import fields
from .lanes import Conditions, Lanes, Loops, Stop, check_steps, check_stop, pieces
from .system import STATIC, System

_A = np.array([0.0792036964311957, 0.353172906049774, -0.0420650803577195])
_B = np.array([0.209515106613362, -0.143851773179818])
_MOVES = np.concatenate([_A, [1 - 2 * _A.sum()], _A[::-1]])
_TURNS = np.concatenate([_B, [0.5 - _B.sum()] * 2, _B[::-1], [0]])
_FIRST_TURN = 2.5  # radians of the fastest motion in one coarse step
_VALUES_IN_CACHE = 1 << 14  # amplitudes that advance together
_AT_ONCE = 1 << 17  # lane-stages in one call


@functools.cache
def _loops() -> Any:
    from . import split_loops  # numba loads with the first scan, not with the package

    return Loops(split_loops)


class SplitSteps:
    """The propagators of one protocol. ``steps`` is the coarsest level's work."""

    def __init__(self, protocol: Protocol, conditions: Conditions, system: System) -> None:
        self._protocol, self._conditions, self._manifolds = protocol, conditions, []
        for block in system.blocks:
            size, static = block.levels.size // 2, block.operators[STATIC]
            # In the eigenstates of H₀, the nuclei only gain phases while the qubit is in |0⟩.
            energies, basis = np.linalg.eigh(static[:size, :size])
            others, vectors = np.linalg.eigh(basis.conj().T @ static[size:, size:] @ basis)
            self._manifolds.append((energies, basis, others, vectors))
        fastest = 2 * np.pi * system.model.correlation[2][0].max(initial=0)
        self._edges, needed = pieces(protocol, conditions, _FIRST_TURN, system.speed + fastest)
        check_steps(3 * _MOVES.size * (needed.sum() + needed.size), protocol.duration)
        self._counts = needed.astype(np.int64) + 1
        sizes = np.array([each[0].size for each in self._manifolds])
        # In units of the qubit engine's steps, as timed for 2 and for 32 nuclear states.
        self.steps = int(self._counts.sum() * np.sum(sizes**3 + 15 * sizes**2 + 40))

    def _stages(self, level: int) -> tuple[Array, Array, Array, Array]:
        """For each stage: how long the nuclei move, then the time, length and kick of the turn."""
        counts, pulses = self._counts << level, self._protocol.ideal_pulses
        check_steps(counts.sum() / 4, self._protocol.duration)
        bounds = np.concatenate([[0], np.cumsum(counts)])
        piece = np.repeat(np.arange(counts.size), counts)
        lengths = (np.diff(self._edges) / counts)[piece, None]
        within = (np.arange(bounds[-1]) - bounds[piece])[:, None] + np.cumsum(_MOVES).clip(max=1)
        rows = np.zeros((bounds[-1], _MOVES.size, 5))
        rows[..., 0], rows[..., 2] = lengths * _MOVES, lengths * _TURNS
        rows[..., 1] = self._edges[piece, None] + lengths * within
        kicks = np.column_stack([0 * pulses[:, 0], pulses[:, 0], 0 * pulses[:, 0], pulses[:, 1:3]])
        places = _MOVES.size * bounds[nearest(self._edges, pulses[:, 0])]
        stages = np.insert(rows.reshape(-1, 5), places, kicks, axis=0).T
        return stages[0], stages[1].clip(0, self._protocol.duration), stages[2], stages[3:]

    def states(self, level: int, lanes: Lanes, stop: Stop) -> list[Array]:
        """For each block, the propagators, with shape (lanes, 1, size, size)."""
        moves, times, lengths, kicks = self._stages(level)
        duration, count = self._protocol.duration, lanes.trace_of.size
        _, first, kinds = np.unique(
            (moves / duration).round(15), return_index=True, return_inverse=True
        )
        turns = self._protocol.analysis.field(times) * lengths
        turns[:2] += kicks
        found = []
        for energies, basis, others, vectors in self._manifolds:
            size, spans = energies.size, -1j * moves[first, None]
            phases = np.exp(spans * energies)
            steps = (vectors * np.exp(spans * others)[:, None]) @ vectors.conj().T
            parts = []
            for group in np.array_split(
                np.arange(count), min(count * 4 * size**2 // _VALUES_IN_CACHE + 1, count)
            ):
                own, state = (
                    lanes.take(group),
                    np.repeat(np.eye(2 * size, dtype=complex), group.size, 1),
                )
                at_once = max(min(_AT_ONCE // group.size, (1 << 24) // (group.size * size**3)), 16)
                for some in (slice(k, k + at_once) for k in range(0, times.size, at_once)):
                    check_stop(stop)
                    gain, along = fields.at_times(times[some], own, self._conditions, duration)
                    x, y, z = turns[:, some, None]
                    each = np.stack([x * gain, y * gain, z + lengths[some, None] * along], axis=1)
                    _loops().advance(each, kinds[some], phases, steps, state[:size], state[size:])
                parts.append(state.reshape(2 * size, 2 * size, -1).transpose(2, 0, 1))
            both = np.kron(np.eye(2), basis)
            found.append((both @ np.concatenate(parts) @ both.conj().T)[:, None])
        return found

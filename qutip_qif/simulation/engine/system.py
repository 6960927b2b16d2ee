"""A model as dense blocks of levels, with what its engines need of each."""

from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, sparse
from scipy.sparse import csgraph

from ..._checks import Array
from ...models import probe
from ...theory.ensemble import Ensemble

#: The operators, in the order of a stage's amounts. Those of coupled noise come before the signal.
STATIC, X, Y, Z, KICK_X, KICK_Y, COUPLED = range(7)
SIGNAL = -1
SLICE = 1e8  # multiplications between looks at the stop flag
_AT_ONCE = 1 << 16  # lane-stages in one call
_LARGEST_SECTOR, _REMEMBERED = 1200, 16


def _components(linked: Array) -> list[Array]:
    count, labels = csgraph.connected_components(sparse.csr_array(linked), directed=False)
    return [np.flatnonzero(labels == label) for label in range(count)]


class Block(NamedTuple):
    """Some levels that are connected to no others, with all operators cut down to them."""

    levels: Array
    operators: Array
    reach: float
    inputs: Array


class System:
    """A model as dense blocks. One serves all the protocols of a scan."""

    def __init__(self, sample: probe.Probe, ensemble: Ensemble) -> None:
        self.probe = sample
        self.model = model = sample.model
        given = model.static, *model.drive, *model.kicks[:2], *ensemble.operators, model.signal
        operators = np.array([each.full() for each in given])
        self.columns = len(operators)
        sizes = np.abs(operators).max(axis=(1, 2), keepdims=True)
        if np.any(np.abs(operators - operators.conj().transpose(0, 2, 1)) > 1e-12 * sizes):
            raise ValueError("the model's static, drive and signal operators must be Hermitian")
        jumps = np.array([each.full() != 0 for each in (model.lowering, *ensemble.jumps)])
        linked = (np.abs(operators) > 1e-15 * sizes).any(axis=0) | jumps.any(axis=0)
        self.blocks = []
        for levels in _components(linked):
            own, inputs = (each[:, levels][:, :, levels] for each in (operators, sample.inputs))
            # A common phase is of no account, and a smaller norm saves squarings.
            diagonals = np.einsum("kii->ki", own).real
            own = own - np.multiply.outer(
                (diagonals.max(1) + diagonals.min(1)) / 2, np.eye(levels.size)
            )
            reach = max(np.abs(own[SIGNAL]).sum(axis=1).max(), 1e-3)
            if inputs.any():
                self.blocks.append(Block(levels, np.ascontiguousarray(own), reach, inputs))
        # Within the qubit, the splittings that the drive bridges must be resolved.
        inside, flip = model.projector.full(), model.paulis[0].full()
        static = inside @ operators[STATIC] @ inside
        self.speed = np.linalg.norm(static @ flip - flip @ static, 2) + 2 * np.pi * model.carrier
        #: The multiplications in one product of matrices, and the entries of one state.
        self.work = sum(block.levels.size**3 + 50 for block in self.blocks)
        self.entries = max(block.levels.size**2 for block in self.blocks)
        # Undriven, a field along z only adds a phase, if it commutes with all else that acts.
        signal = operators[SIGNAL].diagonal().real
        gaps = signal[:, None] - signal
        self.waits_commute = not (
            model.carrier
            or ensemble.operators
            or np.any(operators[SIGNAL] != np.diag(signal))
            or np.any((operators[STATIC] != 0) & (gaps != 0))
            or any(np.unique(gaps[jump].round(12)).size > 1 for jump in jumps)
        )
        self._waits: dict[Any, list[Wait]] = {}
        self._dissipators: dict[Any, list[tuple[Array, Array, Array]]] = {}

    def stages_at_once(self, lanes: int) -> int:
        """How many stages one call may take, so that memory stays low and Ctrl-C is heard."""
        fewest = np.clip(4 * SLICE / self.work / (lanes + 20), 1, 32)  # to share exponentials
        return int(max(min(_AT_ONCE / lanes, SLICE / self.work / (lanes + 20)), fewest))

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

    def dissipators(self, ensemble: Ensemble) -> list[tuple[Array, Array, Array]]:
        """For each block, the sparse matrix that relaxes its density matrix, row by row."""
        if (key := ensemble.markovian) not in self._dissipators:
            jumps = [each.full() for each in ensemble.collapse_operators(self.model)]
            self._dissipators[key] = [_dissipator(jumps, block.levels) for block in self.blocks]
        return self._dissipators[key]

    def waits(self, ensemble: Ensemble) -> "list[Wait]":
        """For each block, how it relaxes while there is no drive."""
        if (key := ensemble.markovian) not in self._waits:
            self._waits[key] = list(map(Wait, self.blocks, self.dissipators(ensemble)))
        return self._waits[key]


def _dissipator(jumps: list[Array], levels: Array) -> tuple[Array, Array, Array]:
    """Lindblad's Σ J ρ J† - {J†J, ρ}/2 on some levels, as the three arrays of a CSR matrix."""
    one = sparse.eye_array(levels.size)
    total = sparse.csr_array((levels.size**2,) * 2)
    for whole in jumps:
        jump = sparse.csr_array(whole[np.ix_(levels, levels)])
        loss = jump.conj().T @ jump
        total += sparse.kron(jump, jump.conj())
        total -= (sparse.kron(loss, one) + sparse.kron(one, loss.T)) / 2
    total = total.tocsr()
    return total.indptr.astype(np.int64), total.indices.astype(np.int64), total.data + 0j


class Wait:
    """exp(L t) for a block's undriven Liouvillian, which falls into sectors by m_s and m_s'."""

    def __init__(self, block: Block, dissipator: tuple[Array, Array, Array]) -> None:
        static, one = sparse.csr_array(block.operators[STATIC]), sparse.eye_array(block.levels.size)
        self._generator = sparse.csr_array(dissipator[::-1], shape=(block.levels.size**2,) * 2)
        self._generator += -1j * (sparse.kron(static, one) - sparse.kron(one, static.T))
        self._sectors = _components(self._generator != 0)
        signal = block.operators[SIGNAL].diagonal().real
        self._gaps = (signal[:, None] - signal).ravel()
        self._known: dict[str, list[Array]] = {}
        sizes = np.array([sector.size for sector in self._sectors], float)
        #: The multiplications of one exponential: about thirty products of each sector.
        self.work = 30 * np.sum(sizes**3) if sizes.max() <= _LARGEST_SECTOR else np.inf

    def apply(self, states: Array, length: float, phases: Array) -> None:
        """Advance (lanes, matrices, size, size) in place; the fields have these areas."""
        if (steps := self._known.get(key := f"{length:.12e}")) is None:
            if len(self._known) >= _REMEMBERED:
                self._known = {}
            parts = (self._generator[sector][:, sector].toarray() for sector in self._sectors)
            steps = self._known[key] = [linalg.expm(part * length).T for part in parts]
        flat = states.reshape(*states.shape[:2], -1)
        for sector, step in zip(self._sectors, steps):
            flat[..., sector] = flat[..., sector] @ step
        flat *= np.exp(-1j * np.outer(phases, self._gaps))[:, None]

"""QuTiP's hierarchical equations of motion, run from breakpoint to breakpoint.

``HEOMSolver`` builds the hierarchy for the baths alone. The system's own terms act alike on each of
its auxiliary density operators (ADOs), so they are added to that for each stretch and each spin.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import qutip
from qutip.solver.heom import Bath, BathExponent, HEOMSolver
from scipy import sparse, special

from .._checks import Array
from ..control.parallel import Parallel
from ..control.protocol import Protocol
from ..noise.spectra import Exponent
from .engine.lanes import Conditions
from .exponentials import Exponentials, Term
from .solver import Evolution, Shot, held_within

_LARGEST_DENSE = 160  # unknowns, up to which a constant stretch is one exponential


class Mode(NamedTuple):
    """One exponential of a bath, on its operator, and the most quanta that it may hold."""

    operator: qutip.Qobj
    exponent: Exponent
    cap: int


def count_ados(caps: Sequence[int], depth: int) -> float:
    """The number of ways to hold at most ``depth`` quanta."""
    ways = np.ones(1)
    for cap in caps:
        ways = np.convolve(ways, np.ones(cap + 1))[: depth + 1]
    return float(ways.sum())


def _csr(operator: qutip.Qobj) -> Any:
    return sparse.csr_matrix(operator.to("csr").data_as("csr_matrix"))


def _sandwich(matrix: Any) -> Any:
    """ρ → A ρ A†, for states that are stacked by columns."""
    return sparse.kron(matrix.conj(), matrix, format="csr")


def _dissipator(jump: qutip.Qobj) -> Any:
    """Lindblad's term. It is built in SciPy, since QuTiP's sparse products drop tiny rates."""
    own = sparse.csr_matrix(jump.full())
    if jump.issuper:
        return own
    loss, one = own.conj().T @ own, sparse.identity(own.shape[0])
    return _sandwich(own) - (sparse.kron(one, loss) + sparse.kron(loss.T, one)) / 2


def _generator(modes: Sequence[Mode], depth: int, levels: int, duration: float) -> Any:
    """The matrix G of dρ/dt = Gρ for the baths, with ADOs of like size.

    Each is scaled by √(Π n! |c|ⁿ), so that one tolerance suits them all (Shi and others, J. Chem.
    Phys. 130, 084105, 2009). QuTiP drops tiny entries, so it works in units of the duration.
    """
    if not modes:
        return sparse.csr_matrix((levels**2,) * 2, dtype=complex)
    exponents, sizes = [], []
    for operator, (real, rate, imag), cap in modes:
        size = np.linalg.norm(operator.full(), 2)
        real, imag = (each * (size * duration) ** 2 for each in (real, imag))
        unit = qutip.Qobj(operator.full() / size, dtype="csr")
        exponents.append(BathExponent("RI", cap + 1, unit, real, rate * duration, ck2=imag))
        sizes.append(abs(real) + abs(imag))
    solver = HEOMSolver(qutip.qzero(levels, dtype="csr"), Bath(exponents), depth)
    quanta = np.array(solver.ados.labels)
    logs = (
        np.repeat(special.gammaln(quanta + 1).sum(axis=1) + quanta @ np.log(sizes), levels**2) / 2
    )
    matrix = _csr(solver.rhs(0)).tocoo()
    matrix.data *= np.exp(logs[matrix.col] - logs[matrix.row]) / duration
    return matrix.tocsr()


class Hierarchy(Evolution):
    """An evolution whose states are columns of ADOs, each stacked by columns as QuTiP does.

    It solves i dρ/dt = Hρ with H = i·(the generator), so the steps of a pure state serve.
    """

    def __init__(
        self,
        played: Protocol | Parallel,
        conditions: Conditions,
        modes: Sequence[Mode],
        depth: int,
        looser: float,
    ) -> None:
        super().__init__(played, conditions)
        self._looser = looser
        self._levels = levels = self.model.static.shape[0]
        baths = _generator(modes, depth, levels, self.duration)
        self._ados = baths.shape[0] // levels**2
        self._size = baths.shape[0]
        self._moving_jumps = [c for c in self.c_ops if isinstance(c, qutip.QobjEvo)]
        for jump in (c for c in self.c_ops if isinstance(c, qutip.Qobj)):
            baths = baths + self._on_each(_dissipator(jump))
        self._baths = 1j * baths
        self._lifted: dict[int, tuple[qutip.Qobj, qutip.Qobj]] = {}
        self._last: tuple[Any, Any] = None, None
        self._exponentials = Exponentials(self._size, [])

    def _on_each(self, superoperator: Any) -> Any:
        return sparse.kron(sparse.identity(self._ados), superoperator, format="csr")

    def _commutator(self, operator: qutip.Qobj) -> Any:
        own, one = sparse.csr_matrix(operator.full()), sparse.identity(self._levels)
        commutator = sparse.kron(one, own) - sparse.kron(own.T, one)
        return sparse.kron(sparse.identity(self._ados), commutator, format="csr")

    def _terms(self, shot: Shot) -> tuple[qutip.Qobj, list[Term]]:
        static, terms = super()._terms(shot)
        if self._last[0] is not static:
            self._last = static, qutip.Qobj(self._baths + self._commutator(static))
        for operator, *_ in terms:
            if id(operator) not in self._lifted:  # the operator is kept, so its id stays its own
                self._lifted[id(operator)] = operator, qutip.Qobj(self._commutator(operator))
        return self._last[1], [t._replace(operator=self._lifted[id(t.operator)][1]) for t in terms]

    def _turn(self, unitary: qutip.Qobj, state: qutip.Qobj, is_pure: bool) -> qutip.Qobj:
        return qutip.Qobj(
            self._on_each(_sandwich(sparse.csr_matrix(unitary.full()))) @ state.full()
        )

    def _stretch(
        self,
        k: int,
        static: qutip.Qobj,
        terms: list[Term],
        state: qutip.Qobj,
        grid: Array,
        is_pure: bool,
    ) -> list[qutip.Qobj]:
        span = grid[0], grid[-1]
        levels = [term.level(span) for term in terms]
        if self._size <= _LARGEST_DENSE and None not in levels and not self._moving_jumps:
            return super()._stretch(k, static, terms, state, grid, is_pure)
        parts = [term.on(span) for term, level in zip(terms, levels) if level != 0]
        generator = qutip.QobjEvo([static, *parts], compress=False)
        for jump in self._moving_jumps:
            held = held_within(jump, *span)
            dissipator = held if held.issuper else qutip.lindblad_dissipator(held)
            generator += dissipator.linear_map(lambda x: qutip.Qobj(1j * self._on_each(_csr(x))))
        options = self.timetable.options(k, self._looser)
        return qutip.sesolve(generator, state, grid, options=options).states[1:]

    def evolved(self, inputs: Array, times: Array, shot: Shot) -> Array:
        """Hermitian matrices at each time, with shape (times, inputs, levels, levels)."""
        # The map keeps a matrix Hermitian, so two of them can travel as A + iB.
        packed = inputs[::2].astype(complex)
        packed[: len(inputs) // 2] += 1j * inputs[1::2]
        start = np.zeros((self._size, len(packed)), complex)
        start[: self._levels**2] = packed.swapaxes(1, 2).reshape(len(packed), -1).T
        states = self._solve(qutip.Qobj(start), times, shot, is_pure=True)
        tops = np.array([state.full()[: self._levels**2].T for state in states])
        packed = tops.reshape(times.size, -1, self._levels, self._levels).swapaxes(2, 3)
        adjoint = packed.conj().swapaxes(2, 3)
        both = np.stack([(packed + adjoint) / 2, (packed - adjoint) / 2j], axis=2)
        return both.reshape(times.size, -1, self._levels, self._levels)[:, : len(inputs)]

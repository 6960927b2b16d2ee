"""Several qubits, each with its own protocol."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import qutip

from .. import _checks as check
from .._checks import Array
from .._numerics.panels import merge
from .._value import Value
from .protocol import Protocol, as_protocol
from .signals import Signal

MAX_QUBITS = 8


@dataclass(frozen=True, eq=False)
class Parallel(Value):
    """What :func:`parallel` returns.

    Attributes
    ----------
    protocols : tuple of Protocol
        One for each qubit, in tensor order.
    coupling : qutip.Qobj
        The static Hamiltonian, in rad/µs.
    """

    protocols: tuple[Protocol, ...]
    coupling: qutip.Qobj

    @property
    def duration(self) -> float:
        """In µs."""
        return self.protocols[0].duration

    @property
    def dims(self) -> list[int]:
        """A 2 for each qubit."""
        return [2] * len(self.protocols)

    @property
    def breakpoints(self) -> Array:
        """Times in µs between which every qubit's field is smooth."""
        return merge(*(each.analysis.edges.clip(0, self.duration) for each in self.protocols))

    def hamiltonian(self, signal: Signal = None) -> qutip.QobjEvo:
        """Return the coupling and all the drives as a ``QobjEvo``, in rad/µs.

        A ``signal`` b(t) adds ``b σz/2`` to every qubit. Solve it with :meth:`solver_options`.
        """
        total = qutip.QobjEvo(self.coupling)
        for target, protocol in enumerate(self.protocols):
            total += protocol.hamiltonian(signal, dims=self.dims, target=target)
        return total

    def solver_options(self, signal: Signal = None) -> dict[str, Any]:
        """Return options with which QuTiP's solvers skip no pulse of any qubit."""
        each = [protocol.solver_options(signal) for protocol in self.protocols]
        # The shortest steps of any; and no tolerance that one's rounded edges could not meet.
        tolerance = max(options["atol"] for options in each)
        shortest = min(each, key=lambda options: options["max_step"])
        return shortest | {"atol": tolerance, "rtol": tolerance}

    def _key(self) -> tuple[Any, ...]:
        return self.protocols, self.coupling.full().tobytes()

    def __repr__(self) -> str:
        return f"parallel({list(self.protocols)!r})"


def parallel(protocols: Sequence[Protocol], *, coupling: qutip.Qobj | None = None) -> Parallel:
    """Play a protocol on each of several qubits at once.

    :func:`simulate` and :func:`channel` take the result. There, a plain noise model acts on each
    qubit independently, and a :class:`Coupled` one acts as its operator says. A signal, a detuning
    and a drive scale are common to all the qubits. Static errors that would have over 512
    combinations, as a ``Spread`` on each qubit may, are drawn, and the result has an error bar.

    Parameters
    ----------
    protocols : list of Protocol
        One for each qubit, in tensor order, all equally long. There may be 8, or 4 in a channel.
    coupling : qutip.Qobj, optional
        A static Hamiltonian of all the qubits, in rad/µs.

    Returns
    -------
    Parallel
        It has ``duration``, ``breakpoints``, ``hamiltonian()`` and ``solver_options()``.

    Examples
    --------
    >>> zz = 2 * np.pi * 0.25 * qutip.tensor(qutip.sigmaz(), qutip.sigmaz()) / 4
    >>> pair = qif.parallel([qif.ramsey(4.0, pi_duration=0), qif.idle(4.0)], coupling=zz)
    >>> round(float(qif.simulate(pair).expect[2][-1]), 6)  # the first qubit has turned by π
    -1.0
    """
    if not isinstance(protocols, list | tuple):
        raise TypeError(f"protocols must be a list, one for each qubit, got {protocols!r}")
    count = check.count("the number of qubits", len(protocols), 1, MAX_QUBITS)
    checked = tuple(as_protocol(each, f"protocols[{i}]") for i, each in enumerate(protocols))
    durations = [each.duration for each in checked]
    if max(durations) - min(durations) > 1e-12 * max(durations):
        raise ValueError(
            f"protocols must last equally long, got {', '.join(f'{t:.13g}' for t in durations)}; "
            "pad the shorter ones with concatenate([protocol, idle(...)])"
        )
    if coupling is None:
        coupling = qutip.qzero([2] * count)
    if check.hermitian("coupling", coupling).dims[0] != [2] * count:
        raise ValueError(f"coupling must have dims {[2] * count}, got {coupling.dims[0]}")
    return Parallel(checked, coupling.copy())


def protocols_of(played: Protocol | Parallel) -> tuple[Protocol, ...]:
    """The protocol of each driven qubit."""
    return played.protocols if isinstance(played, Parallel) else (played,)

"""Physical systems that a protocol can drive in place of the ideal qubit."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cache, cached_property
from typing import Any

import numpy as np
import qutip
from scipy.interpolate import PPoly

from .. import _checks as check
from .._checks import Array
from .._numerics.coefficients import coefficient
from .._numerics.panels import Panels, merge, subdivide
from .._value import fingerprint
from ..control.protocol import Protocol, as_protocol, check_microseconds, rough_rabi
from ..control.resolved import signal_coefficients
from ..control.signals import Signal
from ..noise.rates import Rates
from .states import checked_state

MAX_LEVELS = 600
PAULI = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])
#: The errors in radians that a neglected coupling may cause in one pulse, and in a whole train.
_NEGLIGIBLE, _NEGLIGIBLE_IN_ALL = 0.04, 0.025
_SMOOTHED = 1000  # MHz: a real pulse's edges are too slow to reach a coupling that is further off
#: The edges of square pulses kick a far level, at some spacings in step. N pulses that each err by
#: ε then take about (Nε)²/2 from ⟨σz⟩, which is 0.03 at this Nε.
_IN_STEP = 0.24
_MOST_FOLLOWED = 5000  # pulses; a longer train draws one of the other warnings
_HEATING = 0.05  # the share of 1/T2 that climbing out of the qubit may add in silence
FAR_LEVEL = "the level m_s = +1"
Terms = list[tuple[qutip.Qobj, PPoly]]


def spread_of(operator: qutip.Qobj) -> float:
    """The distance between an operator's extreme eigenvalues, which is 1 for σz/2."""
    return float(np.ptp(np.linalg.eigvalsh(operator.full())))


def axis_of(operator: qutip.Qobj) -> Array:
    """The vector v for which a qubit's operator is v·σ/2, but for a constant."""
    return np.einsum("kij,ji->k", PAULI, operator.full()).real


def _pulses_in(protocol: Protocol) -> float:
    """Half the number of a drive's edges, without writing a repetition out."""
    return sum(n * part.breakpoints.size / 2 for part, n in protocol.analysis.parts)


def jumps_in(protocol: Protocol) -> float:
    """The sum of the sizes of all the jumps of a drive, in MHz."""
    parts = protocol.analysis.parts
    if parts[0][0] is not protocol:
        return sum(n * jumps_in(part) for part, n in parts if part.duration)
    if (stretches := protocol.analysis.stretches) is not None:
        ends = stretches[:, 1:3].T.repeat(2, axis=1)
    else:
        ends = protocol.analysis.panels.ends()[:2].reshape(2, -1)
    ends = np.pad(ends, ((0, 0), (1, 1)))
    return float(np.hypot(*(ends[:, 1::2] - ends[:, ::2])).sum()) / (2 * np.pi)


def _shifted(protocol: Protocol, scale: float, detunings: Any, gap: float) -> float:
    """The largest turn of |0⟩ that a level ``gap`` MHz away adds: |∫ n Ω²/4Δ dt| across z."""
    per_energy = scale**2 / (8 * np.pi * gap)
    if _pulses_in(protocol) > _MOST_FOLLOWED or protocol.analysis.energy * per_energy < _NEGLIGIBLE:
        return 0.0
    distinct, turns = np.unique(detunings), [0.0]
    for detuning in np.unique(np.quantile(distinct, np.linspace(0, 1, 5), method="nearest")):
        axis = protocol.analysis.frame(float(detuning), scale=scale).axis
        x, y, _ = protocol.analysis.field(axis.nodes.ravel())
        weights = per_energy * (x * x + y * y) * axis.weights.ravel()
        turns.append(float(np.linalg.norm(axis.values.reshape(3, -1)[:2] @ weights)))
    return max(turns)


@dataclass(frozen=True, eq=False)
class Model:
    """A system that holds the qubit, for the ``model`` of :func:`simulate` and :func:`scan`.

    Get one from :func:`transmon`, :func:`nv.spin_one` or :func:`nv.lab_frame`, or fill in the
    operators yourself. The qubit is levels 0 and 1 of the first subsystem.

    Attributes
    ----------
    static : qutip.Qobj
        The undriven Hamiltonian, in rad/µs.
    drive : tuple of qutip.Qobj
        What hx, hy and hz multiply; σ/2 for a qubit. An ideal pulse has their part within the
        qubit's two levels.
    signal : qutip.Qobj
        What the signal, the detuning and all noise that is not :class:`Coupled` multiply; σz/2
        for a qubit. ``Relaxation``'s T2 is always that of the qubit's own σz.
    lowering : qutip.Qobj
        The jump towards |0⟩ that ``Relaxation`` uses.
    spectator : qutip.Qobj or None
        The initial state of the other subsystems.
    carrier : float
        If not 0, the system is in the lab frame and is driven at this frequency (MHz).
    in_microseconds : bool
        Whether it holds physical constants, so that a protocol in seconds draws a warning.
    neglected : dict
        For each coupling that it leaves out, by name, how far off resonance that is, in MHz. A
        drive that is not far weaker draws a warning.

    Examples
    --------
    >>> qif.transmon(-200).static.shape
    (3, 3)
    """

    static: qutip.Qobj
    drive: tuple[qutip.Qobj, qutip.Qobj, qutip.Qobj]
    signal: qutip.Qobj
    lowering: qutip.Qobj
    spectator: qutip.Qobj | None = None
    carrier: float = 0.0
    in_microseconds: bool = False
    neglected: Mapping[str, float] = field(default_factory=dict)

    def __post_init__(self) -> None:
        operators = {"static": self.static, "signal": self.signal, "lowering": self.lowering}
        operators |= {f"drive[{i}]": operator for i, operator in enumerate(self.drive)}
        check.count("the number of drive operators", len(self.drive), 3, 3)
        for name, operator in operators.items():
            check.instance(name, operator, qutip.Qobj, "a model's operators are constant")
            if operator.dims != self.static.dims:
                raise ValueError(f"{name} must have dims {self.static.dims}, got {operator.dims}")
        if self.spectator is not None:
            others = self.static.dims[0][1:]
            if checked_state("spectator", self.spectator).shape[0] != math.prod(others):
                raise ValueError(
                    f"spectator must be a state of the subsystems after the first, with dims "
                    f"{others}, got {self.spectator.dims[0]}"
                )

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A pickle from an earlier release lacks the later fields."""
        self.__dict__.update({"neglected": {}} | state)

    def __repr__(self) -> str:
        return f"Model(dims={self.static.dims[0]}, {fingerprint(self.static.full())})"

    def check_drive(self, protocol: Protocol, scale: float = 1, detunings: Any = 0) -> None:
        """Warn if the protocol seems to be in seconds, or is too strong for this model to hold.

        A coupling of Rabi frequency Ω that is Δ off resonance moves a level by Ω²/4Δ. The
        counter-rotating term moves both, each by that much, with Δ twice the carrier.
        """
        if self.in_microseconds:
            check_microseconds("this model", protocol)
        rabi = abs(scale) * rough_rabi(protocol) if self.neglected else 0
        for name, gap in self.neglected.items():
            if not 0 < rabi < check.FASTEST:
                return
            # The errors of a train's pulses add like a random walk, and at some fields in step.
            each = rabi / max(2 * gap, rabi)
            pulses = _pulses_in(protocol) if gap < _SMOOTHED else 0
            if each > _NEGLIGIBLE or each * np.sqrt(pulses) > _NEGLIGIBLE_IN_ALL:
                check.warn(
                    f"this model leaves out {name}, {gap:.3g} MHz off resonance. At a Rabi "
                    "frequency "
                    f"of {rabi:.3g} MHz that shifts the line by up to {each * rabi:.2g} MHz. Each "
                    f"pulse errs by about {each:.2g} rad, and all together by up to "
                    f"{min(2 * each * max(pulses, 1), np.pi):.2g} rad; use a weaker drive or "
                    "another field"
                )
            elif (
                name == FAR_LEVEL
                and (kicks := abs(scale) * jumps_in(protocol) / (4 * gap)) > _IN_STEP
            ):
                check.warn(
                    f"this model leaves out {name}, {gap:.3g} MHz off resonance. At some spacings "
                    "the pulses' edges drive it in step, and ⟨σz⟩ then errs by about "
                    f"{min(kicks**2 / 2, 1):.1g}; check it with levels=3, or use smooth pulses"
                )
            elif (
                name == FAR_LEVEL
                and (turn := _shifted(protocol, scale, detunings, gap)) > _NEGLIGIBLE
            ):
                check.warn(
                    f"this model leaves out {name}, {gap:.3g} MHz off resonance. The shift of the "
                    f"line that the drive makes through it turns the spin by {turn:.2g} rad in "
                    "all; use levels=3"
                )

    @cached_property
    def matrices(self) -> Array:
        """The static Hamiltonian, the three drive operators and the signal's, as dense arrays."""
        return np.array([each.full() for each in (self.static, *self.drive, self.signal)])

    @cached_property
    def is_hermitian(self) -> bool:
        """Whether all of :attr:`matrices` are."""
        return all(each.isherm for each in (self.static, *self.drive, self.signal))

    def require_physical(self) -> None:
        """Refuse operators that are not Hermitian, but for a loss -iΓ/2 in the static one."""
        if self.is_hermitian:
            return
        static = self.static.full()
        gain = np.linalg.eigvalsh((static - static.conj().T) / 2j).max()
        if gain > 1e-12 * np.abs(static).max() or not all(
            x.isherm for x in (*self.drive, self.signal)
        ):
            raise ValueError("the model's static, drive and signal operators must be Hermitian")

    @cached_property
    def paulis(self) -> list[qutip.Qobj]:
        """The qubit's σx, σy and σz in this system."""
        return [self.embed(qutip.Qobj(pauli, isherm=True)) for pauli in PAULI]

    @cached_property
    def projector(self) -> qutip.Qobj:
        """Onto the qubit's two levels."""
        return self.embed(qutip.qeye(2))

    @cached_property
    def kicks(self) -> list[qutip.Qobj]:
        """What the angles of an ideal pulse multiply. It is taken to reach no other level."""
        return [self.projector * operator * self.projector for operator in self.drive]

    @cached_property
    def signal_is_z(self) -> bool:
        """Whether the signal is diagonal, and is σz/2 on the qubit but for a constant."""
        signal, inside = self.signal.full(), self.projector.diag().real > 0
        offsets = (signal - self.paulis[2].full() / 2).diagonal().real[inside]
        return bool(np.array_equal(signal, np.diag(signal.diagonal())) and np.ptp(offsets) < 1e-12)

    def collapse_operators(self, rates: Rates, white: float = 0.0) -> list[qutip.Qobj]:
        """Return the jumps of relaxation, in 1/√µs.

        The part ``white`` (1/µs) of the dephasing rate is that of a white field along the signal.
        """
        raising = self.lowering.dag()
        if rates.up >= rates.down:  # no ladder has an equilibrium in so hot a bath
            raising = self.projector * raising
        # Where the signal is the qubit's σz/2, it also says how the other levels dephase.
        own = 0.0 if self.signal_is_z else max(rates.dephasing - white, 0.0)
        jumps = [
            (rates.down, self.lowering),
            (rates.up, raising),
            (2 * (rates.dephasing - own), self.signal),
            (own / 2, self.paulis[2]),
        ]
        return [np.sqrt(rate) * operator for rate, operator in jumps if rate > 0]

    def check_heating(self, rates: Rates) -> None:
        """Warn if jumps out of the qubit shorten its T2 from the one that was given."""
        if not 0 < rates.up < rates.down:
            return
        outward = (self.lowering.dag() - self.projector * self.lowering.dag()) * self.projector
        extra = rates.up * np.linalg.norm(outward.full(), 2) ** 2 / 2
        if extra > _HEATING * rates.transverse:
            check.warn(
                f"a bath with this excited_population also heats the levels above the qubit, so T2 "
                f"is {1 / (rates.transverse + extra):.3g} and not {1 / rates.transverse:.3g}; give "
                "a colder one, or your own jumps in c_ops"
            )

    @cached_property
    def eigenstates(self) -> tuple[Array, Array]:
        """The undriven levels in MHz, and their states as columns."""
        static = self.static.full()
        energies, basis = np.linalg.eigh((static + static.conj().T) / 2)
        return energies / (2 * np.pi), basis

    def transitions(self, operator: qutip.Qobj, rabi: float) -> tuple[Array, Array]:
        """The gaps (MHz) at which noise on an operator is heard, each with its weight.

        By the golden rule that is |Q|² between the two levels. A drive of ``rabi`` MHz also lends
        the operator each gap that it bridges itself, by the square of their mixing angle.
        """
        levels, basis = self.eigenstates
        gaps = np.abs(levels[:, None] - levels)
        own, drive = (basis.conj().T @ each.full() @ basis for each in (operator, self.drive[0]))
        detunings = np.abs(gaps - self.carrier)
        mixing = np.minimum(rabi * np.abs(drive) / (detunings + 1e-300), 1)
        contrast = np.abs(own.diagonal()[:, None] - own.diagonal())
        weights = np.append(np.abs(own) ** 2, (mixing * contrast) ** 2)
        gaps = np.append(gaps, detunings)
        heard = (weights > 1e-16) & (gaps > 1e-12 * np.abs(levels).max())
        return gaps[heard], weights[heard]

    def fitted(self, name: str, operator: Any) -> Any:
        """Return a user's operator, of the qubit or of the whole system, as one of the system."""
        if operator.dims == [[2], [2]] and operator.dims != self.static.dims:
            is_constant = isinstance(operator, qutip.Qobj)
            return self.embed(operator) if is_constant else operator.linear_map(self.embed)
        if (operator.dims[0] if operator.issuper else operator.dims) != self.static.dims:
            raise ValueError(f"{name} must have dims {self.static.dims}, got {operator.dims}")
        return operator

    @cached_property
    def is_separable(self) -> bool:
        """Whether the qubit has two levels, which only the drive and the jumps exchange."""
        if self.carrier or self.static.dims[0][0] != 2:
            return False
        plain, half = qubit(), self.static.shape[0] // 2
        pairs = zip(
            (*self.drive, self.signal, self.lowering), (*plain.drive, plain.signal, plain.lowering)
        )
        same = all(np.array_equal(ours.full(), self.embed(theirs).full()) for ours, theirs in pairs)
        return same and self.static.isherm and not self.static.full()[:half, half:].any()

    def spread_in_qubit(self, operator: qutip.Qobj) -> float:
        """The distance between an operator's extreme eigenvalues, without any further levels."""
        inside = np.flatnonzero(self.projector.diag().real)
        return float(np.ptp(np.linalg.eigvalsh(operator.full()[np.ix_(inside, inside)])))

    @cached_property
    def gains(self) -> tuple[float, float]:
        """How many times as strongly as the ideal one the qubit feels a detuning and a drive."""
        drive = 1.0 if self.carrier else max(map(self.spread_in_qubit, self.drive[:2]))
        return round(self.spread_in_qubit(self.signal), 9), round(drive, 9)

    @cached_property
    def level_spread(self) -> float:
        """How many times faster than the qubit's any two levels move with a detuning or a drive."""
        return max(map(spread_of, (self.signal, *self.drive[:2])))

    @cached_property
    def correlation(self) -> tuple[Array, Array, Array]:
        """What the other subsystems do to the qubit, as a classical field along z.

        With H₀ and H₁ their Hamiltonians for the qubit in |0⟩ and |1⟩, the field is V = H₀ - H₁.
        In the eigenstates k of (H₀ + H₁)/2, with the populations p, V_kk is a static line, and each
        other element adds a sinusoid of variance p_k |V_kl|² at the gap between k and l.

        Returns
        -------
        lines, populations, sinusoids : ndarray
            The lines in rad/µs. The sinusoids are two rows, in MHz and rad²/µs².
        """
        size = self.static.shape[0] // self.static.dims[0][0]
        static, state = self.static.full(), self.prepare(qutip.fock_dm(2, 0)).full()[:size, :size]
        zero, one = static[:size, :size], static[size : 2 * size, size : 2 * size]
        shift = zero - one - 2 * np.pi * self.carrier * np.eye(size)
        # A trace of V picks its own eigenstates where the mean has equal energies.
        energies, basis = np.linalg.eigh((zero + one) / 2 + 1e-6 * shift)
        shift, state = (basis.conj().T @ each @ basis for each in (shift, state))
        populations = state.diagonal().real.clip(0)
        variances = populations[:, None] * np.abs(shift - np.diag(shift.diagonal())) ** 2
        gaps, used = np.abs(energies[:, None] - energies) / (2 * np.pi), variances > 1e-18
        return shift.diagonal().real, populations, np.array([gaps[used], variances[used]])

    def embed(self, operator: qutip.Qobj) -> qutip.Qobj:
        """Return a qubit operator as an operator of this system, zero on other levels."""
        levels, *others = self.static.dims[0]
        if levels > 2:
            operator = qutip.Qobj(np.pad(operator.full(), (0, levels - 2)))
        return qutip.tensor(operator, qutip.qeye(others)) if others else operator

    def prepare(self, state: qutip.Qobj) -> qutip.Qobj:
        """Place a qubit state in this system."""
        if state.dims[0] == self.static.dims[0]:
            return state
        extra = self.static.dims[0][0] - 2
        state = qutip.Qobj(np.pad(state.full(), ((0, extra), (0, 0 if state.isket else extra))))
        if self.spectator is None:
            if len(self.static.dims[0]) > 1:
                raise ValueError(
                    "this model has no spectator, so give the state of the whole system"
                )
            return state
        parts = [state, self.spectator]
        if state.isket != self.spectator.isket:
            parts = [part.proj() if part.isket else part for part in parts]
        return qutip.tensor(parts)

    def drive_terms(self, protocol: Protocol, scale: float) -> tuple[Terms, Terms]:
        """Return the transverse drive, times ``scale``, and the one along z.

        Each is a list of pairs of an operator and its coefficient in rad/µs.
        """
        analysis = protocol.analysis
        along = [(self.drive[2], analysis.polynomial(2))] if 2 in analysis.axes else []
        if not self.carrier:
            used = analysis.axes[analysis.axes < 2]
            return [(self.drive[i] * scale, analysis.polynomial(i)) for i in used], along
        protocol.analysis.require_finite("a lab-frame drive")
        check.cycles("the carrier", self.carrier, protocol.duration)
        edges = analysis.panels.edges
        edges = merge(subdivide(edges, 1.5 * self.carrier * np.diff(edges)))
        wave = Panels.sample(lambda t: self.wave(analysis.field(t), t), edges)
        return [(self.drive[0] * scale, wave.polynomial())], along

    def wave(self, fields: Array, t: Array) -> Array:
        """Return the lab-frame drive in rad/µs that carries the fields at times ``t`` (µs)."""
        angle = 2 * np.pi * self.carrier * t
        return 2 * (fields[0] * np.cos(angle) - fields[1] * np.sin(angle))

    def to_rotating(self, state: qutip.Qobj, t: float) -> qutip.Qobj:
        """Return a state at the time ``t`` (µs) in the frame of the carrier."""
        if not self.carrier:
            return state
        turn = (2j * np.pi * self.carrier * t * self.drive[2]).expm()
        return turn * state if state.isket else turn * state * turn.dag()

    def hamiltonian(self, protocol: Protocol, signal: Signal = None) -> qutip.QobjEvo:
        """Return this system's ``QobjEvo`` (rad/µs) under a protocol and a signal."""
        as_protocol(protocol).analysis.require_finite("a Hamiltonian")
        self.check_drive(protocol)
        transverse, along = self.drive_terms(protocol, 1.0)
        parts: list[Any] = [
            [operator, coefficient(curve)] for operator, curve in transverse + along
        ]
        parts += [[self.signal, each] for each in signal_coefficients(signal, protocol.duration)]
        return qutip.QobjEvo([self.static, *parts])


def checked_model(model: Any, protocol: Protocol | None = None) -> Model:
    """Return ``model`` if the compiled engine can take it. Warn if the protocol is in seconds."""
    checked: Model = check.instance("model", model, Model, "see qif.nv")
    check.count("the number of levels of model", checked.static.shape[0], 2, MAX_LEVELS)
    if protocol is not None:
        checked.check_drive(protocol)
    return checked


def refuse_model(user: str, model: Model | None) -> None:
    """Refuse the ``model`` of a sample, in a function that knows only the ideal qubit."""
    if model is not None:
        raise TypeError(
            f"{user} is for the ideal qubit and cannot honour model; give the hyperfine lines in "
            "noise as Lines, or use scan()"
        )


def driven_levels(lowering: qutip.Qobj, number: qutip.Qobj) -> tuple[qutip.Qobj, ...]:
    """The drive operators of levels that are ``number`` photons above |0⟩."""
    return (lowering + lowering.dag()) / 2, (lowering - lowering.dag()) / 2j, 0.5 - number


@cache
def qubit() -> Model:
    """The ideal qubit in the rotating frame."""
    x, y, z = (qutip.jmat(0.5, axis).to("dense") for axis in "xyz")
    return Model(0 * z, (x, y, z), z, qutip.destroy(2, dtype="dense"))

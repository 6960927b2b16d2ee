"""The dynamical invariant of a drive, and the propagator that it gives."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import qutip
from numpy.typing import ArrayLike

from .. import _checks as check
from .._checks import Array
from .._numerics.coefficients import coefficient
from .._numerics.panels import Panels, subdivide
from .invariant_drive import InvariantDrive
from .protocol import Protocol
from .qif import QIFDrive


class Invariant:
    """The Lewis-Riesenfeld invariant of a drive: ``i[H, I] + ∂I/∂t = 0``.

    ``I = (-cos α, sin α sin β, sin α cos β)·σ/2`` has the eigenvalues +1/2 and -1/2, and
    results come in that order. The eigenstates are smooth in time, at the poles too. For
    α = π they are the fixed eigenstates of σx, and the phases are ``±(β + π/2)/2``.

    The eigenstates are ``Rx(-β) Ry(α - π/2) Rz(θ)`` applied to |0⟩ and |1⟩, with θ = β + π/2. In
    that gauge the phases are ``±½ ∫ (β' (1 + cos α) - h·I) dt``, with I as a unit vector.

    Parameters
    ----------
    protocol : Protocol
        A drive from :func:`synthesize` or :func:`from_invariant`.

    Examples
    --------
    >>> invariant = qif.Invariant(qif.synthesize(qif.bandpass(1.35, 0.25, 4.0)))
    >>> invariant.operator()(1.0) == qutip.sigmax() / 2
    True
    >>> invariant.propagator(4.0) == qutip.qeye(2)
    True
    """

    def __init__(self, protocol: Protocol) -> None:
        self._tilt: Callable[[Array], Array]  # α - π
        self._theta: Callable[[Array], Array]  # β + π/2
        if isinstance(protocol, QIFDrive):
            self._tilt, self._theta = np.zeros_like, protocol._theta
        elif isinstance(protocol, InvariantDrive):
            self._tilt, self._theta = protocol._curves[:2]
        else:
            raise TypeError(
                "protocol must come from synthesize() or from_invariant(), which have "
                f"auxiliary fields α and β; got {type(protocol).__name__}"
            )
        self.duration = protocol.duration
        edges = protocol.analysis.panels.edges
        self._edges = subdivide(edges, np.full(edges.size - 1, 2))

        def rate(t: Array) -> Array:
            # Twice dφ₊/dt: the geometric term, less h·I.
            slope = protocol._curves[1](t, 1) if isinstance(protocol, InvariantDrive) else 0
            energy = np.sum(protocol.field(t) * self._vector(t), axis=0)
            return slope * (1 - np.cos(self._tilt(t))) - energy

        self._phase = Panels.sample(rate, self._edges).polynomial().antiderivative()

    def _vector(self, t: Array) -> Array:
        a, theta = self._tilt(t), self._theta(t)
        return np.stack([np.cos(a), np.sin(a) * np.cos(theta), -np.sin(a) * np.sin(theta)])

    def _times(self, t: ArrayLike) -> Array:
        times = check.array("t", t)
        if np.any(np.abs(times / self.duration - 0.5) > 0.5 + 1e-12):
            raise ValueError(f"t must lie between 0 and {self.duration:g}, got {times}")
        return times

    def angles(self, t: ArrayLike) -> Array:
        """Return α and β in radians, as two rows, at times ``t`` (µs)."""
        times = self._times(t)
        flat = times.ravel()
        angles = np.stack([self._tilt(flat) + np.pi, self._theta(flat) - np.pi / 2])
        return angles.reshape(2, *times.shape)

    def operator(self) -> qutip.QobjEvo:
        """Return I(t) as a ``QobjEvo`` on [0, duration]."""
        panels, span = Panels.sample(self._vector, self._edges), (0.0, self.duration)
        terms: list[Any] = [
            [qutip.jmat(0.5, axis), coefficient(panels.polynomial(i), span)]
            for i, axis in enumerate("xyz")
        ]
        return qutip.QobjEvo(terms)

    def eigenstates(self, t: float) -> tuple[qutip.Qobj, qutip.Qobj]:
        """Return the kets |φ₊⟩ and |φ₋⟩ at the time ``t`` (µs)."""
        alpha, beta = self.angles(check.real("t", t))
        # Rotating the z basis, unlike solving for eigenvectors, is regular everywhere.
        gates = qutip.gates
        basis = gates.rx(-beta) * gates.ry(alpha - np.pi / 2) * gates.rz(beta + np.pi / 2)
        return basis * qutip.basis(2, 0), basis * qutip.basis(2, 1)

    def phases(self, t: ArrayLike) -> Array:
        """Return the Lewis-Riesenfeld phases φ₊ and φ₋ in radians, at times ``t`` (µs)."""
        half = self._phase(self._times(t)) / 2
        return np.stack([half, -half])

    def propagator(self, t: float, start: float = 0.0) -> qutip.Qobj:
        """Return ``Σ exp(i(φₙ(t) - φₙ(start))) |φₙ(t)⟩⟨φₙ(start)|``, for times in µs."""
        factors = np.exp(1j * (self.phases(t) - self.phases(start)))
        (plus, minus), (plus0, minus0) = self.eigenstates(t), self.eigenstates(start)
        return factors[0] * plus * plus0.dag() + factors[1] * minus * minus0.dag()

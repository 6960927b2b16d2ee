"""The rates of Markovian relaxation."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import qutip


class Rates(NamedTuple):
    """Markovian rates in 1/µs: into |0⟩, out of |0⟩, and pure dephasing (1/Tφ)."""

    down: float = 0.0
    up: float = 0.0
    dephasing: float = 0.0

    @property
    def longitudinal(self) -> float:
        """1/T1."""
        return self.down + self.up

    @property
    def transverse(self) -> float:
        """1/T2."""
        return self.longitudinal / 2 + self.dephasing

    @property
    def equilibrium(self) -> float:
        """The ⟨σz⟩ that an idle qubit relaxes to."""
        return (self.down - self.up) / self.longitudinal if self.longitudinal else 0.0

    def plus(self, other: Rates) -> Rates:
        """The rates of both processes together."""
        return Rates(self.down + other.down, self.up + other.up, self.dephasing + other.dephasing)

    def operators(self, lowering: qutip.Qobj, sigma_z: qutip.Qobj) -> list[qutip.Qobj]:
        """The collapse operators, given the operator that takes |1⟩ to |0⟩."""
        terms = (self.down, lowering), (self.up, lowering.dag()), (self.dephasing / 2, sigma_z)
        return [np.sqrt(rate) * operator for rate, operator in terms if rate > 0]

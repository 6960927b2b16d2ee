"""T1 and T2, as collapse operators."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import qutip

from .. import _checks as check
from .._numerics.coefficients import place
from .base import Contribution, NoiseModel
from .rates import Rates


@dataclass(frozen=True, eq=False)
class Relaxation(NoiseModel):
    """Markovian relaxation and dephasing, with ``1/T2 = 1/(2 T1) + 1/Tφ``.

    Parameters
    ----------
    t1 : float
        In µs. ``math.inf`` leaves pure dephasing.
    t2 : float, optional
        In µs, at most ``2 * t1``, which is the default.
    excited_population : float
        Equilibrium population of ``basis(2, 1)``. 0.5 is an NV centre at room temperature,
        where ⟨σz⟩ relaxes to 0; with 0 the qubit relaxes to ``basis(2, 0)``. Below 0.5, a warm
        bath also climbs the ladder of a :func:`transmon`. No ladder has an equilibrium from 0.5
        on, so the population then stays in the qubit.

    Examples
    --------
    >>> round(qif.predict_decay(qif.idle(4000), qif.Relaxation(t1=4000)), 4)
    0.3679
    """

    t1: float
    t2: float | None = None
    excited_population: float = 0.5

    def __post_init__(self) -> None:
        self._check(excited_population=check.fraction)
        if self.t1 != np.inf:
            self._check(t1=check.positive)
        if self.t2 is not None:
            self._check(t2=check.positive)
            if self.t2 > 2 * self.t1 * (1 + 1e-12):
                raise ValueError(
                    f"t2 must be at most 2 * t1 = {2 * self.t1:g}, got t2 = {self.t2:g} "
                    f"with t1 = {self.t1:g}"
                )

    @property
    def rates(self) -> Rates:
        """The rates into and out of ``basis(2, 0)``, and 1/Tφ, in 1/µs."""
        dephasing = 0.0 if self.t2 is None else max(1 / self.t2 - 0.5 / self.t1, 0.0)
        excited = self.excited_population
        return Rates((1 - excited) / self.t1, excited / self.t1, dephasing)

    def contribution(self) -> Contribution:
        """Its rates."""
        return Contribution(rates=self.rates)

    def collapse_operators(
        self, *, dims: Sequence[Any] | None = None, target: int = 0
    ) -> list[qutip.Qobj]:
        """Return the operators for :func:`qutip.mesolve`, in 1/√µs.

        Parameters
        ----------
        dims, target
            Place them on subsystem ``target`` of a system with these dimensions.

        Returns
        -------
        list of qutip.Qobj
        """
        operators = self.rates.operators(qutip.destroy(2), qutip.sigmaz())
        return [place(operator, dims, target) for operator in operators]

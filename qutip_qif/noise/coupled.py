"""Noise on an operator of the user's choice."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import qutip

from .. import _checks as check
from .._value import fingerprint
from .base import Contribution, NoiseModel
from .modes import as_models
from .sources import as_terms


@dataclass(frozen=True, eq=False)
class Coupled(NoiseModel):
    """Noise that adds ``b(t) · operator`` to the Hamiltonian, in place of ``b(t) σz/2``.

    One ``Coupled`` is one field, and two of them are independent. So a field that two qubits share
    is one, on the sum of their operators. For partly correlated noise, add one for each qubit.

    Parameters
    ----------
    noise : noise model or list of them
        The field b in rad/µs: spectra, ``Telegraph``, ``RandomTone``, ``Lines`` or the detunings of
        a ``Spread``. A spread's drive error still acts on the drive. Where a quadrature would need
        over 65,000 spins, they are drawn, and the result has an error bar.
    operator : qutip.Qobj
        Hermitian and without a unit, of the qubit or of the whole ``model``.

    Examples
    --------
    >>> across = qif.Coupled(qif.White(1.0), qutip.sigmax() / 2)
    >>> round(float(qif.scan(qif.idle(4.0), noise=across).z), 4)  # exp(-level × duration / 4)
    0.3679
    """

    noise: Any
    operator: qutip.Qobj

    def __post_init__(self) -> None:
        models = as_models(self.noise)
        for model in models:
            own = model.contribution()
            if own.drive or own.jumps or not (own.spectra or own.spins or own.terms):
                raise TypeError(
                    f"{model!r} is no field that could multiply an operator; give it beside "
                    "Coupled, or give your own collapse operator in c_ops"
                )
            if any(term.operator is not None for term in own.terms):
                raise TypeError(f"{model!r} has an operator already")
        object.__setattr__(self, "noise", models[0] if len(models) == 1 else models)
        object.__setattr__(self, "operator", check.hermitian("operator", self.operator).copy())

    def contribution(self) -> Contribution:
        """Its fields, each on the operator."""
        terms = as_terms(Contribution.of(as_models(self.noise)))
        return Contribution(terms=tuple(term._replace(operator=self.operator) for term in terms))

    def _key(self) -> tuple[Any, ...]:
        return self.noise, str(self.operator.dims), self.operator.full().tobytes()

    def __repr__(self) -> str:
        operator = self.operator
        return f"Coupled({self.noise!r}, <{operator.dims[0]} {fingerprint(operator.full())}>)"

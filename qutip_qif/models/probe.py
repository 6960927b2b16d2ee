"""The states to send through a model, and the operators to read, that give its qubit's channel."""

from dataclasses import dataclass

import numpy as np
import qutip

from .._checks import Array
from .model import PAULI, Model

#: Indices of the observables, and of the inputs. OWN is a state of the whole system, if given.
X, Y, Z, ONE, OWN = range(5)
_BASIS = [*PAULI, np.eye(2)]


@dataclass(frozen=True)
class Probe:
    """Hermitian ``observables`` σx, σy, σz and 1 of the qubit, and half of each as ``inputs``.

    The matrix ``tr(observable · output)`` is the qubit's affine Bloch map, with a last row for
    the population that stays in the qubit.
    """

    model: Model
    observables: Array
    inputs: Array

    @classmethod
    def of(cls, model: Model, state: qutip.Qobj) -> "Probe":
        """The probe of a model, with a fifth input if ``state`` is one of the whole system."""
        observables = np.array([model.embed(qutip.Qobj(each)).full() for each in _BASIS])
        inputs = [model.prepare(qutip.Qobj(each / 2)).full() for each in _BASIS]
        if state.dims[0] != [2]:
            inputs.append((state.proj() if state.isket else state).full())
        return cls(model, observables, np.array(inputs))

    def in_lab(self, duration: float) -> Array:
        """The observables of the rotating frame, as the model's own frame has them at the end."""
        if not self.model.carrier:
            return self.observables
        dims = self.model.static.dims
        turned = (
            self.model.to_rotating(qutip.Qobj(each, dims), -duration) for each in self.observables
        )
        return np.array([each.full() for each in turned])

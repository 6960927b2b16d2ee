"""The states to send through a model, and the operators to read, that give its qubit's channel."""

import itertools
from dataclasses import dataclass, replace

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
        others = range(1, len(state.dims[0]))
        if model.spectator is None and others:  # they start as they do in the given state
            model = replace(model, spectator=state.ptrace(list(others)))
        observables = np.array([model.embed(qutip.Qobj(each)).full() for each in _BASIS])
        inputs = [model.prepare(qutip.Qobj(each / 2)).full() for each in _BASIS]
        if state.dims[0] != [2]:
            inputs.append((state.proj() if state.isket else state).full())
        return cls(model, observables, np.array(inputs))

    @classmethod
    def whole(cls, model: Model) -> "Probe":
        """An orthonormal basis of all Hermitian operators, as both inputs and observables."""
        size = model.static.shape[0]
        basis = np.zeros((size, size, size, size), complex)
        for i, j in itertools.product(range(size), repeat=2):
            entry = 1 if i == j else (1 if i < j else 1j) / np.sqrt(2)
            basis[i, j, i, j] = entry
            basis[i, j, j, i] = np.conj(entry)
        basis = basis.reshape(-1, size, size)
        return cls(model, basis, basis)

    def read(self, outputs: Array, duration: float) -> Array:
        """Each observable's value in each of the outputs, which are in the model's own frame."""
        return np.einsum("aij,bji->ab", self.in_lab(duration), outputs, optimize=True).real

    def in_lab(self, duration: float) -> Array:
        """The observables of the rotating frame, as the model's own frame has them at the end."""
        if not self.model.carrier:
            return self.observables
        dims = self.model.static.dims
        turned = (
            self.model.to_rotating(qutip.Qobj(each, dims), -duration) for each in self.observables
        )
        return np.array([each.full() for each in turned])

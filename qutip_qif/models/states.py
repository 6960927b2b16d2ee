"""Checking a user's state."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import qutip

from .. import _checks as check

_TOLERANCE = 1e-5  # a solver's own result is a state only to the solver's accuracy


def checked_state(name: str, state: Any) -> qutip.Qobj:
    """Return a ket or a density matrix, with its last rounding errors removed."""
    state = check.instance(name, state, qutip.Qobj, "use qutip.basis(2, 0) or a density matrix")
    if not (state.isket or state.isoper):
        raise ValueError(f"{name} must be a ket or a density matrix, got dims={state.dims}")
    matrix = check.array(name, state.full(), complex_ok=True)
    size = np.sum(np.abs(matrix) ** 2) if state.isket else np.trace(matrix).real
    if abs(size - 1) > _TOLERANCE:
        raise ValueError(f"{name} must be normalised, got a norm of {size:.9g}; use .unit()")
    if state.isket:
        return state / np.sqrt(size)
    skew = np.abs(matrix - matrix.conj().T).max()
    if skew > _TOLERANCE or np.linalg.eigvalsh(matrix)[0] < -_TOLERANCE:
        raise ValueError(f"{name} must be Hermitian with no negative eigenvalue")
    return (state + state.dag()) / (2 * size)


def as_state(state: Any, dims: Sequence[int] = (2,)) -> qutip.Qobj:
    """Return a checked state of the qubit, or of a system with dimensions ``dims``."""
    if state is None:
        return qutip.basis(2, 0)
    if isinstance(state, qutip.Qobj) and state.dims[0] not in ([2], list(dims)):
        raise ValueError(
            f"state must be a ket or a density matrix with dimensions {list(dims)}, "
            f"got dims={state.dims}"
        )
    return checked_state("state", state)

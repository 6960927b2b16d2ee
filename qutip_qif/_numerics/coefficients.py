"""Piecewise polynomials as QuTiP coefficients, and qubit operators in a larger system."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import qutip
from scipy.interpolate import CubicSpline, PPoly

from .. import _checks as check
from .._checks import Array

INTERPOLATIONS = ("cubic", "linear", "hold")


def interpolate(times: Array, values: Array, kind: str) -> PPoly:
    """Join samples, which run along the first axis of ``values``."""
    times, values = times.copy(), values.copy()  # older SciPy needs them writable
    if kind == "cubic":
        return CubicSpline(times, values)
    if kind == "hold":
        return PPoly(values[None, :-1], times)
    return PPoly(np.stack([(np.diff(values, axis=0).T / np.diff(times)).T, values[:-1]]), times)


def coefficient(polynomial: PPoly, span: tuple[float, float] | None = None) -> Any:
    """A picklable QuTiP coefficient.

    It is zero outside the polynomial's range. With ``span``, it covers only that interval
    and goes on without a jump, for a solver that steps past its end.
    """
    knots, powers = polynomial.x, polynomial.c
    before, after = np.zeros((2, len(powers), 1))
    if span is not None:
        margin = 1e-14 * abs(knots[-1])
        first = np.clip(np.searchsorted(knots, span[0] + margin) - 1, 0, knots.size - 2)
        last = np.clip(np.searchsorted(knots, span[1] - margin), first + 1, knots.size - 1)
        knots, powers = knots[first : last + 1], powers[:, first:last]
        before[-1] = powers[-1, 0]
        after[-1] = np.polyval(powers[:, -1], knots[-1] - knots[-2])
    # QuTiP takes any grid with steps below 1e-8 as uniform. Two far knots rule that out.
    far = 1 + 2 * abs(knots[-1]) + 2 * abs(knots[0])
    knots = np.concatenate([[-far], knots, [3 * far]])
    return qutip.coefficient(PPoly.construct_fast(np.hstack([before, powers, after]), knots))


def place(operator: qutip.Qobj, dims: Sequence[int] | None, target: int) -> qutip.Qobj:
    """Put a qubit operator on subsystem ``target`` of a system with dimensions ``dims``."""
    sizes = [2] if dims is None else [check.count("each of dims", size) for size in dims]
    if check.count("target", target, 0) >= len(sizes) or sizes[target] != 2:
        raise ValueError(f"target must index a 2 in dims={sizes}, got {target}")
    if len(sizes) == 1:
        return operator
    return qutip.tensor([operator if i == target else qutip.qeye(n) for i, n in enumerate(sizes)])

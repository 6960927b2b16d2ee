"""Piecewise polynomials as QuTiP coefficients, and qubit operators in a larger system."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import qutip
from scipy.interpolate import CubicSpline, PchipInterpolator, PPoly

from .. import _checks as check
from .._checks import Array
from .qutip_internals import guarded_knots

INTERPOLATIONS = ("cubic", "linear", "hold")
_UNEVEN = 2  # the ratio of sample spacings from which a spline can run away
_RINGING = 1.0  # of the range of the samples


def _overshoots(curve: PPoly, values: Array) -> bool:
    """Whether a cubic swings further beyond its samples than it can between even ones."""
    widths = np.diff(curve.x)
    if widths.max() < _UNEVEN * widths.min():
        return False
    # The excursion of a cubic from its chord is set by how its end slopes differ from the chord's.
    widths = widths.reshape(-1, *[1] * (values.ndim - 1))
    chord = np.diff(values, axis=0)
    cubic, square, slope = curve.c[0] * widths**3, curve.c[1] * widths**2, curve.c[2] * widths
    bulge = np.maximum(np.abs(slope - chord), np.abs(3 * cubic + 2 * square + slope - chord)) / 4
    return bool(
        np.any(bulge.max(axis=0) > _RINGING * np.ptp(values, axis=0) + 1e-12 * np.abs(values).max())
    )


def interpolate(times: Array, values: Array, kind: str, name: str = "the field") -> PPoly:
    """Join samples, which run along the first axis of ``values``."""
    times, values = times.copy(), values.copy()  # older SciPy needs them writable
    if kind == "cubic":
        # SciPy's solver is not indifferent to the unit of time, so it gets a span of 1.
        span = times[-1] - times[0]
        powers = CubicSpline((times - times[0]) / span, values).c
        curve = PPoly((powers.T / span ** np.arange(3, -1, -1)).T, times)
        if not _overshoots(curve, values):
            return curve
        check.warn(
            f"a cubic spline through the uneven samples of {name} would swing far beyond them, so "
            "a monotone cubic joins them instead; if they are the corners of pulses, say "
            "interpolation='linear' or 'hold'"
        )
        return PchipInterpolator(times, values)
    if kind == "hold":
        return PPoly(values[None, :-1], times)
    return PPoly(np.stack([(np.diff(values, axis=0).T / np.diff(times)).T, values[:-1]]), times)


def powers_at(spline: Callable[[Array, int], Array], starts: Array, degree: int = 3) -> Array:
    """A spline's Taylor coefficients at each start, highest first, as ``PPoly`` holds them."""
    return np.array([spline(starts, k) / math.factorial(k) for k in range(degree, -1, -1)])


def window(polynomial: PPoly, end: float) -> PPoly:
    """The part of a polynomial from 0 to ``end``, which it covers up to rounding."""
    knots, powers = polynomial.x, polynomial.c
    first = max(int(np.searchsorted(knots, 0, side="right")) - 1, 0)
    last = min(int(np.searchsorted(knots, end)), knots.size - 1)
    knots, powers = knots[first : last + 1].copy(), powers[:, first:last]
    if knots[0]:
        powers = powers.copy()
        powers[:, :1] = powers_at(polynomial, np.zeros(1), len(powers) - 1)
    knots[0], knots[-1] = 0, end
    return PPoly.construct_fast(np.ascontiguousarray(powers), knots)


def within(polynomial: PPoly, span: tuple[float, float]) -> tuple[Array, Array]:
    """The knots and powers of the intervals that overlap a span by more than rounding."""
    knots = polynomial.x
    margin = 1e-14 * abs(knots[-1])
    first, last = np.searchsorted(knots, [span[0] + margin, span[1] - margin]).tolist()
    first = min(max(first - 1, 0), knots.size - 2)
    last = min(max(last, first + 1), knots.size - 1)
    return knots[first : last + 1], polynomial.c[:, first:last]


def coefficient(polynomial: PPoly, span: tuple[float, float] | None = None) -> Any:
    """A picklable QuTiP coefficient.

    It is zero outside the polynomial's range. With ``span``, it covers only that interval
    and goes on without a jump, for a solver that steps past its end.
    """
    knots, powers = polynomial.x, polynomial.c
    before, after = np.zeros((2, len(powers), 1))
    if span is not None:
        knots, powers = within(polynomial, span)
        before[-1] = powers[-1, 0]
        after[-1] = np.polyval(powers[:, -1], knots[-1] - knots[-2])
    knots = guarded_knots(knots, powers)
    return qutip.coefficient(PPoly.construct_fast(np.hstack([before, powers, after]), knots))


def place(operator: qutip.Qobj, dims: Sequence[Any] | None, target: int) -> qutip.Qobj:
    """Put a qubit operator on subsystem ``target`` of a system with dimensions ``dims``."""
    dims = [dims] if isinstance(dims, int) else dims
    if dims is not None and len(dims) == 2 and all(isinstance(side, Sequence) for side in dims):
        if dims[0] != dims[1] and set(dims[1]) != {1}:
            raise ValueError(f"dims must be those of a square operator or of a ket, got {dims}")
        dims = dims[0]
    sizes = [2] if dims is None else [check.count("each of dims", size) for size in dims]
    if check.count("target", target, 0) >= len(sizes) or sizes[target] < 2:
        raise ValueError(f"target must index at least 2 levels in dims={sizes}, got {target}")
    if sizes[target] > 2:  # the qubit is a qudit's lowest two levels
        operator = qutip.Qobj(np.pad(operator.full(), (0, sizes[target] - 2)), dtype="csr")
    if len(sizes) == 1:
        return operator
    return qutip.tensor([operator if i == target else qutip.qeye(n) for i, n in enumerate(sizes)])

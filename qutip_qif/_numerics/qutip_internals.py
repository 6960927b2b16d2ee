"""All that rests on how QuTiP works inside, for want of a public way.

tests/test_qutip_internals.py has a test for each function, which fails when QuTiP changes.
"""

import zlib
from typing import Any

import numpy as np
from qutip.core.cy.coefficient import Coefficient, FunctionCoefficient, InterCoefficient

from .._checks import Array


def knots_of(value: Any) -> list[Array]:
    """The time grids of the arrays behind a coefficient, which shows them only to pickle."""
    if isinstance(value, InterCoefficient):
        return [np.asarray(value.__reduce__()[1][0], float)]
    if isinstance(value, Coefficient):  # a sum or a product
        return knots_of(value.__reduce__()[1:])
    if isinstance(value, tuple | list):
        return [grid for part in value for grid in knots_of(part)]
    return []


def guarded_knots(knots: Array, powers: Array) -> Array:
    """The knots with a far one on either side, which keeps QuTiP from two shortcuts.

    It takes any grid with steps below 1e-8 as uniform. It also merges terms whose arrays are
    merely close, as all weak fields are, so the far knots carry a checksum of the rest.
    """
    far = 1 + 2 * abs(knots[-1]) + 2 * abs(knots[0])
    stamp = zlib.crc32(np.ascontiguousarray(powers).data, zlib.crc32(knots.tobytes()))
    low, high = (part / 2**14 for part in divmod(stamp, 2**16))
    return np.concatenate([[-(1 + low) * far], knots, [(8 + high) * far]])


def correlation_span(environment: Any) -> float | None:
    """The ``tMax`` of an environment that was made from a correlation function; else None."""
    return environment.tMax if "fromCF" in type(environment).__name__ else None


def takes_arguments(value: Any) -> bool:
    """Whether a solver's ``args`` can reach a coefficient, which shows that only to pickle."""
    if isinstance(value, FunctionCoefficient):
        parameters = value.__reduce__()[2][0]  # None where the function takes any
        return parameters is None or bool(parameters)
    if isinstance(value, InterCoefficient):
        return False
    if isinstance(value, Coefficient):  # a sum, a product or a compiled string
        parts = _coefficients_in(value.__reduce__()[1:])
        return any(map(takes_arguments, parts)) if parts else bool(value.args)
    return False


def _coefficients_in(value: Any) -> list[Coefficient]:
    if isinstance(value, tuple | list):
        return [each for part in value for each in _coefficients_in(part)]
    return [value] if isinstance(value, Coefficient) else []

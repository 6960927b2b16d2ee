"""Sine and cosine together."""

import numpy as np

from .._checks import Array


def sin_cos(half: Array) -> tuple[Array, Array]:
    """Sine and cosine of twice the argument. One tangent is several times faster than both."""
    tangent = np.tan(half)
    scale = 2 / (1 + tangent * tangent)
    return tangent * scale, scale - 1

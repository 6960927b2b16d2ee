"""Sine and cosine together."""

import numpy as np

from .._checks import Array


def sin_cos(half: Array) -> tuple[Array, Array]:
    """Sine and cosine of twice the argument. One tangent is several times faster than both."""
    sine = np.tan(half)
    cosine = sine * sine
    cosine += 1
    np.divide(2, cosine, out=cosine)
    sine *= cosine
    cosine -= 1
    return sine, cosine

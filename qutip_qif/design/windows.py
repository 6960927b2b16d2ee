"""SciPy's windows as smooth functions on [-1/2, 1/2]."""

from functools import lru_cache
from typing import Any

import numpy as np
from scipy import signal
from scipy.interpolate import BSpline, make_interp_spline

from .._checks import Array
from .._numerics.trig import sin_cos

Window = str | tuple[Any, ...]
_POINTS = 1025
_EDGE_POWER = 48  # the edge correction falls to 1/e within 6.5% of the duration


def checked(name: str, window: Any) -> Window:
    """Return the window in a hashable form, if SciPy knows it."""
    window = tuple(window) if isinstance(window, list) else window
    if not isinstance(window, str | tuple):
        raise TypeError(f"{name} must be a name or a tuple like ('kaiser', 6), got {window!r}")
    try:
        _spline(window)
    except (ValueError, TypeError, IndexError) as error:
        raise ValueError(
            f"{name} must be one that scipy.signal.get_window knows and that peaks in the "
            f"middle, such as 'hamming' or ('kaiser', 6); got {window!r} ({error})"
        ) from None
    return window


@lru_cache(maxsize=64)
def _spline(window: Window) -> BSpline:
    # A width in samples, as in ("gaussian", 100), refers to these points.
    values = signal.get_window(window, _POINTS, fftbins=False)
    if not np.abs(values).max() <= values[_POINTS // 2] * (1 + 1e-9):
        raise ValueError("its largest value is elsewhere")
    return make_interp_spline(np.linspace(-0.5, 0.5, _POINTS), values / values.max(), k=5)


def evaluate(window: Window, u: Array) -> tuple[Array, Array]:
    """Value and slope of the window."""
    if window == "hamming":
        sine, cosine = sin_cos(np.pi * u)
        return 0.54 + 0.46 * cosine, (-0.92 * np.pi) * sine
    return _spline(window)(u), _spline(window)(u, 1)


@lru_cache(maxsize=64)
def end_value(window: Window) -> float:
    """The height of the window at its ends."""
    return float(evaluate(window, np.array([0.5]))[0][0])


@lru_cache(maxsize=64)
def resolution(window: Window) -> float:
    """The narrowest power FWHM that the window allows, times the duration."""
    power = np.abs(np.fft.rfft(evaluate(window, np.linspace(-0.5, 0.5, 513))[0], 1 << 17)) ** 2
    return 2 * float(np.argmax(power < power[0] / 2)) * 512 / (1 << 17)


def edge(u: Array) -> tuple[Array, Array]:
    """Value and slope of a smooth bump that is 1 at both ends and 0 in the middle."""
    sine = np.sin(np.pi * u)
    lower = np.abs(sine) ** (_EDGE_POWER - 2) * sine
    return lower * sine, _EDGE_POWER * np.pi * lower * np.cos(np.pi * u)

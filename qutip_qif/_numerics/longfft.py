"""Inverse FFTs too long for the processor's cache."""

import math

import numpy as np
from scipy import fft

from .._checks import Array


class PairedInverse:
    """Two real inverse transforms as one complex one, done as rows and columns of short ones.

    At two million points this is about twice as fast as ``scipy.fft.irfft``.
    """

    def __init__(self, size: int) -> None:
        rows = max(n for n in range(1, math.isqrt(size) + 1) if size % n == 0)
        turns = np.outer(np.arange(rows), np.arange(size // rows)) / size
        self._twiddle = np.exp(2j * np.pi * turns)

    def __call__(self, bins: Array, count: int) -> Array:
        """Both series, as real and imaginary part, at ``count`` points centred on 0.

        ``bins`` has a column for each series, and ends below half of the size.
        """
        rows, columns = self._twiddle.shape
        first, second = bins[1:, 0], 1j * bins[1:, 1]
        spectrum = np.zeros(rows * columns, complex)
        spectrum[0] = complex(*bins[0].real)
        np.add(first, second, out=spectrum[1 : len(bins)])
        np.conjugate(first - second, out=spectrum[: -len(bins) : -1])
        grid = fft.ifft(spectrum.reshape(rows, columns), axis=0, norm="forward", overwrite_x=True)
        grid *= self._twiddle
        grid = fft.ifft(grid, axis=1, norm="forward", overwrite_x=True).T
        before, after = -(-(count // 2) // rows), -(-(count - count // 2) // rows)
        series = np.empty((before + after, rows), complex)
        series[:before], series[before:] = grid[columns - before :], grid[:after]
        return series.ravel()[before * rows - count // 2 :][:count]

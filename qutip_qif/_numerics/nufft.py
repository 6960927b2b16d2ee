"""Fourier sums between irregular points, by Kaiser-Bessel gridding (SciPy has none)."""

import numpy as np
from scipy import fft, sparse, special

from .._checks import Array
from .trig import sin_cos

_WIDTH = 12  # about 1e-11 of the sum of the weights
_BETA = 2.3  # per grid point of width, for twofold oversampling
_MAX_GRID = 1 << 24  # values on the grid
_MAX_POINTS = 1 << 19  # points that are spread at once


def spreader(positions: Array, size: int, width: int = _WIDTH) -> sparse.csr_array:
    """Matrix (points, grid) of the gridding kernel, on a periodic grid of unit step."""
    columns = np.ceil(positions - width / 2).astype(np.int32)[:, None] + np.arange(
        width, dtype=np.int32
    )
    offsets = (columns - positions[:, None]) * (2 / width)
    root = np.sqrt(np.maximum(1 - offsets * offsets, 1e-30))
    values = np.sinh(_BETA * width * root) / root
    starts = np.arange(0, values.size + 1, width, dtype=np.int32)
    return sparse.csr_array(
        (values.ravel(), (columns % size).ravel(), starts), shape=(positions.size, size)
    )


def droop(frequencies: Array, width: int = _WIDTH) -> Array:
    """Fourier transform of the gridding kernel, for at most 1/4 cycle a grid point."""
    root = np.sqrt(_BETA**2 - (np.pi * frequencies) ** 2)
    return np.pi * width / 2 * special.i0(width * root)


def fourier_sum(times: Array, weights: Array, frequencies: Array) -> Array:
    """Sum real ``weights[n, k] exp(-2πi f times[n])`` over n, into shape (f, k)."""
    if frequencies.size > _MAX_POINTS:
        parts = np.array_split(frequencies, frequencies.size // _MAX_POINTS + 1)
        return np.vstack([fourier_sum(times, weights, part) for part in parts])
    if times.size > 2 * _MAX_POINTS:
        half = times.size // 2
        early = fourier_sum(times[:half], weights[:half], frequencies)
        return early + fourier_sum(times[half:], weights[half:], frequencies)
    pairs = times.size * frequencies.size
    if pairs > 30_000:
        middle, reach = (times.max() + times.min()) / 2, np.ptp(times) / 2
        rate = 4 * np.abs(frequencies).max()
        half = int(reach * rate) + _WIDTH
        cost = 4 * half * weights.shape[1]
        if _MAX_GRID <= cost < pairs / 4 and times.size > 1:
            # Each half of the times needs half of the grid.
            early = times <= middle
            total = fourier_sum(times[early], weights[early], frequencies)
            return total + fourier_sum(times[~early], weights[~early], frequencies)
        if rate > 0 and cost < min(pairs, _MAX_GRID):
            size = fft.next_fast_len(4 * half)
            grid = spreader((times - middle) * rate, size).T @ weights
            used = np.arange(-half, half)
            grid[used] /= droop(used / size)[:, None]
            total = spreader(frequencies * (size / rate), size) @ fft.fft(grid, axis=0)
            shift = np.exp(-2j * np.pi * middle * frequencies) / droop(frequencies / rate)
            return total * shift[:, None]
    total = np.empty((frequencies.size, weights.shape[1]), complex)
    rows = max(1, (1 << 14) // times.size)
    for i in range(0, frequencies.size, rows):
        sine, cosine = sin_cos(np.outer(-np.pi * frequencies[i : i + rows], times))
        total.real[i : i + rows], total.imag[i : i + rows] = cosine @ weights, sine @ weights
    return total

"""Random noise traces.

A trace is a continuous function of time, a B-spline of degree 7 on a uniform grid, so it does
not depend on any solver's step and both engines see the very same field.
"""

from __future__ import annotations

import math
import secrets
from collections.abc import Sequence
from typing import Any

import numpy as np
import qutip
from numpy.typing import ArrayLike
from scipy import fft
from scipy.interpolate import PPoly

from .. import _checks as check
from .._checks import Array
from .._numerics.coefficients import coefficient, place
from .._numerics.nufft import droop, spreader
from .modes import Modes

SPAN = 8  # B-splines that overlap in one cell
_WIDTH = 8  # of the gridding kernel: 1e-7 in amplitude
#: ``BASIS[p, j]`` is the weight of u**p in the j-th B-spline of a cell, 0 <= u <= 1.
BASIS = np.array(
    [
        [
            math.comb(7, p)
            * sum((-1) ** i * math.comb(8, i) * (7 - j - i) ** (7 - p) for i in range(8 - j))
            for j in range(SPAN)
        ]
        for p in range(SPAN)
    ]
) / math.factorial(7)


def checked_seed(seed: int | str | None) -> int:
    """Return the seed, or a fresh one that can be recorded and used again."""
    if isinstance(seed, str) and seed.isdecimal():  # as a Dataset records a long one
        seed = int(seed)
    return secrets.randbits(31) if seed is None else check.count("seed", seed, 0)


def cells_for(top: float, duration: float) -> int:
    """How many cells a trace needs, if its highest frequency is ``top``."""
    return max(math.ceil(4 * top * duration - 1e-6), 1)


def polynomial_of(series: Array, duration: float) -> PPoly:
    """A trace's B-spline coefficients, as a piecewise polynomial."""
    cells = series.size - SPAN + 1
    step = duration / cells
    powers = BASIS @ np.lib.stride_tricks.sliding_window_view(series, SPAN).T
    return PPoly((powers / step ** np.arange(SPAN)[:, None])[::-1], step * np.arange(cells + 1))


class Sampler:
    """Draws trajectory k of a seed as the same trace, whatever else is drawn with it.

    Another ``stream`` of the same seed is independent.
    """

    def __init__(
        self, modes: Modes, duration: float, seed: int, stream: int = 0, cells: int | None = None
    ) -> None:
        self.seed = seed
        self._stream = (stream,) if stream else ()
        self.cells = cells or cells_for(modes.top, duration)
        self.step = duration / self.cells
        static = modes.frequencies == 0
        self._static = math.sqrt(modes.variances[static].sum())
        cycles = modes.frequencies[~static] * self.step
        self._count = cycles.size
        #: Trajectories that share one random generator.
        self.block = 1 << int(np.clip(np.log2(2**18 / (cycles.size + 1)), 1, 7))
        length = self.cells + SPAN - 1
        self._size = 2 * fft.next_fast_len(length + _WIDTH, real=True)
        self._gain = 0.5 / droop((np.arange(length) - length // 2) / self._size, _WIDTH)
        # The noise fills only the lower half of the bins.
        bins = self._size // 4 + 1 + 2 * _WIDTH
        spread = spreader(cycles * self._size + _WIDTH, bins, _WIDTH)
        # Dividing by the B-spline's own response leaves the spectrum as asked.
        amplitudes = np.sqrt(modes.variances[~static]) / np.sinc(cycles) ** SPAN
        spread.data *= np.repeat(amplitudes, _WIDTH)
        self._spread = spread.T.tocsr()

    def _bins(self, normals: Array) -> Array:
        """One spectrum for each pair of columns, with negative frequencies folded over."""
        bins = (self._spread @ normals).view(complex)
        bins[_WIDTH : 2 * _WIDTH + 1] += bins[_WIDTH::-1].conj()
        return bins[_WIDTH:]

    def _draw_block(self, block: int, rows: slice, out: Array, normals: Array) -> None:
        seeds = np.random.SeedSequence(self.seed, spawn_key=(block, *self._stream))
        random = np.random.Generator(np.random.SFC64(seeds))
        static = self._static * random.standard_normal(self.block)[rows, None]
        if not self._count:
            out[:] = static
            return
        random.standard_normal(out=normals)
        # The window is centred on the transform's origin, where gridding is accurate.
        gain, half = self._gain, self._gain.size // 2
        series = fft.irfft(self._bins(normals)[:, rows], self._size, axis=0, norm="forward").T
        np.multiply(series[:, -half:], gain[:half], out=out[:, :half])
        np.multiply(series[:, : gain.size - half], gain[half:], out=out[:, half:])
        if self._static:
            out += static

    def draw(self, first: int, count: int) -> Array:
        """B-spline coefficients with shape (count, cells + 7), from trajectory ``first``."""
        traces, normals = (
            np.empty((count, self._gain.size)),
            np.empty((self._count, 2 * self.block)),
        )
        for block in range(first // self.block, (first + count - 1) // self.block + 1):
            offset = block * self.block - first
            low, high = max(offset, 0), min(offset + self.block, count)
            self._draw_block(block, slice(low - offset, high - offset), traces[low:high], normals)
        return traces


class NoiseTrace:
    """One realisation of the noise, from :func:`draw_noise`.

    Call it with times (µs) for the field in rad/µs, pass it as a ``signal``, or add its
    :meth:`hamiltonian` to your own.
    """

    def __init__(self, polynomial: PPoly) -> None:
        self.polynomial = polynomial

    def __call__(self, t: ArrayLike) -> Any:
        """Return the field in rad/µs at times ``t`` (µs); zero outside the duration."""
        times, end = check.array("t", t), self.polynomial.x[-1] * (1 + 1e-12)
        inside = (times >= 0) & (times <= end)
        return np.where(inside, self.polynomial(times.clip(0, end)), 0.0)[()]

    def hamiltonian(
        self,
        *,
        dims: Sequence[int] | None = None,
        target: int = 0,
        operator: qutip.Qobj | None = None,
    ) -> qutip.QobjEvo:
        """Return ``b(t) σz/2`` in rad/µs, on subsystem ``target`` of ``dims`` if given.

        With an ``operator``, return ``b(t)`` times that.
        """
        if operator is None:
            operator = place(qutip.sigmaz() / 2, dims, target)
        return qutip.QobjEvo(
            [[check.hermitian("operator", operator), coefficient(self.polynomial)]]
        )

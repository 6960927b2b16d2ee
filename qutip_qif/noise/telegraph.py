"""A two-level fluctuator."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.interpolate import PPoly

from .. import _checks as check
from .._checks import Array
from .base import Contribution, NoiseModel, Term
from .sources import Draw, Grid, Process, Rows, Source, Window, generator
from .spectra import Lorentzian

#: A cell's mean and a B-spline of degree 7 weaken a frequency by sinc⁹(f·step). These are the terms
#: of its inverse in s = sin²(π f·step), which a second difference applies as -4s.
_SHARPENING = 1, 1.5, 1.675, 1.6907


@dataclass(frozen=True, eq=False)
class Telegraph(NoiseModel, Source):
    """A field that jumps between ``+amplitude`` and ``-amplitude`` at random times.

    It is not Gaussian. Its spectrum is that of ``Lorentzian(amplitude, 1 / (2 * rate))``, but a
    strong and slow one dephases far less than that. Many, with rates that are spread evenly in the
    logarithm, add up to 1/f. :func:`simulate` and :func:`channel` take a few of them exactly.
    :func:`scan` draws traces, with jumps that are rounded more finely than the protocol can tell.

    Parameters
    ----------
    amplitude : float
        In rad/µs.
    rate : float
        How often it flips, each way, in 1/µs.

    Examples
    --------
    >>> out = qif.simulate(qif.hahn(4.0), noise=qif.Telegraph(2, 0.25))
    >>> round(float(out.expect[2][-1]), 5)
    0.42139
    """

    amplitude: float
    rate: float

    def __post_init__(self) -> None:
        self._check(amplitude=check.non_negative, rate=check.positive)

    @property
    def lorentzian(self) -> Lorentzian:
        """The Gaussian noise with the same spectrum."""
        return Lorentzian(self.amplitude, 1 / (2 * self.rate))

    def psd(self, f: ArrayLike) -> Any:
        """Return the one-sided density in (rad/µs)²/MHz, at frequencies in MHz."""
        return self.lorentzian.psd(f)

    def contribution(self) -> Contribution:
        """Itself, on the model's signal."""
        return Contribution(terms=(Term(self),))

    def splitting(self, duration: float) -> float:
        """Its amplitude."""
        return abs(self.amplitude)

    def process(self, window: Window) -> Process:
        """Its traces, on cells in which neither the drive nor the field turns the qubit far."""
        plain, band = window.band([]), window.band([self.lorentzian])
        # A model's own gap lies just below the band, where sharpening needs finer cells.
        # With few flips to a cell, the cells also tell how much work a trace is.
        top = max(plain + 3 * (band - plain), self.amplitude * window.gain, self.rate / 8)
        check.cycles(repr(self), top, window.duration)
        return _Flips(self, top)

    def flips(self, duration: float, seed: int, stream: int, indices: Array) -> tuple[Array, Array]:
        """For each trace its first value, and a row of the times of its flips, padded with inf."""
        check.cycles(repr(self), self.rate, duration)
        mean = self.rate * duration
        size = 1 << int(np.clip(np.log2(2**16 / (mean + 1)), 0, 7))  # traces to a generator
        blocks = []
        for block in range(indices[0] // size, indices[-1] // size + 1):
            random = generator(seed, stream, block)
            firsts = self.amplitude * random.choice([-1.0, 1.0], size)
            counts = random.poisson(mean, size)
            times = duration * random.random((size, counts.max()))
            times[np.arange(counts.max()) >= counts[:, None]] = np.inf
            blocks.append((firsts, np.sort(times)))
        most = max(times.shape[1] for _, times in blocks)
        padded = [
            np.pad(times, [(0, 0), (0, most - times.shape[1])], constant_values=np.inf)
            for _, times in blocks
        ]
        rows = indices - indices[0] // size * size
        return np.concatenate([firsts for firsts, _ in blocks])[rows], np.vstack(padded)[rows]

    def trace(self, duration: float, seed: int, stream: int, index: int) -> PPoly:
        """One trace, with sharp jumps."""
        (first,), (times,) = self.flips(duration, seed, stream, np.array([index]))
        knots = np.concatenate([[0], times[np.isfinite(times)], [duration]])
        return PPoly(first * (-1.0) ** np.arange(knots.size - 1)[None], knots)


class _Flips(Process):
    def __init__(self, telegraph: Telegraph, top: float) -> None:
        self._telegraph = telegraph
        self.top = top
        self.reach = 1.5 * telegraph.amplitude  # a sharpened jump overshoots

    def on(self, grid: Grid, seed: int, stream: int) -> Draw:
        def draw(traces: Array) -> Rows:
            firsts, times = self._telegraph.flips(grid.duration, seed, stream, traces)
            return Rows(field=_sharpened(_cell_means(firsts, times, grid)))

        return draw


def _cell_means(firsts: Array, times: Array, grid: Grid) -> Array:
    """The mean of each trace over the cell around each B-spline's centre."""
    size = grid.centres.size
    row, order = np.nonzero(np.isfinite(times))
    jumps = -2 * firsts[row] * (-1.0) ** order
    cell, within = np.divmod((times[row, order] - grid.centres[0]) / grid.step + 0.5, 1)
    places = row * size + cell.astype(int)
    # A jump is shared between its own cell and the next.
    steps = np.bincount(places, jumps * (1 - within), firsts.size * size)
    steps = steps + np.bincount(places + 1, jumps * within, firsts.size * size)
    return np.asarray(firsts[:, None] + np.cumsum(steps.reshape(-1, size), axis=1))


def _sharpened(means: Array) -> Array:
    """Coefficients whose B-spline has the trace's own spectrum, well below the grid's rate."""
    total = _SHARPENING[-1] * means
    for weight in _SHARPENING[-2::-1]:
        total = weight * means - np.diff(np.pad(total, [(0, 0), (1, 1)], "edge"), 2) / 4
    return total

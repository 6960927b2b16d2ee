"""A tone of fixed amplitude that is not in step with the experiment, such as mains."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy.interpolate import PPoly

from .. import _checks as check
from .._checks import Array
from .base import Contribution, NoiseModel, Term
from .sources import Draw, Grid, Process, Rows, Source, Window, uniform
from .traces import SPAN, cells_for, polynomial_of

_MOST_PHASES = 1 << 20


@dataclass(frozen=True, eq=False)
class RandomTone(NoiseModel, Source):
    """The field ``amplitude · cos(2π frequency t + φ)``, with another phase φ in each shot.

    It is not Gaussian: an echo keeps a Bessel function J₀ of the phase that it gathers. The
    average over φ is a quadrature, so it adds nothing to an error bar. If the amplitude is
    random too, as that of precessing nuclei is, use :class:`NarrowLine`.

    Parameters
    ----------
    frequency : float
        In MHz; 50e-6 for mains at 50 Hz.
    amplitude : float
        In rad/µs.

    Examples
    --------
    >>> mains = qif.RandomTone(50e-6, 2 * np.pi * 30e-6)
    >>> round(float(qif.scan(qif.hahn(20_000, pi_duration=0), noise=mains).z), 4)  # J₀(2.4)
    0.0025
    """

    frequency: float
    amplitude: float

    def __post_init__(self) -> None:
        self._check(frequency=check.positive, amplitude=check.non_negative)

    def contribution(self) -> Contribution:
        """Itself, on the model's signal."""
        return Contribution(terms=(Term(self),))

    def splitting(self, duration: float) -> float:
        """Its amplitude."""
        return abs(self.amplitude)

    def process(self, window: Window) -> Process:
        """Evenly spaced phases.

        A result's harmonics in φ fall like Bessel functions, once their order is beyond the angle
        by which the tone could turn the system. n phases average all those below n exactly.
        """
        check.cycles(repr(self), self.frequency, window.duration)
        angle = self.amplitude * window.gain * window.duration
        return _Phases(self, min(math.ceil(angle + 5 * angle ** (1 / 3) + 3), _MOST_PHASES))

    def rows(self, grid: Grid, phases: Array) -> Array:
        """The B-spline coefficients for each phase."""
        size = self.amplitude / np.sinc(self.frequency * grid.step) ** SPAN
        return np.asarray(
            size * np.cos(2 * np.pi * self.frequency * grid.centres + phases[:, None])
        )

    def trace(self, duration: float, seed: int, stream: int, index: int) -> PPoly:
        """The tone with a random phase."""
        check.cycles(repr(self), self.frequency, duration)
        grid = Grid(duration, cells_for(2 * self.frequency, duration))
        phases = 2 * np.pi * uniform(seed, stream, np.array([index]))
        return polynomial_of(self.rows(grid, phases)[0], duration)


class _Phases(Process):
    def __init__(self, tone: RandomTone, count: int) -> None:
        self._tone = tone
        self._count = count
        self.weights = np.full(count, 1 / count)
        self.top = 2 * tone.frequency  # eight cells to a cycle leave images under 2e-7
        self.reach = tone.amplitude

    def on(self, grid: Grid, seed: int, stream: int) -> Draw:
        return lambda nodes: Rows(self._tone.rows(grid, 2 * np.pi * nodes / self._count))

"""A sum of noise models, reduced to independent sinusoids and Markovian rates.

Within a window of length T, only integrals of the spectrum against exp(2πi f τ), |τ| ≤ T,
matter. A Gauss rule for the measure S(f) df on each cell of width 4/T gives those to about
1e-5, with positive weights, however steep the spectrum or narrow its lines. The same nodes
serve to draw traces and to predict decays.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
from qutip import BosonicEnvironment

from .. import _checks as check
from .._checks import Array
from .._numerics.panels import Panels, subdivide
from .._numerics.quadrature import gauss_rules
from .base import NoiseModel
from .environment import as_spectrum
from .rates import Rates
from .relaxation import Relaxation
from .spectra import Spectrum, White

Noise: TypeAlias = (
    NoiseModel | BosonicEnvironment | Iterable[NoiseModel | BosonicEnvironment] | None
)
_CELL = 4  # in 1/T


def as_models(noise: Any) -> tuple[NoiseModel, ...]:
    """Return the models in ``noise``, which is one model or a list of models and lists."""
    if noise is None:
        return ()
    models: tuple[Any, ...] = ()
    for part in noise if isinstance(noise, Iterable) else [noise]:
        models += as_models(part) if isinstance(part, list | tuple) else (as_spectrum(part),)
    for model in models:
        if not isinstance(model, NoiseModel):
            raise TypeError(
                "noise must be a noise model such as OneOverF or Relaxation, or a list of "
                f"them, got {type(model).__name__}; collapse operators go in c_ops"
            )
    return models


def _sinusoids(model: Spectrum, duration: float, band: float, floor: float) -> Array:
    """Frequencies and variances, as two rows."""
    if line := model._line():
        check.cycles(repr(model), line[0], duration)
        return np.array(line)[:, None]
    knots = model._knots(band)
    low, high = knots[0], knots[-1]
    check.cycles(repr(model), high, duration)
    cells = np.linspace(low, high, int(np.ceil((high - low) * duration / _CELL - 1e-9)) + 1)
    cells = cells if cells.size > 1 else np.array([low, high])
    # Slow noise can outweigh the rest by many decades; it gets cells of its own.
    lowest = knots[knots > 0][0]
    slow = cells[1] / 64.0 ** np.arange(1, 40)
    cells = np.union1d(cells, slow[slow > 2 * lowest])
    halves = subdivide(cells, np.full(cells.size - 1, 2))
    fine = Panels.sample(model._density, np.union1d(halves, knots))
    cell = np.searchsorted(cells, fine.edges[:-1], side="right") - 1
    middle, half = (cells[1:] + cells[:-1]) / 2, np.diff(cells) / 2
    x = (fine.nodes - middle[cell, None]) / half[cell, None]
    weights = np.maximum(fine.values[0] - floor, 0) * fine.weights
    nodes, variances = gauss_rules(x.ravel(), weights.ravel(), np.repeat(cell, x.shape[1]))
    return np.stack([(middle[:, None] + half[:, None] * nodes).ravel(), variances.ravel()])


@dataclass(frozen=True)
class Modes:
    """Sinusoids with Gaussian quadratures (MHz; rad²/µs²), and Markovian rates."""

    frequencies: Array
    variances: Array
    rates: Rates

    @classmethod
    def of(cls, noise: Noise, duration: float, band: float, markov: bool = True) -> "Modes":
        """Reduce noise for a window of ``duration``.

        A spectrum with no upper end is resolved up to ``band``. With ``markov``, the level
        that it has there is taken out and becomes a dephasing rate, which keeps its tail.
        """
        rates, parts = Rates(), [np.empty((2, 0))]
        for model in as_models(noise):
            if isinstance(model, Relaxation):
                rates = rates.plus(model.rates)
                continue
            if not isinstance(model, Spectrum):
                raise TypeError(
                    f"{model!r} is no Gaussian field along z, so it cannot be used here; "
                    "simulate(), scan() and predict_decay() take it"
                )
            floor = model._floor(band) if markov else 0.0
            rates = rates.plus(Rates(dephasing=floor / 4))
            if not (floor and isinstance(model, White)):
                parts.append(_sinusoids(model, duration, band, floor))
        frequencies, variances = np.hstack(parts)
        used = variances > 0
        return cls(frequencies[used], variances[used], rates)

    @property
    def white(self) -> float:
        """The flat one-sided density that dephases at this rate, in (rad/µs)²/MHz."""
        return 4 * self.rates.dephasing

    @cached_property
    def top(self) -> float:
        """The highest frequency, in MHz."""
        return float(self.frequencies.max(initial=0))

    @cached_property
    def rms(self) -> float:
        """The root-mean-square field, in rad/µs."""
        return float(np.sqrt(self.variances.sum()))


QUIET = Modes(np.empty(0), np.empty(0), Rates())

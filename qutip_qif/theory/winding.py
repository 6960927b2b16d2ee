"""What slow noise does to a drive that leaves the qubit near its pole.

There n_z has a mean m, so noise also winds the phase φ = m ∫ b, which moves and blurs the pass
band. For Gaussian noise with the correlation C(τ), let g = ∫ C and V = 2 ∫ g. To second order in
the tilt, and to all orders in the noise, the decay exponent is

    χ = ∫₀^T (C - m² g²) exp(-m² V / 2) R dτ,

where R is the autocorrelation of n_x and n_y. The first order in the noise is ∫ C R dτ.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import fft, integrate, sparse

from .._checks import Array
from .._numerics.nufft import fourier_sum
from .._numerics.panels import Panels
from ..noise.rates import Rates

_LAGS_A_CYCLE = 4
_MAX_LAGS = 4_000_000
_COLUMNS = 64  # transformed at once
_LEAST_MEAN = 0.01


def mean_pole(axis: Panels) -> float:
    """The mean m of n_z while the qubit is tilted; 0 if it is too small to matter."""
    tilt = (1 - axis.values[2] ** 2).clip(0) * axis.weights
    if not tilt.sum() > 1e-14 * axis.edges[-1]:
        return 0.0
    # The slope of the best straight line through ∫ n_z dt.
    times = axis.nodes - np.average(axis.nodes, weights=tilt)
    swept = Panels(axis.edges, axis.values[2:]).running_integral()[0]
    mean = np.sum(tilt * times * swept) / np.sum(tilt * times**2)
    return float(mean) if abs(mean) > _LEAST_MEAN else 0.0


class Correlation(NamedTuple):
    """C, g and V at each lag. Any further axis runs over several noises."""

    field: Array
    slope: Array
    variance: Array

    def mixed(self, amounts: Array) -> "Correlation":
        """The sum of the several noises, each times its amount."""
        return Correlation(*(part @ amounts for part in self))


@dataclass(frozen=True)
class Lags:
    """Even lags over a duration, which resolve frequencies up to ``band``."""

    duration: float
    band: float

    @cached_property
    def times(self) -> Array:
        """The lags, from 0 to the duration."""
        count = min(int(_LAGS_A_CYCLE * self.band * self.duration), _MAX_LAGS)
        return np.linspace(0, self.duration, fft.next_fast_len(count + 64, real=True) + 1)

    @property
    def weights(self) -> Array:
        """The weights of the trapezoid rule."""
        times = self.times
        return np.concatenate([[0.5], np.ones(times.size - 2), [0.5]]) * times[1]

    def transform(self, axis: Panels) -> Array:
        """The transform of each component, at the multiples of 1/2T below the band."""
        count = min(int(2 * self.band * self.duration) + 1, self.times.size)
        return axis.fourier(np.arange(count) / (2 * self.duration))

    def overlap(self, cross_spectrum: Array) -> Array:
        """The correlation with this spectrum at each lag, times the weight of the lag."""
        times = self.times
        return fft.irfft(cross_spectrum, 2 * times.size - 2)[: times.size] / times[1] * self.weights

    def correlation(self, frequencies: Array, variances: Any) -> Correlation:
        """The correlation of sinusoids, for each column of their variances, sparse or dense."""
        times, heard = self.times, frequencies <= self.band
        field = np.zeros((times.size, variances.shape[1]))
        if heard.any():
            frequencies, variances = frequencies[heard], variances[heard]
            for first in range(0, field.shape[1], _COLUMNS):
                part = variances[:, first : first + _COLUMNS]
                part = part.toarray() if sparse.issparse(part) else part
                field[:, first : first + _COLUMNS] = fourier_sum(frequencies, part, times).real
        slope = integrate.cumulative_simpson(field, dx=times[1], axis=0, initial=0)
        half = integrate.cumulative_simpson(slope, dx=times[1], axis=0, initial=0)
        return Correlation(field, slope, 2 * half)


@dataclass(frozen=True)
class Winding:
    """One drive's ``mean`` m, and its R times the lags' weights, without and with relaxation."""

    mean: float
    overlap: Array
    damped: Array

    @classmethod
    def of(cls, axis: Panels, mean: float, lags: Lags, rates: Rates) -> "Winding":
        """From the drive's frame."""
        transverse = lags.transform(Panels(axis.edges, axis.values[:2]))
        overlap = lags.overlap(np.sum(np.abs(transverse) ** 2, axis=0))
        # Within a lag the tilt decays with T2; an unpumped pole would have decayed with T1.
        rate = rates.transverse - rates.longitudinal * (1 - abs(rates.equilibrium))
        return cls(mean, overlap, overlap * np.exp(np.minimum(-(mean**2) * rate * lags.times, 3)))

    def _survival(self, noise: Correlation) -> Array:
        return np.exp(-(self.mean**2) * noise.variance.clip(0) / 2) * self.damped

    def excess(self, noise: Correlation) -> float:
        """What χ has beyond its first order."""
        wound = noise.field - (self.mean * noise.slope) ** 2
        return float(wound @ self._survival(noise) - noise.field @ self.overlap)

    def slopes(self, noise: Correlation) -> Correlation:
        """The derivatives of the excess by C, g and V at each lag."""
        survival, square = self._survival(noise), self.mean**2
        wound = noise.field - square * noise.slope**2
        return Correlation(
            survival - self.overlap,
            -2 * square * noise.slope * survival,
            -square / 2 * wound * survival,
        )

"""Kernels as sine series, in which the response is linear in the unknowns."""

from dataclasses import dataclass

import numpy as np
from scipy import fft

from .._checks import Array
from .kernel import SampledKernel


@dataclass(frozen=True)
class SineSeries:
    """The functions ``sin(π m t / duration)``, which all vanish at both ends."""

    orders: Array
    duration: float

    @classmethod
    def covering(cls, bands: Array, margin: float, duration: float) -> "SineSeries":
        """The terms within ``margin`` of any band, given as rows (low, high)."""
        orders = np.arange(1, int(2 * (bands.max() + margin) * duration) + 2)
        f = orders[:, None] / (2 * duration)
        near = (f >= bands[:, 0] - margin) & (f <= bands[:, 1] + margin)
        return cls(orders[near.any(axis=1)], duration)

    def values(self, t: Array) -> tuple[Array, Array]:
        """Each term's value and slope, with shape (times, terms)."""
        rates = np.pi * self.orders / self.duration
        return np.sin(np.outer(t, rates)), rates * np.cos(np.outer(t, rates))

    def transfer(self, f: Array) -> Array:
        """Each term's transfer function, referred to the centre: shape (frequencies, terms)."""
        m, x = self.orders, self.duration * f[:, None]
        lobes = 1j ** (m % 4) * np.sinc(x - m / 2) - (-1j) ** (m % 4) * np.sinc(x + m / 2)
        return self.duration / 2j * lobes

    def kernel(self, coefficients: Array, peak: float | None = None) -> SampledKernel:
        """The sum as a kernel, scaled to ``peak`` if that is given."""
        series = np.zeros(fft.next_fast_len(10 * int(self.orders.max()) + 64) - 1)
        series[self.orders - 1] = coefficients
        samples = np.pad(fft.dst(series, type=1) / 2, 1)
        if peak is None:
            return SampledKernel(samples, self.duration)
        return SampledKernel.scaled(samples, self.duration, peak)

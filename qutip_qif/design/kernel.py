"""The Kernel: a filter, as a smooth weight in time."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import fft
from scipy.interpolate import BSpline, make_interp_spline

from .. import _checks as check
from .._checks import Array
from .._display import Pictured
from .._numerics.panels import Panels, maximum, subdivide
from .._value import Value, fingerprint
from .aims import GUARD, Aims
from .report import Band, Report, measure_bands


class Kernel(Value, Pictured, ABC):
    """A filter: a smooth real weight on [0, duration] that is zero at both ends.

    The filtered signal is ``A = ∫ b(t) kernel(t) dt``. Make one with :func:`bandpass`,
    :func:`multiband`, :func:`from_response`, :func:`from_taps` or
    :func:`from_specification`. It is immutable and picklable.

    Attributes
    ----------
    duration : float
        Length in µs.
    peak : float
        Bound on the kernel's magnitude.

    Examples
    --------
    >>> kernel = qif.bandpass(1.35, 0.25, 4.0)
    >>> round(kernel(2.0), 6), round(abs(kernel.transfer(1.35)), 6)
    (0.9, 0.759952)
    """

    duration: float
    peak: float

    @abstractmethod
    def value_and_slope(self, t: Array) -> tuple[Array, Array]:
        """Value and slope at times inside [0, duration]."""

    @property
    @abstractmethod
    def bandwidth(self) -> float:
        """The highest frequency that matters in the kernel, in MHz."""

    @property
    def _centers(self) -> Array | None:
        """Where the pass bands were asked to be, if that is known."""
        return None

    def _inside(self, t: ArrayLike, order: int) -> Any:
        times = check.array("t", t)
        clipped = np.clip(times, 0, self.duration)
        inside = (times == clipped) if order else (times > 0) & (times < self.duration)
        values = np.where(
            inside, self.value_and_slope(clipped.ravel())[order].reshape(times.shape), 0
        )
        return values if values.ndim else float(values)

    def __call__(self, t: ArrayLike) -> Any:
        """Return the weight at times ``t`` (µs); zero outside [0, duration]."""
        return self._inside(t, 0)

    def derivative(self, t: ArrayLike) -> Any:
        """Return the slope, in 1/µs, at times ``t`` (µs)."""
        return self._inside(t, 1)

    @cached_property
    def panels(self) -> Panels:
        """The weight as piecewise polynomials, for integrals and transforms."""
        edges = subdivide(np.array([0, self.duration]), np.array([self.bandwidth * self.duration]))
        return Panels.resolve(lambda t: self.value_and_slope(t)[0], edges)

    def transfer(self, f: ArrayLike) -> Any:
        """Return the complex gain, with its phase referred to the kernel's centre.

        This is ``∫ kernel(t) exp(-2πi f (t - duration/2)) dt``, so ``Tone(f, a, φ)`` gives
        ``A = a Re(transfer(f) exp(-iφ))``.

        Parameters
        ----------
        f : array_like
            Frequencies in MHz.

        Returns
        -------
        complex or ndarray
            The gain in µs, with the shape of ``f``.
        """
        frequencies = check.array("f", f)
        gains = self.panels.fourier(frequencies.ravel())[0].reshape(frequencies.shape)
        gains = gains * np.exp(1j * np.pi * self.duration * frequencies)
        return gains if gains.ndim else complex(gains)

    @cached_property
    def aims(self) -> Aims:
        """The centres of the pass bands, and the guard beyond which a response is a leak."""
        bands = self._bands[0]
        # A Hamming design's main lobe ends this far beyond its half-power point.
        reach = max(band.fwhm for band in bands) / 2 + 1.55 / self.duration
        found = np.array([band.center for band in bands])
        centers = found if self._centers is None else np.unique(self._centers)
        return Aims(centers, max(reach, GUARD / self.duration), np.empty((0, 2)))

    @cached_property
    def _bands(self) -> tuple[tuple[Band, ...], float]:
        return measure_bands(
            lambda f: np.abs(self.transfer(f)), self.bandwidth, self.duration, self._centers
        )

    def report(self) -> Report:
        """Measure what the design achieved.

        Returns
        -------
        Report
            Centre, width, gain, worst side lobe, DC leakage and peak Rabi frequency.
        """
        bands, sidelobe = self._bands

        def rate(t: Array) -> Array:
            value, slope = self.value_and_slope(t)
            return np.abs(slope) / (np.sqrt(1 - value**2) if self.peak < 1 else 1)

        main = max(bands, key=lambda band: band.gain)
        return Report(
            center=main.center,
            fwhm=main.fwhm,
            gain=main.gain,
            sidelobe_db=sidelobe,
            dc_leakage_db=float(20 * np.log10(max(abs(self.transfer(0.0)) / main.gain, 1e-15))),
            peak_rabi=maximum(rate, self.panels.nodes.ravel()) / (2 * np.pi),
            duration=self.duration,
            bands=bands,
        )


_PEAK_DIGITS = 13  # well above the rounding error of a spline


def _spline(samples: Array) -> BSpline:
    return make_interp_spline(np.linspace(0, 1, samples.size), samples, k=7)


@dataclass(frozen=True, eq=False)
class SampledKernel(Kernel):
    """A kernel held as a spline of degree 7 through evenly spaced samples.

    Attributes
    ----------
    scale : float
        The factor on the requested response that brought the kernel to ``peak``.
    delay : float
        The time in µs added before and after the taps, if it was made from taps.
    """

    samples: Array
    duration: float
    scale: float = 1.0
    delay: float = 0.0

    def __post_init__(self) -> None:
        self._check(
            samples=lambda name, value: check.vector(name, value, 8),
            duration=check.positive,
            scale=check.positive,
            delay=check.non_negative,
        )
        if self.samples[0] or self.samples[-1] or not self.samples.any():
            raise ValueError("samples must be zero at both ends, and not zero everywhere")

    @classmethod
    def scaled(
        cls, samples: Array, duration: float, peak: float, delay: float = 0.0
    ) -> SampledKernel:
        """Make the kernel of this shape whose largest magnitude is ``peak``."""
        samples = np.concatenate([[0], samples[1:-1], [0]])
        # Aim at the digits that `peak` keeps, so that it cannot read above the request.
        scale = check.round_down(peak, _PEAK_DIGITS) / cls(samples, duration)._top()
        return cls(samples * scale, duration, scale, delay)

    @cached_property
    def _curve(self) -> BSpline:
        return _spline(self.samples)

    def _top(self) -> float:
        return maximum(lambda u: np.abs(self._curve(u)), np.linspace(0, 1, self.samples.size))

    @cached_property
    def peak(self) -> float:  # type: ignore[override]
        """The largest magnitude."""
        # A request for exactly 1 must not slip under 1 by rounding.
        return float(f"{self._top():.{_PEAK_DIGITS}g}")

    @cached_property
    def bandwidth(self) -> float:
        """The frequency in MHz below which lies all but 1e-7 of the slope's energy."""
        series = fft.dst(self.samples[1:-1] / np.abs(self.samples).max(), type=1)
        energy = np.cumsum((series * np.arange(1, series.size + 1)) ** 2)
        return float(np.searchsorted(energy, (1 - 1e-7) * energy[-1]) + 2) / (2 * self.duration)

    def value_and_slope(self, t: Array) -> tuple[Array, Array]:
        """Value and slope at times inside [0, duration]."""
        u = t / self.duration
        return self._curve(u), self._curve(u, 1) / self.duration

    def __repr__(self) -> str:
        stamp = fingerprint(self.samples)
        return f"SampledKernel({self.samples.size} samples, duration={self.duration:g}, {stamp})"

"""Classical dephasing noise: stationary Gaussian fields b(t) that add b σz/2."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from .. import _checks as check
from .._checks import Array
from .._numerics.panels import Panels
from .._value import fingerprint
from .base import Contribution, NoiseModel


def _geometric(low: float, high: float, per_octave: float = 1) -> Array:
    return np.geomspace(low, high, int(per_octave * np.log2(high / low)) + 2)


_TAIL = 0.003  # the share of the dephasing that may lie beyond the frequencies drawn
_CUT_OFF = 1e-4  # of the strongest octave's power, which may lie below the lowest frequency
_MOST_OCTAVES = 800  # which floating-point numbers still hold


class Exponent(NamedTuple):
    """The term ``(real + i·imag) exp(-rate·t)`` of a correlation, in rad²/µs² and 1/µs.

    ``real`` and ``imag`` belong to the correlation's two parts. Where a rate is complex they are
    too, and their conjugates make another term.
    """

    real: complex
    rate: complex
    imag: complex = 0


class Spectrum(NoiseModel):
    """A Gaussian noise field with a one-sided spectrum: ``⟨b²⟩ = ∫₀^∞ psd(f) df``.

    To make your own, give a subclass a :meth:`psd` and its ``knots``. It then serves wherever
    :class:`OneOverF` does. As a frozen dataclass, :func:`fit_spectrum` can fit its fields.

    Attributes
    ----------
    knots : sequence of float
        Increasing frequencies in MHz. The spectrum is zero outside the first and the last, which
        may be ``inf``. Add one at each jump and at each narrow peak, so that none is missed.

    Examples
    --------
    >>> class Band(qif.Spectrum):
    ...     knots = 0.5, 2.0
    ...
    ...     def psd(self, f):
    ...         return 0.01 * f
    >>> round(qif.predict_decay(qif.cpmg(8, 4.0, pi_duration=0), Band()), 3)
    0.992
    """

    if TYPE_CHECKING:
        knots: Any

    @property
    def endless(self) -> bool:
        """Whether the spectrum goes on to all frequencies."""
        return type(self)._knots is Spectrum._knots and bool(np.isinf(self._stated_knots()[-1]))

    def _stated_knots(self) -> Array:
        if not hasattr(self, "knots") or type(self).psd is Spectrum.psd:
            raise TypeError(f"{type(self).__name__} must have a method psd(f), and knots in MHz")
        knots = np.array(self.knots, float)
        check.increasing("knots", np.minimum(knots, np.finfo(float).max))
        check.non_negative("the lowest of knots", knots[0])
        return knots

    def _density(self, f: Array) -> Array:
        """The spectrum at frequencies from 0 up."""
        knots = self._stated_knots()
        inside = (f >= knots[0]) & (f <= knots[-1])
        values = np.zeros(f.shape)
        values[inside] = check.array(f"the psd of {type(self).__name__}", self.psd(f[inside]))
        check.non_negative(f"the psd of {type(self).__name__}", values.min(initial=0))
        return values

    def _knots(self, band: float) -> Array:
        """Frequencies that span the spectrum, with a gentle curve between neighbours."""
        knots = self._stated_knots()
        if np.isinf(knots[-1]):
            knots[-1] = self._top(max(band, 4 * knots[-2]), may_be_white=not knots[0])
        low = knots[0] or 1e-9 * knots[1]
        # A peak is approached by octaves of the distance from it, however narrow it is.
        nearby = np.outer(knots, 1 + np.outer([-1, 1], 0.5 ** np.arange(1, 24))).ravel()
        edges = np.union1d(
            np.append(knots, nearby).clip(low, knots[-1]), _geometric(low, knots[-1])
        )
        edges = Panels.resolve(self._density, edges, 1e-6, depth=12).edges
        return edges if knots[0] else np.concatenate([[0], self._towards_zero(edges), edges])

    def _towards_zero(self, edges: Array) -> Array:
        """The octaves below some edges that hold the rest of a spectrum which rises without end."""
        per_octave = self._density(edges) * edges
        octaves = edges[0] * 0.5 ** np.arange(1, _MOST_OCTAVES)
        with np.errstate(all="ignore"):
            shrinks = self._density(octaves[:1])[0] * octaves[0] / per_octave[0]
            left = per_octave[0] / (1 - shrinks) / per_octave.max()
            needed = np.log(_CUT_OFF / left) / np.log(shrinks) if shrinks < 1 else np.inf
        if not per_octave[0] or needed <= 0:
            return octaves[:0]
        if not needed < octaves.size:
            raise ValueError(
                f"the power of {type(self).__name__} grows without end towards 0 MHz; give a "
                "lowest knot above 0, such as one over the length of the whole measurement"
            )
        return octaves[: int(needed) + 1][::-1]

    def _resolved(self, low: float, high: float) -> Panels:
        octaves = np.geomspace(low, high, int(2 * np.log2(high / low)) + 2)
        return Panels.resolve(self._density, octaves, tolerance=1e-6, depth=14)

    def _top(self, band: float, may_be_white: bool = True) -> float:
        """The band, or more if a mode above it still dephases: pulses hear it as 1/f²."""
        panels = self._resolved(band / 64, band * 1024)
        heard = np.sum(panels.values[0] / panels.nodes**2 * panels.weights, axis=1)
        beyond = np.cumsum(heard[::-1])[::-1]
        enough = np.flatnonzero(np.append(beyond, 0) <= _TAIL * beyond[0])[0]
        # A flat tail becomes a dephasing rate, so only what stands above it counts.
        flat = np.ptp(panels.values[0, panels.edges[1:] > band]) <= _TAIL * panels.values.max()
        return band if flat and may_be_white else max(band, float(panels.edges[enough]))

    def white_beyond(self, band: float) -> float:
        """The flat density, in (rad/µs)²/MHz, that stands for the spectrum far above ``band``."""
        return self._floor(band)

    def _floor(self, band: float) -> float:
        """The white level that stands for an endless tail above ``band``."""
        if type(self)._knots is not Spectrum._knots or not self.endless or self.knots[0]:
            return 0.0
        return float(self._density(self._knots(band)[1:]).min())

    @property
    def moves(self) -> bool:
        """Whether the field changes within a shot, in a way that is drawn as traces."""
        return True

    def exponentials(self) -> list[Exponent] | None:
        """The terms of its correlation, if that is exactly a sum of exponentials."""
        if not (line := self._line()):
            return None
        frequency, variance = line
        if not frequency:
            return [Exponent(variance, 0)]
        return [Exponent(variance / 2, sign * 2j * np.pi * frequency) for sign in (1, -1)]

    @property
    def is_quantum(self) -> bool:
        """Whether it is a bath that may have an :meth:`asymmetry`."""
        return False

    def asymmetry(self, f: Array) -> Array:
        """How much more a quantum bath absorbs than it gives at f (MHz), as a share of both."""
        return np.zeros(f.shape)

    def contribution(self) -> Contribution:
        """Itself, as a Gaussian field."""
        return Contribution(spectra=(self,))

    def _line(self) -> tuple[float, float] | None:
        """Frequency and variance, if all the power is at one frequency."""
        return None

    def psd(self, f: ArrayLike) -> Any:
        """Return the one-sided power spectral density.

        Parameters
        ----------
        f : array_like
            Frequencies in MHz, from 0 up.

        Returns
        -------
        float or ndarray
            In (rad/µs)²/MHz, the convention of :func:`scipy.signal.welch`.
        """
        frequencies = check.array("f", f)
        check.non_negative("f (the spectrum is one-sided)", frequencies.min(initial=0))
        if line := self._line():
            raise ValueError(
                f"{self!r} has no density: its variance {line[1]:g} is all at f = {line[0]:g}"
            )
        values = self._density(frequencies)
        return values if values.ndim else float(values)


@dataclass(frozen=True, eq=False)
class OneOverF(Spectrum):
    """Noise with a spectrum ∝ 1/f^exponent between two cutoffs, and none outside.

    Parameters
    ----------
    rms : float
        Root-mean-square field, in rad/µs.
    low, high : float
        The cutoffs, in MHz.
    exponent : float
        The slope; 1 for flicker noise.

    Examples
    --------
    >>> round(qif.OneOverF(rms=0.7, low=1e-3, high=10).psd(1.0), 4)
    0.0532
    """

    rms: float
    low: float
    high: float
    exponent: float = 1

    def __post_init__(self) -> None:
        self._check(
            rms=check.non_negative, low=check.positive, high=check.positive, exponent=check.real
        )
        if self.high <= self.low:
            raise ValueError(f"high must be above low = {self.low:g}, got {self.high:g}")
        if abs(self.exponent) > 10:
            raise ValueError(f"exponent must be between -10 and 10, got {self.exponent:g}")

    def _density(self, f: Array) -> Array:
        span = np.log(self.high / self.low)
        area = self.low * span * special.exprel((1 - self.exponent) * span)
        shape = (np.clip(f, self.low, self.high) / self.low) ** -self.exponent
        return np.where((f >= self.low) & (f <= self.high), self.rms**2 * shape / area, 0.0)

    def _knots(self, band: float) -> Array:
        return _geometric(self.low, self.high)


@dataclass(frozen=True, eq=False)
class Lorentzian(Spectrum):
    """Ornstein-Uhlenbeck noise, with correlation ``rms² exp(-|t| / correlation_time)``.

    Parameters
    ----------
    rms : float
        Root-mean-square field, in rad/µs.
    correlation_time : float
        In µs.

    Examples
    --------
    >>> qif.Lorentzian(rms=1.0, correlation_time=2.0).psd(0)
    8.0
    """

    rms: float
    correlation_time: float
    endless = True

    def __post_init__(self) -> None:
        self._check(rms=check.non_negative, correlation_time=check.positive)

    def _density(self, f: Array) -> Array:
        tau = self.correlation_time
        return 4 * self.rms**2 * tau / (1 + (2 * np.pi * tau * f) ** 2)

    def _knots(self, band: float) -> Array:
        return np.append(0, _geometric(min(band / 2, 0.05 / self.correlation_time), band))

    def _floor(self, band: float) -> float:
        return float(self._density(np.array(band)))

    def exponentials(self) -> list[Exponent]:
        """Its one exponential."""
        return [Exponent(self.rms**2, 1 / self.correlation_time)]


@dataclass(frozen=True, eq=False)
class White(Spectrum):
    """White noise. It dephases at the rate ``level / 4``, and is simulated exactly.

    Parameters
    ----------
    level : float
        One-sided density, in (rad/µs)²/MHz.

    Examples
    --------
    >>> round(qif.predict_decay(qif.ramsey(4.0, pi_duration=0), qif.White(1.0)), 4)
    0.3679
    """

    level: float
    endless = True
    moves = False

    def __post_init__(self) -> None:
        self._check(level=check.non_negative)

    def _density(self, f: Array) -> Array:
        return np.full(f.shape, self.level)

    def _knots(self, band: float) -> Array:
        return np.array([0, band])

    def _floor(self, band: float) -> float:
        return self.level


@dataclass(frozen=True, eq=False)
class QuasiStatic(Spectrum):
    """A Gaussian detuning that is constant within a shot: ``T2* = √2 / rms``.

    Parameters
    ----------
    rms : float
        Root-mean-square field, in rad/µs.

    Examples
    --------
    >>> round(qif.predict_decay(qif.ramsey(2.0, pi_duration=0), qif.QuasiStatic(0.707)), 3)
    0.368
    """

    rms: float
    moves = False

    def __post_init__(self) -> None:
        self._check(rms=check.non_negative)

    def _density(self, f: Array) -> Array:
        return np.zeros(f.shape)

    def _knots(self, band: float) -> Array:
        return np.zeros(1)

    def _line(self) -> tuple[float, float]:
        return 0.0, self.rms**2


@dataclass(frozen=True, eq=False)
class NarrowLine(Spectrum):
    """A Gaussian line in the spectrum, such as a nuclear Larmor peak.

    Parameters
    ----------
    rms : float
        Root-mean-square field, in rad/µs.
    frequency : float
        Centre of the line, in MHz.
    width : float
        Full width at half maximum, in MHz. With 0, each shot sees one tone with a random
        amplitude and phase. For a fixed amplitude, as of mains, use :class:`RandomTone`.

    Examples
    --------
    >>> line = qif.NarrowLine(rms=0.1, frequency=0.72, width=0.02)
    >>> round(line.psd(0.73) / line.psd(0.72), 3)
    0.5
    """

    rms: float
    frequency: float
    width: float = 0

    def __post_init__(self) -> None:
        self._check(rms=check.non_negative, frequency=check.positive, width=check.non_negative)

    @property
    def _sigma(self) -> float:
        return self.width / np.sqrt(8 * np.log(2))

    def _density(self, f: Array) -> Array:
        # The part of a wide line that falls below 0 folds back.
        lobes = [np.exp(-0.5 * ((f + s * self.frequency) / self._sigma) ** 2) for s in (-1, 1)]
        return self.rms**2 * (lobes[0] + lobes[1]) / (np.sqrt(2 * np.pi) * self._sigma)

    def _knots(self, band: float) -> Array:
        return np.unique((self.frequency + self._sigma * np.arange(-7, 8)).clip(0))

    def _line(self) -> tuple[float, float] | None:
        return (self.frequency, self.rms**2) if self.width < 1e-9 * self.frequency else None


@dataclass(frozen=True, eq=False, init=False)
class Tabulated(Spectrum):
    """Noise with a measured spectrum, which is zero outside the table.

    Parameters
    ----------
    frequencies : array_like
        Increasing frequencies in MHz, from 0 up.
    psd : array_like
        One-sided density in (rad/µs)²/MHz. It is kept as ``values``.
    interpolation : {"loglog", "linear"}
        How the points are joined. An interval that touches a zero is always linear.

    Examples
    --------
    >>> round(qif.Tabulated([0.1, 10], [100, 0.01]).psd(1.0), 6)
    1.0
    """

    frequencies: Array
    values: Array
    interpolation: str

    def __init__(
        self, frequencies: ArrayLike, psd: ArrayLike, interpolation: str = "loglog"
    ) -> None:
        f, values = check.increasing("frequencies", frequencies), check.vector("psd", psd)
        check.same_length(frequencies=f, psd=values)
        check.non_negative("the lowest of frequencies", f[0])
        check.non_negative("the smallest of psd", values.min())
        check.choice("interpolation", interpolation, ("loglog", "linear"))
        self.__dict__.update(frequencies=f, values=values, interpolation=interpolation)

    def _density(self, f: Array) -> Array:
        x, y = self.frequencies, self.values
        linear = np.interp(f, x, y, left=0, right=0)
        if self.interpolation == "linear":
            return np.asarray(linear)
        i = np.clip(np.searchsorted(x, f) - 1, 0, x.size - 2)
        curved = (x[i] > 0) & (y[i] > 0) & (y[i + 1] > 0) & (linear > 0)
        with np.errstate(all="ignore"):
            power = y[i] * (y[i + 1] / y[i]) ** (np.log(f / x[i]) / np.log(x[i + 1] / x[i]))
        return np.where(curved, power, linear)

    def _knots(self, band: float) -> Array:
        x = self.frequencies
        if x[0] == 0 and x.size == 2:
            return x
        # A spur that rises by decades between two rows needs knots inside that interval.
        levels = np.log(np.maximum(self.values, 1e-30 * self.values.max() + 1e-300))
        steep = np.flatnonzero(np.abs(np.diff(levels)) > 4)
        inner = np.linspace(x[steep], x[steep + 1], 9)[1:-1].ravel()
        return np.unique(np.concatenate([x, inner, _geometric(x[x > 0][0], x[-1])]))

    def __repr__(self) -> str:
        f, stamp = self.frequencies, fingerprint(self.frequencies, self.values, self.interpolation)
        return f"{type(self).__name__}({f.size} points from {f[0]:g} to {f[-1]:g}, {stamp})"

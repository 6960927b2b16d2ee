"""Kernels that are carriers under slow envelopes, so that their size is the same at any duration.

With x = t/T - ½, the kernel is

    k(t) = Σ_m w_m(x) cos(2π f_m T x + φ_m).

An envelope w is a sum of cosines cos((2j + 1) π x), and of plateaus 1 - cosh(βx)/cosh(β/2), whose
steep ends would take very many cosines. Each vanishes at both ends, and has a closed transform.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks as check
from .._checks import Array
from .._value import brief, fingerprint
from .aims import Aims
from .kernel import Kernel

_AT_ONCE = 1 << 14  # times or frequencies, which bounds the temporary arrays


@dataclass(frozen=True)
class Envelopes:
    """The terms of an envelope: so many ``cosines``, and a plateau for each ``steepness`` β."""

    cosines: int
    steepness: Array

    def __len__(self) -> int:
        return self.cosines + self.steepness.size

    @property
    def bandwidth(self) -> float:
        """How far the sidebands reach, in 1/T."""
        return max(self.cosines, self.steepness.max() / (2 * np.pi))

    def values(self, x: Array) -> tuple[Array, Array]:
        """Each term, and its slope by x, with shape (places, terms)."""
        rates = np.pi * (2 * np.arange(self.cosines) + 1)
        angles = np.outer(x, rates)
        beta = self.steepness
        late, early = (np.exp(np.outer(side * x - 0.5, beta)) for side in (1, -1))
        at_ends = 1 + np.exp(-beta)
        values = np.cos(angles), 1 - (late + early) / at_ends
        slopes = -rates * np.sin(angles), beta * (early - late) / at_ends
        return np.hstack(values), np.hstack(slopes)

    def _transforms(self, offsets: Array) -> Array:
        """``∫ w(x) exp(-2πi ν x) dx`` at offsets ν, with the terms along a new last axis."""
        nu = np.abs(offsets)[..., None]
        lines = np.arange(self.cosines) + 0.5
        # The two sincs at ±(j + ½) share their sine, which leaves this one.
        cosines = np.sinc(nu - lines) * lines / (nu + lines)
        beta, omega = self.steepness, 2 * np.pi * nu
        ends = beta * np.tanh(beta / 2) * np.cos(omega / 2) + omega * np.sin(omega / 2)
        plateaus = np.sinc(nu) - 2 * ends / (beta**2 + omega**2)
        return np.concatenate([cosines, plateaus], axis=-1)

    def transforms(self, f: Array, carriers: Array, phases: Array) -> Array:
        """Of each term on each carrier, as (frequencies, carriers, terms). All are in 1/T."""
        turns = np.exp(1j * phases)[:, None] / 2
        below = self._transforms(f[:, None] - carriers)
        above = self._transforms(f[:, None] + carriers)
        return below * turns + above * turns.conj()


@dataclass(frozen=True, eq=False)
class CarrierKernel(Kernel):
    """The kernel that :func:`strongest` returns, with what it was designed for.

    Attributes
    ----------
    carriers, phases : ndarray
        Each carrier's frequency in MHz, and its phase in radians at the middle of the kernel.
    coefficients, steepness : ndarray
        A row for each carrier's envelope: its cosines, then its plateaus of this steepness.
    centers, guard, reject, leak_db
        As they were asked for, in MHz and dB. ``reject`` has rows (low, high).
    """

    carriers: Array
    phases: Array
    coefficients: Array
    steepness: Array
    duration: float
    peak: float
    centers: Array
    guard: float
    reject: Array
    leak_db: float

    def __post_init__(self) -> None:
        self._check(
            carriers=check.vector,
            phases=check.vector,
            coefficients=check.array,
            steepness=check.increasing,
            duration=check.positive,
            peak=check.positive,
            centers=check.vector,
            guard=check.positive,
            leak_db=check.real,
            reject=lambda name, value: check.array(name, value).reshape(-1, 2),
        )
        check.positive("steepness", self.steepness[0])
        if self.coefficients.ndim != 2 or self.coefficients.shape[1] <= self.steepness.size:
            raise ValueError(
                "coefficients must have a row of cosines and plateaus for each carrier"
            )
        check.same_length(carriers=self.carriers, phases=self.phases, rows=self.coefficients)

    @property
    def _envelopes(self) -> Envelopes:
        return Envelopes(self.coefficients.shape[1] - self.steepness.size, self.steepness)

    @property
    def bandwidth(self) -> float:
        """The highest carrier with its sidebands, in MHz."""
        return float(self.carriers.max() + self._envelopes.bandwidth / self.duration)

    @property
    def _centers(self) -> Array:
        return self.centers

    @property
    def aims(self) -> Aims:
        """What it was designed for."""
        return Aims(self.centers, self.guard, self.reject)

    def value_and_slope(self, t: Array) -> tuple[Array, Array]:
        """Value and slope at times inside [0, duration]."""
        value, slope = np.empty((2, t.size))
        rates = 2 * np.pi * self.carriers
        for first in range(0, t.size, _AT_ONCE):
            some = slice(first, first + _AT_ONCE)
            since = t[some] - self.duration / 2
            terms, term_slopes = self._envelopes.values(since / self.duration)
            envelopes = terms @ self.coefficients.T
            envelope_slopes = term_slopes @ self.coefficients.T / self.duration
            angles = np.outer(since, rates) + self.phases
            cosine, sine = np.cos(angles), np.sin(angles)
            value[some] = np.sum(envelopes * cosine, axis=1)
            slope[some] = np.sum(envelope_slopes * cosine - envelopes * rates * sine, axis=1)
        return value, slope

    def transfer(self, f: ArrayLike) -> Any:
        """Return the complex gain in µs at frequencies in MHz, as :meth:`Kernel.transfer` does."""
        frequencies = check.array("f", f)
        cycles = frequencies.ravel() * self.duration
        carriers = self.carriers * self.duration
        gains = np.empty(cycles.size, complex)
        for first in range(0, cycles.size, _AT_ONCE):
            some = slice(first, first + _AT_ONCE)
            each = self._envelopes.transforms(cycles[some], carriers, self.phases)
            gains[some] = self.duration * np.tensordot(each, self.coefficients)
        return gains.reshape(frequencies.shape) if frequencies.ndim else complex(gains[0])

    def __repr__(self) -> str:
        stamp = fingerprint(self.coefficients, self.phases)
        return f"strongest({brief(self.centers)}, {self.duration:g}, {stamp})"

"""A spectrum's correlation as a few exponentials, which is what a hierarchy can take.

A correlation is judged by *features*, each the integral of C(τ) against a weight w(τ). For
C = Re[c exp(-ντ)] a feature is Re[c g(ν)], with g the Laplace transform of w. The sinusoids of a
spectrum are such terms too, with imaginary ν, so one formula gives both the target and the fit.

Terms are added one at a time, and all the rates are then refined with the weights solved for at
each step (variable projection: Golub and Pereyra, SIAM J. Numer. Anal. 10, 413, 1973).
Times are in units of the duration throughout.
"""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import optimize
from scipy.signal import find_peaks

from .._checks import Array
from .._numerics.panels import Panels
from .modes import Modes
from .spectra import Exponent, Spectrum

#: The probes' weights have died away by this lag, so the spectrum is resolved up to it.
LAGS = 2.5
_PROBE_RATE = 4.0  # of the narrowest probe's weight
_SLOWEST = 0.7  # a slower real rate adds nothing to a static term and a faster one
_WHITE_RATE = 1e9  # stands for a white level's delta function
_RIDGE = (
    3e-3  # keeps terms from growing large to cancel each other, which a hierarchy would pay for
)
MOST_EXPONENTS = 20
_PEAKS = 6
_FAR_OCTAVES = 20

#: Takes rates ν to g(ν), with shape (features, rates).
Transform = Callable[[Array], Array]


def probes(frequencies: Array, sine: bool = False) -> Transform:
    """The spectrum at these frequencies, each smoothed over the distance to its neighbours.

    The weight is 4 (1 + aτ) exp(-aτ) cos(2πfτ). Its tails fall as 1/f⁴, so slow noise stays out.
    """
    gaps = np.diff(frequencies)
    nearest = np.minimum(np.append(gaps, np.inf), np.append(np.inf, gaps))
    a = np.maximum(_PROBE_RATE, 2 * np.pi * np.minimum(nearest, frequencies / 8))[:, None]
    turns = 2j * np.pi * frequencies[:, None]

    def transform(rates: Array) -> Array:
        plus, minus = (1 / (rates + a + sign * turns) for sign in (1, -1))
        plus, minus = plus * (1 + a * plus), minus * (1 + a * minus)
        return np.asarray(2j * (plus - minus) if sine else 2 * (plus + minus))

    return transform


def phases(times: Array) -> Transform:
    """The variance of the phase that an idle qubit has gathered: 2 ∫₀ᵗ (t - τ) C(τ) dτ."""

    def transform(rates: Array) -> Array:
        x = np.outer(times, rates) + 0j
        small = np.abs(x) < 1e-4
        safe = np.where(small, 1, x)
        shape = np.where(small, 1 - x / 3, 2 * (np.expm1(-safe) + safe) / safe**2)
        return np.asarray(times[:, None] ** 2 * shape)

    return transform


def level_shifts(gaps: Array) -> Transform:
    """Twice the phase that noise across each gap f adds: 2 ∫₀¹ (1 - τ) C(τ) sin(2πfτ) dτ."""
    whole = phases(np.ones(1))

    def transform(rates: Array) -> Array:
        turns = 2j * np.pi * gaps
        return np.vstack([(whole(rates - each) - whole(rates + each)) / 2j for each in turns])

    return transform


def overlaps(orders: Array, filters: Array) -> Transform:
    """∫ S F df for each row of ``filters``, which are given at the frequencies ``orders / 2``.

    A filter function holds no lag beyond the duration. So the correlation may be cut off there,
    and the sum over this grid is then exact.
    """
    turns = 1j * np.pi * orders[:, None]
    signs = (-1.0) ** orders[:, None]
    weighted = filters * np.where(orders, 1, 0.5)

    def transform(rates: Array) -> Array:
        rates = rates + 1e-7
        cut = (1 - signs * np.exp(-rates)) * (1 / (rates + turns) + 1 / (rates - turns))
        return weighted @ cut.real + 1j * (weighted @ cut.imag)

    return transform


def values_at(lags: Array) -> Transform:
    """The correlation itself."""
    return lambda rates: np.exp(-np.outer(lags, rates) + 0j)


class Target(NamedTuple):
    """A spectrum's sinusoids, in units of the duration, and its white level."""

    frequencies: Array
    variances: Array
    #: The variances times the bath's asymmetry, which make the correlation's imaginary part.
    pumping: Array
    white: float
    #: The same three rows for the far tail of a quantum bath, which still shifts the levels. Its
    #: sinusoids lie far apart, so they serve only for features that are smooth there.
    far: Array

    @classmethod
    def of(cls, spectra: Sequence[Spectrum], duration: float, band: float, gain: float) -> "Target":
        """Of some spectra, as felt through an operator whose eigenvalues spread by ``gain``."""
        rows, far, white = [], [np.empty((3, 0))], 0.0
        for each in spectra:
            modes = Modes.of(each, LAGS * duration, band * (8 if each.is_quantum else 2))
            rows.append([modes.frequencies, modes.variances, 0 * modes.variances])
            white += modes.white
            if each.is_quantum:
                top = each._knots(8 * band)[-1]
                octaves = Panels.sample(each._density, top * 2.0 ** np.arange(_FAR_OCTAVES))
                f, levels, widths = (
                    x.ravel() for x in (octaves.nodes, octaves.values, octaves.weights)
                )
                far.append(
                    np.array(
                        [f, (levels - modes.white) * widths, levels * widths * each.asymmetry(f)]
                    )
                )
                modes = Modes.of(each, LAGS * duration, 8 * band, markov=False)
                pumping = modes.variances * each.asymmetry(modes.frequencies)
                rows.append([modes.frequencies, 0 * pumping, pumping])
        f, variances, pumping = np.hstack(rows)
        scale = (gain * duration) ** 2
        tail = np.hstack(far) * [[duration], [scale], [scale]]
        return cls(
            f * duration, scale * variances, scale * pumping, white * duration * gain**2, tail
        )

    def features(self, transform: Transform) -> Array:
        """Those of the correlation's real part and of its imaginary part, as two columns."""
        total = np.outer(white_column(transform), [self.white, 0])
        rows = np.hstack([[self.frequencies, self.variances, self.pumping], self.far])
        for first in range(0, rows.shape[1], 2048):
            f, variances, pumping = rows[:, first : first + 2048]
            g = transform(2j * np.pi * f)
            total += np.column_stack([g.real @ variances, g.imag @ pumping])
        return total

    def peaks(self) -> Array:
        """The frequencies of the spectrum's strongest lines."""
        cell = (self.frequencies / 4).astype(int)
        powers = np.bincount(cell, self.variances, 1)
        found, shape = find_peaks(np.pad(powers, 1), prominence=0)
        sharp = shape["prominences"] > 0.5 * powers[found - 1]
        best = (found[sharp] - 1)[np.argsort(-powers[found[sharp] - 1])[:_PEAKS]]
        near = [np.abs(cell - k) <= 1 for k in best]
        return np.array([np.average(self.frequencies[n], weights=self.variances[n]) for n in near])

    def grid(self, top: float) -> Array:
        """Where to probe it, up to a frequency: evenly at first, then in ratios, and at lines."""
        even = np.arange(0, min(top, 12), 0.5)
        wider = np.geomspace(12, top, int(16 * np.log(top / 12)) + 2) if top > 12 else even
        lines = np.add.outer(self.peaks(), np.arange(-4, 4.1, 0.5)).ravel()
        return np.unique(np.round(2 * np.concatenate([even, wider, lines[lines > 0]])) / 2)


def white_column(transform: Transform) -> Array:
    """The features of a flat one-sided density of 1."""
    return np.asarray(transform(np.array([_WHITE_RATE]))[:, 0].real * _WHITE_RATE / 4)


class Features(NamedTuple):
    """Some features, the target's values, and what each may err by; inf where it is not judged."""

    transform: Transform
    values: Array
    tolerances: Array


class Fit(NamedTuple):
    """Exponentials and a white level. ``misfit`` is the largest error, in tolerances."""

    exponents: list[Exponent]
    white: float
    misfit: float

    def in_units(self, duration: float, gain: float) -> "Fit":
        """The same in µs."""
        scale = (gain * duration) ** -2
        exponents = [
            Exponent(a * scale, rate / duration, b * scale) for a, rate, b in self.exponents
        ]
        return Fit(exponents, self.white / duration / gain**2, self.misfit)


def memory(rates: Array) -> Array:
    """How long a term acts on the phase: half the duration, or its own time if that is shorter."""
    decay = np.maximum(np.real(rates), 1e-9)
    return np.asarray(-np.expm1(-decay / 2) / decay)


class _Projection:
    """The best weights for given rates. A complex rate stands for a conjugate pair."""

    def __init__(self, features: Sequence[Features], size: float, with_white: bool) -> None:
        self._transforms = [each.transform for each in features]
        self._weights = 1 / np.vstack([each.tolerances for each in features])
        self._targets = np.vstack([each.values for each in features]) * self._weights
        self._parts = [0, 1] if self._targets[:, 1].any() else [0]
        self._ridge = _RIDGE / (size / 4 + 0.1)
        self._white = white_column(self.transform) if with_white else None
        self._column = functools.lru_cache(256)(lambda rate: self.transform(np.array([rate]))[:, 0])

    def transform(self, rates: Array) -> Array:
        """All the features."""
        return np.vstack([each(rates) for each in self._transforms])

    def _matrix(self, rates: Sequence[complex], part: int) -> Array:
        """The weighted columns of a static term and of each rate, with the ridge below them."""
        columns, prices = [self._column(0j).real], [0.0]
        for rate in rates:
            g = self._column(complex(rate))
            columns += [g.real, -g.imag] if rate.imag else [g.real]
            prices += [self._ridge * float(memory(np.array(rate))) ** 2] * (2 if rate.imag else 1)
        if self._white is not None:
            columns.append(self._white)
            prices.append(0.0)
        return np.vstack([np.transpose(columns) * self._weights[:, [part]], np.diag(prices)])

    def solve(self, rates: Sequence[complex]) -> tuple[Array, Array]:
        """The weights of the two parts as rows, and the residuals."""
        weights, residuals = [], []
        for part in self._parts:
            matrix = self._matrix(rates, part)
            target = np.append(self._targets[:, part], np.zeros(matrix.shape[1]))
            # A static term and a white level are variances, and of the real part alone.
            signed = [0] if self._white is None else [0, matrix.shape[1] - 1]
            used = np.ones(matrix.shape[1], bool)
            used[signed] = not part
            sizes = np.linalg.norm(matrix, axis=0) + 1e-300
            while True:
                found = np.zeros(used.size)
                found[used] = (
                    np.linalg.lstsq(matrix[:, used] / sizes[used], target)[0] / sizes[used]
                )
                if not (negative := [k for k in signed if found[k] < 0]):
                    break
                used[negative[0]] = False
            weights.append(found)
            residuals.append(matrix @ found - target)
        return np.array(weights), np.array(residuals)

    def best_of(self, rates: Sequence[complex], candidates: Array, columns: Array) -> complex:
        """The candidate that would take most from the residual."""
        gains = np.zeros(candidates.size)
        for part, residual in zip(self._parts, self.solve(rates)[1]):
            matrix = self._matrix(rates, part)[: len(columns)]
            basis = np.linalg.qr(matrix / (np.linalg.norm(matrix, axis=0) + 1e-300))[0]
            for own in columns.real, columns.imag:
                own = own * self._weights[:, [part]]
                size = np.sum(own**2, axis=0)
                own = own - basis @ (basis.T @ own)
                left = np.sum(own**2, axis=0) + 1e-8 * size + 1e-300
                gains += (residual[: len(columns)] @ own) ** 2 / left
        return complex(candidates[gains.argmax()])

    def refined(self, rates: Sequence[complex], fastest: float) -> tuple[list[complex], float]:
        """Better rates, and the norm of their residual."""
        is_pair = np.imag(rates) != 0
        decays, turns = np.real(rates), np.imag(rates)[is_pair]
        # A pair's frequency moves in units of its own width.
        widths = decays[is_pair] + 1

        def unpack(x: Array) -> list[complex]:
            found = np.expm1(x[: decays.size]) + 0j
            found[is_pair] += 1j * np.maximum(turns + widths * (x[decays.size :] - 1), 1e-3)
            return list(found)

        low = np.append(np.log1p(_SLOWEST * ~is_pair), np.full(turns.size, -np.inf))
        high = np.append(np.full(decays.size, np.log1p(fastest)), 1 + (fastest - turns) / widths)
        start = np.append(np.log1p(decays), np.ones(turns.size)).clip(low + 1e-6, high - 1e-6)
        found = optimize.least_squares(
            lambda x: self.solve(unpack(x))[1].ravel(),
            start,
            bounds=(low, high),
            ftol=0.02,
            max_nfev=15,
        )
        return unpack(found.x), float(np.linalg.norm(found.fun))

    def fit(self, rates: Sequence[complex]) -> Fit:
        """The terms for these rates."""
        weights, residuals = self.solve(rates)
        columns = iter(np.pad(weights, [(0, 2 - len(weights)), (0, 0)]).T)
        exponents = [Exponent(next(columns)[0], 0)]
        for rate in rates:
            if rate.imag:
                real, imag = (next(columns) + 1j * next(columns)) / 2
                exponents.append(Exponent(real, rate, imag))
                exponents.append(Exponent(real.conjugate(), rate.conjugate(), imag.conjugate()))
            else:
                real, imag = next(columns)
                exponents.append(Exponent(real, rate.real, imag))
        white = 0.0 if self._white is None else float(next(columns)[0])
        misfit = float(np.abs(residuals[:, : len(self._targets)]).max())
        return Fit([each for each in exponents if each.real or each.imag], white, misfit)


def fits(
    features: Sequence[Features], frequencies: Array, size: float, with_white: bool = True
) -> Iterator[Fit]:
    """Ever better fits, with ever more terms.

    The spectrum has its structure at the ``frequencies``, and gives an idle qubit a phase of the
    variance ``size``.
    """
    projection = _Projection(features, size, with_white)
    turns = 2 * np.pi * frequencies[frequencies > 0]
    fastest = 2 * turns.max()
    reals = np.geomspace(_SLOWEST, fastest, 24) + 0j
    widths = np.append(np.full(turns.size, 0.5), np.outer([0.03, 0.15, 0.6], turns))
    pairs = widths + 1j * np.tile(turns, 4)
    dictionary = [(each, projection.transform(each)) for each in (reals, pairs)]
    rates: list[complex] = []
    norm = float(np.linalg.norm(projection.solve(rates)[1]))
    while True:
        yield projection.fit(rates)
        if len(rates) + np.count_nonzero(np.imag(rates)) >= MOST_EXPONENTS:
            return
        real, pair = (
            projection.refined([*rates, projection.best_of(rates, *each)], fastest)
            for each in dictionary
        )
        # A pair is two exponents, so it must gain what two real ones would.
        rates, norm = pair if pair[1] * norm < real[1] ** 2 else real

"""Measured ⟨σz⟩ as decay exponents, and the exponents that a spectrum would give."""

import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import qutip
from scipy import special
from scipy.interpolate import PchipInterpolator

from .. import _checks as check
from .._checks import Array
from .._numerics.panels import Panels
from ..control.protocol import Protocol, as_protocol
from ..noise.modes import Noise, NoiseModel, as_models
from ..noise.rates import Rates
from ..noise.relaxation import Relaxation
from ..noise.sample import Sample, Spins, as_spreads
from ..noise.spectra import Spectrum
from ..simulation.prediction import BUDGET, corrected
from ..simulation.scan import scan
from ..theory.decay import forecast
from ..theory.ensemble import Ensemble, is_moving
from ..theory.hearing import resolution_of
from ..theory.winding import Correlation, Lags, Winding, mean_pole
from .labels import in_order
from .least_squares import independent, observations, scale_error_of, scatter_of

MAX_FILTERS = 1000
_FIRST_SCATTER = 3e-3  # of ⟨σz⟩, with which data that have no error bars are first fitted
_MATTERS = 0.3  # of an error bar: from here on, the theory is checked
_MOSTLY_SHARED = 3  # times a value's own error
_REACHED_CYCLES = 80  # a pass band above this many cycles is beyond the static corrections
_BUDGET = 6 * BUDGET  # for all the protocols together
_SEED, _MOST = 1_402_771_193, 20_000  # for the trajectories of the known noise
_FILTER_SPINS = 24  # that stand for a sample in its mean filter function
#: What the first order may miss of an exponent: always, for each unit of relaxation, and as a share
#: of what slow noise adds. They are empirical, from the spectra in tests/calibration.
_THEORY_ERROR, _RELAXING_ERROR, _WINDING_ERROR = 0.01, 0.1, 0.3
ManyProtocols = Iterable[Protocol] | Mapping[Any, Protocol]


def as_protocols(protocols: ManyProtocols) -> list[Protocol]:
    """Return the protocols of a list or a dict, in order."""
    if not isinstance(protocols, Iterable):
        raise TypeError(f"protocols must be a list or a dict, got {type(protocols).__name__}")
    many = protocols.values() if isinstance(protocols, Mapping) else protocols
    return [as_protocol(protocol, "each of protocols") for protocol in many]


def known_noise(noise: Noise, relaxation: Relaxation | None) -> tuple[NoiseModel, ...]:
    """An estimator's ``noise``, together with its older argument for T1."""
    if relaxation is None:
        return as_models(noise)
    check.instance(
        "relaxation", relaxation, Relaxation, "give T1 as Relaxation(t1), all else as noise"
    )
    return (*as_models(noise), relaxation)


def _few_spins(sample: Sample, protocol: Protocol) -> Spins:
    """The sample's spins, merged with their neighbours until few are left."""
    if (spins := sample.spins(resolution := resolution_of(protocol), 1e6)) is None:
        raise ValueError(f"the job is too large: {list(sample.parts)} is too wide for {protocol!r}")
    spins, radians = spins[spins.shares > 1e-4 * spins.shares.max()], 0.25
    while len(spins) > _FILTER_SPINS:
        spins = spins.merged([radians / protocol.duration, radians / (resolution.angle + 1)])
        radians *= 1.3
    return spins


def _likely_scale(z: Array, sigma: Array, error: float) -> tuple[float, float]:
    """The factor by which the values are too large, and its relative error.

    It is normal about 1, but no true value lies above 1. So the highest value cuts it off below.
    """
    factors = 1 + error * np.linspace(-6, 6, 2001)
    factors = factors[factors > 0]
    top = np.argmax(np.abs(z) - sigma)
    logs = special.log_ndtr((factors - abs(z[top])) / sigma[top]) - ((factors - 1) / error) ** 2 / 2
    weights = np.exp(logs - logs.max())
    mean = np.average(factors, weights=weights)
    return mean, np.sqrt(np.average((factors - mean) ** 2, weights=weights)) / mean


def _pumped_share(axis: Panels, rates: Rates) -> float:
    """The share of what relaxation pumps into the pole that the noise meets afterwards."""
    tilt = Panels(axis.edges, 1 - axis.values[2:] ** 2)
    if not (total := tilt.integral()[0]) > 0:
        return 0.0
    later = 1 - tilt.running_integral()[0] / total
    surviving = np.exp(rates.longitudinal * (axis.nodes - axis.edges[-1])) * axis.weights
    return float(np.average(later, weights=surviving)) if surviving.any() else 0.0


class _StaticCorrection:
    """What the winding formula misses under static noise, by the variance of the phase.

    A detuning near the pass band flips the qubit, which is beyond second order in the tilt.
    """

    def __init__(self, drive: Protocol, winding: Winding, lags: Lags) -> None:
        spreads, phases = np.geomspace(1.5, 100, 40), 1.1 * np.arange(-450, 451)
        z = scan(drive, detuning=phases / drive.duration, progress=False).z.values
        weights = np.exp(-((phases / spreads[:, None]) ** 2) / 2)
        exact = -np.log((weights @ z / weights.sum(axis=1) / z[z.size // 2]).clip(0.02))
        variances = (spreads[:, None] / drive.duration) ** 2
        wound = (winding.mean * lags.times) ** 2 * variances
        formula = (variances * (1 - wound) * np.exp(-wound / 2)) @ winding.overlap
        self._curve = PchipInterpolator(
            np.log1p(np.append(0, spreads**2)), np.append(0, exact - formula)
        )

    def __call__(self, variance: float) -> tuple[float, float]:
        """The correction, and its slope."""
        if (x := np.log1p(variance := max(variance, 0))) > self._curve.x[-1]:
            return float(self._curve(self._curve.x[-1])), 0.0
        return float(self._curve(x)), float(self._curve(x, 1)) / (1 + variance)


@dataclass(frozen=True)
class _Group:
    """The protocols of one duration that slow noise affects, by their rows."""

    lags: Lags
    windings: dict[int, Winding]
    corrections: dict[int, _StaticCorrection]


class Readings:
    """Measured ⟨σz⟩ as exponents χ, with ``⟨σz⟩ = floor + height · exp(-χ)``.

    The ``known`` noise sets the height. The floor is what relaxation pumps back after the unknown
    noise has acted. With ``cap``, a common error is narrowed by the fact that no value exceeds 1.
    """

    def __init__(
        self,
        protocols: ManyProtocols,
        values: Any,
        errors: Any,
        known: tuple[NoiseModel, ...],
        seed: int = 0,
        scale_error: float | None = None,
        *,
        cap: bool = False,
    ) -> None:
        given = scale_error = scale_error_of(values, scale_error)
        values, errors = in_order(values, protocols), in_order(errors, protocols)
        drives, values, errors = check.unmasked(as_protocols(protocols), values, errors)
        z, sigma = observations(values, errors, 1)
        check.same_length(protocols=drives, values=z)
        check.count("the number of protocols", z.size, 1, MAX_FILTERS)
        if scale_error and cap:
            factor, scale_error = _likely_scale(z, sigma, scale_error)
            z, sigma = z / factor, sigma / factor
        if np.any(np.abs(z) > 1 + 6 * np.hypot(sigma, scale_error)):
            raise ValueError(f"values must be ⟨σz⟩, between -1 and 1; got {np.abs(z).max():g}")
        if (wrong := np.flatnonzero([p.analysis.rotation[2, 2] < 0.999 for p in drives])).size:
            raise ValueError(f"protocol {wrong[0]} does not take |0⟩ back to |0⟩")
        self.seed, self._known, self._rates = seed, as_spreads(known), Rates()
        for each in known:
            self._rates = (
                self._rates.plus(each.rates) if isinstance(each, Relaxation) else self._rates
            )
        self._sample = Sample.of(self._known)
        self._is_plain = all(isinstance(each, Relaxation) for each in known)
        floor, height, scatter = self._levels(drives, sigma)
        sigma = np.hypot(sigma, scatter)
        alive = (z - floor > 3 * sigma) & (height > 0)
        if not alive.any():
            raise ValueError("every value has decayed into its error bar; shorten the protocols")
        if not alive.all():
            check.warn(
                f"values {np.flatnonzero(~alive).tolist()} have decayed to within three errors "
                "of their final level and are left out; shorten those protocols"
            )
        self.protocols = [drive for drive, kept in zip(drives, alive) if kept]
        self._floor, self._height, self._sigma = floor[alive], height[alive], sigma[alive]
        self._left = left = z[alive] - self._floor
        self.errors = self._sigma / left
        #: How far one standard error of the common scale moves each exponent.
        self.shared_errors = scale_error * z[alive] / left
        if np.median(self.shared_errors / self.errors) > _MOSTLY_SHARED:
            check.warn(
                f"the error of {given:.1%} that all the values share outweighs their own, so "
                "more shots will not help; measure the contrast in the same run, with the "
                "references of opx.experiment"
            )
        # The second term removes the bias of taking the logarithm of a noisy value.
        self.exponents = np.log(self._height / left) - self.errors**2 / 2
        self.duration = max(drive.duration for drive in self.protocols)
        self._groups = self._wind()

    def _levels(self, drives: list[Protocol], sigma: Array) -> tuple[Array, Array, Array]:
        """The floor, the height, and the error that sampling the known noise leaves in those."""
        run: Any = {"noise": self._known, "seed": _SEED + self.seed, "progress": False}
        up = scan(named := dict(enumerate(drives)), **run)
        if any(map(is_moving, self._known)):
            needed = up.trajectories * np.max(up.z_error.values / (_MATTERS * sigma)) ** 2
            up = scan(named, **run, trajectories=int(np.clip(needed, up.trajectories, _MOST)))
        floor = np.zeros(len(drives))
        if self._rates.equilibrium:
            down = scan(named, **run, trajectories=up.trajectories, state=qutip.basis(2, 1))
            met = np.array([_pumped_share(p.analysis.frame().axis, self._rates) for p in drives])
            floor = (1 - met) * (up.z.values + down.z.values) / 2
        return floor, up.z.values - floor, up.z_error.values

    def independent(self, residuals: Array, sigma: Array) -> Array:
        """Residuals of the exponents as independent unit variables, beside the shared error."""
        return independent(residuals / sigma, self.shared_errors / sigma)

    def misses(self, exponents: Array) -> Array:
        """How far the ⟨σz⟩ of these exponents lie from the measured ones."""
        return self._height * np.exp(-exponents) - self._left

    def axes(self) -> Iterator[Panels]:
        """Each protocol's n(t). They are not kept, since a thousand would fill the memory."""
        return (drive.analysis.frame().axis for drive in self.protocols)

    def _wind(self) -> list[_Group]:
        bands: dict[float, float] = {}
        for drive in self.protocols:
            bands[drive.duration] = max(bands.get(drive.duration, 0), drive.analysis.noise_band / 2)
        groups = {
            duration: _Group(Lags(duration, band), {}, {}) for duration, band in bands.items()
        }
        for row, (drive, axis) in enumerate(zip(self.protocols, self.axes())):
            if mean := mean_pole(axis):
                group = groups[drive.duration]
                group.windings[row] = Winding.of(axis, mean, group.lags, self._rates)
                if drive.analysis.pace / 4 * drive.duration < _REACHED_CYCLES:
                    group.corrections[row] = _StaticCorrection(
                        drive, group.windings[row], group.lags
                    )
        return [group for group in groups.values() if group.windings]

    def _frames(self, drive: Protocol) -> Iterator[tuple[float, Array, Panels]]:
        """For each spin: its share over the mean ⟨σz⟩, its readout r, and its n(t)."""
        if not self._sample.parts:
            yield 1.0, np.array([0, 0, 1]), drive.analysis.frame().axis
            return
        spins = _few_spins(self._sample, drive)
        frames = [drive.analysis.frame(d, scale=s) for d, s in zip(spins.detunings, spins.scales)]
        height = max(spins.shares @ [frame.rotation[2, 2] for frame in frames], 1e-3)
        for share, frame in zip(spins.shares, frames):
            yield share / height, frame.rotation[2], frame.axis

    def areas(self) -> Iterator[float]:
        """Each protocol's exponent for a unit rate of dephasing; see :meth:`filters`."""
        for drive in self.protocols:
            total = 0.0
            for share, row, axis in self._frames(drive):
                x, y, z = axis.values
                loss = row[2] * (x * x + y * y) - z * (row[0] * x + row[1] * y)
                total += share * np.sum(loss * axis.weights)
            yield total

    def filters(self, f: Array) -> Iterator[Array]:
        """Each protocol's exponent for a unit variance at f: (F_x + F_y)/2 for a perfect spin.

        A spin whose ⟨σz⟩ is read along r in its toggling frame loses, by the second cumulant,
        ``[r_z (F_x + F_y) - Re N_z* (r_x N_x + r_y N_y)] / 2``. That is averaged over the sample.
        """
        for drive in self.protocols:
            loss = np.zeros(f.size)
            for share, row, axis in self._frames(drive):
                across = Panels(axis.edges, axis.values[:2]).fourier(f)
                loss += share * row[2] * np.sum(across.real**2 + across.imag**2, axis=0)
                if row[:2].any():
                    along = Panels(axis.edges, axis.values[2:]).fourier(f)[0]
                    loss -= share * (along.conj() * (row[:2] @ across)).real
            yield loss.clip(0) / 2

    def correlations(self, frequencies: Array, variances: Any) -> list[Correlation]:
        """For :meth:`excess`: the correlations of sinusoids, for each column of variances."""
        return [group.lags.correlation(frequencies, variances) for group in self._groups]

    def excess(self, correlations: list[Correlation], amounts: Array) -> Array:
        """What slow noise adds to each first-order exponent, for these amounts of the columns."""
        excess = np.zeros(self.errors.size)
        for group, columns in zip(self._groups, correlations):
            noise = columns.mixed(amounts)
            for row, winding in group.windings.items():
                excess[row] = winding.excess(noise)
            for row, correction in group.corrections.items():
                excess[row] += correction(noise.variance[-1])[0]
        return excess

    def excess_slopes(self, correlations: list[Correlation], amounts: Array) -> Array:
        """The derivative of :meth:`excess` by each amount."""
        slopes = np.zeros((self.errors.size, amounts.size))
        for group, columns in zip(self._groups, correlations):
            noise = columns.mixed(amounts)
            by_lag = zip(*(winding.slopes(noise) for winding in group.windings.values()))
            slopes[list(group.windings)] = sum(np.array(a) @ b for a, b in zip(by_lag, columns))
            for row, correction in group.corrections.items():
                slopes[row] += correction(noise.variance[-1])[1] * columns.variance[-1]
        return slopes

    def higher_orders(
        self, row: int, noise: list[Spectrum], exponent: float, excess: float
    ) -> tuple[float, float]:
        """What the exact evolution adds to a model's ``exponent``, and the error of that."""
        drive, height, floor = self.protocols[row], self._height[row], self._floor[row]
        relaxing = min(self._rates.transverse * drive.duration, 1)
        share = _THEORY_ERROR + _RELAXING_ERROR * relaxing + abs(exponent) / 6
        uncertainty = _WINDING_ERROR * abs(excess) + abs(exponent) * share
        # Beside known noise the filter functions only guide the search.
        if self._is_plain and uncertainty < _MATTERS * self.errors[row]:
            return 0.0, uncertainty
        models, aim = (*noise, *self._known), _MATTERS * self._sigma[row]
        ensemble = Ensemble.of(drive, models)
        theory = forecast(drive, ensemble)
        z, error = theory.z, sum(theory.error_terms.values())
        if error > aim:
            budget = min(BUDGET, _BUDGET / len(self.protocols))
            z, error = corrected(drive, models, ensemble, theory, lambda _: aim, budget, self.seed)
        left = max(z - floor, self._sigma[row])
        return float(np.log(height / left) - exponent), float(error / left)


def with_errors(
    make: Callable[[Any], Readings],
    errors: Any,
    misses: Callable[[Readings], tuple[Array, int]],
) -> Readings:
    """The readings with their errors, or else with the scatter about a fit that ``misses`` them.

    That function also gives the number of its parameters.
    """
    if errors is not None:
        return make(errors)
    scatter = _FIRST_SCATTER
    with warnings.catch_warnings(action="ignore", category=check.QIFWarning):
        for _ in range(2):  # the first round may keep values that have decayed
            scatter = scatter_of(*misses(make(scatter)))
    return make(scatter)

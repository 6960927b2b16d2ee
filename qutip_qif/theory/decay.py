"""The decay of ⟨σz⟩ under noise, from the filter function, and the errors that it leaves."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import cast

import numpy as np
from scipy import linalg

from .._checks import Array
from .._numerics import quadrature
from .._numerics.panels import Panels
from ..control.frame import Frame
from ..control.protocol import Protocol
from ..noise.modes import Modes
from ..noise.rates import Rates
from .ensemble import Ensemble
from .filters import toggled
from .winding import Correlation, Lags, Winding, mean_pole

_WORK = 1e6  # Fourier points to spend on the average over static detunings
_MOST_PANELS = 1_000_000  # beyond which a second frame does not fit, and the winding formula serves
_RARE = 3.3  # standard deviations beyond which a few thousand trajectories see too little
#: Standard errors, each as a share of the term that it stands beside. They are empirical, and were
#: set by the problems of predict_decay in tests/calibration.
_WINDING_ERROR = 0.2  # of what the winding formula adds
_FLIP_ERROR = 3  # more, for the share of the loss that comes from detunings which flip the qubit
_COHERENT_ERROR = 0.7  # of the fourth cumulant
_MIXING_ERROR = 0.015  # of the loss
_RELAXING_ERROR = 0.1  # of the loss, for each e-fold of relaxation


@dataclass(frozen=True)
class Forecast:
    """A predicted ⟨σz⟩, with a rough standard error for each thing that the theory leaves out.

    It is exact if there are no ``error_terms``. ``rare`` is the part of the loss that comes from
    detunings which sampling would seldom draw.
    """

    z: float
    error_terms: dict[str, float] = field(default_factory=dict)
    rare: float = 0.0


def _relaxation(axis: Panels, rates: Rates) -> Array:
    """The affine generator of relaxation in the drive's frame, integrated on each panel.

    With Bloch's equations along n(t): dr/dt = -r/T2 + (1/T2 - 1/T1) n (n·r) + z_eq n / T1.
    """
    weighted = axis.values * axis.weights
    generator = np.zeros((axis.edges.size - 1, 4, 4))
    outer = np.einsum("ipk,jpk->pij", weighted, axis.values)
    generator[:, :3, :3] = (rates.transverse - rates.longitudinal) * outer
    generator[:, :3, :3] -= rates.transverse * np.diff(axis.edges)[:, None, None] * np.eye(3)
    generator[:, :3, 3] = rates.longitudinal * rates.equilibrium * weighted.sum(axis=2).T
    return generator


def _final_z(frame: Frame, affine: Array) -> float:
    return float(frame.rotation[2] @ (affine[:3, 2] + affine[:3, 3]))


def _covariance(transform: Array, variances: Array) -> Array:
    """The covariance of the turn that sinusoids make: ``C_ij = Σ variance · Re(N_i N_j*)``."""
    return ((transform * variances) @ transform.conj().T).real


def _exponent(covariance: Array) -> float:
    return float(covariance[0, 0] + covariance[1, 1]) / 2


def _cumulant(frame: Frame, covariance: Array, rates: Rates, extra: float = 0.0) -> float:
    """⟨σz⟩ in the second cumulant, with an ``extra`` decay exponent.

    A Gaussian turn with the covariance C shrinks the Bloch vector by exp[(C - tr C)/2] (Kubo,
    J. Math. Phys. 4, 174, 1963).
    """
    generator = np.pad(covariance - np.trace(covariance) * np.eye(3), (0, 1)) / 2
    generator[2, 2] -= extra
    if any(rates):
        generator += _relaxation(frame.axis, rates).sum(axis=0)
    return _final_z(frame, linalg.expm(generator))


def _on_one_line(vectors: list[Array]) -> bool:
    """Whether all of these vectors, given as three rows each, are parallel."""
    square = sum(
        (part @ part.T / max(np.sum(part**2), 1e-300) for part in vectors), np.zeros((3, 3))
    )
    sizes = np.linalg.eigvalsh(square)
    return bool(sizes[1] <= 1e-13 * sizes[2])


def _coherence(transform: Array, modes: Modes, variances: Array, duration: float) -> float:
    """The size of the next cumulant, which matters when a few modes turn about two axes."""
    covariance = _covariance(transform, variances)
    second, total = np.linalg.eigvalsh(covariance)[1], _exponent(covariance)
    if total <= 0 or second <= 0:
        return 0.0
    exponents = variances * np.sum(np.abs(transform[:2]) ** 2, axis=0)
    cells = np.bincount((modes.frequencies * duration / 2).astype(int), exponents)
    share = np.sum((cells / exponents.sum()) ** 2)
    # The estimate is a fourth-order term, so it is capped where the series stops meaning much.
    return float(min(share * total * second / 6 * np.exp(-total * (1 - share)), 0.3))


class _Theory:
    """The decay on one static line.

    The noise along z is split into a part that is constant in a shot, which is averaged over as
    a detuning, and the rest, which enters through the filter function at that detuning.
    """

    def __init__(self, protocol: Protocol, ensemble: Ensemble, line: float) -> None:
        self.analysis, self.duration, self.line = protocol.analysis, protocol.duration, line
        self.modes, self.drive, self.rates = ensemble.field, ensemble.drive, ensemble.field.rates
        self.frame = self._frame(0)
        self.transform = self.frame.axis.fourier(self.modes.frequencies)
        # The share of a sinusoid that is constant falls as sinc², but has no side lobes.
        constant = np.exp(-((np.pi * self.modes.frequencies * self.duration) ** 2) / 3)
        self.static = float(self.modes.variances @ constant)
        self.moving = self.modes.variances * (1 - constant)
        self.mean = mean_pole(self.frame.axis) if self.modes.rms else 0.0
        self.lags = Lags(
            self.duration, max(self.analysis.noise_band / 2, self.modes.rms, abs(line))
        )

    def _frame(self, detuning: float) -> Frame:
        return self.analysis.frame(self.line + detuning, with_drive=bool(self.drive.rms))

    def _drive_covariance(self, frame: Frame) -> Array:
        if frame.drive is None:
            return np.zeros((3, 3))
        return _covariance(frame.drive.fourier(self.drive.frequencies), self.drive.variances)

    @cached_property
    def _first_order(self) -> Array:
        field = _covariance(self.transform, self.modes.variances)
        return field + self._drive_covariance(self.frame)

    def _commutes(self) -> bool:
        """Whether all the noise turns about one axis, which makes the second cumulant exact."""
        vectors = []
        if self.modes.rms or any(self.rates):
            vectors.append(self.frame.axis.values.reshape(3, -1))
        if (drive := self.frame.drive) is not None:
            vectors += [drive.smooth.values.reshape(3, -1), drive.kicks[:, 1:].T]
        return _on_one_line(vectors)

    def _ordering(self) -> float:
        """What ordering the relaxation in time, and not averaging it, adds to ⟨σz⟩."""
        if not any(self.rates):
            return 0.0
        frame = self.frame
        if frame.axis.edges.size < 256:
            frame = self.analysis.frame(self.line, np.linspace(0, self.duration, 257))
        parts = _relaxation(frame.axis, self.rates)
        blocks = np.add.reduceat(parts, np.arange(0, len(parts), len(parts) // 512 + 1))
        ordered = functools.reduce(np.matmul, linalg.expm(blocks)[::-1])
        return _final_z(frame, ordered) - _final_z(frame, linalg.expm(parts.sum(axis=0)))

    @cached_property
    def _correlations(self) -> Correlation:
        """Of all the noise, and of its moving part."""
        variances = np.column_stack([self.modes.variances, self.moving])
        return self.lags.correlation(self.modes.frequencies, variances)

    def _windings(self) -> tuple[float, Callable[[float], float]]:
        """The exponent beyond first order; and that of the moving noise at a fixed detuning."""
        if not self.mean:
            return 0.0, lambda detuning: 0.0
        winding = Winding.of(self.frame.axis, self.mean, self.lags, self.rates)
        times, moving = self.lags.times, self._correlations.field[:, 1]

        def frozen(detuning: float) -> float:
            change = (np.cos(self.mean * detuning * times) - 1) * winding.overlap
            return float((moving + detuning**2) @ change)

        return winding.excess(self._correlations.mixed(np.array([1.0, 0.0]))), frozen

    def _drift(self) -> float:
        """The mean tilt of the pole that the average over detunings leaves out, in ⟨σz⟩.

        It shows only if the protocol ends away from the pole. Part of it is the mean of the
        second Magnus term, ½ ∫∫ C(t - s) n(t) × n(s).
        """
        across = self.frame.rotation[2, :2]
        if not self.modes.top or np.linalg.norm(across) < 1e-6:
            return 0.0
        x, y, z = self.lags.transform(self.frame.axis)
        wandering = self._correlations.field[:, 0] - self.static
        about_x, about_y = (
            wandering @ self.lags.overlap(a * b.conj() - b * a.conj()) / 2
            for a, b in ((y, z), (z, x))
        )
        mean = self.frame.axis.integral()
        slow = _covariance(self.transform, self.modes.variances - self.moving)
        slow -= self.static * np.outer(mean, mean)
        return float(across @ (np.array([about_y, -about_x]) + slow[:2, 2] / 2))

    def _detunings(self) -> tuple[Array, Array, bool]:
        """Standard normal values, their weights, and whether they give the exact average."""
        spread = np.sqrt(self.static) * self.duration
        if spread < 1e-3 or self.frame.axis.edges.size > _MOST_PANELS:
            return np.zeros(1), np.ones(1), not spread
        cost = self.modes.frequencies.size + self.frame.axis.values[0].size + 5 * spread
        if 2 * spread + 14 <= min(_WORK / cost, 300):
            return *quadrature.gaussian(1, spread), True
        x, weights = np.polynomial.hermite_e.hermegauss(int(np.clip(_WORK / cost / 2, 2, 12)))
        return x, weights / weights.sum(), False

    def forecast(self) -> Forecast:
        if self._commutes():
            return Forecast(_cumulant(self.frame, self._first_order, self.rates) + self._ordering())
        excess, frozen = self._windings()
        x, weights, resolved = self._detunings()
        # Modes far above the pass band do not notice a detuning.
        near = self.modes.frequencies <= self.lags.band
        far = _covariance(self.transform[:, ~near], self.moving[~near])
        slow = _exponent(_covariance(self.transform, self.modes.variances - self.moving))
        at_rest = np.sum(self.frame.axis.integral()[:2] ** 2) / 2
        detunings = np.sqrt(self.static) * x
        # What the split into static and moving noise gets wrong, by the winding formula.
        missed = excess + slow - weights @ [frozen(d) + at_rest * d * d for d in detunings]
        each, changes = [], []
        for detuning in detunings:
            frame = self._frame(detuning) if detuning else self.frame
            heard = _covariance(frame.axis.fourier(self.modes.frequencies[near]), self.moving[near])
            covariance = heard + far + self._drive_covariance(frame)
            each.append(
                _cumulant(frame, covariance, self.rates, max(missed, -1 - _exponent(covariance)))
            )
            plain = _exponent(self._first_order) - slow + frozen(detuning) + at_rest * detuning**2
            changes.append(
                each[-1]
                - _cumulant(self.frame, np.zeros((3, 3)), self.rates, max(plain + missed, -1))
            )
        z, ordering, drift = float(weights @ each), self._ordering(), self._drift()
        relaxed = _cumulant(self.frame, np.zeros((3, 3)), self.rates)
        exponent, turning = _exponent(self._first_order), np.trace(self._first_order)
        noise_loss, size = abs(relaxed - z), max(abs(z), 0.2)
        unsaturated = noise_loss * np.exp(
            -exponent
        )  # none of the loss is in doubt once all is lost
        scatter = np.sqrt(np.cov(changes, aweights=weights, ddof=0)) if x.size > 1 else 0.0
        coherence = _coherence(self.transform, self.modes, self.moving, self.duration)
        fastest = max(self.rates.transverse, self.rates.longitudinal) * self.duration
        far_out = np.abs(x) > _RARE
        rare = float(weights[far_out] @ np.abs(np.array(each)[far_out] - relaxed))
        # Those detunings flip the qubit, where the winding formula is poor.
        winding_error = min(_WINDING_ERROR + _FLIP_ERROR * rare / max(noise_loss, 1e-300), 1)
        error_terms = {
            "slow noise is too strong to average over": 0
            if resolved
            else scatter / np.sqrt(x.size),
            "slow noise moves the pass band during a shot": winding_error
            * min(abs(missed), 1)
            * size,
            "a narrow band of noise drives the qubit coherently": _COHERENT_ERROR * coherence,
            "noise tilts the qubit as well as dephasing it": abs(drift) * min(turning / 2, 1),
            "strong noise outside the pass band mixes into it": _MIXING_ERROR * unsaturated,
            "drive noise is too strong for a filter function": self._drive_error(unsaturated),
            "relaxation acts together with the noise": _RELAXING_ERROR
            * min(fastest, 2)
            * unsaturated
            + abs(ordering) * min(0.05 + exponent, 1) * np.exp(-exponent),
        }
        return Forecast(
            z + (ordering + drift) * np.exp(-exponent),
            {cause: float(size) for cause, size in error_terms.items()},
            rare,
        )

    def _drive_error(self, noise_loss: float) -> float:
        """Errors of angle that cancel at first order come back at the second."""
        if (drive := self.frame.drive) is None:
            return 0.0
        # A slow error's running sum about each axis stays small, but those sums do not commute.
        reach = np.abs(drive.smooth.running_integral()).max() + np.pi * bool(drive.kicks.size)
        swing = min((self.drive.rms * reach) ** 2, 1)
        return swing * (noise_loss + swing)


def _with_terms(protocol: Protocol, ensemble: Ensemble) -> Forecast:
    """The second cumulant, with the covariances of the fields on all operators added up."""
    if ensemble.sample.parts or any(term.process.modes is None for term in ensemble.terms):
        return Forecast(0.0, {"this noise needs more trajectories": np.inf})
    frame = protocol.analysis.frame(with_drive=True)
    axes = [(frame.axis, ensemble.field), (frame.drive, ensemble.drive)]
    covariance = np.zeros((3, 3))
    for process, column, *_ in ensemble.terms:
        axis = toggled(protocol, None if column is None else ensemble.operators[column])
        axes.append((axis, cast(Modes, process.modes)))
        covariance += (
            process.white / 2 * np.einsum("ipk,jpk,pk->ij", axis.values, axis.values, axis.weights)
        )
    slow = 0.0
    for direction, modes in axes:
        covariance += _covariance(
            cast(Panels, direction).fourier(modes.frequencies), modes.variances
        )
        slow += modes.variances[modes.frequencies * protocol.duration < 1].sum()
    z = _cumulant(frame, covariance, ensemble.field.rates)
    # The next cumulant is smaller by about the square of the angle that the noise turns.
    turning = np.trace(covariance)
    higher = min(turning + slow * protocol.duration**2, 1)
    loss = abs(frame.rotation[2, 2] - z) + turning**2 / (1 + turning**2)
    return Forecast(z, {"noise on several axes is too strong for a filter function": higher * loss})


def forecast(protocol: Protocol, ensemble: Ensemble) -> Forecast:
    """Predict the final ⟨σz⟩ from |0⟩, by theory alone. It has none for a spread."""
    if ensemble.terms:
        return _with_terms(protocol, ensemble)
    if ensemble.sample.has_spread:
        return Forecast(0.0, {"the spread of the sample needs more trajectories": np.inf})
    z, rare, error_terms = 0.0, 0.0, dict[str, float]()
    for line, weight in zip(ensemble.spins.detunings.tolist(), ensemble.spins.shares.tolist()):
        part = _Theory(protocol, ensemble, line).forecast()
        z, rare = z + weight * part.z, rare + weight * part.rare
        for cause, size in part.error_terms.items():
            error_terms[cause] = error_terms.get(cause, 0) + weight * size
    return Forecast(float(z), error_terms, rare)

"""The weakest tone that a protocol can detect."""

from __future__ import annotations

from functools import partial
from typing import NamedTuple, Self

import numpy as np

from .. import _checks as check
from ..control.protocol import Protocol, as_protocol, check_microseconds
from ..models import nv
from ..models.model import Model, checked_model
from ..models.readout import Readout
from ..noise.modes import Noise, NoiseModel, as_models
from ..noise.sample import as_spreads
from ..noise.spectra import Spectrum
from ..noise.traces import checked_seed
from ..simulation.jobs import Job
from ..simulation.response import Quadrature, probing, slopes
from ..simulation.statistics import MAX_TRAJECTORIES
from ..theory.ensemble import Ensemble, integrated

RESOLVED = 4  # standard errors
_GOOD = 0.05  # a relative error that needs no second attempt
_FLOOR = 2e-7  # of the duration: what the engine's error leaves of a slope
_BUDGET = 1e8  # coarse lane-steps for the second attempt
_PER_SECOND = 1e4, 3e6  # what single centres give; a photodiode gives far more in a µs
_MOST_KEPT = 1 << 20  # trajectories


class Uncertain(float):
    """A float with the standard ``error`` that sampling the noise leaves in it."""

    error: float

    def __new__(cls, value: float, error: float = 0.0) -> Self:
        """Make the number."""
        number = super().__new__(cls, value)
        number.error = float(error)
        return number


class Sensitivity(Uncertain):
    """A sensitivity in T/√Hz, with its ``error``."""


class Slope(NamedTuple):
    """The change of the best transverse readout for each rad/µs of the tone, in µs."""

    value: float
    error: float


def _steepest(job: Job) -> Slope:
    """The slope along the best axis and at the best phase."""
    protocol, found = job.protocol, slopes(job).reshape(3, 2, -1)
    axes = "z" if protocol.readout_axes == "z" else "xy"
    each = Quadrature.best(found.mean(axis=-1), axes).gain(found)
    floor = max(_FLOOR, job.ensemble.sample.error / RESOLVED) * protocol.duration
    scatter = each.std(ddof=1) / np.sqrt(each.size) if each.size > 1 else 0.0
    return Slope(float(each.mean()), max(float(scatter), floor))


def _coherence(protocol: Protocol, ensemble: Ensemble) -> float | None:
    """What the random field leaves of the slope, if it only ever turns the state about one axis.

    The angle is then Gaussian, and leaves exp(-½ ∫ S F df) (Cywiński and others, PRB 77, 174509).
    """
    if ensemble.terms:
        return None
    if ensemble.drive.rms or ensemble.sample.extent()[1] or not protocol.ideal_pulses.size:
        return None
    axis = protocol.analysis.frame().axis
    flat = axis.values.reshape(3, -1)
    if np.abs(flat[:, 0] @ flat).min() < 1 - 1e-12:
        return None
    power = np.sum(np.abs(axis.fourier(ensemble.field.frequencies)) ** 2, axis=0)
    return float(np.exp(-ensemble.field.variances @ power / 2))


def slope_of(
    protocol: Protocol,
    frequency: float,
    noise: tuple[NoiseModel, ...],
    trajectories: int,
    seed: int,
    model: Model | None = None,
) -> Slope:
    """Simulate the slope, with as little sampling as the noise allows."""
    count, noise = min(trajectories, _MOST_KEPT), integrated(noise)
    job = partial(probing, protocol, frequency, model=model, trajectories=count, seed=seed)
    sampled, static = job(noise=noise), as_spreads(noise)
    ensemble = sampled.ensemble
    if model is None and (coherence := _coherence(protocol, ensemble)) is not None:
        exact = job(noise=tuple(each for each in noise if not isinstance(each, Spectrum)))
        # The level of an endless spectrum's tail dephases at a constant rate.
        tail = ensemble.field.rates.dephasing - exact.ensemble.field.rates.dephasing
        coherence *= np.exp(-max(tail, 0) * protocol.duration)
        return Slope(*(coherence * part for part in _steepest(exact)))
    if static == noise:
        return _steepest(sampled)
    slope = _steepest(sampled) if ensemble.top else None
    if slope and slope.error < _GOOD * slope.value:
        return slope
    # Static noise scatters the most, and it can be averaged exactly.
    if (averaged := job(noise=static)).size * averaged.cost < _BUDGET:
        return _steepest(averaged)
    return slope or _steepest(sampled)


def photons_in(count_rate: float, readout_time: float) -> float:
    """The mean count of one readout of |0⟩."""
    photons = check.positive("count_rate", count_rate)
    if _PER_SECOND[0] <= photons <= _PER_SECOND[1]:
        check.warn(
            f"count_rate is in 1/µs, and {photons:g} looks like one centre's counts a second; "
            "check the units"
        )
    return photons * check.positive("readout_time", readout_time)


def shot_noise(
    duration: float,
    contrast: float = 0.3,
    count_rate: float = 0.1,
    readout_time: float = 0.3,
    overhead: float = 3.0,
) -> float:
    """The sensitivity in T/√Hz that a slope of 1 µs would give.

    It is ``σ √(duration + overhead) / γ``, with σ the photon noise of one reading of ⟨σz⟩ (Degen,
    Reinhard and Cappellaro, Rev. Mod. Phys. 89, 035002).
    """
    photons = photons_in(count_rate, readout_time)
    scatter = np.sqrt(Readout(photons, contrast).mean_counts(0)) / (photons * contrast / 2)
    seconds = 1e-6 * (duration + check.non_negative("overhead", overhead))
    return float(nv.to_tesla(scatter * np.sqrt(seconds)))


def from_slope(slope: Slope, scale: float) -> Sensitivity:
    """The sensitivity for a slope; inf if the slope is lost in its error."""
    if not slope.value > max(RESOLVED * slope.error, 1e-300):
        return Sensitivity(np.inf, np.inf)
    return Sensitivity(scale / slope.value, scale / slope.value * (slope.error / slope.value))


def sensitivity(
    protocol: Protocol,
    frequency: float,
    *,
    contrast: float = 0.3,
    count_rate: float = 0.1,
    readout_time: float = 0.3,
    overhead: float = 3.0,
    noise: Noise = (),
    model: Model | None = None,
    trajectories: int = 2000,
    seed: int | None = 0,
) -> Sensitivity:
    """Compute an NV centre's sensitivity to a tone, as limited by photon shot noise.

    The readout is linear, along the best transverse axis, and the tone has the best phase. The
    slope comes from a simulation, so it includes the loss of coherence to ``noise``. For ideal
    pulses, and for noise that is constant in a shot, the average over the noise is exact.

    Parameters
    ----------
    protocol : Protocol
        The drive, with times in µs.
    frequency : float
        Of the tone, in MHz; 0 for a static field.
    contrast : float
        The fraction by which |1⟩ is darker than |0⟩.
    count_rate : float
        Photons counted from |0⟩, in 1/µs (0.1 is 100,000 a second).
    readout_time : float
        The counting window, in µs.
    overhead : float
        All the time of one shot outside the protocol, readout included, in µs.
    noise, model, trajectories, seed
        As for :func:`scan`. At most a million trajectories are used.

    Returns
    -------
    float
        The amplitude that gives a signal-to-noise ratio of 1 in one second, in T/√Hz; inf
        where the protocol does not respond. Its attribute ``error`` is its standard error.

    Warns
    -----
    QIFWarning
        If the noise leaves too little slope to resolve. The result is then inf.

    Examples
    --------
    >>> f"{qif.sensitivity(qif.cpmg(8, 4.0), 1.0):.1e}"
    '2.1e-07'
    >>> eta = qif.sensitivity(qif.cpmg(8, 4.0), 1.0, noise=qif.OneOverF(0.7, 1e-3, 10))
    >>> eta.error < 0.01 * eta
    True
    """
    protocol = as_protocol(protocol)
    check_microseconds("sensitivity", protocol)
    scale = shot_noise(protocol.duration, contrast, count_rate, readout_time, overhead)
    frequency, noise = check.non_negative("frequency", frequency), as_models(noise)
    check.microseconds("sensitivity", min(readout_time, overhead or np.inf), frequency)
    trajectories = check.count("trajectories", trajectories, 1, MAX_TRAJECTORIES)
    # An error bar needs a few trajectories to stand on.
    run = max(trajectories, 16), checked_seed(seed), None if model is None else checked_model(model)
    slope = slope_of(protocol, frequency, noise, *run)
    result = from_slope(slope, scale)
    if (
        np.isinf(result)
        and noise
        and np.isfinite(from_slope(slope_of(protocol, frequency, (), *run), 1))
    ):
        bound = scale / max(slope.value + 2 * slope.error, 1e-300)
        check.warn(
            f"the noise leaves too little coherence to resolve the slope ({slope.value:.1g} ± "
            f"{slope.error:.1g} µs), so the sensitivity is only known to be worse than "
            f"{bound:.1g} T/√Hz; shorten the protocol, or use more trajectories. A static field "
            "can also have turned the slope away from the transverse readout"
        )
    return result

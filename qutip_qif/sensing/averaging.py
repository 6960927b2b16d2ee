"""``averaging_time``: how long a signal must be averaged before it shows.

If the signal changes the reading by Δ, and one shot of length t has the photon noise σ, it stands k
standard errors high after the time (k σ/Δ)² t. Each Δ is a difference between runs on the same
spins and the same noise traces, so that little of their scatter is left in it.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from .. import _checks as check
from .._checks import Array
from ..control.mixture import FEWEST_DRAWS, Draws, variants_of
from ..control.protocol import Protocol, check_microseconds
from ..control.signals import Tone
from ..models import nv
from ..models.model import Model, checked_model
from ..noise.modes import Modes, Noise, NoiseModel, as_models
from ..noise.sample import as_spreads
from ..noise.spectra import Spectrum
from ..noise.traces import checked_seed
from ..simulation.driver import each_trajectory
from ..simulation.jobs import Job, Points, Request, Z
from ..simulation.scan import Protocols, Sweep
from ..theory.ensemble import affordable, is_moving
from ..theory.filters import filter_function
from .sensitivity import RESOLVED, Uncertain, shot_noise

_PROBE = 0.05  # radians that a weak tone may turn the qubit at most
_WEAK = 0.1  # a loss of ⟨σz⟩ up to which the second cumulant is good to 2%
#: Limits on a signal's rms × duration: where the probe's second order gives way to a quadrature for
#: a line; where it must be checked for a spectrum; and where only drawn traces will do.
_FAINT, _MODERATE, _LOUD = 0.03, 0.3, 3
_FREQUENCIES = 96  # that stand for a broad spectrum
_SPINS = {False: 1 << 12, True: 128}  # the largest quadrature, by whether any noise moves
_USUAL_TONES = 20  # in the rule for a line, up to which it gets all the trajectories
_GOOD = 0.002  # a relative error that needs no more of them
_STRONG = 8  # times as many trajectories, where the signal itself is drawn
_FLOOR = 1e-7  # what the engine's error leaves in the change that a probe makes
_MOST_TRAJECTORIES = 1 << 17


class _Runs:
    """The final Bloch vectors of one protocol on one sample, trajectory by trajectory."""

    def __init__(
        self,
        protocol: Protocol,
        noise: tuple[NoiseModel, ...],
        trajectories: int,
        model: Model | None,
        seed: int,
    ) -> None:
        self.protocol, self._variants = protocol, variants_of(protocol)
        moving = any(map(is_moving, noise))
        played = [each for _, each in self._variants]
        self.noise = affordable(noise if moving else as_spreads(noise), played, _SPINS[moving])
        # Variants share the trajectories out.
        self.count = max(trajectories // len(played), 16)
        self._model, self._seed = model, seed

    def under_tones(
        self, f: ArrayLike, amplitudes: ArrayLike, phases: ArrayLike, count: int | None = None
    ) -> Array:
        """With shape (3, frequencies, amplitudes, phases, trajectories)."""
        return self._run(Points(f, amplitudes, phases), self.noise, count or self.count)

    def z_under(self, more: tuple[NoiseModel, ...]) -> Array:
        """⟨σz⟩ under further noise."""
        noise = affordable((*self.noise, *more), [self._variants[0][1]], _SPINS[True])
        return self._run(Points(), noise, _STRONG * self.count)[Z].ravel()

    def _run(self, points: Points, noise: tuple[NoiseModel, ...], count: int) -> Array:
        parts = []
        for i, (weight, variant) in enumerate(self._variants):
            request = Request(
                points, noise, trajectories=count, seed=self._seed + i, model=self._model
            )
            job = Job(variant, request)
            parts.append(weight * each_trajectory(job)[: Z + 1])
        if isinstance(self.protocol, Draws) and len(parts) >= FEWEST_DRAWS:
            # Each draw, with its own traces, is then one independent trial.
            total = len(parts) * np.stack([part.mean(axis=-1) for part in parts], axis=-1)
        else:
            shortest = min(part.shape[-1] for part in parts)
            total = sum(part[..., :shortest] for part in parts)
        return np.reshape(total, (3, *points.shape[:3], -1))


def _mean(each: Array, floor: float = 0) -> Uncertain:
    scatter = each.std(ddof=1) / np.sqrt(each.size) if each.size > 1 else 0.0
    return Uncertain(each.mean(), max(scatter, floor))


def _known_phase(runs: _Runs, tone: Tone) -> Uncertain:
    """The change along the best readout axis: z, or any in the plane if the protocol allows it."""
    probe = max(abs(tone.amplitude), _PROBE / runs.protocol.duration)
    share = tone.amplitude / probe
    vectors = runs.under_tones(
        tone.frequency, [-probe, 0, probe], tone.phase + np.array([0, np.pi / 2])
    )
    below, idle, above = vectors[:, 0].swapaxes(0, 1)
    # A weaker tone than the probe follows the parabola through the three points.
    changes = share * (above - below) / 2 + share**2 * ((above + below) / 2 - idle)

    def best(change: Array) -> Uncertain:
        mean = change.mean(axis=-1)
        across = np.hypot(*mean[:2])
        if runs.protocol.readout_axes == "z" or abs(mean[Z]) >= across:
            return _mean(np.sign(mean[Z]) * change[Z], _FLOOR * abs(share))
        return _mean(mean[:2] @ change[:2] / across, _FLOOR * abs(share))

    own, other = best(changes[:, 0]), best(changes[:, 1])
    if other > max(3 * own, RESOLVED * other.error):
        check.warn(
            f"{runs.protocol!r} hardly hears this tone's phase of {tone.phase:.3g}; add π/2 to it, "
            "or give a NarrowLine if the phase is random"
        )
    return own


def _few_modes(protocol: Protocol, modes: Modes) -> tuple[Array, Array]:
    """Frequencies and variances that stand for a spectrum, crowded where the protocol hears it."""
    f, variances = modes.frequencies, modes.variances
    if f.size <= _FREQUENCIES:
        return f, variances
    order = np.argsort(f)
    f, variances = f[order], variances[order]
    heard = variances * filter_function(protocol, f)[:Z].sum(axis=0)
    # A spin with errors also hears where the ideal one is deaf.
    odds = 0.85 * heard / (heard.sum() + 1e-300) + 0.15 * variances / variances.sum()
    marks = (np.arange(_FREQUENCIES) + 0.5) / _FREQUENCIES * odds.sum()
    chosen, times = np.unique(np.searchsorted(np.cumsum(odds), marks), return_counts=True)
    return f[chosen], variances[chosen] * times * odds.sum() / (_FREQUENCIES * odds[chosen])


def _of_one_line(runs: _Runs, frequency: float, rms: float) -> Uncertain:
    """The loss under a line of no width, to all orders.

    Its phase is uniform, and its amplitude is rms √(2x) with x exponential, which is the weight of
    a Gauss-Laguerre rule.
    """
    angle = rms * runs.protocol.duration
    x, weights = special.roots_laguerre(2 + int(4 * angle))
    phases = np.linspace(0, 2 * np.pi, 4 + 2 * round(4 * angle), endpoint=False)
    amplitudes = rms * np.sqrt(2 * np.append(0, x))

    def loss(count: int) -> Uncertain:
        z = runs.under_tones(frequency, amplitudes, phases, count)[Z, 0].mean(axis=1)
        return _mean(weights @ (z[0] - z[1:]), _FLOOR / 10)

    # The rule grows as the square of the duration. So it first gets fewer trajectories, which
    # are mostly enough, since all its tones meet the same ones.
    fewer = max(runs.count * _USUAL_TONES // (amplitudes.size * phases.size), 16)
    if fewer < runs.count and (first := loss(fewer)).error < _GOOD * abs(first):
        return first
    return loss(runs.count)


def _second_order(runs: _Runs, modes: Modes) -> tuple[Uncertain, float]:
    """The loss as the sum of what each frequency takes, and the exponent of that decay."""
    duration = runs.protocol.duration
    f, variances = _few_modes(runs.protocol, modes)
    probe = _PROBE / duration
    # Over four phases, the odd orders cancel and the second has its mean.
    z = runs.under_tones(f, probe, np.pi / 2 * np.arange(4))[Z, :, 0].mean(axis=1)
    idle = runs.under_tones(0, 0, 0)[Z].ravel()
    shares = 2 / probe**2 * variances[:, None] * (idle - z)
    loss = _mean(shares.sum(axis=0), _FLOOR * 2 / probe**2 * variances.sum() / 10)
    # Every other frequency shows what choosing among them has cost.
    thinning = (-1) ** np.arange(f.size) @ shares.mean(axis=1) * (f.size < modes.frequencies.size)
    # A reading near zero is no sign of saturation, which the largest possible phase bounds.
    exponent = min(abs(loss) / max(abs(idle.mean()), 1e-3), (modes.rms * duration) ** 2 / 2)
    saturation = special.exprel(-exponent)
    return Uncertain(loss * saturation, np.hypot(loss.error, thinning / 2) * saturation), exponent


def _random_phase(runs: _Runs, signal: tuple[Spectrum, ...]) -> Uncertain:
    """The loss of ⟨σz⟩ under a Gaussian signal. A gain is negative."""
    duration = runs.protocol.duration
    band = variants_of(runs.protocol)[0][1].analysis.noise_band
    modes = Modes.of(signal, duration, band, markov=False)
    if not (angle := modes.rms * duration):
        return Uncertain(0)
    if _FAINT < angle < _LOUD and np.ptp(modes.frequencies) * duration < 1e-3:
        return _of_one_line(runs, modes.frequencies.mean(), modes.rms)
    loss, exponent = _second_order(runs, modes)
    if angle < _MODERATE:
        return loss
    # Off the pass band the fourth order may be all that there is, and drawn traces show it.
    without, under = _mean(runs.z_under(())), _mean(runs.z_under(signal))
    drawn = Uncertain(without - under, np.hypot(without.error, under.error))
    agree = abs(drawn - loss) < 3 * np.hypot(drawn.error, loss.error)
    return loss if agree and exponent < _WEAK and loss.error < drawn.error else drawn


def _as_signal(signal: Any) -> Tone | tuple[Spectrum, ...]:
    if isinstance(signal, Tone):
        check.microseconds("averaging_time", frequency=signal.frequency)
        return signal
    refusal = TypeError(
        "signal must be one Tone (known phase), or spectra such as NarrowLine (random phase), got "
        f"{signal!r}"
    )
    try:
        models = as_models(signal)
    except TypeError:
        raise refusal from None
    spectra = tuple(each for each in models if isinstance(each, Spectrum))
    if not models or len(spectra) < len(models):
        raise refusal
    return spectra


def averaging_time(
    protocol: Protocols,
    signal: Tone | Noise,
    *,
    noise: Noise = (),
    model: Model | None = None,
    sigmas: float = 1,
    contrast: float = 0.3,
    count_rate: float = 0.1,
    readout_time: float = 0.3,
    overhead: float = 3.0,
    trajectories: int = 400,
    seed: int | None = 0,
) -> Any:
    """Compute the seconds of averaging after which a signal stands out of the photon noise.

    This is for one point, with the reading without the signal known already. Measuring that as
    well takes four times as long in all.

    Parameters
    ----------
    protocol : Protocol or dict
        With times in µs. Give ``{duration: protocol}`` to find the best duration, or
        ``{name: protocol}`` to choose between protocols.
    signal : Tone or noise model
        A tone of known phase, read along the best axis that the protocol allows; or a field of
        random phase, such as :func:`nv.surface_spins`, read in ⟨σz⟩.
    noise, model, trajectories, seed
        The sample without the signal, as for :func:`scan`.
    sigmas : float
        How many standard errors the signal must reach.
    contrast, count_rate, readout_time, overhead
        The optical readout, as for :func:`sensitivity`.

    Returns
    -------
    float or xarray.DataArray
        Seconds, with the standard ``error`` that sampling leaves. For a dict there is one for each
        label, and ``best`` is the label of the quickest. It is inf where the simulation resolves no
        change.

    Warns
    -----
    QIFWarning
        If the labels are numbers, and the best is the lowest or the highest of them.

    Examples
    --------
    >>> protons = qif.nv.surface_spins("1H", gauss=500, depth=10, density=68)
    >>> round(qif.averaging_time(qif.xy8(32, 16 / protons.frequency), protons))
    14
    """
    sweep = Sweep(protocol, frequency=0, amplitude=0, phase=0, detuning=0, drive_scale=1)
    wanted, sigmas = _as_signal(signal), check.positive("sigmas", sigmas)
    trajectories = check.count("trajectories", trajectories, 1, _MOST_TRAJECTORIES)
    noise, seed = as_models(noise), checked_seed(seed)
    optics = contrast, count_rate, readout_time, overhead
    times = []
    for each in sweep.protocols:
        check_microseconds("averaging_time", variants_of(each)[0][1])
        scatter = shot_noise(each.duration, *optics) * nv.from_tesla(1.0)  # σ √t, in √s
        check.microseconds("averaging_time", min(readout_time, overhead or np.inf))
        if model is not None:
            checked_model(model, variants_of(each)[0][1])
        runs = _Runs(each, noise, trajectories, model=model, seed=seed)
        change = (
            _known_phase(runs, wanted) if isinstance(wanted, Tone) else _random_phase(runs, wanted)
        )
        if abs(change) > max(RESOLVED * change.error, 1e-150):
            seconds = (sigmas * scatter / change) ** 2
            is_unknown = isinstance(each, Draws) and len(each.variants) < FEWEST_DRAWS
            error = np.nan if is_unknown else 2 * seconds * change.error / abs(change)
            times.append(Uncertain(seconds, error))
        else:
            times.append(Uncertain(np.inf, np.inf))
    if sweep.labels is None:
        return times[0]
    import xarray

    errors = "protocol", [each.error for each in times]
    best = sweep.labels[int(np.argmin(times))] if np.isfinite(times).any() else None
    is_swept = len(times) > 1 and best is not None and not isinstance(best, str)
    if at_edge := is_swept and best in (min(sweep.labels), max(sweep.labels)):
        side = "smaller" if best == min(sweep.labels) else "larger"
        check.warn(
            f"the quickest protocol, {best:g}, is at the edge of those that were tried, so a "
            f"{side} one may be quicker still"
        )
    return xarray.DataArray(
        np.array(times),
        {"protocol": sweep.labels, "error": errors},
        "protocol",
        attrs={
            "long_name": "averaging time",
            "units": "s",
            "best": best,
            "best_at_edge": int(at_edge),
        },
    )

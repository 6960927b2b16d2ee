"""Pulse sequences that were made to hear fewer frequencies than XY8 does."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import signal

from .. import _checks as check
from .composition import concatenate
from .mixture import Draws, Mixture
from .protocol import Protocol
from .pulses import MAX_PULSES, PulseTrain, pi_length
from .sequences import KNILL, XY8, idle, sequence, warn_if_partial, xy8

#: Above this first harmonic, AXY's outer pulses would have to swap places with its inner ones.
_STRONGEST = (8 * np.cos(np.pi / 9) - 4) / np.pi
_STARTS_A_CYCLE = 16  # so that no harmonic below the fifteenth aliases onto the pass band


def _axy_places(harmonic: float) -> list[float]:
    d = (1 - np.pi * harmonic / 4) / 2
    m = np.sqrt(((1 + 6 * d) / (8 * d) - d * d / 4) / 3)
    first, second = np.arcsin([m - d / 2, m + d / 2]) / np.pi
    return [first, second, 0.5, 1 - second, 1 - first]


def axy(
    n: int,
    duration: float,
    *,
    harmonic: float | None = None,
    pi_duration: float | None = None,
    max_rabi: float | None = None,
    shape: str = "square",
) -> Protocol:
    """Make an adaptive XY8 sequence, which has no third harmonic.

    It is from Casanova, Wang, Haase and Plenio, Phys. Rev. A 92, 042304 (2015). Each π pulse of XY8
    becomes five with Knill's phases, at the carrier angles θ₁, θ₂, π/2, π - θ₂ and π - θ₁. With
    ``d = (1 - π harmonic/4)/2`` and ``m² = ((1 + 6d)/(8d) - d²/4)/3``, ``sin θ₁,₂ = m ∓ d/2``.

    Parameters
    ----------
    n : int
        The number of groups of five pulses. It passes ``n / (2 duration)``, and warns unless ``n``
        is a multiple of 8.
    duration, pi_duration, max_rabi, shape
        As for :func:`cpmg`, in µs.
    harmonic : float, optional
        The first Fourier coefficient of the modulation, where XY8 has 4/π; below 1.119. By default
        it is 1, or as much as keeps the pulses from overlapping.

    Returns
    -------
    Protocol

    Examples
    --------
    >>> power = qif.filter_function(qif.axy(8, 4.0, pi_duration=0), [1, 3]).sum(axis=0)
    >>> np.sqrt(power).round(6)
    array([2., 0.])
    """
    pi_duration = pi_length(pi_duration, max_rabi, shape)
    n = check.count("n", n, 1, MAX_PULSES // 5)
    if harmonic is None:
        needed = n * pi_duration / check.positive("duration", duration)
        harmonics = np.linspace(1, 0.1, 181)
        gaps = np.array([np.diff(_axy_places(each)).min() for each in harmonics])
        harmonic = harmonics[np.argmax(np.minimum(gaps, needed))]
    if not check.positive("harmonic", harmonic) < _STRONGEST:
        raise ValueError(f"harmonic must be below {_STRONGEST:.4g}, got {harmonic:g}")
    fractions = np.add.outer(np.arange(n), _axy_places(harmonic)).ravel() / n
    phases = np.add.outer(np.resize(XY8, n), KNILL).ravel()
    train = sequence(fractions, phases, duration, pi_duration, shape, None)
    warn_if_partial(n, 8, "AXY8")
    return train


@dataclass(frozen=True, eq=False, repr=False)
class RandomPhases(Draws):
    """XY8 whose blocks of eight have random phases. The OPX draws them anew in every shot."""

    plain: PulseTrain

    def __repr__(self) -> str:
        return f"random_xy8({self.plain.centers.size - 2}, {self.duration:.12g})"


def random_xy8(
    n: int,
    duration: float | None = None,
    *,
    spacing: float | None = None,
    pi_duration: float | None = None,
    max_rabi: float | None = None,
    shape: str = "square",
    variants: int = 16,
    seed: int = 0,
) -> Protocol:
    """Make XY8 with a random phase for each block of eight pulses, and for each shot.

    It is from Wang and others, Phys. Rev. Lett. 122, 200403 (2019). The signal stays that of XY8,
    while pulse errors and spurious harmonics add up at random and not in step.

    Parameters
    ----------
    n, duration, spacing, pi_duration, max_rabi, shape
        As for :func:`xy8`, in µs. ``n`` is a multiple of 8.
    variants, seed : int
        How many draws of the phases a simulation averages over, and which.

    Returns
    -------
    Protocol
        It has the draws as ``variants``. :func:`scan` and :func:`filter_function` average over
        them, and the errors of a scan hold the scatter that independent draws would have. With
        under four variants that is unknown, and given as nan. A filter function has no error bar;
        off the pass band its relative scatter reaches 1/√variants, so ask for more to plot it.

    Examples
    --------
    >>> errors = {"detuning": 6, "drive_scale": 0.8}
    >>> both = {"plain": qif.xy8(64, 32.0), "random": qif.random_xy8(64, 32.0)}
    >>> fidelities = qif.scan(both, **errors).fidelity
    >>> bool(fidelities[1] > fidelities[0])
    True
    """
    pi_duration = pi_length(pi_duration, max_rabi, shape)
    if check.count("n", n) % 8:
        raise ValueError(f"n counts π pulses, and must be a multiple of 8; got {n}")
    plain: PulseTrain = xy8(n, duration, spacing=spacing, pi_duration=pi_duration, shape=shape)  # type: ignore[assignment]
    count = check.count("variants", variants, 1, 1024)
    random = np.random.default_rng(check.count("seed", seed, 0))
    # In each block the draws cover the circle evenly, so that few of them give the mean.
    turns = np.array([random.permutation(count) + random.random() for _ in range(n // 8)]).T / count
    draws = (np.pad(2 * np.pi * np.repeat(row, 8), 1) for row in turns)
    trains = tuple(replace(plain, phases=plain.phases + shifts) for shifts in draws)
    return RandomPhases(trains, np.full(count, 1 / count), plain)


def on_the_equator(train: PulseTrain, sign: int = 1) -> PulseTrain:
    """A sequence with its closing π/2 turned by ±90°, so that ⟨σz⟩ is linear in the signal."""
    return replace(train, phases=np.append(train.phases[:-1], train.phases[-1] + sign * np.pi / 2))


def averaged_xy8(
    n: int,
    duration: float,
    *,
    span: float | None = None,
    pi_duration: float | None = None,
    max_rabi: float | None = None,
) -> Protocol:
    """Make XY8 that starts at different times in different shots, to cancel its side lobes.

    The shots are weighted by a cosine under a Hamming window, with its sign given by the closing
    pulse. The mean ⟨σz⟩ is then XY8's linear response times that window's filter. This works only
    for a weak tone whose phase is known, and stays so for ``duration + span``.

    Parameters
    ----------
    n, duration, pi_duration, max_rabi
        As for :func:`xy8`, in µs.
    span : float, optional
        The range of the start times, in µs; ``duration`` by default.

    Returns
    -------
    Protocol
        It lasts ``duration + span``, of which the qubit waits for ``span``.

    Examples
    --------
    >>> z = qif.scan(qif.averaged_xy8(8, 4.0), frequency=[1, 3], amplitude=0.01).z
    >>> np.abs(z.values / 0.01).round(1)  # the gain in µs
    array([2., 0.])
    """
    pi_duration = pi_length(pi_duration, max_rabi)
    train: PulseTrain = xy8(n, duration, pi_duration=pi_duration)  # type: ignore[assignment]
    span, center = duration if span is None else check.positive("span", span), n / (2 * duration)
    count = check.count("the number of starts", round(_STARTS_A_CYCLE * center * span), 4, 4096)
    starts = span * (np.arange(count) + 0.5) / count
    weights = signal.windows.hamming(count) * np.cos(2 * np.pi * center * (starts - span / 2))
    shots = tuple(
        concatenate([idle(start), on_the_equator(train, np.sign(weight)), idle(span - start)])
        for start, weight in zip(starts, weights)
    )
    return Mixture(shots, np.abs(weights) / np.abs(weights).sum())

"""Separate pulses: one, or a train at any times."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from .. import _checks as check
from .._checks import Array
from .._numerics.panels import merge
from .._value import fingerprint
from .analysis import Analysis
from .frame import total_rotation
from .protocol import Protocol

#: The highest frequency in each shape, in cycles a pulse.
SHAPES = {"square": 0.0, "cosine": 1.0, "gaussian": 2.0}
#: The phases that stand for one π pulse about x. Knill's are turned by 30°, so that the five
#: together keep the axis.
COMPOSITES = {"knill": np.radians([60, 30, 120, 30, 60])}
MAX_PULSES = 100_000
DEFAULT_PI = 0.032  # µs
_SIGMAS = 2.5  # a Gaussian is cut this far from its centre, and lowered to end at zero


def _envelope(shape: str, u: Array) -> Array:
    """A pulse of unit area on -1/2 <= u <= 1/2."""
    if shape == "square":
        return np.ones_like(u)
    if shape == "cosine":
        return 1 + np.cos(2 * np.pi * u)
    pedestal = np.exp(-(_SIGMAS**2) / 2)
    area = np.sqrt(np.pi / 2) * special.erf(_SIGMAS / np.sqrt(2)) / _SIGMAS - pedestal
    return (np.exp(-2 * (_SIGMAS * u) ** 2) - pedestal) / area


def pi_length(pi_duration: float | None, max_rabi: float | None, shape: str = "square") -> float:
    """The length of a π pulse in µs: as given, or the shortest under a Rabi frequency in MHz."""
    if max_rabi is None:
        return check.non_negative("pi_duration", DEFAULT_PI if pi_duration is None else pi_duration)
    if pi_duration is not None:
        raise TypeError("give pi_duration or max_rabi, not both")
    peak = _envelope(check.choice("shape", shape, SHAPES), np.zeros(1))[0]
    return float(peak / (2 * check.positive("max_rabi", max_rabi)))


@dataclass(frozen=True, eq=False)
class PulseTrain(Protocol):
    """Pulses about axes in the xy plane, in order of time.

    Attributes
    ----------
    centers, lengths : ndarray
        Of each pulse, in µs. A length of 0 is an ideal pulse.
    angles, phases : ndarray
        Rotation angle, and direction of the axis from x, in radians.
    """

    duration: float
    centers: Array
    lengths: Array
    angles: Array
    phases: Array
    shape: str = "square"

    def __post_init__(self) -> None:
        names = ("centers", "lengths", "angles", "phases")
        self._check(**dict.fromkeys(names, lambda name, value: check.vector(name, value, 0)))
        check.same_length(**{name: getattr(self, name) for name in names})
        instant = self.centers.size and not self.lengths.any()  # ideal pulses need no time
        self._check(duration=check.non_negative if instant else check.positive)
        check.choice("shape", self.shape, SHAPES)
        check.non_negative("the shortest of lengths", self.lengths.min(initial=0))
        shortest = self.lengths[self.lengths > 0].min(initial=self.duration)
        if shortest < 1e-9 * self.duration:
            raise ValueError(
                f"a pulse of length {shortest:g} is too short for a duration of "
                f"{self.duration:g} (the limit is 1e-9 of it); check the units, or use 0"
            )
        ends = np.append(0, self.centers + self.lengths / 2)
        gaps = np.append(self._starts, self.duration) - ends
        if gaps.min() < -1e-14 * self.duration:
            raise ValueError(
                f"pulses overlap each other or the ends by {-gaps.min():.4g} at "
                f"t = {ends[gaps.argmin()]:.6g}; shorten them or lengthen the duration"
            )

    @cached_property
    def _starts(self) -> Array:
        return check.array("starts", self.centers - self.lengths / 2)

    @cached_property
    def _vectors(self) -> Array:
        axes = np.zeros((3, self.phases.size))
        axes[0], axes[1] = np.cos(self.phases), np.sin(self.phases)
        axes[np.abs(axes) < 1e-15] = 0
        return axes * self.angles

    @cached_property
    def breakpoints(self) -> Array:
        """The edges of the pulses and of the protocol, in µs."""
        edges = np.concatenate([self._starts, self._starts + self.lengths])
        edges = merge(np.array([0, self.duration]), edges.clip(0, self.duration))
        return check.array("breakpoints", edges)

    @property
    def ideal_pulses(self) -> Array:
        """One row for each instantaneous pulse: its time (µs) and rotation vector (rad)."""
        return np.vstack([self.centers, self._vectors]).T[self.lengths == 0]

    def _pulse_at(self, t: Array) -> tuple[Array, Array]:
        """Which of the times lie in a pulse, and in which pulse."""
        if not self.centers.size:
            return np.zeros(t.size, bool), np.zeros(0, int)
        index = np.searchsorted(self._starts, t, side="right") - 1
        inside = (index >= 0) & (t < self._starts[index] + self.lengths[index])
        return inside, index[inside]

    def field(self, t: Array) -> Array:
        """Return the field in rad/µs at times inside the protocol."""
        inside, index = self._pulse_at(t)
        lengths = self.lengths[index]
        envelope = _envelope(self.shape, (t[inside] - self.centers[index]) / lengths)
        fields = np.zeros((3, t.size))
        fields[:, inside] = self._vectors[:, index] * (envelope / lengths)
        return fields

    @cached_property
    def bandwidth(self) -> Array:
        """The highest frequency between each two breakpoints, in MHz."""
        inside, index = self._pulse_at((self.breakpoints[1:] + self.breakpoints[:-1]) / 2)
        bandwidths = np.zeros(inside.size)
        bandwidths[inside] = SHAPES[self.shape] / self.lengths[index]
        return bandwidths

    @cached_property
    def analysis(self) -> Analysis:
        """All that is derived from the field."""
        return _TrainAnalysis(self)

    def __repr__(self) -> str:
        if not self.centers.size:
            return f"idle({self.duration:.12g})"
        flips = np.isclose(self.angles, np.pi)
        if self.centers.size == 1:
            what = f"{np.degrees(self.angles[0]):g}° about {_axes(self.phases)}"
        else:
            what = (
                f"{self.centers.size} pulses"
                + f", {flips.sum()} of pi about {_axes(self.phases[flips])}" * bool(flips.any())
            )
        shape = f"{self.shape} {self.lengths.max():g}" if self.lengths.any() else "ideal"
        stamp = fingerprint(self.centers, self.lengths, self.angles, self.phases)
        return f"PulseTrain({what}, {shape}, duration={self.duration:g}, {stamp})"


def _axes(phases: Array) -> str:
    """The shortest cycle of axes, or the start of it. Capitals are -x and -y."""
    degrees = np.round(np.degrees(phases)).astype(int) % 360
    lengths = (n for n in range(1, 17) if 2 * n <= degrees.size or n >= degrees.size)
    periods = (n for n in lengths if np.array_equal(degrees[n:], degrees[:-n]))
    period, names = next(periods, 17), {0: "x", 90: "y", 180: "X", 270: "Y"}
    if set(degrees[:period]) <= names.keys():
        return "".join(names[d] for d in degrees[: min(period, 16)]) + "…" * (period > 16)
    return " ".join(f"{d}°" for d in degrees[: min(period, 4)]) + "…" * (period > 4)


class _TrainAnalysis(Analysis):
    protocol: PulseTrain

    @property
    def own_band(self) -> float:
        # The filter function falls as 1/f² above the rate of turning.
        train = self.protocol
        if not train.duration:
            return 0.0
        band = 64 * np.abs(train.angles).sum() / (2 * np.pi) / train.duration
        if (gaps := np.diff(np.unique(train.centers))).size > 2:
            band = max(band, 32 / np.quantile(gaps, 0.75))  # the pulses may be bunched
        return float(band if train.ideal_pulses.size else min(band, super().own_band))

    @cached_property
    def peaks(self) -> Array:
        train = self.protocol
        inside, index = train._pulse_at((self.edges[1:] + self.edges[:-1]) / 2)
        peaks = np.zeros(inside.size)
        peaks[inside] = np.abs(train.angles[index]) / train.lengths[index]
        return peaks * _envelope(train.shape, np.zeros(1))

    @cached_property
    def stretches(self) -> Array | None:
        train = self.protocol
        if train.shape != "square" or not train.lengths.all():
            return super().stretches
        # Gaps and pulses alternate. Sweeps have hundreds of trains, so this is kept brief.
        rows, half = np.zeros((2 * train.centers.size + 1, 4)), train.lengths / 2
        rows[1::2, 0], rows[1::2, 1:] = train.lengths, (train._vectors / train.lengths).T
        rows[:-1:2, 0], rows[-1, 0] = train.centers - half, train.duration
        rows[2::2, 0] -= train.centers + half
        return rows

    @cached_property
    def rotation(self) -> Array:
        return _rotation_of(self.protocol._vectors.tobytes())


@lru_cache(maxsize=8)
def _rotation_of(vectors: bytes) -> Array:
    """It does not depend on the timing, so a sweep of the spacing computes it once."""
    return check.array("rotation", total_rotation(np.frombuffer(vectors).reshape(3, -1).T))


def expanded(train: PulseTrain, composite: str | None) -> PulseTrain:
    """The train with each π pulse made of several, centred where it was."""
    if composite is None:
        return train
    shifts = COMPOSITES[check.choice("composite", composite, COMPOSITES)]
    flips = np.isclose(np.abs(train.angles), np.pi, rtol=1e-3, atol=0)
    if train.angles.size and not flips.any():
        raise ValueError(f"composite={composite!r} replaces π pulses, and there are none")
    counts = np.where(flips, shifts.size, 1)
    centers, lengths, angles, phases = (
        np.repeat(values, counts)
        for values in (train.centers, train.lengths, train.angles, train.phases)
    )
    parts, places = np.repeat(flips, counts), np.arange(shifts.size) - (shifts.size - 1) / 2
    centers[parts] += np.tile(places, flips.sum()) * lengths[parts]
    phases[parts] += np.tile(shifts, flips.sum())
    return PulseTrain(train.duration, centers, lengths, angles, phases, train.shape)


def pulse(
    angle: float, phase: float = 0, *, duration: float = DEFAULT_PI, shape: str = "square"
) -> Protocol:
    """Make one pulse, to be joined to other protocols with :func:`concatenate`.

    Parameters
    ----------
    angle : float
        The rotation, in radians.
    phase : float
        The direction of its axis in radians: 0 is +x, and π/2 is +y.
    duration : float
        Of this pulse, in µs, whatever its angle; 0 gives an ideal one.
    shape : {"square", "cosine", "gaussian"}
        As for :func:`cpmg`.

    Returns
    -------
    Protocol

    Examples
    --------
    >>> round(float(qif.scan(qif.pulse(np.pi / 2, phase=np.pi / 2)).x), 6)
    1.0
    """
    angle, phase = check.real("angle", angle), check.real("phase", phase)
    duration = check.non_negative("duration", duration)
    check.cycles("angle / 2π", abs(angle) / (2 * np.pi), 1)
    center, length, angles, phases = np.array([[duration / 2], [duration], [angle], [phase]])
    return PulseTrain(duration, center, length, angles, phases, shape)


def pulse_train(
    centers: ArrayLike,
    duration: float,
    *,
    phases: ArrayLike = 0,
    angles: ArrayLike = np.pi,
    pi_duration: float | None = None,
    max_rabi: float | None = None,
    shape: str = "square",
    composite: str | None = None,
) -> Protocol:
    """Make pulses at the times that you give, with no opening or closing π/2.

    Parameters
    ----------
    centers : array_like
        The middle of each pulse in µs, in any order; at most 100,000.
    duration : float
        In µs.
    phases, angles : float or array_like
        The direction of the axis from +x and the rotation, in radians: for all, or for each.
    pi_duration, max_rabi, shape, composite
        As for :func:`cpmg`, in µs and MHz. All pulses have the Rabi frequency of a π pulse.

    Returns
    -------
    Protocol

    Examples
    --------
    >>> qif.pulse_train([1, 3], 4.0, phases=[0, np.pi / 2]).breakpoints
    array([0.   , 0.984, 1.016, 2.984, 3.016, 4.   ])
    """
    centers, duration = check.vector("centers", centers, 0), check.positive("duration", duration)
    check.count("the number of centers", centers.size, 0, MAX_PULSES)
    order = np.argsort(centers, kind="stable")

    def for_each(name: str, value: ArrayLike) -> Array:
        if (values := check.vector(name, value, 0)).size not in (1, centers.size):
            raise ValueError(f"{name} must hold 1 or {centers.size} values, got {values.size}")
        return np.broadcast_to(values, centers.size)[order]

    angles, phases = for_each("angles", angles), for_each("phases", phases)
    lengths = np.abs(angles) / np.pi * pi_length(pi_duration, max_rabi, shape)
    return expanded(PulseTrain(duration, centers[order], lengths, angles, phases, shape), composite)

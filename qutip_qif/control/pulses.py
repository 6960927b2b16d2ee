"""A train of separate pulses."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from .. import _checks as check
from .._checks import Array
from .._numerics.panels import merge
from .analysis import Analysis
from .protocol import Protocol

#: The highest frequency in each shape, in cycles a pulse.
SHAPES = {"square": 0.0, "cosine": 1.0, "gaussian": 2.0}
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
        self._check(duration=check.positive)
        self._check(**dict.fromkeys(names, lambda name, value: check.vector(name, value, 0)))
        check.same_length(**{name: getattr(self, name) for name in names})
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

    @property
    def _vectors(self) -> Array:
        axes = np.stack([np.cos(self.phases), np.sin(self.phases), 0 * self.phases])
        return np.where(np.abs(axes) < 1e-15, 0, axes) * self.angles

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
        return f"PulseTrain({self.centers.size} {self.shape} pulses, duration={self.duration:g})"


class _TrainAnalysis(Analysis):
    protocol: PulseTrain

    @cached_property
    def noise_band(self) -> float:
        # The filter function falls as 1/f² above the mean rate of turning.
        train = self.protocol
        turns = np.abs(train.angles).sum() / (2 * np.pi)
        band = 64 * max(turns, 1) / train.duration
        return band if train.ideal_pulses.size else min(band, super().noise_band)

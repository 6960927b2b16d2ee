"""The field of a protected QIF. Its parameters are found in tuning/refocusing.py."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .. import _checks as check
from .._checks import Array
from ..design.kernel import Kernel
from .analysis import IDENTITY, Analysis
from .protocol import Protocol
from .qif import as_kernel, require_invertible

# A kernel's slope need not vanish at its ends, but a field should. So it is eased in, unseen by the
# pass band, by u (1 - u)^3 times a quadratic. That has unit slope at 0, and no area and no first
# moment on [0, 1].
_SOFTEN = np.polynomial.Polynomial([0, 1, -3, 3, -1]) * np.polynomial.Polynomial([1, -7, 28 / 3])


@dataclass(frozen=True, eq=False)
class ProtectedDrive(Protocol):
    """The field ``h = (-θ', χ' cos θ, -χ' sin θ)``, with ``θ = arcsin(kernel)``.

    ``χ = depth · w(t) · sin(2π park (t - duration/2) + phase)``, and w rises from 0 to 1 in
    ``ramp``. In the drive's frame, σz lies along ``(-cos θ sin χ, -sin θ, cos θ cos χ)``.
    """

    readout_axes = "x"
    kernel: Kernel
    park: float
    depth: float
    phase: float
    ramp: float

    def __post_init__(self) -> None:
        self._check(
            kernel=as_kernel,
            park=check.positive,
            depth=check.real,
            phase=check.real,
            ramp=check.positive,
        )
        require_invertible(self.kernel)
        object.__setattr__(self, "duration", self.kernel.duration)
        check.cycles("park", self.park, self.duration)
        if self.ramp >= self.duration / 2:
            raise ValueError(f"ramp must be below half the duration, got {self.ramp:g}")

    def __repr__(self) -> str:
        return f"protect({self.kernel!r}, park={self.park:.10g})"

    @cached_property
    def _onset(self) -> float:
        """The time in which the kernel's slope at either end is eased in."""
        return min(0.05 / self.kernel.bandwidth, self.ramp / 4)

    @cached_property
    def _end_slopes(self) -> Array:
        return self.kernel.value_and_slope(np.array([0, self.duration]))[1]

    def angles(self, t: Array) -> tuple[Array, Array, Array, Array]:
        """Sin θ and its slope; then w, and its slope."""
        value, slope = self.kernel.value_and_slope(t)
        side = np.where(t < self.duration / 2, 1, -1)
        distance = np.minimum(t, self.duration - t)
        # The field must start at zero. The correction has no moments that the band can see.
        near = np.flatnonzero(distance < self._onset)
        u, end = distance[near] / self._onset, self._end_slopes[(side[near] < 0).astype(int)]
        value[near] -= side[near] * end * self._onset * _SOFTEN(u)
        slope[near] -= end * _SOFTEN.deriv()(u)
        u = np.minimum(distance / self.ramp, 1)
        taper = u**3 * (10 + u * (6 * u - 15))
        return value, slope, taper, side * 30 / self.ramp * (u * (1 - u)) ** 2

    def field(self, t: Array) -> Array:
        """Return the field in rad/µs at times inside the protocol."""
        sine, slope, taper, dtaper = self.angles(t)
        rate = 2 * np.pi * self.park
        angle = rate * (t - self.duration / 2) + self.phase
        turning = self.depth * (dtaper * np.sin(angle) + rate * taper * np.cos(angle))
        cosine = np.sqrt(1 - sine * sine)
        return np.stack([-slope / cosine, turning * cosine, -turning * sine])

    @property
    def breakpoints(self) -> Array:
        """The ends of the protocol and of its ramps, in µs."""
        rising = np.array([0, self._onset, self.ramp])
        return np.concatenate([rising, self.duration - rising[::-1]])

    @property
    def bandwidth(self) -> float:
        """The park frequency and the kernel's bandwidth, in MHz."""
        return self.park + self.kernel.bandwidth

    @cached_property
    def analysis(self) -> Analysis:
        """All that is derived from the field."""
        return _ClosedForms(self)


class _ClosedForms(Analysis):
    protocol: ProtectedDrive
    rotation = IDENTITY

    @cached_property
    def peaks(self) -> Array:
        drive = self.protocol
        peak = 2 * np.pi * np.hypot(drive.depth * drive.park, drive.kernel.bandwidth)
        return np.full(self.edges.size - 1, peak)

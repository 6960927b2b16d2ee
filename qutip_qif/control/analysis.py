"""What follows from a protocol's field: the interface that the other folders use."""

from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from scipy.interpolate import PPoly

from .. import _checks as check
from .._checks import Array
from .._numerics.panels import Panels, merge, subdivide
from .frame import MAX_TURN, Frame, integrate_frame

if TYPE_CHECKING:
    from .protocol import Protocol

IDENTITY = check.array("identity", np.eye(3))


class Analysis:
    """All that is derived from a protocol's duration, field, breakpoints and bandwidth.

    Get it as ``protocol.analysis``. Each quantity is computed when it is first needed, and kept.
    A *piece* is the time between two neighbouring ``edges``. A kind of protocol that knows a
    quantity in closed form overrides it in a subclass.
    """

    def __init__(self, protocol: "Protocol") -> None:
        self.protocol = protocol

    def field(self, t: Array) -> Array:
        """The field in rad/µs at times inside the protocol, with shape (3, len(t))."""
        return self.protocol.field(t)

    @property
    def edges(self) -> Array:
        """Times in µs, from 0 to the duration, between which the field is smooth."""
        return self.protocol.breakpoints

    @cached_property
    def bandwidths(self) -> Array:
        """The highest frequency in each piece, in MHz; 0 where the field is constant."""
        return np.zeros(self.edges.size - 1) + self.protocol.bandwidth

    @property
    def stops(self) -> Array:
        """The edges at which an adaptive solver must start afresh."""
        return self.edges

    @cached_property
    def panels(self) -> Panels:
        """The field as piecewise polynomials, to 1e-9 of its peak."""
        edges = self.edges
        return Panels.resolve(self.field, subdivide(edges, 1.5 * np.diff(edges) * self.bandwidths))

    @cached_property
    def axes(self) -> Array:
        """The components of the field that are in use: 0, 1 and 2 for x, y and z."""
        return np.flatnonzero(self.panels.values.any(axis=(1, 2)))

    def polynomial(self, axis: int) -> PPoly:
        """One component of the field, in rad/µs against µs."""
        return self.panels.polynomial(axis)

    @cached_property
    def peaks(self) -> Array:
        """The size of the field in each piece, roughly, in rad/µs."""
        panels = self.panels
        middles = (panels.edges[1:] + panels.edges[:-1]) / 2
        return np.maximum.reduceat(panels.sizes(), np.searchsorted(middles, self.edges[:-1]))

    @cached_property
    def energy(self) -> float:
        """``∫ (hx² + hy²) dt`` in rad²/µs, without ideal pulses."""
        transverse = self.panels.values[:2]
        return float(np.einsum("cpk,cpk,pk->", transverse, transverse, self.panels.weights))

    @property
    def pace(self) -> float:
        """Four times the highest frequency at which the drive is modulated, in MHz."""
        return 4 * float(self.bandwidths.max())

    @cached_property
    def noise_band(self) -> float:
        """The frequency in MHz above which the filter function has nearly no weight left."""
        fastest_turning = self.peaks.max() / (2 * np.pi)
        return float(max(64 / self.protocol.duration, 4 * fastest_turning, self.pace))

    def mesh(self, speed: float) -> Array:
        """Times between which the drive and a further ``speed`` (rad/µs) turn the qubit little."""
        panels = self.panels
        return subdivide(panels.edges, np.diff(panels.edges) * (panels.sizes() + speed) / MAX_TURN)

    def frame(
        self, detuning: float = 0.0, edges: Array | None = None, with_drive: bool = False
    ) -> Frame:
        """The toggling frame with a static detuning (rad/µs), on panels that include ``edges``.

        ``with_drive`` also gives the drive's own direction in it.
        """
        mesh = self.mesh(abs(detuning))
        offset = np.array([[0], [0], [detuning]])
        return integrate_frame(
            lambda t: self.field(t) + offset,
            mesh if edges is None else merge(mesh, edges),
            self.protocol.ideal_pulses,
            with_drive,
        )

    def transform(self, frequencies: Array) -> Array:
        """``∫ n(t) exp(-2πi f t) dt`` in µs, with shape (3, frequencies), for f in MHz."""
        return self.frame().axis.fourier(frequencies)

    @cached_property
    def rotation(self) -> Array:
        """The Bloch rotation that the undisturbed protocol makes."""
        return self.frame().rotation

    def require_finite(self, purpose: str) -> None:
        """Refuse ideal pulses, which cannot give ``purpose``."""
        if self.protocol.ideal_pulses.size:
            raise ValueError(
                f"ideal pulses (pi_duration=0) take no time and cannot give {purpose}; use "
                "pi_duration > 0, or simulate() and scan(), which apply them exactly"
            )


class PanelAnalysis(Analysis):
    """For a field whose pieces are narrow only where it had to be resolved finely."""

    @property
    def pace(self) -> float:
        """Four times the mean rate of pieces, in MHz: the narrowest one says little."""
        return 4 * self.edges.size / self.protocol.duration

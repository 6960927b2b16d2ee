"""A whole experiment's response to a weak tone, on any sample, by exact evolution."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .._checks import Array
from ..control.protocol import Protocol
from ..models.model import Model
from ..noise.modes import NoiseModel
from .driver import each_trajectory
from .jobs import Job, Points, Request, Z

_PROBE = 1e-2  # radians that the probing tone could turn the qubit at most; it errs by its square


def probing(
    protocol: Protocol,
    frequencies: ArrayLike,
    *,
    detunings: ArrayLike = 0,
    scales: ArrayLike = 1,
    noise: tuple[NoiseModel, ...] = (),
    model: Model | None = None,
    trajectories: int = 1,
    seed: int = 0,
) -> Job:
    """The work that :func:`slopes` needs: a weak cosine and a weak sine, with either sign."""
    probe = _PROBE / protocol.duration
    points = Points(frequencies, [-probe, probe], [0, np.pi / 2], detunings, scales)
    return Job(protocol, Request(points, noise, trajectories=trajectories, seed=seed, model=model))


def slopes(job: Job) -> Array:
    """``∂⟨σ⟩/∂amplitude`` in µs, by central differences.

    The shape is (readout axis, phase of the tone, frequencies, detunings, scales, trajectories).
    """
    points = job.request.points
    values = each_trajectory(job)[: Z + 1].reshape(3, *points.shape, -1)
    return (values[:, :, 1] - values[:, :, 0]).swapaxes(1, 2) / (2 * points.limits.amplitude)


class Quadrature(NamedTuple):
    """A readout ``axis`` on the Bloch sphere, and a tone's ``phase`` as (cosine, sine) parts."""

    axis: Array
    phase: Array

    @classmethod
    def best(cls, slopes: Array, axes: str) -> "Quadrature":
        """The pair with the steepest slope, within the named axes: the first singular vectors."""
        left, _, right = np.linalg.svd(slopes * [[name in axes] for name in "xyz"])
        return cls(left[:, 0], right[0])

    @classmethod
    def of(cls, protocol: Protocol, frequency: float) -> "Quadrature":
        """The best pair for a spin with no error, within the readout that the protocol states."""
        return cls.best(slopes(probing(protocol, frequency)).reshape(3, 2), protocol.readout_axes)

    def gain(self, slopes: Array) -> Array:
        """The slope of this readout for this phase, in µs."""
        return np.einsum("a,ap...,p->...", self.axis, slopes, self.phase)

"""What protocols read on a sample under a tone: the model that ``estimate_tone`` fits."""

import copy
from typing import Any

import numpy as np

from .._checks import Array
from ..control.protocol import Protocol
from ..models.model import Model
from ..noise.modes import NoiseModel
from ..noise.sample import as_spreads
from ..simulation.driver import at_points, each_trajectory
from ..simulation.engine.lanes import Limits
from ..simulation.jobs import Job, Points, Request
from ..theory.ensemble import affordable, is_moving

_SEED = 1_402_771_193  # fixed, and unlike the seeds that users make their data with
_BASELINE = 4096  # trajectories, for the reading with no tone


class ToneResponse:
    """The exact reading of each protocol, as a mean over ``phases`` that are added to the tone's.

    Random noise takes many trajectories to fix the reading with no tone. The change that a tone
    makes needs far fewer, ``count``, since both readings meet the same traces.
    """

    def __init__(
        self,
        protocols: list[Protocol],
        noise: tuple[NoiseModel, ...],
        model: Model | None,
        row: int,
        limits: Limits,
        phases: Array,
    ) -> None:
        self._protocols, self._noise, self._model = protocols, as_spreads(noise), model
        self._row, self._limits, self._phases = row, limits, phases
        self._moving = any(map(is_moving, noise))
        quiet = [
            each_trajectory(job)[row, 0] for job in self._make(Limits(), _BASELINE, self._noise)
        ]
        self._baseline = np.array([each.mean() for each in quiet])
        self._baseline_error = np.array([_standard_error(each) for each in quiet])
        self._jobs: list[Job] = []
        self._at_rest: list[Array] = []

    def _make(self, limits: Limits, count: int, noise: tuple[NoiseModel, ...]) -> list[Job]:
        request = Request(
            Points(*limits),
            noise,
            trajectories=count,
            seed=_SEED,
            mirrored=self._moving,
            model=self._model,
        )
        return [Job(protocol, request) for protocol in self._protocols]

    def with_trajectories(self, count: int, spins: float) -> "ToneResponse":
        """The response from ``count`` trajectories, or from a quadrature of at most ``spins``."""
        other = copy.copy(self)
        noise = affordable(self._noise, self._protocols, count / 16 if self._moving else spins)
        other._jobs = self._make(self._limits, count, noise)
        other._at_rest = other._each(0, 0, 0)
        return other

    def _each(self, frequency: Any, amplitude: Any, phase: Any) -> list[Array]:
        """Each protocol's readings, with the trajectories along a last axis."""
        *tone, phase = (np.asarray(each)[..., None] for each in (frequency, amplitude, phase))
        points = np.array(np.broadcast_arrays(*tone, phase + self._phases, 0, 1), float)
        found = [each[self._row] for each in at_points(self._jobs, points.reshape(5, -1))]
        return [each.reshape(*points.shape[1:], -1).mean(axis=-2) for each in found]

    def __call__(self, frequency: Any, amplitude: Any, phase: Any) -> Array:
        """The readings, with the protocols along the last axis."""
        pairs = zip(self._each(frequency, amplitude, phase), self._at_rest)
        return self._baseline + np.stack([(a - b).mean(axis=-1) for a, b in pairs], axis=-1)

    def errors(self, frequency: float, amplitude: float, phase: float) -> Array:
        """The standard errors that sampling leaves in the readings for one tone."""
        pairs = zip(self._each(frequency, amplitude, phase), self._at_rest)
        return np.hypot([_standard_error(a - b) for a, b in pairs], self._baseline_error)


def _standard_error(values: Array) -> float:
    return float(values.std(ddof=1) / np.sqrt(values.size)) if values.size > 1 else 0.0

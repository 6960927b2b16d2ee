"""Means and standard errors in constant memory."""

from dataclasses import dataclass

import numpy as np

from .._checks import Array
from ..theory.ensemble import Ensemble

MAX_TRAJECTORIES = 10**9


@dataclass(frozen=True)
class Moments:
    """A count, a mean and a sum of squared deviations."""

    count: int
    mean: Array
    squares: Array

    @classmethod
    def of(cls, values: Array) -> "Moments":
        """Summarise the last axis."""
        if values.shape[-1] == 1:
            return cls(1, values[..., 0], np.zeros(values.shape[:-1]))
        mean = values.mean(axis=-1)
        return cls(values.shape[-1], mean, np.sum(np.abs(values - mean[..., None]) ** 2, -1))

    def __add__(self, other: "Moments") -> "Moments":
        count, gap = self.count + other.count, other.mean - self.mean
        between = np.abs(gap) ** 2 * (self.count * other.count / count)
        mean = self.mean + gap * (other.count / count)
        return Moments(count, mean, self.squares + other.squares + between)

    def error(self, ensemble: Ensemble) -> Array:
        """The standard error: 0 with no random noise, and unknown from one trajectory."""
        if self.count == 1:
            return np.full(self.squares.shape, np.nan if ensemble.random else ensemble.least_error)
        scatter = np.sqrt(self.squares / (self.count * (self.count - 1.0)))
        # Drawn spins show no scatter for the far tail that is folded back.
        return np.hypot(scatter, ensemble.sample.folded_error)

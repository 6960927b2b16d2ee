"""The optical readout of an NV centre."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks as check
from .._checks import Array
from .._value import Value
from ..noise.traces import checked_seed


class Scaled(np.ndarray):
    """Values that share one relative error, which the estimators find in ``attrs``."""

    attrs: dict[str, float]

    def __array_finalize__(self, source: Any) -> None:
        self.attrs = dict(getattr(source, "attrs", {}))

    def __reduce__(self) -> tuple[Any, ...]:
        return _scaled, (np.asarray(self), self.attrs.get("scale_error", 0.0))


def _scaled(values: Array, scale_error: float) -> Array:
    scaled = np.asarray(values).view(Scaled)
    scaled.attrs = {"scale_error": scale_error}
    return scaled


class Measurement(NamedTuple):
    """Photon totals without and with a final π pulse, and what they give."""

    counts: Array
    flipped_counts: Array
    contrast: Array
    z: Array
    z_error: Array


@dataclass(frozen=True, eq=False)
class Readout(Value):
    """Optical readout with photon shot noise.

    Parameters
    ----------
    photons : float
        Mean number of photons counted in one shot from |0⟩.
    contrast : float
        The fraction by which |1⟩ is darker.
    contrast_error : float, optional
        Its standard error; by default the one that a contrast from bring-up carries, or 0. It is
        common to all readings, so it is not in ``z_error``. The estimators take it from ``z``.

    Examples
    --------
    >>> data = qif.nv.Readout(photons=0.03, contrast=0.3).measure(0.8, shots=10**6, seed=1)
    >>> bool(abs(data.z - 0.8) < 3 * data.z_error), round(float(data.z_error), 2)
    (True, 0.02)
    """

    photons: float = 0.03
    contrast: float = 0.3
    contrast_error: float | None = None

    def __post_init__(self) -> None:
        if self.contrast_error is None:
            object.__setattr__(self, "contrast_error", getattr(self.contrast, "error", 0.0))
        self._check(
            photons=check.positive, contrast=check.fraction, contrast_error=check.non_negative
        )
        check.positive("contrast", self.contrast)

    @property
    def scale_error(self) -> float:
        """The relative error that all values of ⟨σz⟩ share: that of c / (1 - c/2)."""
        return (self.contrast_error or 0.0) / (self.contrast * (1 - self.contrast / 2))

    def mean_counts(self, z: ArrayLike) -> Any:
        """Return the mean number of photons in one shot, for a given ⟨σz⟩."""
        values = check.array("z", z)
        if np.abs(values).max(initial=0) > 1 + 1e-6:
            raise ValueError(f"z must be between -1 and 1, got {np.abs(values).max():g}")
        return self.photons * (1 - self.contrast * (1 - values.clip(-1, 1)) / 2)

    def estimate(self, counts: ArrayLike, flipped_counts: ArrayLike) -> Measurement:
        """Turn photon totals into the paper's contrast, and ⟨σz⟩ with its standard error.

        The contrast is the difference of the two totals over their mean.

        Parameters
        ----------
        counts, flipped_counts : array_like
            Totals over equally many shots, without and with a final π pulse.

        Returns
        -------
        Measurement
            A named tuple ``(counts, flipped_counts, contrast, z, z_error)``.
        """
        a, b = check.array("counts", counts), check.array("flipped_counts", flipped_counts)
        if a.shape != b.shape or np.any((a < 0) | (b < 0) | (a + b == 0)):
            raise ValueError(
                "counts and flipped_counts must have one shape, none negative and some photons "
                "in every pair; take more shots"
            )
        contrast, full = 2 * (a - b) / (a + b), self.contrast / (1 - self.contrast / 2)
        error = 4 * np.sqrt(np.maximum(a, 1) * np.maximum(b, 1) / (a + b) ** 3)
        z = contrast / full
        if self.scale_error and z.ndim:
            z = _scaled(z, self.scale_error)
        return Measurement(a, b, contrast, z, error / full)

    def measure(self, z: ArrayLike, shots: int, *, seed: int | None = None) -> Measurement:
        """Simulate ``shots`` readouts without, and as many with, a final π pulse.

        The totals are Poissonian, which holds for much less than one photon a shot.

        Returns
        -------
        Measurement
            As from :meth:`estimate`.
        """
        random, shots = np.random.default_rng(checked_seed(seed)), check.shots(shots)
        values = check.array("z", z)
        return self.estimate(
            *(random.poisson(shots * self.mean_counts(s * values)) for s in (1, -1))
        )

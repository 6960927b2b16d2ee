"""What a filter should hear and what it should not: centres, a guard and rejected bands."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks as check
from .._checks import Array

GUARD = 2.4  # in 1/duration: a response further than this from a centre is a leak
REJECTION_DB = 15  # how much less a rejected frequency may leak
MAX_CENTERS = 8
MAX_REJECTED = 32
_NARROWEST_GUARD = 0.5  # in 1/duration; the main lobe of any filter is wider


@dataclass(frozen=True)
class Aims:
    """In MHz. ``reject`` has rows (low, high)."""

    centers: Array
    guard: float
    reject: Array

    @classmethod
    def checked(cls, centers: ArrayLike, duration: float, guard: Any, reject: Any) -> "Aims":
        """From a user's arguments. Each of ``reject`` is a frequency or a band."""
        centers = np.unique(check.vector("centers", centers))
        check.count("the number of centers", centers.size, 1, MAX_CENTERS)
        guard = GUARD / duration if guard is None else check.positive("guard", guard)
        if not guard * duration >= _NARROWEST_GUARD:
            raise ValueError(
                f"guard must lie above {_NARROWEST_GUARD} / duration = "
                f"{_NARROWEST_GUARD / duration:.3g}, got {guard:g}"
            )
        given = [reject] if np.isscalar(reject) else list(reject)
        check.count("the number of rejected frequencies", len(given), 0, MAX_REJECTED)
        rows = [check.band("each of reject", b if np.ndim(b) else [b, b]) for b in given]
        for low, high in rows:
            if np.any((centers > low - guard) & (centers < high + guard)):
                band = f"{low:g} to {high:g}" if high > low else f"{low:g}"
                raise ValueError(
                    f"reject = {band} lies within the guard of {guard:.3g} of a centre; lengthen "
                    "the duration"
                )
        return cls(centers, guard, np.array(rows).reshape(-1, 2))

    def scaled(self, factor: float) -> "Aims":
        """The same aims, with every frequency multiplied."""
        return Aims(self.centers * factor, self.guard * factor, self.reject * factor)

    @property
    def edges(self) -> Array:
        """Where the guard and the rejected bands begin and end, which a grid would miss."""
        guards = np.abs(self.centers - self.guard), self.centers + self.guard
        return np.concatenate([*guards, self.reject.ravel()])

    def is_beyond_guard(self, f: Array) -> Array:
        """Whether a response at each frequency is a leak."""
        return np.abs(f[:, None] - self.centers).min(axis=1) > self.guard * (1 - 1e-9)

    def is_rejected(self, f: Array) -> Array:
        """Whether each frequency lies in a rejected band."""
        low, high = self.reject.T
        return np.asarray(((f[:, None] >= low) & (f[:, None] <= high)).any(axis=1))

    def weights(self, f: Array) -> Array:
        """How much a leak's power counts: 0 within the guard, 1 beyond it, more where rejected."""
        return self.is_beyond_guard(f) * np.where(self.is_rejected(f), 10 ** (REJECTION_DB / 10), 1)

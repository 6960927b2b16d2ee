"""A protocol that differs from shot to shot."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .. import _checks as check
from .._checks import Array
from .analysis import Analysis
from .protocol import Protocol, as_protocol

FEWEST_DRAWS = 4


@dataclass(frozen=True, eq=False)
class Mixture(Protocol):
    """Each shot plays one of the ``variants``, of one duration, as often as ``weights`` say.

    Its :meth:`fields` are those of the first. A function that cannot average over them refuses it.
    """

    variants: tuple[Protocol, ...]
    weights: Array

    def __post_init__(self) -> None:
        self._check(variants=lambda _, each: tuple(map(as_protocol, each)), weights=check.vector)
        check.same_length(variants=self.variants, weights=self.weights)
        durations = [each.duration for each in self.variants]
        if np.ptp(durations) > 1e-9 * durations[0] or abs(self.weights.sum() - 1) > 1e-9:
            raise ValueError("variants must last equally long, and their weights must sum to 1")
        object.__setattr__(self, "duration", durations[0])

    def field(self, t: Array) -> Array:
        """Return the first variant's field in rad/µs, at times inside the protocol."""
        return self.variants[0].fields(t)

    def fields(self, t: Array) -> Array:  # type: ignore[override]
        """Return the first variant's field in rad/µs; zero outside the protocol."""
        return self.variants[0].fields(t)

    @property
    def peak_rabi(self) -> float:
        """The largest Rabi frequency of any variant, in MHz."""
        return max(each.peak_rabi for each in self.variants)

    @property
    def readout_axes(self) -> str:
        """Where the signal is read."""
        return self.variants[0].readout_axes

    @cached_property
    def analysis(self) -> Analysis:
        """Refuse, since there is no one field to derive anything from."""
        raise TypeError(
            f"{self!r} differs from shot to shot, which scan, filter_function, averaging_time, "
            "compare and opx.experiment allow for; here, give one of its variants, as .variants[0]"
        )

    def __repr__(self) -> str:
        return f"Mixture({len(self.variants)} variants, such as {self.variants[0]!r})"


class Draws(Mixture):
    """Its variants are a few draws from an endless family, so their mean has a scatter."""

    def error_of(self, values: Array) -> Array:
        """The standard error of a mean over the variants, which run along the first axis.

        It is unknown from under four, which are spread evenly and so may well agree by design.
        """
        if len(values) < FEWEST_DRAWS:
            return np.full(values.shape[1:], np.nan)
        return np.asarray(values.std(axis=0, ddof=1) / np.sqrt(len(values)))


def with_variants(mixture: Mixture, variants: Iterable[Protocol]) -> Mixture:
    """The same kind of mixture, of other variants."""
    kind = Draws if isinstance(mixture, Draws) else Mixture
    return kind(tuple(variants), mixture.weights)


def variants_of(protocol: Protocol) -> list[tuple[float, Protocol]]:
    """What a protocol plays in its shots, each with its share of them."""
    if isinstance(protocol, Mixture):
        return list(zip(protocol.weights.tolist(), protocol.variants))
    return [(1.0, protocol)]

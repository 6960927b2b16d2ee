"""From the description of a sample to weighted spins. Every average over a sample starts here.

A spin's result is band-limited: in its detuning by the protocol's duration, and in its drive scale
by the total angle ∫ |hx + i hy| dt. So a finite rule averages it, however many turns the spread is.
"""

import functools
import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from .. import _checks as check
from .._checks import Array
from .._numerics import quadrature
from .base import Static
from .drive import DriveNoise
from .spectra import QuasiStatic
from .spread import MAX_LINES, Lines, MeasuredSpread, Spread

#: In widths, how far nearly all the spins lie; and the range in which the worst spin is sought.
_NEARLY_ALL = {"box": 1, "gaussian": 4, "lorentzian": 100}
WORST_WITHIN = {"box": 1, "gaussian": 2, "lorentzian": 3}
_QUANTILES = {"box": lambda u: 2 * u - 1, "gaussian": special.ndtri}
#: The share of a Lorentzian that lies beyond the start of each stratum. Every trajectory draws a
#: spin from each, so that the rare far ones, which may hold all of a loss, are never missed.
_STRATA = np.array([1, 0.1, 0.01, 0.001, 0])
_FEWER_STRATA = np.array([1, 0.04, 0.002, 0])  # for each of several Lorentzians
_LONGEST_SUM = 1 << 23  # nodes in the sum of two rules, before it is compressed


@dataclass(frozen=True)
class Spins:
    """Each spin's detuning (rad/µs) and drive scale, and its share in the sample's mean."""

    detunings: Array
    scales: Array
    shares: Array

    @classmethod
    def nominal(cls) -> "Spins":
        """The one spin with no error."""
        return cls(np.zeros(1), np.ones(1), np.ones(1))

    def __len__(self) -> int:
        return self.shares.size

    def __getitem__(self, some: Any) -> "Spins":
        return Spins(self.detunings[some], self.scales[some], self.shares[some])

    def combined(self, other: "Spins") -> "Spins":
        """Every spin with every one of an independent set."""
        return Spins(
            np.add.outer(self.detunings, other.detunings).ravel(),
            np.outer(self.scales, other.scales).ravel(),
            np.outer(self.shares, other.shares).ravel(),
        )

    def merged(self, size: Any, outermost: bool = False) -> "Spins":
        """One spin for each cell of a ``size`` in detuning and scale: the mean or the outermost."""
        places = np.array([self.detunings, self.scales - 1]) / np.reshape(size, (2, 1))
        cell = np.unique(np.round(places), axis=1, return_inverse=True)[1].ravel()
        shares = np.bincount(cell, self.shares)
        if outermost:
            order = np.lexsort([np.hypot(*places), cell])
            last = order[np.append(np.diff(cell[order]) > 0, True)]
            return Spins(self.detunings[last], self.scales[last], shares)
        weights = self.shares + 1e-300
        means = (np.bincount(cell, weights * each) for each in (self.detunings, self.scales))
        detunings, scales = (each / np.bincount(cell, weights) for each in means)
        return Spins(detunings, scales, shares)


class Resolution(NamedTuple):
    """What a protocol can tell apart. Times are in µs, and ``rabi`` is its peak in rad/µs."""

    duration: float
    briefest: float  # fringe: 0 where the waits of an ideal echo may nearly cancel
    angle: float  # ∫ |hx + i hy| dt
    rabi: float


@dataclass(frozen=True, eq=False)
class Drawn(Static):
    """A spread whose spins are drawn, one for each trajectory, where a rule would be too large."""

    spread: Spread | MeasuredSpread

    def __repr__(self) -> str:
        return repr(self.spread)


def _rule(shape: str, width: float, span: float, least: float, knee: float) -> quadrature.Rule:
    if not width * span > 1e-12:
        return np.zeros(1), np.ones(1)
    check.cycles("the spread", _NEARLY_ALL[shape] * width / (2 * np.pi), span)
    if shape != "lorentzian":
        return (quadrature.box if shape == "box" else quadrature.gaussian)(width, span)
    reach = quadrature.lorentzian_reach(width, span, least, knee)
    check.cycles("the Lorentzian's tail", reach / (2 * np.pi), span)
    return quadrature.lorentzian(width, span, reach)


def _folded(sizes: Array, reach: float) -> Array:
    """Spins beyond the reach all act alike but for their phase, so they go just inside it."""
    return np.where(sizes < reach, sizes, reach - sizes % (reach / 8))


def _of_sum(rules: list[quadrature.Rule], add: np.ufunc, span: float) -> quadrature.Rule:
    """The rule for the sum, or the product, of independent variables."""
    (x, weights), *others = sorted(rules, key=lambda rule: rule[0].size, reverse=True)
    for y, shares in others:
        pieces = np.array_split(np.arange(y.size), x.size * y.size // _LONGEST_SUM + 1)
        sums = [(add.outer(x, y[k]).ravel(), np.outer(weights, shares[k]).ravel()) for k in pieces]
        if y.size > 1:
            sums = [quadrature.compressed(*each, span) for each in sums]
        x, weights = np.hstack(sums)
        if len(sums) > 1:
            x, weights = quadrature.compressed(x, weights, span)
    return x, weights


def _points(part: Lines | MeasuredSpread) -> Spins:
    if isinstance(part, Lines):
        return Spins(part.fields, np.ones(part.fields.size), part.weights)[part.weights > 0]
    return Spins(part.detunings, 1 + part.drive_errors, part.weights)[part.weights > 0]


@dataclass(frozen=True)
class Sample:
    """The independent ``parts`` of a noise model that say how its spins differ."""

    parts: tuple[Any, ...] = ()

    @classmethod
    def of(cls, models: Iterable[Any]) -> "Sample":
        """Pick them from among any noise models."""
        sample = cls(tuple(model for model in models if isinstance(model, Static)))
        lines = math.prod(part.fields.size for part in sample._all(Lines))
        check.count("the number of combinations of Lines", lines, 1, MAX_LINES)
        return sample

    def _all(self, kind: Any) -> list[Any]:
        return [part for part in self.parts if isinstance(part, kind)]

    @property
    def has_spread(self) -> bool:
        """Whether there is more than ``Lines``."""
        return len(self._all(Lines)) < len(self.parts)

    @property
    def is_drawn(self) -> bool:
        """Whether any part is left to the trajectories."""
        return bool(self._all(Drawn))

    @property
    def error(self) -> float:
        """What the quadrature may miss of a result."""
        shapes = [shape for part in self._all(Spread) for shape in part.shape]
        return quadrature.LORENTZIAN_ERROR * ("lorentzian" in shapes)

    @property
    def folded_error(self) -> float:
        """The standard error that folding a drawn Lorentzian's far tail leaves."""
        return quadrature.LORENTZIAN_ERROR / 2 * bool(self._reaches(None))

    def widths(self, reach: dict[str, int] = WORST_WITHIN) -> Array:
        """How far the smooth spreads go together, in detuning and in drive error."""
        boxes, squares = np.zeros((2, 2))
        for part in self._all(Spread):
            for axis, width in enumerate([part.detuning, part.drive_error]):
                shape = part.shape[axis]
                if shape == "gaussian":
                    squares[axis] += (reach[shape] * width) ** 2
                else:
                    boxes[axis] += reach[shape] * width
        return boxes + np.sqrt(squares)

    def extent(self, reach: dict[str, int] = WORST_WITHIN) -> Array:
        """The largest detuning (rad/µs) and drive error, with the lines and the measured points."""
        whole = Sample(tuple(getattr(part, "spread", part) for part in self.parts))
        extent = whole.widths(reach)
        for points in map(_points, whole._all(Lines | MeasuredSpread)):
            extent += np.abs([points.detunings, points.scales - 1]).max(axis=1)
        return extent

    def _reaches(self, resolution: Resolution | None) -> dict[tuple[int, int], float]:
        """For each drawn Lorentzian, by its part and axis: the widths beyond which it is folded."""
        reaches = {}
        for i, part in enumerate(part.spread for part in self._all(Drawn)):
            widths = (part.detuning, part.drive_error) if isinstance(part, Spread) else ()
            for axis, width in enumerate(widths):
                if width and part.shape[axis] == "lorentzian":
                    reach = _NEARLY_ALL["lorentzian"] * width
                    if resolution is not None:
                        duration, briefest, angle, rabi = resolution
                        scales = (angle + 1e-9, 0, 0) if axis else (duration, briefest, rabi)
                        reach = quadrature.lorentzian_reach(width, *scales)
                    reaches[i, axis] = reach / width
        return reaches

    def drawn_extent(self, resolution: Resolution | None = None) -> Array:
        """The same for what :meth:`drawn` can give."""
        drawn = self._all(Drawn)
        extent = Sample(tuple(drawn)).extent(_NEARLY_ALL | {"lorentzian": 0})
        for (i, axis), reach in self._reaches(resolution).items():
            extent[axis] += reach * (drawn[i].spread.detuning, drawn[i].spread.drive_error)[axis]
        return extent

    @property
    def _strata(self) -> tuple[Array, int]:
        """The bounds of a drawn Lorentzian's strata, and how many Lorentzians there are."""
        count = len(self._reaches(None))
        return _STRATA if count == 1 else _FEWER_STRATA, count

    def strata(self) -> Spins:
        """A spin with no error and the share of each stratum; one, if no heavy tail is drawn."""
        bounds, count = self._strata
        each = Spins(0 * bounds[1:], 1 + 0 * bounds[1:], -np.diff(bounds))
        return functools.reduce(Spins.combined, [each] * count, Spins.nominal())

    @property
    def listed(self) -> int:
        """The number of :meth:`points`."""
        return math.prod(len(_points(part)) for part in self._all(Lines | MeasuredSpread))

    def points(self) -> Spins:
        """The lines and the measured points."""
        each = map(_points, self._all(Lines | MeasuredSpread))
        return functools.reduce(Spins.combined, each, Spins.nominal())

    def _smooth(self, resolution: Resolution) -> tuple[Spins, Spins]:
        """The rules for the detuning and for the drive scale."""
        duration, briefest, angle, rabi = resolution
        across, along = [(np.zeros(1), np.ones(1))], [(np.ones(1), np.ones(1))]
        for part in self._all(Spread):
            across.append(_rule(part.shape[0], part.detuning, duration, briefest, rabi))
            errors, shares = _rule(part.shape[1], part.drive_error, angle, 0, 0)
            along.append((1 + errors, shares))
        (x, first), (y, second) = (
            _of_sum(across, np.add, duration),
            _of_sum(along, np.multiply, angle),
        )
        return Spins(x, np.ones(x.size), first), Spins(np.zeros(y.size), y, second)

    def spins(self, resolution: Resolution, most: float = math.inf) -> Spins | None:
        """The spins whose mean is the sample's, but for the drawn parts; None if over ``most``."""
        across, along = self._smooth(resolution)
        if self.listed * len(across) * len(along) > most:
            return None
        return across.combined(along).combined(self.points())

    def drawn(
        self,
        index: Array,
        seed: int = 0,
        strata: Array | None = None,
        resolution: Resolution | None = None,
    ) -> tuple[Array, Array]:
        """The detuning and the drive scale that the drawn parts give to these trajectories.

        Each lies in the one of :meth:`strata` that is named for it, or anywhere if none are named.
        They follow the additive sequence of the generalised golden ratio, the root of
        φ^(d+1) = φ + 1, so any number of them cover the d dimensions evenly. The seed shifts it.
        """
        parts, ratio = [part.spread for part in self._all(Drawn)], 1.0
        for _ in range(60):
            ratio = (1 + ratio) ** (1 / (2 * len(parts) + 1))
        shifts = np.random.default_rng(seed).random((2 * len(parts), 1))
        places = (shifts + (index + 1) / ratio ** np.arange(1, 2 * len(parts) + 1)[:, None]) % 1
        reaches, (bounds, count) = self._reaches(resolution), self._strata
        if strata is not None and count:
            strata = np.array(np.unravel_index(strata, (bounds.size - 1,) * count))

        def quantile(i: int, axis: int) -> Array:
            """In widths."""
            u, shape = places[2 * i + axis], parts[i].shape[axis]
            if (i, axis) not in reaches:
                return _QUANTILES.get(shape, np.zeros_like)(u)
            beyond = 1 - np.abs(2 * u - 1)
            if strata is not None:
                own = strata[list(reaches).index((i, axis))]
                beyond = bounds[own + 1] + beyond * (bounds[own] - bounds[own + 1])
            return np.sign(u - 0.5) * _folded(1 / np.tan(np.pi / 2 * beyond), reaches[i, axis])

        detunings, scales = np.zeros(index.size), np.ones(index.size)
        for i, (part, u) in enumerate(zip(parts, places[::2])):
            if isinstance(part, Spread):
                detunings += part.detuning * quantile(i, 0)
                scales *= 1 + part.drive_error * quantile(i, 1)
            else:
                points = _points(part)
                chosen = points[np.searchsorted(np.cumsum(points.shares)[:-1], u)]
                detunings, scales = detunings + chosen.detunings, scales * chosen.scales
        return detunings, scales


def as_drawn(models: Iterable[Any]) -> tuple[Any, ...]:
    """The same noise, with its spreads drawn and not integrated."""
    return tuple(Drawn(m) if isinstance(m, Spread | MeasuredSpread) else m for m in models)


def as_spreads(models: Iterable[Any]) -> tuple[Any, ...]:
    """The same noise, with all that is constant in a shot as one Gaussian spread."""
    rest, variance, drive_variance = [], 0.0, 0.0
    for model in models:
        if isinstance(model, QuasiStatic):
            variance += model.rms**2
        elif isinstance(model, DriveNoise) and isinstance(model.spectrum, QuasiStatic):
            drive_variance += model.spectrum.rms**2
        else:
            rest.append(model)
    if drive_variance > 1:  # beyond what a Spread takes
        rest.append(DriveNoise(QuasiStatic(np.sqrt(drive_variance))))
        drive_variance = 0.0
    if variance or drive_variance:
        rest.append(Spread(np.sqrt(variance), np.sqrt(drive_variance), shape="gaussian"))
    return tuple(rest)

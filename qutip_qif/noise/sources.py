"""Sources: the numbers b(t) that multiply an operator, whichever that is.

For one protocol a source becomes a *process*. That is either random, and drawn for each trace, or
has a few *nodes* whose weighted mean is exact. Either way its values are B-splines on a grid.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, cast

import numpy as np
from scipy.interpolate import PPoly

from .._checks import Array
from .base import Contribution, Static, Term
from .modes import Modes
from .sample import Resolution, Sample, Spins, as_drawn
from .spectra import Spectrum, White
from .traces import SPAN, Sampler

#: The streams 0 and 1 of a seed are those of the field along z and of the drive.
FIRST_STREAM = 2
#: A filter has under a thousandth of its weight above the band. So a tail whose level there, times
#: the duration, is below this takes under 1e-5 of a result, and needs no collapse operator.
_FAINT_TAIL = 0.05
_CELLS = 8  # of 1/duration, which are enough to tell the slow part of a spectrum


class Window(NamedTuple):
    """What a protocol and a model can hear of a source on one operator."""

    duration: float
    #: The spread of the operator's eigenvalues, which is 1 for σz/2.
    gain: float
    #: For some spectra: the frequency in MHz up to which the field must be resolved.
    band: Callable[[Sequence[Spectrum]], float]
    #: The same for a relative error of the drive.
    drive_band: Callable[[Sequence[Spectrum]], float]
    resolution: Callable[[], Resolution]


class Grid(NamedTuple):
    """The even cells on which all the traces of a problem are B-splines."""

    duration: float
    cells: int

    @property
    def step(self) -> float:
        """The length of a cell."""
        return self.duration / self.cells

    @property
    def centres(self) -> Array:
        """The time at which each B-spline peaks."""
        return (np.arange(self.cells + SPAN - 1) + 1 - SPAN / 2) * self.step


class Rows(NamedTuple):
    """B-spline coefficients, one row for each trace, of a field and of an error of the drive."""

    field: Array | None = None
    drive: Array | None = None


#: Takes the indices of some traces, or of some nodes, to their values.
Draw = Callable[[Array], Rows]


class Process(ABC):
    """A source, reduced for one window."""

    #: The highest frequency in MHz, and about the largest field and relative error of the drive.
    top = 0.0
    reach = 0.0
    drive_reach = 0.0
    #: A flat one-sided density beside the traces, which acts as a collapse operator.
    white = 0.0
    #: The weights of the nodes, or None if the traces are random.
    weights: Array | None = None
    #: What the weighted nodes may miss of a result.
    error = 0.0
    #: The sinusoids of a Gaussian field, which theory can use.
    modes: Modes | None = None

    @abstractmethod
    def on(self, grid: Grid, seed: int, stream: int) -> Draw:
        """Prepare to draw. Trace k of a seed and a stream is the same in any company."""

    def drawn(self) -> Process:
        """The same with one node picked for each trace, where all of them would be too many."""
        return self if self.weights is None else _Picked(self, self.weights)


class Source(ABC):
    """A field, or an error of the drive, that differs from shot to shot."""

    #: Whether it changes within a shot.
    moves = True

    @abstractmethod
    def process(self, window: Window) -> Process:
        """Reduce it for a protocol."""

    def splitting(self, duration: float) -> float:
        """About the largest field that lasts for a shot of this duration, in rad/µs."""
        return 0.0

    def trace(self, duration: float, seed: int, stream: int, index: int) -> PPoly:
        """One realisation, for a user's own solver."""
        raise TypeError(f"{self!r} has no trace of its own")


def generator(seed: int, stream: int, block: int) -> np.random.Generator:
    """The random numbers of one block of traces."""
    return np.random.Generator(
        np.random.SFC64(np.random.SeedSequence(seed, spawn_key=(block, stream)))
    )


def uniform(seed: int, stream: int, indices: Array) -> Array:
    """A number between 0 and 1 for each trace."""
    blocks, places = np.divmod(indices, 256)
    different, block = np.unique(blocks, return_inverse=True)
    drawn = np.array([generator(seed, stream, k).random(256) for k in different.tolist()])
    return np.asarray(drawn[block, places])


class _Picked(Process):
    def __init__(self, nodes: Process, weights: Array) -> None:
        self._nodes = nodes
        self._bounds = np.cumsum(weights)[:-1]
        self.top = nodes.top
        self.reach = nodes.reach
        self.drive_reach = nodes.drive_reach

    def on(self, grid: Grid, seed: int, stream: int) -> Draw:
        nodes = self._nodes.on(grid, seed, stream)
        return lambda traces: nodes(np.searchsorted(self._bounds, uniform(seed, stream, traces)))


@dataclass(frozen=True)
class Gaussian(Source):
    """The sum of some spectra: a field, or with ``of_drive`` a relative error of the drive."""

    spectra: tuple[Spectrum, ...]
    of_drive: bool = False

    @property
    def moves(self) -> bool:  # type: ignore[override]
        """Whether any of the spectra does."""
        return any(each.moves or (self.of_drive and each.endless) for each in self.spectra)

    def splitting(self, duration: float) -> float:
        """Two standard deviations of the slow part."""
        if self.of_drive:
            return 0.0
        modes = Modes.of(self.spectra, duration, _CELLS / duration)
        return 2 * float(np.sqrt(modes.variances[modes.frequencies * duration < 1].sum()))

    def process(self, window: Window) -> Process:
        """Its sinusoids. An endless tail is a white level, if it is strong enough to matter."""
        duration = window.duration
        if self.of_drive:
            band = window.drive_band(self.spectra)
            return _Sinusoids(Modes.of(self.spectra, duration, band, markov=False), of_drive=True)
        band = window.band(self.spectra)
        modes = Modes.of(self.spectra, duration, band)
        is_white = any(isinstance(each, White) for each in self.spectra)
        if not is_white and 0 < modes.white * duration * window.gain**2 < _FAINT_TAIL:
            modes = Modes.of(self.spectra, duration, band, markov=False)
        return _Sinusoids(modes, of_drive=False)


class _Sinusoids(Process):
    def __init__(self, modes: Modes, of_drive: bool) -> None:
        self._modes = modes
        self._of_drive = of_drive
        self.top = modes.top
        self.white = modes.white
        if of_drive:
            self.drive_reach = 4 * modes.rms
        else:
            self.reach = 4 * modes.rms
            self.modes = modes
        if not modes.rms:
            self.weights = np.ones(1)

    def on(self, grid: Grid, seed: int, stream: int) -> Draw:
        if not self._modes.rms:
            return lambda _: Rows()
        sampler = Sampler(self._modes, grid.duration, seed, stream, grid.cells)

        def draw(traces: Array) -> Rows:
            rows = sampler.draw(int(traces[0]), traces.size)
            return Rows(drive=rows) if self._of_drive else Rows(field=rows)

        return draw


@dataclass(frozen=True)
class Scatter(Source):
    """A field and an error of the drive that are constant in a shot, such as a ``Spread``."""

    parts: tuple[Static, ...]
    moves = False

    def splitting(self, duration: float) -> float:
        """How far the sample's detunings go."""
        return float(Sample.of(self.parts).extent()[0])

    def process(self, window: Window) -> Process:
        """The sample's quadrature, resolved for an operator of this gain."""
        sample, resolution = Sample.of(self.parts), window.resolution()
        if sample.is_drawn or (spins := sample.spins(resolution, 1 << 22)) is None:
            return _DrawnSpins(Sample.of(as_drawn(self.parts)), resolution)
        return _Constants(spins, sample.error)


def _constant_rows(grid: Grid, detunings: Array, scales: Array) -> Rows:
    ones = np.ones(grid.centres.size)
    errors = np.outer(scales - 1, ones) if np.any(scales != 1) else None
    return Rows(np.outer(detunings, ones), errors)


class _Constants(Process):
    def __init__(self, spins: Spins, error: float = 0.0) -> None:
        self._spins = spins
        self.error = error
        self.weights = spins.shares
        self.reach = float(np.abs(spins.detunings).max())
        self.drive_reach = float(np.abs(spins.scales - 1).max())

    def on(self, grid: Grid, seed: int, stream: int) -> Draw:
        spins = self._spins
        return lambda nodes: _constant_rows(grid, spins.detunings[nodes], spins.scales[nodes])


class _DrawnSpins(Process):
    def __init__(self, sample: Sample, resolution: Resolution) -> None:
        self._sample = sample
        self._resolution = resolution
        self._listed = _Constants(sample.points()).drawn()
        reach, drive_reach = sample.drawn_extent(resolution)
        self.reach = reach + self._listed.reach
        self.drive_reach = drive_reach

    def on(self, grid: Grid, seed: int, stream: int) -> Draw:
        lines = self._listed.on(grid, seed, stream)
        own_seed = int(generator(seed, stream, 1 << 40).integers(1 << 62))

        def draw(traces: Array) -> Rows:
            # Evenly spread draws of two sources would run in step, so the places are random.
            places = (uniform(own_seed, stream, traces) * (1 << 24)).astype(int)
            drawn = self._sample.drawn(places, own_seed, resolution=self._resolution)
            return _constant_rows(grid, drawn[0] + cast(Array, lines(traces).field)[:, 0], drawn[1])

        return draw


def as_terms(parts: Contribution) -> tuple[Term, ...]:
    """All of a contribution's fields and errors of the drive as terms, to be placed elsewhere."""
    sources: list[Source] = []
    if parts.spectra:
        sources.append(Gaussian(parts.spectra))
    if parts.drive:
        sources.append(Gaussian(parts.drive, of_drive=True))
    if parts.spins:
        sources.append(Scatter(parts.spins))
    return (*map(Term, sources), *parts.terms)

"""A protocol on the clock: waits, constant pulses and blocks of samples. Times are in ns."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .. import _checks as check
from .._checks import Array
from .._numerics.panels import merge
from ..control.frame import nearest
from ..control.protocol import Protocol, as_protocol
from .device import CLOCK, LONGEST, SHORTEST

MAX_SAMPLES = 5_000_000
_PLACEMENT = 1 / 16  # a pulse moves to this grid, so that a long train has few different ones
_LONG_CONSTANT = 256  # from here on, a constant is worth a pulse of its own between its edges
_MOST_IN_A_PERIOD = 64  # repeats that may be taken together to fill whole clock cycles
_DRIFT = 2e-4  # radians
_X, _W = np.polynomial.legendre.leggauss(3)


@dataclass
class Segment:
    """A stretch of the clock. ``level`` is its constant field, or None if it needs samples."""

    start: int
    stop: int
    level: complex | None


class Stretch(NamedTuple):
    """From ``start`` to ``stop`` the field repeats with a ``period`` of whole clock cycles.

    A z field makes each period lag the last by ``turns``, which the controller's frame makes up.
    """

    start: float
    stop: float
    period: int
    turns: float

    @property
    def cuts(self) -> range:
        """Where one period gives way to the next, on the clock."""
        first = CLOCK * math.ceil(self.start / CLOCK - 1e-7)
        return range(first, int(self.stop + 1e-4) + 1, self.period)


def _stretches(protocol: Protocol, start: float) -> Iterator[Stretch]:
    for part, n in protocol.analysis.parts:
        length = 1000 * part.duration
        copies = np.arange(1, min(n // 2, _MOST_IN_A_PERIOD) + 1)
        cycles = length * copies / CLOCK
        whole = (np.abs(cycles - cycles.round()) * n < 1e-4) & (CLOCK * cycles >= SHORTEST)
        if whole.any():
            angle = copies[whole][0] * part.analysis.panels.integral()[2]
            turns = math.remainder(angle / (2 * np.pi), 1)
            turns *= abs(turns) * n >= 1e-6
            yield Stretch(start, start + n * length, CLOCK * round(cycles[whole][0]), turns)
        elif n == 1 and part is not protocol:
            yield from _stretches(part, start)
        start += n * length


def _without_drift(samples: Array, means: Array, step: float, blurs: int) -> Array:
    """The samples; or, if they miss the area of brief features, the means sharpened as they are.

    A mean over a step blurs the field by 1/24 of its second difference, and holding it does so once
    more. Those differences sum to nothing, so errors of angle do not add up along the drive.
    """
    flux = np.pad(blurs * np.diff(means) / 24, 1)
    drift = np.abs(np.cumsum(samples - means)).max() - 2 * np.abs(flux).max()
    return means - np.diff(flux) if drift * step / 1000 > _DRIFT else samples


class Timeline:
    """A protocol centred in ``total`` ns, with its z field folded into the phase.

    Without ``replay``, repeats share samples only at the full rate and in one frame.
    """

    def __init__(
        self,
        protocol: Protocol,
        quantum: float,
        least: float = 0,
        snap: bool = True,
        replay: bool = True,
    ) -> None:
        as_protocol(protocol).analysis.require_finite("a waveform")
        self.protocol, length = protocol, 1000 * protocol.duration
        if length < 1:
            raise ValueError(
                f"the protocol lasts {protocol.duration:g} µs, under a nanosecond; hardware "
                "takes times in µs, so rebuild it in µs and MHz"
            )
        self.total = quantum * math.ceil(max(length, least) / quantum - 1e-9)
        self.pad = (self.total - length) / 2
        found = _stretches(protocol, self.pad)
        self._stretches, self._replay = [s for s in found if replay or not s.turns], replay
        self._phase = protocol.analysis.panels.polynomial(2).antiderivative()
        #: The angle about z that the folded phase stands for at the end.
        self.turn = float(self._phase(protocol.duration))
        points = protocol.analysis.edges
        x, y, z = protocol.analysis.field((points[1:] + points[:-1]) / 2)
        driven = (x != 0) | (y != 0)
        edges = np.concatenate([[0], 1000 * points + self.pad, [self.total]])
        steady = np.pad(
            (protocol.analysis.bandwidths == 0) & ~(driven & (z != 0)), 1, constant_values=True
        )
        silent = steady & ~np.pad(driven, 1)
        # Each burst between two silences moves as a whole, and is anchored to the clock, so
        # rounding never adds up.
        gaps = np.flatnonzero(silent[1:-1] & (np.diff(edges)[1:-1] > 1) & snap) + 1
        self._cuts = (edges[gaps] + edges[gaps + 1]) / 2
        begins = edges[gaps + 1]
        self._shifts = np.append(0, np.round(begins / _PLACEMENT) * _PLACEMENT - begins)
        self._shifts[-1] = 0
        edges[1:-1] += self._shifts[np.searchsorted(self._cuts, edges[1:-1])]
        kept = np.concatenate([[True], ~(silent[1:] & silent[:-1])])
        self.edges = np.append(edges[:-1][kept], self.total)
        self._steady, self._silent = steady[kept], silent[kept]
        beside_silence = np.pad(self._silent[1:] | self._silent[:-1], 1, constant_values=True)
        self._bursts = self.edges[beside_silence]
        # Of the edges, those where the field may jump or kink. A spline is smooth across its knots.
        rough = np.isin(np.arange(points.size), nearest(points, protocol.analysis.stops))
        self._stops = np.append(edges[:-1][kept & np.append(True, rough)], self.total)

    def field(self, t: Array) -> Array:
        """The field hx + i hy in rad/µs, in the frame that turns with hz."""
        times = (t - self.pad - self._shifts[np.searchsorted(self._cuts, t)]) / 1000
        x, y, _ = self.protocol.fields(times)
        return (x + 1j * y) * np.exp(-1j * self._phase(times.clip(0, self.protocol.duration)))

    def averages(self, start: float, stop: float, step: float) -> Array:
        """The mean field over each sample, which keeps the area of every pulse."""
        cells = start + step * np.arange(round((stop - start) / step) + 1)
        inner = self.edges[slice(*np.searchsorted(self.edges, [start, stop]))]
        edges = merge(cells, inner)
        middles, halves = (edges[1:] + edges[:-1]) / 2, np.diff(edges) / 2
        nodes = middles[:, None] + halves[:, None] * _X
        areas = self.field(nodes.ravel()).reshape(nodes.shape) @ _W * halves
        return np.add.reduceat(areas, np.searchsorted(middles, cells[:-1])) / step

    def held(self, start: float, stop: float, step: float) -> Array:
        """Samples to be held: the means, sharpened where smooth by what holding will blur."""
        means = self.averages(start, stop, step)
        middles = start + step * (np.arange(means.size) + 0.5)
        piece = np.searchsorted(self._stops, middles).clip(1, self._stops.size - 1)
        before, after = middles - self._stops[piece - 1], self._stops[piece] - middles
        # A lone pulse is left as its means, which keep its area exactly.
        borders = self._bursts
        burst = np.diff(borders)[(np.searchsorted(borders, middles) - 1).clip(0, borders.size - 2)]
        smooth = (np.minimum(before, after) >= step / 2) & (burst >= _LONG_CONSTANT)
        return _without_drift(
            np.where(smooth, 2 * self.field(middles) - means, means), means, step, 2
        )

    def joined(self, start: float, stop: float, step: float) -> Array:
        """Samples to be interpolated: the field in the middle of each."""
        means = self.averages(start, stop, step)
        return _without_drift(
            self.field(start + step * (np.arange(means.size) + 0.5)), means, step, 1
        )

    def frame(self, start: int) -> tuple[int, ...]:
        """How many periods of each stretch have passed when a segment starts."""
        return tuple(
            int(np.clip((start - s.cuts[0]) // s.period, 0, len(s.cuts) - 2)) * bool(s.turns)
            for s in self._stretches
        )

    def turns(self, before: tuple[int, ...], after: tuple[int, ...]) -> float:
        """The frame rotation from one such count to another, in turns."""
        steps = zip(self._stretches, before, after)
        return -math.remainder(sum(s.turns * (b - a) for s, a, b in steps), 1)

    def segments(self, step: float, exact: bool = False) -> list[Segment]:
        """Cut the time so that every part is playable, with long blocks a multiple of ``step``.

        A block is lengthened to that. If it repeats, or must be ``exact``, it is not, and what is
        left over plays at the full rate.
        """
        fixed = exact or bool(self._replay and self._stretches)
        starts = CLOCK * np.ceil(self.edges[:-1] / CLOCK - 1e-7).astype(int)
        stops = CLOCK * np.floor(self.edges[1:] / CLOCK + 1e-7).astype(int)
        on_clock = np.abs(stops - starts - np.diff(self.edges)) < 1e-6
        least = np.where(self._silent | on_clock, SHORTEST, _LONG_CONSTANT)
        runs = np.flatnonzero(self._steady & (stops - starts >= least))
        levels = self.field((starts[runs] + stops[runs]) / 2)
        segments, now, total = [], 0, int(self.total)

        def playable(length: int) -> int:
            quantum = math.lcm(CLOCK, int(step)) if is_coarse(length, step) and not fixed else CLOCK
            return max(quantum * math.ceil(length / quantum), SHORTEST)

        # A block that is too short borrows from the constant after it; the last, from before.
        for start, stop, level in zip(starts[runs].tolist(), stops[runs].tolist(), levels):
            start = now + playable(start - now) if start > now else now
            stop = total - playable(total - stop) if 0 < total - stop < SHORTEST else stop
            if stop - start >= SHORTEST:
                segments += [Segment(now, start, None)] * (start > now)
                cuts = CLOCK * np.linspace(
                    start // CLOCK, stop // CLOCK, (stop - start) // LONGEST + 2
                ).astype(int)
                segments += [
                    Segment(a, b, level) for a, b in zip(cuts[:-1].tolist(), cuts[1:].tolist())
                ]
                now = stop
        segments += [Segment(now, now + playable(total - now), None)] * (now < total)
        # A last block that runs over is balanced by a first wait, to keep the centre.
        if excess := segments[-1].stop - total:
            last = Segment(total + excess, total + excess + SHORTEST, 0)
            segments = [Segment(-excess - SHORTEST, 0, 0), *segments, last]
        if CLOCK % step and not fixed:
            return segments
        periods = (piece for segment in segments for piece in self._periods(segment))
        return [piece for period in periods for piece in _with_remainder(period, step)]

    def _periods(self, segment: Segment) -> Iterator[Segment]:
        """Cut samples where they repeat, so that one waveform serves for every period."""
        now = segment.start
        for stretch in self._stretches if segment.level is None else ():
            if segment.stop - segment.start < 2 * stretch.period:
                continue
            for cut in stretch.cuts[max((now - stretch.cuts[0]) // stretch.period, 0) :]:
                if cut > segment.stop:
                    break
                if min(cut - now, segment.stop - cut) >= SHORTEST:
                    yield Segment(now, cut, None)
                    now = cut
        yield Segment(now, segment.stop, segment.level)

    def identity(self, segment: Segment, frame: float) -> Any:
        """A key that is the same for segments that are known to play the same."""
        length = segment.stop - segment.start
        if segment.level is not None:
            return segment.level, length, frame * bool(segment.level)
        for stretch in self._stretches:
            inside = stretch.start - 1e-4 <= segment.start and segment.stop <= stretch.stop + 1e-4
            in_frame = not stretch.turns or stretch.cuts[0] <= segment.start < stretch.cuts[-1]
            if inside and in_frame:
                return stretch, segment.start % stretch.period, length
        return None


def _with_remainder(segment: Segment, step: float) -> list[Segment]:
    """A block as whole steps, and a short rest."""
    length = segment.stop - segment.start
    if segment.level is not None or not is_coarse(length, step):
        return [segment]
    quantum = math.lcm(CLOCK, int(step))
    if not (rest := length % quantum):
        return [segment]
    cut = segment.stop - rest - quantum * math.ceil(max(SHORTEST - rest, 0) / quantum)
    return [Segment(segment.start, cut, None), Segment(cut, segment.stop, None)]


def is_long(length: float, step: float) -> bool:
    """Whether a block is long enough to be played at a reduced rate; pulses never are."""
    return length >= max(16 * step, _LONG_CONSTANT)


def is_coarse(length: float, step: float) -> bool:
    """Whether a block is played at a step of more than 1 ns, which must then divide it."""
    return step > 1 and is_long(length, step)


def iq_samples(protocol: Protocol, rate: float = 1000) -> tuple[Array, Array, float]:
    """Sample a protocol for any arbitrary waveform generator. This needs no SDK.

    Each sample is the mean over its interval, and a z field is folded into the phase.

    Parameters
    ----------
    protocol : Protocol
        With times in µs, and no ideal pulses.
    rate : float
        Samples a µs (MS/s). At most five million samples are made.

    Returns
    -------
    times : ndarray
        The start of each sample, in µs.
    samples : ndarray
        I + iQ, as a Rabi frequency in MHz.
    phase : float
        What to add to the phase of all later pulses, in radians.

    Examples
    --------
    >>> times, samples, phase = qif.opx.iq_samples(qif.hahn(1.0))
    >>> times.size, round(float(abs(samples).max()), 3)
    (1000, 15.625)
    """
    step = 1000 / check.positive("rate", rate)
    check.count(
        "the number of samples",
        int(min(as_protocol(protocol).duration * rate, 1e18)),
        1,
        MAX_SAMPLES,
    )
    timeline = Timeline(protocol, step, snap=False)
    samples = timeline.averages(0, timeline.total, step) / (2 * np.pi)
    wanted = protocol.analysis.energy
    if (kept := np.sum(np.abs(2 * np.pi * samples) ** 2) / rate) < 0.9 * wanted:
        check.warn(
            f"at {rate:g} MS/s the samples keep only {kept / wanted:.0%} of the drive's power"
        )
    return np.arange(samples.size) / rate, samples, -timeline.turn

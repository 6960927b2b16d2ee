"""The echoes that a kernel allows: smooth steps between the branches of its arcsine.

The paper's drive turns the qubit about x by θ = arcsin k. Every branch

    θ = bπ + (-1)ᵇ arcsin k,   for a whole b,

gives the same n_y = -k, and so the same filter. But n_z = (-1)ᵇ √(1 - k²), so a step from one
branch to the next is an echo. Where |k| peaks, the nearer branch is only π - 2 arcsin|k| away.

Time is cut into slots, each with three moves: stay, or step up or down in its middle. The moves
here start on branch 0. On branch b, θ is bπ + (-1)ᵇ times a move's angle.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.interpolate import CubicSpline

from .. import _checks as check
from .._checks import Array
from .._numerics.panels import subdivide
from ..design.kernel import Kernel

#: The branch on which each move ends.
MOVES = np.array([0, 1, -1])
MAX_SLOTS = 40_000
#: A step's progress and speed at seven even knots. It speeds up, holds and slows down for a third
#: of its time each, as a cubic spline, so its top speed is 1.5 times its mean.
_PROGRESS = np.array([0, 1, 6, 12, 18, 23, 24]) / 24
_SPEED = np.array([0, 0.75, 1.5, 1.5, 1.5, 0.75, 0])
#: The briefest slot that a whole π step fits in, in Rabi periods.
BRIEFEST_SLOT = 1.0
_WIDEST = 0.8  # share of a slot that its step may take
_NARROWEST = 0.15  # of a Rabi period; a briefer step would only need a faster waveform
_GROWTH = 1.08  # of a step that broke the Rabi limit, from one try to the next
_HEADROOM = 0.97  # share of the Rabi limit that the kernel may take, so that steps still fit
_LEAST_KEPT = 0.9  # share of its gain that the kernel must keep when it is slowed
_ROUGHNESS = 2.5e-3  # rms error of the kernel that the knots may leave
_MOST_FLANK = 24  # intervals on either side of a step
_HIGHEST = 0.998  # that the kernel may be raised to, to make up for a step


def check_size(slots: float) -> None:
    """Refuse a drive with too many slots."""
    if slots > MAX_SLOTS:
        raise ValueError(
            f"refocus takes at most {MAX_SLOTS:,} half cycles or echoes, and this kernel needs "
            f"{slots:,.0f}; shorten it, or check the units: use MHz with µs"
        )


def peak_rates(knots: Array, angles: Array, rates: Array) -> Array:
    """The largest |dθ/dt| of cubic Hermite curves along the last axis."""
    start, end = rates[..., :-1], rates[..., 1:]
    middle = 3 * np.diff(angles) / np.diff(knots) - start - end  # of the rate's Bézier curve
    bend = start - 2 * middle + end
    u = np.clip((start - middle) / np.where(bend, bend, 1), 0, 1)
    inside = start * (1 - u) ** 2 + 2 * middle * u * (1 - u) + end * u**2
    return np.maximum(np.abs(inside).max(axis=-1), np.abs(rates).max(axis=-1))


def trapezoids(knots: Array) -> Array:
    """The weights of the trapezoidal rule along the last axis."""
    ends = [(0, 0)] * (knots.ndim - 1) + [(1, 1)]
    lengths = np.pad(np.diff(knots), ends)
    return (lengths[..., 1:] + lengths[..., :-1]) / 2


def slowed(t: Array, angle: Array, speed: float) -> Array:
    """The nearest curve that is nowhere steeper than ``speed``, and is still zero at both ends."""

    def below(values: Array) -> Array:
        forwards = np.minimum.accumulate(values - speed * t) + speed * t
        backwards = np.minimum.accumulate((values + speed * t)[::-1])[::-1] - speed * t
        return np.minimum(forwards, backwards)

    reach = speed * np.minimum(t, t[-1] - t)
    return np.clip((below(angle) - below(-angle)) / 2, -reach, reach)


def _slot_edges(t: Array, values: Array, lobe: float, longest: float) -> Array:
    """The kernel's zeros, less those close to another, with long gaps divided evenly."""
    before = np.flatnonzero(values[:-1] * values[1:] < 0)
    exact = t[1:-1][(values[1:-1] == 0) & (values[:-2] * values[2:] < 0)]
    crossings = t[before] - t[1] * values[before] / (values[before + 1] - values[before])
    edges, shortest = [0.0], 0.3 * min(lobe, longest)
    for zero in np.union1d(crossings, exact):
        if zero - edges[-1] > shortest and t[-1] - zero > shortest:
            edges.append(zero)
    gaps = np.diff([*edges, t[-1]])
    parts = np.maximum(np.round(gaps / longest), 1)
    check_size(parts.sum())
    return subdivide(np.append(edges, t[-1]), parts)


def _knots(starts: Array, ends: Array, widths: Array, flank: int) -> Array:
    """Even knots before a step of these widths, on it and after it, with shape (slots, knots)."""
    first, last = (starts + ends - widths) / 2, (starts + ends + widths) / 2
    before = np.linspace(starts, first, flank, endpoint=False)
    during = np.linspace(first, last, _PROGRESS.size - 1, endpoint=False)
    return np.vstack([before, during, np.linspace(last, ends, flank + 1)]).T


def _stepped(angle: Array, rate: Array, move: int, widths: Array) -> tuple[Array, Array]:
    """Blend from the angle a to ``move · π - a``."""
    flank = (angle.shape[1] - _PROGRESS.size) // 2
    progress = np.pad(_PROGRESS, flank, mode="edge")
    speed = np.pad(_SPEED, flank) / widths[:, None]
    gap = move * np.pi - 2 * angle
    return angle + progress * gap, (1 - 2 * progress) * rate + speed * gap


def _compensated(
    base: CubicSpline, knots: Array, move: int, widths: Array, center: float
) -> tuple[Array, Array]:
    """A step's angles and rates, with the kernel lowered around it by what the step adds to it.

    A step passes through sin θ = ±1. The dip is sin² across the slot, and its depth cancels that
    excess at the frequency ``center``.
    """
    value = np.sin(base(knots))
    slope = np.cos(base(knots)) * base(knots, 1)
    length = knots[:, -1:] - knots[:, :1]
    u = (knots - knots[:, :1]) / length
    dip, dip_slope = np.sin(np.pi * u) ** 2, np.pi * np.sin(2 * np.pi * u) / length
    weights = trapezoids(knots) * np.cos(2 * np.pi * np.minimum(center * length, 0.5) * (u - 0.5))
    top = np.maximum(_HIGHEST, np.abs(value))
    room = [np.min((top + side * value) / (dip + 1e-9), axis=1) for side in (-1, 1)]
    # The dip has less effect inside the step, so its slope is then taken from the last two tries.
    lever = np.sum(weights * dip, axis=1)
    depth, change, before = np.zeros((3, len(knots)))
    for _ in range(6):
        lowered = value - depth[:, None] * dip
        rate = (slope - depth[:, None] * dip_slope) / np.sqrt(1 - lowered**2 + 1e-12)
        angles, rates = _stepped(np.arcsin(lowered), rate, move, widths)
        excess = np.sum(weights * (np.sin(angles) - value), axis=1)
        secant = np.divide(before - excess, change, out=lever.copy(), where=np.abs(change) > 1e-9)
        change = np.clip(depth + excess / np.maximum(secant, lever / 10), -room[0], room[1]) - depth
        depth, before = depth + change, excess
    return angles, rates


@dataclass(frozen=True)
class Slots:
    """Each move in each slot as a cubic Hermite curve, in arrays of shape (slots, moves, knots).

    Times are in µs, angles in radians and rates in rad/µs. ``wanted`` is the kernel at the knots.
    ``allowed`` says which moves keep the Rabi limit; to stay always does.
    """

    knots: Array
    angles: Array
    rates: Array
    wanted: Array
    allowed: Array

    def __len__(self) -> int:
        return len(self.knots)

    @classmethod
    def of(cls, kernel: Kernel, center: float, rabi: float, longest: float) -> "Slots":
        """Slots of about ``longest`` µs at most, for a Rabi limit in rad/µs."""
        lobe = 0.5 / max(center, 1 / kernel.duration)
        cycles = kernel.duration * max(kernel.bandwidth, 4 / min(lobe, longest))
        check_size(kernel.duration / longest)
        t = np.linspace(0, kernel.duration, int(12 * cycles) + 64)
        values = kernel(t)
        edges = _slot_edges(t, values, lobe, longest)
        wanted = CubicSpline(t, values)
        base, flank = _followed(t, np.arcsin(values), edges, rabi)
        stay = _staying(edges, flank)
        moves = [(stay, base(stay), base(stay, 1), np.ones(len(stay), bool))]
        moves += [_briefest(base, edges, flank, move, center, rabi) for move in MOVES[1:]]
        knots, angles, rates, allowed = (np.stack(each, axis=1) for each in zip(*moves))
        return cls(knots, angles, rates, wanted(knots), allowed)

    def curve(self, chosen: Array) -> tuple[Array, Array, Array]:
        """The knots, θ and dθ/dt of the whole drive, for the index of a move in each slot."""
        # A step up from an odd branch leads down, so the moves alternate in their effect.
        steps = MOVES[chosen]
        signs = (-1) ** np.cumsum(np.append(0, steps[:-1] != 0))
        branches = np.cumsum(np.append(0, (signs * steps)[:-1]))
        own = np.arange(len(self)), chosen
        angles = np.pi * branches[:, None] + signs[:, None] * self.angles[own]
        rates = signs[:, None] * self.rates[own]
        # A step's last knot is on the new branch, where the next slot starts.
        joined = (np.append(a[:, :-1], a[-1, -1]) for a in (self.knots[own], angles, rates))
        knots, angles, rates = joined
        return knots, angles, rates


def _staying(edges: Array, flank: int) -> Array:
    """Even knots in each slot."""
    return np.linspace(edges[:-1], edges[1:], 2 * flank + _PROGRESS.size).T


def _flank_for(base: Callable[..., Array], edges: Array) -> int:
    """The fewest intervals beside a step with which Hermite curves follow the kernel."""
    for flank in range(3, _MOST_FLANK):
        knots = _knots(edges[:-1], edges[1:], 0.15 * np.diff(edges), flank)
        angles, rates, lengths = base(knots), base(knots, 1), np.diff(knots)
        halfway = (angles[:, 1:] + angles[:, :-1]) / 2 - lengths * np.diff(rates) / 8
        errors = np.sin(halfway) - np.sin(base(knots[:, :-1] + lengths / 2))
        if np.average(errors**2, weights=lengths) < _ROUGHNESS**2:
            return flank
    return _MOST_FLANK


def _followed(t: Array, angle: Array, edges: Array, rabi: float) -> tuple[CubicSpline, int]:
    """The kernel's angle, slowed where it outruns the Rabi limit; and the flank that it needs."""
    base, speed = CubicSpline(t, angle), rabi
    flank = _flank_for(base, edges)
    knots = _staying(edges, flank)
    while (peak := peak_rates(knots, base(knots), base(knots, 1)).max()) > _HEADROOM * rabi:
        speed *= np.clip(rabi / peak, 0.97, 0.99)
        slower = slowed(t, angle, speed)
        if np.sin(slower) @ np.sin(angle) < _LEAST_KEPT * np.sum(np.sin(angle) ** 2):
            needed = np.abs(np.diff(angle)).max() / t[1] / (2 * np.pi)
            raise ValueError(
                f"this kernel takes a Rabi frequency of {check.round_up(needed, 3):g}, and cannot "
                f"be followed within max_rabi = {rabi / (2 * np.pi):g}; raise that, or give it to "
                "strongest() too"
            )
        base = CubicSpline(t, slower)
    return base, flank


def _briefest(
    base: CubicSpline, edges: Array, flank: int, move: int, center: float, rabi: float
) -> tuple[Array, Array, Array, Array]:
    """The briefest step in each slot that keeps the Rabi limit, and whether there is one."""
    starts, ends = edges[:-1], edges[1:]
    widest = _WIDEST * (ends - starts)
    gaps = np.abs(move * np.pi - 2 * base((starts + ends) / 2))
    widths = np.maximum(_SPEED.max() * gaps, 2 * np.pi * _NARROWEST) / rabi
    widths = np.minimum(widths, widest)
    knots, angles, rates = np.empty((3, starts.size, 2 * flank + _PROGRESS.size))
    allowed = np.zeros(starts.size, bool)
    left = np.arange(starts.size)
    while left.size:
        knots[left] = _knots(starts[left], ends[left], widths[left], flank)
        angles[left], rates[left] = _compensated(base, knots[left], move, widths[left], center)
        allowed[left] = peak_rates(knots[left], angles[left], rates[left]) <= rabi
        left = left[~allowed[left] & (widths[left] < widest[left])]
        widths[left] = np.minimum(widths[left] * _GROWTH, widest[left])
    return knots, angles, rates, allowed

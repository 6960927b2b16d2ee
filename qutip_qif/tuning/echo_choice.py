"""Which echoes to take: a beam search over the slots, which follows a few spins exactly.

To first order, a detuning Δ turns a spin about z by Δ ∫ cos θ dt, and with a drive error δ it also
tilts it by Δ δ π ∫ b cos θ dt. Both must stay small, and end near zero. What is left of them
modulates the kernel, and a periodic choice would gather that into a line. So a history is scored by

    the mean square of each spin's stray turn so far + the norm of its leak at some frequencies.

Only the best few histories go on to the next slot, so the work is linear in the duration.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.signal import find_peaks
from scipy.spatial.transform import Rotation

from .._checks import Array
from ..design.aims import Aims
from ..design.kernel import Kernel
from .echo_steps import MOVES, Slots, trapezoids

# All these are empirical (test_refocused_drives_reach_their_figures).
_FARTHEST = 2  # branch
_WATCHED = 640  # frequencies
_WORK = 25_000  # histories times slots, for a short drive
_NARROWEST = 64  # histories
_WIDEST = 512
_TILT = 12.0  # how much more a stray tilt counts than a stray turn about z
_BRANCH = 0.5  # and the turn δ b π that a drive error makes on branch b
_STRAY = 0.02  # the price of the mean stray turn squared, against the leak's
_SPREAD = 0.05  # of the share of the kernel's energy that the steps put elsewhere
_AREA = 0.1  # and of the share of its gain that they change
_ENDING = 0.15  # the price of the one that is left at the end; it halves for each slot before
_SHAKE = 0.5  # the random part of a score, as a share of a slot's usual price
_LAST = 12  # slots in which unlike histories are kept before good ones
_ALIKE = 0.1  # radians
_CHUNK = 256  # slots whose motion is worked out at once

#: The spins, as shares of the largest detuning and drive error. A drive along x treats ±Δ alike.
#: The first two are the Gauss nodes of an even spread, and give the leak.
_SPINS = np.array([[3**-0.5, 3**-0.5], [3**-0.5, -(3**-0.5)], [1, 1], [1, -1], [1, 0]])
_LEAKING = 2
#: An odd branch mirrors the drive, which is a half turn about z of all the motion.
_MIRROR = np.array([-1.0, -1.0, 1.0])


class Choice(NamedTuple):
    """The index of a move for each slot, and the process fidelity that an even spread keeps."""

    moves: Array
    fidelity: float


class _Motion(NamedTuple):
    """What each move of one slot does to each spin, if it starts on an even branch."""

    rotations: Array  # (moves, spins, 3, 3)
    axes: Array  # n at the knots in the frame of the slot's start: (moves, spins, 3, knots)


def _motions(slots: Slots, detunings: Array, scales: Array) -> Iterator[_Motion]:
    for first in range(0, len(slots), _CHUNK):
        some = slice(first, first + _CHUNK)
        about_x = -np.diff(slots.angles[some])[:, :, None] * scales[:, None]
        about_z = np.diff(slots.knots[some])[:, :, None] * detunings[:, None]
        vectors = np.stack([about_x, 0 * about_x, about_z], axis=-1)
        steps = Rotation.from_rotvec(vectors.reshape(-1, 3)).as_matrix()
        steps = steps.reshape(*about_x.shape, 3, 3)
        total = np.broadcast_to(np.eye(3), steps[..., 0, :, :].shape)
        axes = [total[..., 2, :]]
        for interval in range(about_x.shape[-1]):
            total = steps[..., interval, :, :] @ total
            axes.append(total[..., 2, :])
        yield from map(_Motion, total, np.stack(axes, axis=-1)[:, :, :_LEAKING])


def _watched(kernel: Kernel, aims: Aims) -> tuple[Array, bool]:
    """The frequencies in MHz at which the leak is followed; and whether they cover the usual ones.

    They are the kernel's own highest lobes, and an even grid where the echoes' leak lies.
    """
    duration, top = kernel.duration, aims.centers.max()
    lobes = np.arange(-24, 24, 0.25) / duration
    harmonics = np.outer(aims.centers, np.arange(1, 12, 2)).ravel()
    near = np.unique(np.abs(np.append(harmonics, aims.edges)[:, None] + lobes))
    heights = np.abs(kernel.transfer(near)) ** 2 * aims.weights(near)
    peaks = find_peaks(heights)[0]
    highest = near[peaks[np.argsort(-heights[peaks])[: _WATCHED // 4]]]
    # Two frequencies to a lobe, up to four times the centre, and higher if there are enough.
    spare = _WATCHED - highest.size
    needed = 8 * top * duration
    reach = np.clip(spare / (2 * duration), 4 * top, 16 * top) + aims.guard
    even = np.linspace(0, reach, min(int(4 * reach * duration), spare))
    f = np.unique(np.concatenate([aims.edges, harmonics, highest, even]))
    return f[aims.is_beyond_guard(f)], even.size > needed / 2


def _can_return(slots: Slots) -> Array:
    """Whether branch 0 can still be reached from each branch after each slot: (slots, branches)."""
    branches = np.arange(-_FARTHEST - 1, _FARTHEST + 2)
    reachable = np.zeros((len(slots), branches.size), bool)
    reachable[-1] = branches == 0
    inner = np.arange(1, branches.size - 1)
    targets = inner[:, None] + np.outer(1 - 2 * (branches[inner] % 2), MOVES)
    for slot in range(len(slots) - 1, 0, -1):
        reachable[slot - 1, inner] = (reachable[slot, targets] & slots.allowed[slot]).any(axis=1)
    return reachable


@dataclass
class _Histories:
    """Each history's branch, its spins' rotations, its transforms, and what it has paid so far."""

    branches: Array
    rotations: Array  # (histories, spins, 3, 3)
    transforms: Array  # of n_x and n_y: (histories, leaking spins, 2, real and imaginary parts)
    paid: Array

    def __getitem__(self, some: Array) -> "_Histories":
        return _Histories(*(each[some] for each in vars(self).values()))


class _Beam:
    """The search for one kernel and one range of errors."""

    def __init__(self, kernel: Kernel, slots: Slots, detuning: float, drive_error: float) -> None:
        self._slots = slots
        self._duration = kernel.duration
        self._detunings = detuning * _SPINS[:, 0]
        self._errors = drive_error * _SPINS[:, 1]
        self._f, self.sees_all = _watched(kernel, kernel.aims)
        gain = np.abs(kernel.transfer(kernel.aims.centers)).min()
        self._scales = (np.sqrt(kernel.aims.weights(self._f) / _LEAKING) / gain).astype(np.float32)
        own = kernel.transfer(self._f) * self._scales
        self._own = np.concatenate([own.real, -own.imag])
        # What a move changes of the kernel: its energy, and the area that could not be made up for.
        misses = np.sin(slots.angles) - slots.wanted
        weights = trapezoids(slots.knots)
        energy = np.sum(weights[:, 0] * slots.wanted[:, 0] ** 2)
        self._prices = _SPREAD * np.sum(weights * misses**2, axis=2) / energy
        self._prices += _AREA * np.abs(np.sum(weights * misses, axis=2)) / gain
        self._areas = np.cumsum(np.sum(trapezoids(slots.knots[:, 0]) * slots.wanted[:, 0], axis=1))

    def start(self) -> _Histories:
        """The one history before the first slot. It already has all of the kernel's own leak."""
        transforms = np.zeros((1, _LEAKING, 2, self._own.size), np.float32)
        transforms[:, :, 1] = -self._own
        rotations = np.tile(np.eye(3), (1, len(_SPINS), 1, 1))
        return _Histories(np.zeros(1, int), rotations, transforms, np.zeros(1))

    def motions(self) -> Iterator[_Motion]:
        """Of each slot in turn."""
        return _motions(self._slots, self._detunings, 1 + self._errors)

    def _waves(self, knots: Array) -> Array:
        """Takes values at the knots to the parts of their weighted transform."""
        cycles = np.outer(knots - self._duration / 2, self._f)
        angles = (2 * np.pi * (cycles - np.round(cycles))).astype(np.float32)
        weights = trapezoids(knots).astype(np.float32)[:, None] * self._scales
        return np.hstack([weights * np.cos(angles), weights * np.sin(angles)])

    def moved(self, before: _Histories, slot: int, move: int, motion: _Motion) -> _Histories:
        """The histories after one more move."""
        signs = 1 - 2 * (before.branches % 2)
        mirrors = np.where(signs[:, None] < 0, _MIRROR, 1)[:, None, :, None]
        mirrored = mirrors * before.rotations
        rotations = mirrors * (motion.rotations[move] @ mirrored)
        # n_x and n_y in the toggling frame, less what the kernel asks for.
        misses = mirrored[:, :_LEAKING, :, :2].swapaxes(2, 3) @ motion.axes[move]
        misses[:, :, 1] += self._slots.wanted[slot, move]
        waves = self._waves(self._slots.knots[slot, move])
        added = misses.astype(np.float32).reshape(-1, len(waves)) @ waves
        transforms = added.reshape(before.transforms.shape)
        transforms += before.transforms
        paid = before.paid + self._prices[slot, move]
        return _Histories(before.branches + signs * MOVES[move], rotations, transforms, paid)

    def stray(self, after: _Histories, slot: int) -> Array:
        """The weighted square of the spins' stray turns at the end of a slot, in rad²."""
        signs = 1 - 2 * (after.branches % 2)
        theta = np.pi * after.branches + signs * self._slots.angles[slot, 0, -1]
        # Undo the spin's own drive. In that frame the kernel hears Δ as a turn about y.
        own = np.outer(theta, 1 + self._errors)[..., None]
        x, y, z = after.rotations.transpose(2, 0, 1, 3)
        y, z = np.cos(own) * y - np.sin(own) * z, np.sin(own) * y + np.cos(own) * z
        heard = -self._detunings * self._areas[slot]
        tilt = 2 - 2 * (np.sin(heard) * x[..., 2] + np.cos(heard) * z[..., 2])
        about_z = y[..., 0] ** 2 + (1 - y[..., 1]) ** 2
        on_branch = np.outer(np.pi * after.branches, self._errors) ** 2
        return np.mean(about_z + _TILT * tilt + _BRANCH * on_branch, axis=1)

    @staticmethod
    def leak(after: _Histories) -> Array:
        """The 8-norm of the sample's mean leak over the watched frequencies."""
        parts = after.transforms.reshape(len(after.paid), 4 * _LEAKING, -1)
        fourths = np.square(np.square(np.einsum("hpf,hpf->hf", parts, parts), dtype=float))
        return np.einsum("hf,hf->h", fourths, fourths) ** (1 / 8)


def _ranks_among_alike(ordered: _Histories) -> Array:
    """For each history, how many before it have the same branch and about the same turn about z.

    The last slots may allow few moves, so histories of every kind must reach them.
    """
    turns = ordered.rotations[:, -1, 0, 1]
    kinds = ordered.branches + 1j * np.round(turns / _ALIKE)
    return np.tril(kinds[:, None] == kinds, -1).sum(axis=1)


def choose(
    kernel: Kernel, slots: Slots, detuning: float, drive_error: float, random: np.random.Generator
) -> Choice:
    """The best history, for spins within ± these errors (rad/µs, and a share)."""
    beam = _Beam(kernel, slots, detuning, drive_error)
    width = int(np.clip(_WORK / len(slots), _NARROWEST, _WIDEST))
    can_return = _can_return(slots)
    shares = np.ptp(slots.knots[:, 0], axis=1) / kernel.duration
    histories, origins = beam.start(), []
    for slot, motion in enumerate(beam.motions()):
        moves = np.flatnonzero(slots.allowed[slot])
        each = [vars(beam.moved(histories, slot, move, motion)).values() for move in moves.tolist()]
        after = _Histories(*map(np.concatenate, zip(*each)))
        stray = beam.stray(after, slot)
        # Where not every frequency is watched, chance keeps the choice from becoming periodic.
        shake = _SHAKE * np.median(stray) * (0.1 if beam.sees_all else 1)
        shaken = stray + shake * random.standard_normal(stray.size)
        after.paid = after.paid + _STRAY * shares[slot] * shaken
        closeness = 0.5 ** (len(slots) - 1 - slot)
        scores = after.paid + beam.leak(after) + _ENDING * closeness * stray
        alive = np.flatnonzero(can_return[slot, after.branches + _FARTHEST + 1])
        best = alive[np.argsort(scores[alive], kind="stable")]
        if 0 < len(slots) - 1 - slot < _LAST:
            best = best[np.argsort(_ranks_among_alike(after[best]), kind="stable")]
        best = best[:width]
        which_move, parents = np.divmod(best, len(histories.paid))
        origins.append((parents, moves[which_move]))
        histories = after[best]
    chosen, history = [], 0
    for parents, moves in reversed(origins):
        chosen.append(moves[history])
        history = parents[history]
    traces = np.trace(histories.rotations[0, :_LEAKING], axis1=1, axis2=2)
    return Choice(np.array(chosen[::-1]), fidelity=float(1 + traces.mean()) / 4)

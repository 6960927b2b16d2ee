"""The search for a robust drive: one window after another, each over a growing range of errors.

A window lasts about 60 Rabi periods. Each starts from the spins as the earlier ones left them, so
it also undoes their errors, and the cost is linear in the duration. A short drive is one window.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy import optimize
from scipy.spatial.transform import Rotation

from .._checks import Array
from ..simulation.spins import OVERLAP, Spins, Steps
from .robust_loss import Loss, Problem, Window, coefficients_of, through_squash, unsquashed

_WINDOW = 200  # intervals
_POLISHED = 5  # up to this many windows are also optimised together
_FINE_PARTS = 16  # steps to an interval, where errors would add up
#: The first guesses spin the frame back and forth about its y axis, as a protected QIF does: how
#: often, and how fast, as shares of the Rabi limit.
_SWINGS = ((0.16, 0.6), (0.38, 0.8), (0.11, 0.5), (0.26, 0.7), (0.2, 0.85))


class _Stage(NamedTuple):
    """A share of the range, and how many of the best guesses get how many iterations on it."""

    share: float
    guesses: int
    iterations: int


_STAGES = (_Stage(0.25, 5, 120), _Stage(0.5, 5, 150), _Stage(0.75, 4, 200), _Stage(1, 3, 300))
_FINAL, _ROUND, _ROUNDS = 2400, 100, 10


def grid_size(problem: Problem, share: float = 1) -> tuple[int, int]:
    """How many detunings and drive scales resolve one window's response to them."""
    length = min(problem.intervals, 1.3 * _WINDOW) * problem.spacing / (2 * np.pi)
    turns = share * length * np.array([problem.detuning, problem.drive_error * problem.rabi / 4])
    detunings, scales = np.where(
        turns, 2 * np.ceil(turns + 1 + 4 * share * np.minimum(turns, [1.2, 0.7])) + 1, 1
    )
    return int(detunings), int(scales)


def _members(problem: Problem, share: float = 1) -> Spins:
    """The nominal spin, and a checkerboard that is denser at the edges and has the corners."""
    counts = grid_size(problem, share)
    x, y = np.meshgrid(*(np.cos(np.linspace(0, np.pi, n)) for n in counts), indexing="ij")
    kept = (np.indices(counts).sum(axis=0) % 2 == 0) | (min(counts) == 1)
    shares = ((np.sqrt(1 - x * x) + 1 / counts[0]) * (np.sqrt(1 - y * y) + 1 / counts[1]))[kept]
    detunings, errors = share * problem.detuning * x[kept], share * problem.drive_error * y[kept]
    return Spins(
        np.append(0, detunings), 1 + np.append(0, errors), np.append(0, shares / shares.sum())
    )


def windows_of(problem: Problem) -> list[Window]:
    """Windows that each hold an odd number of half cycles of the carrier, where that is possible.

    Each then resembles the one before with its sign reversed, and their errors tend to cancel.
    """
    if problem.intervals < 1.5 * _WINDOW:
        return [Window(0, problem.intervals)]
    half = 0.5 / (problem.center * problem.spacing) if problem.center else np.inf
    length = half * (2 * round((_WINDOW / half - 1) / 2) + 1) if half < 1.3 * _WINDOW else _WINDOW
    length = length if length > 0.6 * _WINDOW else 2 * length
    count = max(round(problem.intervals / length), 2)
    inner = problem.intervals / 2 + length * (np.arange(1, count) - count / 2)
    edges = [0, *np.round(inner).astype(int).tolist(), problem.intervals]
    return [Window(*pair) for pair in zip(edges, edges[1:])]


class Search:
    """One search. ``advance`` is called after every iteration."""

    def __init__(
        self, problem: Problem, seed: int, effort: float, advance: Callable[[], None]
    ) -> None:
        self._problem, self._effort, self._advance = problem, effort, advance
        self._random, self._spins = np.random.default_rng(seed), _members(problem)
        # Longer intervals, under a bandwidth limit, need more steps each.
        self._parts = int(np.ceil(problem.rabi * problem.spacing / 2 - 0.05))

    @staticmethod
    def iterations(problem: Problem, effort: float) -> int:
        """About how many iterations a search will take."""
        first, later = sum(s.guesses * s.iterations for s in _STAGES), len(windows_of(problem)) - 1
        return int(
            effort * (first + _FINAL + later * _ROUND * np.clip(100 / (later + 1), 1.5, _ROUNDS))
        )

    def _improve(self, loss: Loss, free: Array, iterations: int) -> tuple[float, Array]:
        count = max(int(self._effort * iterations), 1)
        options = {"maxiter": count, "maxfun": 2 * count, "maxcor": 20, "ftol": 0, "gtol": 0}
        result = optimize.minimize(
            loss,
            free,
            jac=True,
            method="L-BFGS-B",
            options=options,
            callback=lambda _: self._advance(),
        )
        return float(result.fun), result.x

    def _guesses(self, window: Window) -> Iterator[Array]:
        problem = self._problem
        t = (window.first + np.arange(window.size) + 2) * problem.spacing
        tilt = np.arcsin(problem.kernel(t).clip(-0.95, 0.95))
        strongest = (
            problem.rabi if problem.power is None else min(np.sqrt(2 * problem.power), problem.rabi)
        )
        for often, fast in _SWINGS:
            frequency = min(often * strongest / (2 * np.pi), 0.3 / problem.spacing)
            turning = fast * strongest * np.tanh(2 * np.cos(2 * np.pi * frequency * (t - t.mean())))
            # The z field that this needs is folded into the phase.
            phase = np.cumsum(turning * np.sin(tilt)) * problem.spacing
            drive = (1j * turning * np.cos(tilt) - np.gradient(tilt, t)) * np.exp(1j * phase)
            free = unsquashed(np.column_stack([drive.real, drive.imag]), problem.rabi)
            yield (free + self._random.normal(0, 0.01, free.shape)).ravel()

    def _from_scratch(self, window: Window) -> Array:
        """Grow the range in stages, dropping the worst guesses on the way."""
        guesses = list(self._guesses(window))
        for stage in _STAGES:
            spins = _members(self._problem, stage.share)
            loss = Loss(self._problem, window, spins, None, 2 * self._parts)
            results = [
                self._improve(loss, guess, stage.iterations) for guess in guesses[: stage.guesses]
            ]
            guesses = [free for _, free in sorted(results, key=lambda result: result[0])]
        return guesses[0]

    def _carried_over(self, free: Array, window: Window, loss: Loss) -> Array:
        """The last window's drive for this one: stretched to fit, and with the better sign."""
        pairs = free.reshape(-1, 2)
        if (old := len(pairs)) != window.size:
            coefficients = coefficients_of(free, self._problem.rabi)
            places = (np.arange(window.size) + 2) * (old + OVERLAP) / (window.size + OVERLAP) + 1
            drive = np.column_stack(
                [np.interp(places, np.arange(len(coefficients)), c) for c in coefficients.T]
            )
            pairs = unsquashed(
                drive * (old + OVERLAP) / (window.size + OVERLAP), self._problem.rabi
            )
        return min((pairs.ravel(), -pairs.ravel()), key=lambda guess: loss(guess)[0])

    def _settle(self, loss: Loss, free: Array, usual: float) -> tuple[float, Array]:
        """Go on until the loss is as low as usual, or has nearly stopped falling."""
        before = np.inf
        for _ in range(_ROUNDS):
            value, free = self._improve(loss, free, _ROUND)
            if value < 1.05 * usual or value > 0.95 * before:
                break
            before = value
        return value, free

    def _in_sequence(self, windows: list[Window]) -> list[Array]:
        problem, spins, found = self._problem, self._spins, list[Array]()
        state, usual = spins.at_rest(), 0.0
        for window in windows:
            loss = Loss(problem, window, spins, state, 3 * self._parts)
            guess = (
                self._carried_over(found[-1], window, loss) if found else self._from_scratch(window)
            )
            value, free = self._settle(loss, guess, usual)
            if found and value > 3 * usual + 10:  # the last window was no guide
                again = self._settle(loss, self._from_scratch(window), usual)
                value, free = min((value, free), again, key=lambda result: result[0])
            usual = 0.7 * usual + 0.3 * value if found else value
            found.append(free)
            steps = Steps(window.last - window.first, problem.spacing, _FINE_PARTS * self._parts)
            state = steps.run(steps.table(coefficients_of(free, problem.rabi)), spins, state)[0]
        return found

    def run(self) -> Array:
        """Return the free pairs of the whole drive."""
        problem, windows = self._problem, windows_of(self._problem)
        if len(windows) == 1:
            free = self._from_scratch(windows[0])
        else:
            gap = np.zeros(2 * OVERLAP)
            free = np.concatenate(
                [part for each in self._in_sequence(windows) for part in (gap, each)][1:]
            )
        if len(windows) <= _POLISHED:
            loss = Loss(problem, Window(0, problem.intervals), self._spins, None, 3 * self._parts)
            free = self._improve(loss, free, _FINAL // min(len(windows), 2))[1]
        return free


def to_identity(problem: Problem, free: Array, rotation_of: Callable[[Array], Array]) -> Array:
    """Change the end of the drive as little as makes it exactly the identity when undisturbed."""
    pairs, spin = free.reshape(-1, 2).copy(), Spins.nominal()
    end = pairs[-min(_WINDOW, len(pairs)) :]
    steps = Steps(len(end) + OVERLAP, problem.spacing, _FINE_PARTS)
    silent = np.zeros((2, 1)), np.zeros((steps.count, 1))
    for _ in range(6):
        miss = Rotation.from_matrix(rotation_of(pairs.ravel())).as_rotvec()
        if not 1e-9 < np.linalg.norm(miss) < 0.5:
            break
        coefficients = coefficients_of(pairs.ravel(), problem.rabi)[-len(end) - 2 * OVERLAP :]
        table = steps.table(coefficients)
        by_axis = (
            steps.gradient(coefficients, table, spin, spin.at_rest(), axis[:, None].copy(), *silent)
            for axis in np.eye(3)
        )
        jacobian = np.array(
            [through_squash(end, by[OVERLAP:-OVERLAP], problem.rabi).ravel() for by in by_axis]
        )
        end -= np.linalg.lstsq(jacobian, miss, rcond=None)[0].reshape(-1, 2)
    return pairs.ravel()

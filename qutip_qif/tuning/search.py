"""The search for a drive: one window after another, each over a growing range of errors.

A window lasts about 60 Rabi periods. Each starts from the spins as the earlier ones left them, so
it also undoes their errors, and the cost is linear in the duration. A short drive is one window.
"""

import threading
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np
from scipy import optimize
from threadpoolctl import threadpool_limits

from .. import _checks as check
from .._checks import Array
from ..noise.sample import Spins
from ..simulation.adjoint import OVERLAP, Steps, at_rest
from ..simulation.engine.lanes import check_stop
from ..simulation.progress import announce, counter
from ..simulation.scheduler import cores
from .design_sample import DesignSample, Scales
from .spline import Window, coefficients_of, unsquashed

#: Takes a window's free pairs to a loss and its gradient.
Loss = Callable[[Array], tuple[float, Array]]
MAX_INTERVALS = 250_000
KNOTS_A_PERIOD = 3.2  # of the Rabi limit
WINDOW = 200  # intervals
FINE_PARTS = 16  # steps to an interval, where errors would add up
_FEWEST_INTERVALS = 16
_STEP_SECONDS = 2.5e-8  # for one spin, forwards and back
_NUDGE = 1e-3
_ROUND, _ROUNDS = 100, 10


class Stage(NamedTuple):
    """A share of the range, and how many of the best guesses get how many iterations on it."""

    share: float
    guesses: int
    iterations: int


def intervals_for(
    duration: float, max_rabi: float, bandwidth: float | None, most: int = MAX_INTERVALS
) -> tuple[int, float]:
    """The number of the spline's intervals, and their rate in MHz before it is rounded."""
    rate = min(KNOTS_A_PERIOD * max_rabi, 2.5 * (bandwidth or np.inf))
    if not _FEWEST_INTERVALS <= (intervals := round(rate * duration)) <= most:
        raise ValueError(
            f"the drive would have {intervals:,} knots, and may have {_FEWEST_INTERVALS} to "
            f"{most:,}: it has {KNOTS_A_PERIOD} to a period of max_rabi, or 2.5 to one "
            "of bandwidth. Change the duration or those, or check the units: use MHz with µs"
        )
    return intervals, rate


def check_range(sample: DesignSample, max_rabi: float) -> None:
    """Refuse a sample that no drive within this Rabi limit (MHz) can serve."""
    detuning, drive_error = sample.static.extent()
    if drive_error > 0.6:
        raise ValueError(
            f"drive_error must be at most 0.6, got {drive_error:g}; it is a share, so 20% is 0.2"
        )
    if detuning > np.pi * max_rabi:
        raise ValueError(
            f"detuning must be at most half of the Rabi limit, "
            f"{check.round_down(np.pi * max_rabi, 4):g} rad/µs, got {detuning:g}; it is angular, "
            "and max_rabi is in MHz"
        )


@dataclass(frozen=True)
class Problem(ABC):
    """What is asked of a search. ``center`` is in MHz, and ``rabi`` in rad/µs."""

    duration: float
    intervals: int
    rabi: float
    center: float
    sample: DesignSample
    #: How the first window grows; the iterations for the whole drive; the most windows it may have.
    stages: ClassVar[tuple[Stage, ...]]
    final: ClassVar[int]
    polished: ClassVar[int]
    #: Steps to an interval for windows in sequence.
    later_parts: ClassVar[int] = 3

    @abstractmethod
    def loss(self, window: Window, spins: Spins, start: Array | None, parts: int) -> Loss:
        """The loss of a window, for spins that enter it in the state ``start``."""

    @abstractmethod
    def guesses(self, window: Window) -> Iterator[Array]:
        """First guesses of hx + i hy in rad/µs, at :meth:`knots`."""

    @property
    def spacing(self) -> float:
        """Of the spline's knots, in µs."""
        return self.duration / self.intervals

    def knots(self, window: Window) -> Array:
        """The times in µs of a window's free coefficients."""
        return (window.first + np.arange(window.size) + 2) * self.spacing

    @property
    def scales(self) -> Scales:
        """How finely one window tells spins apart."""
        return Scales(min(self.intervals, 1.3 * WINDOW) * self.spacing, self.rabi)

    @property
    def widths(self) -> Array:
        """The range of the smooth spreads, with two standard deviations of the slow bath."""
        slow = self.sample.slow_rms(self.scales.length)
        return np.hypot(self.sample.static.widths(), [2 * slow, 0])

    def steps(self, window: Window, parts: int) -> Steps:
        """The steps of a window."""
        return Steps(window.last - window.first, self.spacing, parts)

    def windows(self) -> list[Window]:
        """Windows of an odd number of half cycles of the carrier, where that is possible.

        Each then resembles the one before with its sign reversed, and their errors tend to cancel.
        """
        half = 0.5 / (self.center * self.spacing) if self.center else np.inf
        length = half * (2 * round((WINDOW / half - 1) / 2) + 1) if half < 1.3 * WINDOW else WINDOW
        return self._cut(length if length > 0.6 * WINDOW else 2 * length)

    def _cut(self, length: float) -> list[Window]:
        if self.intervals < 1.5 * WINDOW:
            return [Window(0, self.intervals)]
        count = max(round(self.intervals / length), 2)
        inner = self.intervals / 2 + length * (np.arange(1, count) - count / 2)
        edges = [0, *np.round(inner).astype(int).tolist(), self.intervals]
        return [Window(*pair) for pair in zip(edges, edges[1:])]

    def members(self, share: float = 1) -> Spins:
        """A central spin, and a checkerboard that is denser at the edges and has the corners."""
        counts = self.scales.counts(self.widths, share)
        x, y = np.meshgrid(*(np.cos(np.linspace(0, np.pi, n)) for n in counts), indexing="ij")
        kept = (np.indices(counts).sum(axis=0) % 2 == 0) | (min(counts) == 1)
        areas = (np.sqrt(1 - x * x) + 1 / counts[0]) * (np.sqrt(1 - y * y) + 1 / counts[1])
        places = np.array([x[kept], y[kept]])
        spins = self.sample.grid(places, areas[kept], self.widths, 2 / self.scales.radians / share)
        return Spins(
            np.append(0, share * spins.detunings),
            1 + np.append(0, share * (spins.scales - 1)),
            np.append(0, spins.shares),
        )


class _Search:
    """One search. ``advance`` is called after every iteration."""

    def __init__(
        self, problem: Problem, seed: int, effort: float, advance: Callable[[], None]
    ) -> None:
        self._problem, self._effort, self._advance = problem, effort, advance
        self._stop = threading.Event()
        self._random, self._spins = np.random.default_rng(seed), problem.members()
        # Longer intervals, under a bandwidth limit, need more steps each.
        self._parts = int(np.ceil(problem.rabi * problem.spacing / 2 - 0.05))

    def _after_iteration(self, _: Array) -> None:
        check_stop(self._stop)
        self._advance()

    def _race(self, losses: list[Loss], guesses: list[Array], iterations: int) -> list[Array]:
        """Improve guesses side by side, each under its own copy of the loss; best first."""
        with ThreadPoolExecutor(min(cores(), len(losses))) as pool:
            try:
                results = list(pool.map(self._improve, losses, guesses, [iterations] * len(losses)))
            except BaseException:  # such as Ctrl-C, which only this thread hears
                self._stop.set()
                raise
        return [free for _, free in sorted(results, key=lambda result: result[0])]

    def _improve(self, loss: Loss, free: Array, iterations: int) -> tuple[float, Array]:
        count = max(int(self._effort * iterations), 1)
        options = {"maxiter": count, "maxfun": 2 * count, "maxcor": 20, "ftol": 0, "gtol": 0}
        result = optimize.minimize(
            loss,
            free,
            jac=True,
            method="L-BFGS-B",
            options=options,
            callback=self._after_iteration,
        )
        return float(result.fun), result.x

    def _guesses(self, window: Window) -> Iterator[Array]:
        for drive in self._problem.guesses(window):
            free = unsquashed(np.column_stack([drive.real, drive.imag]), self._problem.rabi)
            yield (free + self._random.normal(0, 0.01, free.shape)).ravel()

    def _from_scratch(self, window: Window) -> Array:
        """Grow the range in stages, dropping the worst guesses on the way."""
        guesses = list(self._guesses(window))
        for stage in self._problem.stages:
            spins, guesses = self._problem.members(stage.share), guesses[: stage.guesses]
            losses = [self._problem.loss(window, spins, None, 2 * self._parts) for _ in guesses]
            guesses = self._race(losses, guesses, stage.iterations)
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
        state, usual = at_rest(spins), 0.0
        for window in windows:
            loss = problem.loss(window, spins, state, problem.later_parts * self._parts)
            guess = (
                self._carried_over(found[-1], window, loss) if found else self._from_scratch(window)
            )
            value, free = self._settle(loss, guess, usual)
            if found and value > 3 * usual + 10:  # the last window was no guide
                again = self._settle(loss, self._from_scratch(window), usual)
                value, free = min((value, free), again, key=lambda result: result[0])
            usual = 0.7 * usual + 0.3 * value if found else value
            found.append(free)
            steps = problem.steps(window, FINE_PARTS * self._parts)
            state = steps.run(steps.table(coefficients_of(free, problem.rabi)), spins, state)[0]
        return found

    def run(self) -> Array:
        """Return the free pairs of the whole drive."""
        problem, windows = self._problem, self._problem.windows()
        if len(windows) == 1:
            free = self._from_scratch(windows[0])
        else:
            gap = np.zeros(2 * OVERLAP)
            free = np.concatenate(
                [part for each in self._in_sequence(windows) for part in (gap, each)][1:]
            )
        return self.polish(free) if len(windows) <= problem.polished else free

    def polish(self, free: Array) -> Array:
        """Improve the whole drive at once."""
        problem = self._problem
        parts = problem.later_parts * self._parts
        loss = problem.loss(Window(0, problem.intervals), self._spins, None, parts)
        return self._improve(loss, free, problem.final // min(len(problem.windows()), 2))[1]


def polish(problem: Problem, free: Array, seed: int, effort: float, progress: bool | None) -> Array:
    """Return the free pairs that a search on the whole drive reaches from these."""
    expected = int(effort * problem.final / min(len(problem.windows()), 2))
    announce(
        expected * 2 * problem.intervals * len(problem.members()) * _STEP_SECONDS, "this search"
    )
    # A drive along one axis is a saddle, which a little noise leaves.
    shaken = free + np.random.default_rng(seed).normal(0, _NUDGE, free.size)
    with threadpool_limits(1), counter(expected, progress) as advance:
        return _Search(problem, seed, effort, advance).polish(shaken)


def search(problem: Problem, seed: int, effort: float, progress: bool | None) -> Array:
    """Return the free pairs of the best drive that is found."""
    effort, seed = check.positive("effort", effort), check.count("seed", seed, 0)
    first = sum(stage.guesses * stage.iterations for stage in problem.stages) + problem.final
    later = len(problem.windows()) - 1
    expected = int(effort * (first + later * _ROUND * np.clip(100 / (later + 1), 1.5, _ROUNDS)))
    whole = problem.final / 2 * (later + 1) * (0 < later < problem.polished)
    steps = (expected + whole) * 2 * min(problem.intervals, WINDOW) * len(problem.members())
    announce(steps * _STEP_SECONDS, "this search")
    # The matrices are small, so further BLAS threads only wait for each other and change rounding.
    with threadpool_limits(1), counter(expected, progress) as advance:
        return _Search(problem, seed, effort, advance).run()

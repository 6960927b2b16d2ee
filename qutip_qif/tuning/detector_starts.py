"""Where a detector's search starts, and which of its results is kept.

A search ends in a local minimum, so it could lose to the closed form, or to itself at a higher
power. Both are therefore candidates. The usual power is searched for first, and a lower one is
reached down a fixed ladder, which keeps the best drive that it has met.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.interpolate import CubicHermiteSpline, make_lsq_spline

from .._checks import Array
from ..design.aims import REJECTION_DB
from ..design.kernel import Kernel
from ..design.strongest import strongest
from ..simulation.adjoint import OVERLAP
from .detector_problem import DetectorProblem
from .echo_steps import slowed
from .experiment import Figures, decibels
from .refocused import Refocused, power_of, refocused
from .search import polish, search
from .spline import coefficients_of, unsquashed

# All these are empirical (test_detectors_reach_their_figures).
RUNG = 0.05  # of the ladder of powers, for one centre
_PATIENCE = 3  # rungs without a gain, after which only closed forms are tried
_DB_A_DB = 6  # the leak that a loss of power buys, both in dB
_NEAR = 0.96  # a share of the aim that counts as reaching it
_IDLE = {False: 0.005, True: 0.02}  # that costs nothing, by whether the phase is known
_GENTLE = 0.6  # share of the Rabi limit whose echoes the search's knots can follow
_NEARLY_ALL = 0.95  # and that which finer knots can
_FINER = 4  # times as many knots, for a closed form that is kept as it is
_LEAKS_DB = -45, -10  # of the closed form's kernel
_FEW_WINDOWS = 4  # up to which a search from scratch is always worth its time
_HOPELESS, _SOUND = -5, -18  # merits: not worth a search, and in no need of a rival
_CLOSING = 5  # intervals for the π/2 pulse that reads a known phase


class Candidate(NamedTuple):
    """A spline's coefficients, and its figures on the sample."""

    coefficients: Array
    figures: Figures


_designed = functools.lru_cache(16)(strongest)  # each is needed for two Rabi limits


def _kernel_for(problem: DetectorProblem, duration: float, leak_db: float) -> Kernel:
    """The strongest kernel, which ends after ``duration``, in step with the tone."""
    lag = problem.delay + (duration - problem.duration) / 2
    phase = (problem.phase or 0) + 2 * np.pi * problem.centers.mean() * lag
    return _designed(
        tuple(problem.centers),
        duration,
        leak_db=leak_db,
        guard=problem.guard,
        max_rabi=_GENTLE * problem.rabi / (2 * np.pi),
        phase=0 if problem.phase is None else phase,
        reject=tuple(map(tuple, problem.reject)),
    )


def _closed_form(problem: DetectorProblem, seed: int, share: float) -> Refocused | None:
    """The refocused strongest kernel with about the problem's power, under a share of the limit."""
    duration = problem.duration - (0 if problem.phase is None else _CLOSING * problem.spacing)
    leak_db = -25.0
    try:
        kernel = _kernel_for(problem, duration, leak_db)
        for _ in range(3):
            short = decibels(1.01 * problem.power / power_of(kernel))
            before, leak_db = leak_db, float(np.clip(leak_db + _DB_A_DB * short, *_LEAKS_DB))
            if abs(leak_db - before) < 0.3:
                break
            kernel = _kernel_for(problem, duration, leak_db)
        return refocused(kernel, share * problem.rabi / (2 * np.pi), problem.sample, seed)
    except ValueError:  # the guard is too narrow for it, or the drive too short
        return None


def _as_spline(drive: Refocused, problem: DetectorProblem, finer: int) -> Array:
    """The drive on the problem's knots. Its angle is fitted, so that no error of area adds up."""
    intervals, spacing = finer * problem.intervals, problem.spacing / finer
    t = np.linspace(0, problem.duration, 6 * intervals + 1)
    theta = CubicHermiteSpline(drive.knots, drive.angles, drive.rates)(t.clip(max=drive.duration))
    knots = spacing * np.arange(-OVERLAP - 1, intervals + OVERLAP + 2)
    angles = make_lsq_spline(t, theta, knots, k=4).c[OVERLAP:-OVERLAP]
    angles = slowed(spacing * np.arange(angles.size), angles, 0.99 * problem.rabi)
    coefficients = np.zeros((intervals + OVERLAP, 2))
    coefficients[OVERLAP:-OVERLAP, 0] = -np.diff(angles) / spacing
    if problem.phase is not None:  # a π/2 pulse about y turns -⟨σx⟩ into ⟨σz⟩
        count = finer * (_CLOSING - OVERLAP)
        coefficients[-OVERLAP - count : -OVERLAP] = 0, np.pi / 2 / (count * spacing)
    return coefficients


@dataclass(frozen=True)
class Starts:
    """The searches for one detector. ``judge`` gives the figures of a spline's coefficients."""

    judge: Callable[[Array], Figures]
    seed: int
    effort: float
    progress: bool | None

    @staticmethod
    def _merit(problem: DetectorProblem, found: Figures) -> float:
        """The leak in dB, plus what it would take to mend a miss of power or of the idle error."""
        leak = np.fmax(found.leak_db, found.rejection_db + REJECTION_DB - 3)
        short = decibels(_NEAR * problem.power / (found.power + 1e-30))
        idle = decibels(found.idle / _IDLE[problem.phase is not None])
        return float(leak + _DB_A_DB * max(short, 0) + max(idle, 0))

    def _best(self, problem: DetectorProblem, candidates: list[Candidate]) -> Candidate:
        return min(candidates, key=lambda each: self._merit(problem, each.figures))

    def _judged(self, coefficients: Array) -> Candidate:
        return Candidate(coefficients, self.judge(coefficients))

    def _polished(self, problem: DetectorProblem, coefficients: Array, share: float) -> Candidate:
        free = unsquashed(coefficients[OVERLAP:-OVERLAP], problem.rabi).ravel()
        free = polish(problem, free, self.seed, share * self.effort, self.progress)
        return self._judged(coefficients_of(free, problem.rabi))

    def _from_scratch(self, problem: DetectorProblem) -> Candidate:
        free = search(problem, self.seed, self.effort, self.progress)
        return self._judged(coefficients_of(free, problem.rabi))

    def _from_closed_form(
        self, problem: DetectorProblem, share: float, to_beat: float = _HOPELESS
    ) -> list[Candidate]:
        """It as it is; and after a search, if its merit is below ``to_beat``."""
        if (drive := _closed_form(problem, self.seed, _NEARLY_ALL)) is None:
            return []
        candidates = [self._judged(_as_spline(drive, problem, _FINER))]
        is_hopeful = self._merit(problem, candidates[0].figures) < to_beat
        if is_hopeful and (gentle := _closed_form(problem, self.seed, _GENTLE)):
            candidates.append(self._polished(problem, _as_spline(gentle, problem, 1), share))
        return candidates

    @staticmethod
    def _could_lose(problem: DetectorProblem, found: Figures) -> bool:
        """Whether even an ideal qubit's kernel with this leak has so much power."""
        if found.idle > _IDLE[problem.phase is not None]:
            return True
        try:
            kernel = _kernel_for(problem, problem.duration, np.clip(found.leak_db, -60, -1))
        except ValueError:
            return False
        return power_of(kernel) > min(found.power, problem.power)

    def _first(self, problem: DetectorProblem) -> list[Candidate]:
        if len(problem.windows()) <= _FEW_WINDOWS:
            searched = self._from_scratch(problem)
            if not self._could_lose(problem, searched.figures):
                return [searched]
            return [searched, *self._from_closed_form(problem, 1)]
        candidates = self._from_closed_form(problem, 1)
        if all(self._merit(problem, each.figures) > _SOUND for each in candidates):
            candidates.append(self._from_scratch(problem))
        return candidates

    def find(self, problem: DetectorProblem, usual: float) -> Array:
        """The coefficients for the problem's power, where ``usual`` is the default one."""
        rung = RUNG / problem.centers.size**1.5
        rungs = int((usual - problem.power) / rung + 1e-6)
        aim = replace(problem, power=max(usual, problem.power))
        candidates = self._first(aim)
        best, misses = self._best(aim, candidates), 0
        for below in range(1, rungs + 1):
            aim = replace(problem, power=usual - below * rung)
            # The search goes on from the best drive that is on its own knots.
            size = problem.intervals + OVERLAP
            if own := [each for each in candidates if len(each.coefficients) == size]:
                start = self._best(aim, own).coefficients
            candidates = []
            if self._could_lose(aim, best.figures):
                candidates = self._from_closed_form(aim, 0.25, self._merit(aim, best.figures) + 1)
            if misses < _PATIENCE and self._best(aim, [best, *candidates]) is best:
                candidates.append(self._polished(aim, start, 0.5))
            cleaner = [each for each in candidates if each.figures.leak_db <= best.figures.leak_db]
            before, best = best, self._best(aim, [best, *cleaner])
            misses = misses + 1 if best is before else 0
        return best.coefficients

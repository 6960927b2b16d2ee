"""Choosing a hierarchy: ever better exponentials and ever more depth, until the result settles.

A term of the strength x, the variance of the phase that it gives, holds about a Poisson number of
quanta with the mean x. That sets how many it may hold for a given error. Strong static noise would
need very many, so it is a quadrature over detunings instead. A telegraph is exactly one
exponential that holds at most one quantum (Shapiro and Loginov, Physica A 91, 563, 1978).
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from .. import _checks as check
from .._checks import Array
from ..control.parallel import protocols_of
from ..noise.base import Contribution, Given
from ..noise.sources import Gaussian, Scatter, as_terms
from ..noise.spectra import Exponent, QuasiStatic, Spectrum, White
from ..noise.spread import Spread
from ..noise.telegraph import Telegraph
from ..theory.baths import Bath, strength
from ..theory.hearing import Hearing
from .engine.lanes import Conditions
from .hierarchy import Hierarchy, Mode, count_ados
from .problem import Problem
from .progress import announce, track
from .shots import Shots
from .solver import CALL_SECONDS, Evolution, shots_of

#: For each rung: the misfit of the exponentials, and the error that truncation aims at.
_RUNGS = (
    (0.25, 3e-2),
    (0.08, 3e-3),
    (0.03, 3e-4),
    (0.015, 3e-5),
    (0.008, 3e-6),
    (0.005, 1e-7),
    (0.003, 1e-9),
    (0.002, 1e-12),
    (0.002, 1e-16),
)
#: Errors of the density matrix. The first ends the climb, and the second does where exponentials
#: are fitted, which no depth makes exact. From the third on, the result has not converged.
_SETTLED = 3e-7
_SETTLED_FIT = 1e-4
_UNSETTLED = 2e-3
#: Above each of these errors, the next rung is worth so many estimated seconds.
_WORTH = (_UNSETTLED, 150), (4e-4, 10), (0, 0.2)
MAX_SECONDS = 1800
MAX_ADOS = 30_000
MAX_UNKNOWNS = 4_000_000
_STATIC_INSIDE = 2.5  # the strength up to which a static term stays in the hierarchy
_MOST_EXACT = 6  # telegraphs
_MOST_EXACT_SPINS = 256
_MOST_EXACT_UNKNOWNS = 1 << 14
#: What the solver leaves in the density matrix, and what a fit's far tail does. A misfit of one
#: tolerance leaves the third at the end, for which the fit is made, and the fourth before it.
#: They are empirical (test_the_hierarchy_is_within_its_error_of_the_closed_form and the next).
_SOLVER = 2e-7
_TAIL_ERROR = 3e-5
_MISFIT_ERROR = 2e-3
_EARLY_MISFIT_ERROR = 3e-2
_ADVICE = "use method='trajectories'"


class TooLarge(ValueError):
    """The hierarchy cannot be afforded."""


class Unsupported(TypeError):
    """The hierarchy cannot take a part of the problem."""


class _Coupling(NamedTuple):
    """An exponential on its operator. ``most`` is the number of quanta at which it is exact."""

    operator: Any
    exponent: Exponent
    strength: float
    most: float = np.inf


def _quanta(mean: float, memories: float, error: float) -> int:
    """The fewest quanta that leave this error, for a term that is renewed so many times."""
    counts = np.arange(1, int(4 * mean) + 40)
    tails = special.pdtrc(counts, mean) * memories * np.exp(min(mean, 1))
    return int(counts[np.argmax(np.append(tails[:-1] < error, True))])


class _Rung:
    """One set of exponentials, with the spins and the jumps that are left beside them."""

    def __init__(
        self,
        problem: Problem,
        conditions: Conditions,
        couplings: list[_Coupling],
        misfit: float,
        error: float,
    ) -> None:
        self.misfit = misfit
        self.spins = conditions.ensemble.spins
        self.quadrature_error = conditions.ensemble.quadrature_error
        self._problem = problem
        self._conditions = conditions
        self._couplings = couplings
        self.error = error
        shares = conditions.ensemble.spins.shares
        # A spin with a small share may err more, by whole decades.
        slack = np.floor(np.log10(np.maximum(1 / (shares * shares.size + 1e-300), 1)))
        decades, which = np.unique(slack.clip(0, 12), return_inverse=True)
        truncations = [self._truncation(error * 10**each) for each in decades]
        self._truncations = [truncations[k] for k in which]
        #: Rungs with the same key give the same result.
        self.key = [each.exponent for each in couplings], shares.size, truncations

    def _truncation(self, error: float) -> tuple[tuple[int, ...], int]:
        """The most quanta for each term, and in all."""
        if not (couplings := self._couplings):
            return (), 0
        duration = self._problem.played.duration
        means = np.array([min(each.strength, 4 * each.most) for each in couplings])
        memories = np.array([max(each.exponent.rate.real * duration / 2, 1) for each in couplings])
        own = map(_quanta, means, memories, [error] * means.size)
        caps = tuple(int(min(n, each.most)) for n, each in zip(own, couplings))
        if not error:
            return caps, sum(caps)
        depth = _quanta(means.sum(), means @ memories / (means.sum() + 1e-300), error)
        return caps, min(max(depth, *caps), sum(caps))

    @property
    def is_exact(self) -> bool:
        """Whether nothing is truncated."""
        full = tuple(each.most for each in self._couplings)
        return all(each == (full, sum(full)) for each in set(self._truncations))

    @cached_property
    def ados(self) -> float:
        """The size of its largest hierarchy."""
        return max(count_ados(*each) for each in set(self._truncations))

    def seconds(self, inputs: int) -> float:
        """Roughly how long it takes; inf if it does not fit. The constants were timed."""
        model, duration = self._problem.system, self._problem.played.duration
        size, columns = model.static.shape[0] ** 2, (inputs + 1) // 2
        if self.ados > MAX_ADOS or self.ados * size * columns > MAX_UNKNOWNS:
            return np.inf
        times = Evolution(self._problem.played, self._conditions).timetable
        rates = np.abs([each.exponent.rate for each in self._couplings])
        total = 0.0
        for caps, depth in set(self._truncations):
            ados = count_ados(caps, depth)
            fastest = np.sort(np.repeat(rates, caps))[::-1][:depth].sum()
            steps = fastest * duration / 4 + times.turn + 4 * times.cycles + 4 * times.edges.size
            entries = ados * size * (3 + min(len(caps), depth)) * columns
            run = times.edges.size * 2 * CALL_SECONDS + steps * (2e-5 + 2e-8 * entries)
            total += 0.03 + ados * len(caps) * 1e-5 + run * self._truncations.count((caps, depth))
        return total

    def run(self, inputs: Array, times: Array, progress: bool | None) -> Array:
        """The inputs at each time, averaged over the spins."""
        played, ensemble = self._problem.played, self._conditions.ensemble
        lanes = Shots(ensemble, played.duration, 0).lanes(self._problem.points[range(1)], range(1))
        shots = zip(shots_of(lanes, played.duration), ensemble.spins.shares, self._truncations)
        known: dict[Any, Hierarchy] = {}
        total: Any = 0
        for shot, share, (caps, depth) in track(shots, len(ensemble.spins), progress):
            if (caps, depth) not in known:
                modes = [Mode(c.operator, c.exponent, n) for c, n in zip(self._couplings, caps)]
                looser = float(np.clip(self.error / 1e-5, 1, 100))
                known[caps, depth] = Hierarchy(played, self._conditions, modes, depth, looser)
            total = total + share * known[caps, depth].evolved(inputs, times, shot)
        return np.asarray(total)


def _static_error(spectra: tuple[Spectrum, ...]) -> Spread:
    """Errors of the drive as a spread. A hierarchy's operators cannot change with the drive."""
    if moving := [each for each in spectra if not isinstance(each, QuasiStatic)]:
        raise Unsupported(f"the hierarchy cannot take DriveNoise({moving[0]!r}); {_ADVICE}")
    rms = np.linalg.norm([each.rms for each in spectra if isinstance(each, QuasiStatic)])
    return Spread(0, float(rms), shape="gaussian")


def _on(operator: Any, parts: Contribution) -> Contribution:
    """Noise on an operator, or on the model's signal if that is None."""
    if operator is None:
        return parts
    return Contribution(terms=tuple(term._replace(operator=operator) for term in as_terms(parts)))


class Ladder:
    """A problem's noise, sorted into what the hierarchy takes and what stays beside it."""

    def __init__(self, problem: Problem, times: Array) -> None:
        if not problem.system.is_hermitian:
            raise Unsupported(f"the hierarchy needs a Hermitian model; {_ADVICE}")
        self.problem = problem
        self._briefest = times[times > 0].min(initial=problem.played.duration)
        self._doubts = np.zeros(times.size)
        parts, limits = Contribution.of(problem.noise), problem.points.limits
        self._hearing = hearing = Hearing.of(
            protocols_of(problem.played),
            parts,
            model=problem.model,
            detuning=limits.detuning,
            scale=limits.drive_scale,
            signal=problem.signal_peak,
            briefest=self._briefest,
        )
        gaussian: dict[int, tuple[Any, tuple[Spectrum, ...]]] = {id(None): (None, parts.spectra)}
        self._telegraphs: list[_Coupling] = []
        terms = []
        for term in parts.terms:
            source, operator = term.source, term.operator
            if isinstance(source, Telegraph):
                self._telegraphs += self._fluctuator(source, operator, hearing)
            elif isinstance(source, Gaussian) and source.of_drive:
                terms.append(term._replace(source=Scatter((_static_error(source.spectra),))))
            elif isinstance(source, Gaussian):
                before = gaussian.get(id(operator), (None, ()))[1]
                gaussian[id(operator)] = operator, before + source.spectra
            else:
                terms.append(term)
        spins = parts.spins + ((_static_error(parts.drive),) if parts.drive else ())
        self._rest = replace(parts, spectra=(), drive=(), spins=spins, terms=tuple(terms))
        self._baths = []
        for operator, spectra in gaussian.values():
            if all(isinstance(each, White) for each in spectra):
                self._rest = self._rest.plus(_on(operator, Contribution(spectra=spectra)))
            else:
                self._baths.append(Bath(spectra, operator, hearing))
        self._rungs: list[_Rung] = []
        is_exact = len(self._telegraphs) <= _MOST_EXACT and not self._baths
        self._left = iter([(0.0, 0.0)] if is_exact else _RUNGS)

    def _fluctuator(self, source: Telegraph, operator: Any, hearing: Hearing) -> list[_Coupling]:
        model = self.problem.system
        operator = model.fitted("Coupled's operator", operator or model.signal)
        exponent = Exponent(source.amplitude**2, 2 * source.rate)
        own = strength(exponent, hearing, hearing.window(operator).gain)
        return [_Coupling(operator, exponent, own, most=1)] if own else []

    def _rung(self, misfit: float, error: float) -> _Rung:
        problem, rest = self.problem, self._rest
        couplings = list(self._telegraphs)
        for bath in self._baths:
            fit = bath.within(misfit)
            static = Exponent(sum(e.real.real for e in fit.exponents if not e.rate), 0)
            exponents = [each for each in fit.exponents if each.rate]
            beside = Contribution(spectra=(White(fit.white),) if fit.white else ())
            # The quadratures of several baths multiply, so those stay inside for longer.
            inside = _STATIC_INSIDE * min(len(self._baths), 3)
            if strength(static, self._hearing, bath.gain) > inside:
                beside = replace(beside, spins=(Spread(np.sqrt(static.real), shape="gaussian"),))
            elif static.real:
                exponents.append(static)
            rest = rest.plus(_on(bath.operator, beside))
            operator = bath.operator or problem.system.signal
            for each in exponents:
                own = strength(each, self._hearing, bath.gain)
                couplings.append(_Coupling(operator, each, own))
        conditions = replace(problem, noise=(Given(rest),)).conditions(briefest=self._briefest)
        if conditions.ensemble.random:
            raise TooLarge(
                f"the hierarchy would have to run for too many spins and phases of tones; {_ADVICE}"
            )
        reached = max((bath.within(misfit).misfit for bath in self._baths), default=0.0)
        return _Rung(problem, conditions, couplings, reached, error)

    def _all_rungs(self) -> Iterator[_Rung]:
        """Each rung that differs from the one before."""
        yield from self._rungs
        for misfit, error in self._left:
            rung = self._rung(misfit, error)
            if not self._rungs or rung.key != self._rungs[-1].key:
                self._rungs.append(rung)
                yield rung
            else:
                self._rungs[-1].error = error

    def seconds(self, inputs: int) -> float:
        """Roughly how long the first rungs take. A hierarchy that is too large is refused."""
        total = 0.0
        for _, rung in zip(range(2), self._all_rungs()):
            total += rung.seconds(inputs)
            if total > MAX_SECONDS:
                spins = len(rung.spins)
                levels = self.problem.system.static.shape[0]
                excess = "would take over half an hour"
                if rung.ados > MAX_ADOS:
                    excess = f"the limit is {MAX_ADOS:,} of them"
                elif np.isinf(total):
                    excess = f"the limit is {MAX_UNKNOWNS:,} matrix elements in all"
                raise TooLarge(
                    f"the hierarchy is too large: it needs {rung.ados:,.0f} auxiliary operators of "
                    f"{levels} levels for {spins:,} spin(s), and {excess}; {_ADVICE}"
                )
        return total

    def climb(self, inputs: Array, times: Array, progress: bool | None) -> tuple[Array, Array]:
        """The inputs at each time from the best rung, and what that rung changed in them."""
        announce(2 * self.seconds(len(inputs)), "this hierarchy")
        outputs = changes = np.zeros(0)
        error = np.inf
        for count, rung in enumerate(self._all_rungs()):
            worth = next(seconds for least, seconds in _WORTH if not error < least)
            if count >= 2 and rung.seconds(len(inputs)) > worth:
                break
            best = rung
            last, outputs = outputs, rung.run(inputs, times, progress)
            changes = outputs - last if count and not rung.is_exact else 0 * outputs
            error = np.abs(changes).max() + self._doubt(rung, times).max()
            if (count or rung.is_exact) and error < (_SETTLED_FIT if rung.misfit else _SETTLED):
                break
        self._doubts = self._doubt(best, times) + best.quadrature_error * (times > 0)
        if not (error := np.abs(changes).max() + self._doubts.max()) < _UNSETTLED:
            check.warn(
                f"the hierarchy has not converged: the density matrix is uncertain by {error:.1g}, "
                f"and more depth or more exponentials would be too large; {_ADVICE}"
            )
        return outputs, changes

    def _doubt(self, rung: _Rung, times: Array) -> Array:
        """What a rung may miss at each time, though it agrees with the one before.

        The two may share a poor fit, or the depth that matters.
        """
        is_early = times < self.problem.played.duration * (1 - 1e-9)
        fitted = rung.misfit * np.where(is_early, _EARLY_MISFIT_ERROR, _MISFIT_ERROR)
        truncated = 0 if rung.is_exact else rung.error / 2
        return np.asarray((fitted + _TAIL_ERROR * bool(rung.misfit) + truncated) * (times > 0))

    def error(self, own: Array, changes: Array, sizes: Any = 1.0, time: int = -1) -> Array:
        """The error of some results at the time with this index, which the last rung changed.

        One may have agreed by chance, so each also gets a share of the largest of the ``changes``.
        """
        shared = np.abs(changes).max() / 5 + self._doubts[time] + _SOLVER
        return np.asarray(np.abs(own) + sizes * shared)


def exact_ladder(problem: Problem, times: Array) -> Ladder | None:
    """The hierarchy of a problem whose only random noise is a few telegraphs; else None."""
    parts = Contribution.of(problem.noise)
    others = tuple(term for term in parts.terms if not isinstance(term.source, Telegraph))
    count = len(parts.terms) - len(others)
    if not 0 < count <= _MOST_EXACT or not problem.system.is_hermitian:
        return None
    rest = replace(problem, noise=(Given(replace(parts, terms=others)),))
    if any(each.is_quantum or each.moves for each in parts.spectra):
        return None
    ensemble = rest.conditions().ensemble
    size = 2**count * problem.system.static.shape[0] ** 2
    if ensemble.random or len(ensemble.spins) > _MOST_EXACT_SPINS or size > _MOST_EXACT_UNKNOWNS:
        return None
    return Ladder(problem, times)

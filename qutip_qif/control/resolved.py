"""Signals and operators on a protocol's time span, with the steps that a solver must keep to."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import qutip
from scipy.interpolate import PPoly

from .. import _checks as check
from .._checks import Array
from .._numerics.coefficients import coefficient, interpolate, window
from .._numerics.panels import Panels, merge, subdivide
from .._numerics.qutip_internals import knots_of, takes_arguments
from .._numerics.survey import changes_of_pace, narrowest_excursion, shortest_between, survey
from ..noise.traces import NoiseTrace
from .signals import SampledSignal, Signal, Tone, terms_of, vectorized

_FEW_KNOTS = 2000  # up to here, a solver stops at every kink
_UNSEEN_AREA = 1e-8  # radians that a solver may step over


@dataclass(frozen=True)
class Timing:
    """Something that is smooth between ``knots``; a solver must start afresh at ``stops``."""

    knots: Array
    stops: Array

    @classmethod
    def of_samples(cls, curve: PPoly) -> "Timing":
        """The timing of held, straight or smooth samples."""
        knots = curve.x
        if len(curve.c) == 1:
            knots = knots[np.concatenate([[True], np.diff(curve.c[0]) != 0, [True]])]
        if len(curve.c) == 1 or (len(curve.c) == 2 and knots.size <= _FEW_KNOTS):
            return cls(knots, knots)
        return cls(knots, changes_of_pace(knots))

    def steps(self, edges: Array) -> Array:
        """The longest step that skips nothing, between each two edges."""
        return 2 * shortest_between(self.knots, edges)


def _surveyed(
    function: Callable[[Array], Array], source: Any, duration: float
) -> tuple[Panels, Timing]:
    """Resolve a function. If it comes from QuTiP's arrays, their grids are known."""
    known = merge(np.array([0, duration]), *(grid.clip(0, duration) for grid in knots_of(source)))
    found = survey(function, known)
    edges = found.panels.edges
    stops = found.stops
    if known.size > 2:
        # An array is mostly smooth across its knots, and a stop at each would be slow.
        ends = found.panels.ends()
        jumped = np.abs(ends[:, 1:, 0] - ends[:, :-1, 1]).max(axis=0) > 1e-8 * np.abs(ends).max()
        stops = merge(changes_of_pace(edges), edges[1:-1][jumped])
    return found.panels, Timing(edges, stops)


def operator_timings(operators: Iterable[Any], duration: float) -> list[Timing]:
    """The timing of each term that depends on time, in QuTiP's operators."""
    timings = []
    for operator in operators:
        for term in operator.to_list() if isinstance(operator, qutip.QobjEvo) else ():
            if isinstance(term, qutip.Qobj):
                continue
            if isinstance(term[0], qutip.Qobj):
                source = value = term[1]
            else:
                # A function gives the whole operator; any change shows in a random projection.
                size = operator.shape[0] * operator.shape[1]
                direction = np.exp(2j * np.pi * np.random.default_rng(0).random(size))

                def value(t: float, whole: Any = operator, direction: Array = direction) -> complex:
                    return whole(t).full().ravel() @ direction

                source = None

            def parts(times: Array, value: Any = value) -> Array:
                values = np.array([value(t) for t in times.tolist()], complex)
                check.array("a collapse operator", values, complex_ok=True)
                return np.stack([values.real, values.imag])

            timings.append(_surveyed(parts, source, duration)[1])
    return timings


def _tones(tones: list[Tone], duration: float) -> tuple[PPoly, float]:
    """The sum of tones, and its highest frequency."""
    top = max(abs(tone.frequency) for tone in tones)
    check.cycles("the signal", top, duration)

    def total(t: Array) -> Array:
        angle = 2 * np.pi * (t - duration / 2)
        waves = (s.amplitude * np.cos(s.frequency * angle + s.phase) for s in tones)
        return sum(waves, np.zeros(t.size))

    edges = subdivide(np.array([0, duration]), np.array([1.5 * top * duration]))
    return Panels.sample(total, edges).polynomial(), top


def _samples(term: SampledSignal | NoiseTrace, duration: float) -> PPoly:
    if isinstance(term, NoiseTrace):
        curve = term.polynomial
    else:
        curve = interpolate(term.times, term.values, term.interpolation, "the signal")
    if curve.x[0] > 1e-9 * duration or curve.x[-1] < (1 - 1e-9) * duration:
        raise ValueError(
            f"the signal must cover the protocol, from 0 to {duration:g}, but runs "
            f"from {curve.x[0]:g} to {curve.x[-1]:g}; pad it with zeros"
        )
    return window(curve, duration)


def signal_coefficients(signal: Signal, duration: float) -> list[Any]:
    """A signal as QuTiP's coefficients, zero outside [0, duration].

    One that is given as such a coefficient goes on following a solver's ``args``.
    """
    terms = terms_of(signal)
    live = [term for term in terms if takes_arguments(term)]
    Field.of(live, duration)  # refuses values that are not real and finite
    gate = coefficient(PPoly(np.ones((1, 1)), [0, duration]))
    fixed = Field.of([term for term in terms if not takes_arguments(term)], duration)
    return [*map(coefficient, fixed.polynomials), *(gate * term for term in live)]


@dataclass(frozen=True)
class Field:
    """A signal on [0, duration].

    ``polynomials`` sum to it. ``timings`` are those of all its terms but the tones, whose
    highest frequency is ``top``.
    """

    duration: float
    polynomials: list[PPoly]
    timings: list[Timing]
    top: float

    @classmethod
    def of(cls, signal: Signal, duration: float) -> "Field":
        """Resolve a signal on [0, duration]."""
        polynomials, timings, top = list[PPoly](), list[Timing](), 0.0
        terms = terms_of(signal)
        if tones := [term for term in terms if isinstance(term, Tone)]:
            curve, top = _tones(tones, duration)
            polynomials.append(curve)
        for term in terms:
            if isinstance(term, Field):
                polynomials, timings = polynomials + term.polynomials, timings + term.timings
                top = max(top, term.top)
            elif isinstance(term, SampledSignal | NoiseTrace):
                polynomials.append(_samples(term, duration))
                timings.append(Timing.of_samples(polynomials[-1]))
            elif not isinstance(term, Tone):
                panels, timing = _surveyed(vectorized("signal", term), term, duration)
                polynomials.append(panels.polynomial())
                timings.append(timing)
        return cls(duration, polynomials, timings, top)

    def __call__(self, t: Array) -> Array:
        """Return the field in rad/µs."""
        return sum((polynomial(t) for polynomial in self.polynomials), np.zeros(t.shape))

    def edges(self) -> Array:
        """Return times between which the signal is one polynomial."""
        return merge(np.array([0, self.duration]), *(curve.x for curve in self.polynomials))

    def sizes(self, edges: Array) -> Array:
        """Return the largest magnitude between each two edges, roughly."""
        sizes = np.zeros(edges.size - 1)
        for curve in self.polynomials:
            fine = merge(edges, curve.x)
            values = np.abs(Panels.sample(curve, fine).values[0]).max(axis=1)
            sizes += np.maximum.reduceat(
                values, np.searchsorted(fine[1:] + fine[:-1], 2 * edges[:-1])
            )
        return sizes

    @cached_property
    def peak(self) -> float:
        """The largest magnitude, roughly."""
        return float(self.sizes(np.array([0, self.duration]))[0])

    @cached_property
    def integrals(self) -> list[PPoly]:
        """The running integral of each of the polynomials, in radians."""
        return [curve.antiderivative() for curve in self.polynomials]

    def outline(self) -> tuple[float, float]:
        """Return the largest magnitude, and the width of the briefest bump or dip that matters."""
        peak, briefest = 0.0, np.inf
        for curve in self.polynomials:
            shares = np.linspace(1e-6, 1 - 1e-6, 2 if len(curve.c) < 3 else 6)
            times = (curve.x[:-1, None] + np.diff(curve.x)[:, None] * shares).ravel()
            values = curve(times)
            peak += np.abs(values).max()
            briefest = min(briefest, narrowest_excursion(times, values, _UNSEEN_AREA))
        return float(peak), briefest

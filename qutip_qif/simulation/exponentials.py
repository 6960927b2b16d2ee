"""Stretches that need no solver, because their propagator is one exponential."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import qutip
from scipy.interpolate import PPoly

from .._checks import Array
from .._numerics.coefficients import coefficient, within

_LARGEST_OPEN = 18  # levels, beyond which the exponential of a Liouvillian costs more than it saves
_REMEMBERED = 64


def _level(curve: PPoly, span: tuple[float, float]) -> float | None:
    """The value of a polynomial that is constant on a span."""
    knots, powers = within(curve, span)
    level = float(powers[-1, 0])
    if powers.shape[1] > 1 and np.ptp(powers[-1]) > 1e-13 * abs(level):
        return None
    if powers[:-1].any():
        # A trace of static noise is constant only up to rounding.
        changes = powers[:-1] * np.diff(knots) ** np.arange(len(powers) - 1, 0, -1)[:, None]
        if np.abs(changes).max() > 1e-13 * abs(level):
            return None
    return level


class Term(NamedTuple):
    """An operator times a polynomial, a scale, and one plus each of some relative errors."""

    operator: qutip.Qobj
    curve: PPoly
    scale: float = 1.0
    errors: tuple[PPoly, ...] = ()

    def on(self, span: tuple[float, float]) -> list[Any]:
        """The term in QuTiP's form."""
        value = coefficient(self.curve, span)
        for error in self.errors:
            value = value + value * coefficient(error, span)
        return [self.operator if self.scale == 1 else self.scale * self.operator, value]

    def level(self, span: tuple[float, float]) -> float | None:
        """The coefficient, if it is constant on a span."""
        level = _level(self.curve, span)
        for curve in self.errors:
            if not level:
                break
            error = _level(curve, span)
            level = None if error is None else level * (1 + error)
        return None if level is None else level * self.scale


class Exponentials:
    """Propagators for stretches where all is constant, but for fields on one commuting operator."""

    def __init__(self, levels: int, c_ops: Sequence[Any]) -> None:
        self._c_ops = list(c_ops)
        constant = all(isinstance(operator, qutip.Qobj) for operator in c_ops)
        self._possible = constant and (not c_ops or levels <= _LARGEST_OPEN)
        self._known: dict[tuple[Any, ...], tuple[qutip.Qobj, qutip.Qobj]] = {}

    def _generator(self, hamiltonian: qutip.Qobj, c_ops: list[qutip.Qobj]) -> qutip.Qobj:
        # QuTiP drops small entries of sparse operators, as a rate in a long unit of time is.
        dense, jumps = hamiltonian.to("dense"), [operator.to("dense") for operator in c_ops]
        if not self._c_ops:
            return -1j * dense
        plain = qutip.liouvillian(dense, [each for each in jumps if not each.issuper])
        return sum((each for each in jumps if each.issuper), plain).to("dense")

    def across(self, static: qutip.Qobj, terms: list[Term], grid: Array) -> list[qutip.Qobj] | None:
        """The propagator from each time to the next; None if the stretch needs a solver."""
        if not self._possible:
            return None
        levels: list[float] = []
        moving: list[Term] = []
        for term in terms:
            if (level := term.level((grid[0], grid[-1]))) is None:
                if term.errors or (moving and term.operator is not moving[0].operator):
                    return None
                moving.append(term)
            levels.append(level or 0.0)
        generator = None

        def constant_part() -> qutip.Qobj:
            parts = (level * term.operator for level, term in zip(levels, terms) if level)
            return self._generator(sum(parts, static), self._c_ops)

        if moving:
            generator, turning = constant_part(), self._generator(moving[0].operator, [])
            a, b = generator.full(), turning.full()
            if np.abs(a @ b - b @ a).max() * (grid[-1] - grid[0]) > 1e-12:
                return None
            areas = [
                sum(term.scale * term.curve.integrate(*span) for term in moving)
                for span in zip(grid, grid[1:])
            ]
            return [
                (generator * h + turning * area).expm() for h, area in zip(np.diff(grid), areas)
            ]
        steps = []
        for length in np.diff(grid).tolist():
            key = id(static), *levels, len(terms), f"{length:.12e}"
            if key not in self._known:
                if len(self._known) >= _REMEMBERED:
                    self._known.clear()
                generator = constant_part() if generator is None else generator
                self._known[key] = (
                    static,
                    (generator * length).expm(),
                )  # so that the id stays its own
            steps.append(self._known[key][1])
        return steps

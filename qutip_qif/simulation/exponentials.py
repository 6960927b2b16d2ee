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
    """An operator times a polynomial, and times one plus a relative error if there is one."""

    operator: qutip.Qobj
    curve: PPoly
    error: PPoly | None = None

    def on(self, span: tuple[float, float]) -> list[Any]:
        """The term in QuTiP's form."""
        value = coefficient(self.curve, span)
        if self.error is not None:
            value = value + value * coefficient(self.error, span)
        return [self.operator, value]

    def level(self, span: tuple[float, float]) -> float | None:
        """The coefficient, if it is constant on a span."""
        level = _level(self.curve, span)
        if not level or self.error is None:
            return level
        error = _level(self.error, span)
        return None if error is None else level * (1 + error)


class Exponentials:
    """Propagators for stretches where all is constant, but for a signal that commutes with it."""

    def __init__(self, signal: qutip.Qobj, c_ops: Sequence[Any]) -> None:
        self._signal, self._c_ops = signal, list(c_ops)
        constant = all(isinstance(operator, qutip.Qobj) for operator in c_ops)
        self._possible = constant and (not c_ops or signal.shape[0] <= _LARGEST_OPEN)
        self._known: dict[tuple[Any, ...], tuple[qutip.Qobj, qutip.Qobj]] = {}

    def _generator(self, hamiltonian: qutip.Qobj, c_ops: list[qutip.Qobj]) -> qutip.Qobj:
        # QuTiP drops small entries of sparse operators, as a rate in a long unit of time is.
        dense, jumps = hamiltonian.to("dense"), [operator.to("dense") for operator in c_ops]
        return qutip.liouvillian(dense, jumps).to("dense") if self._c_ops else -1j * dense

    def across(self, static: qutip.Qobj, terms: list[Term], grid: Array) -> list[qutip.Qobj] | None:
        """The propagator from each time to the next; None if the stretch needs a solver."""
        if not self._possible:
            return None
        levels, moving = [], []
        for term in terms:
            if (level := term.level((grid[0], grid[-1]))) is None:
                if term.operator is not self._signal or term.error is not None:
                    return None
                moving.append(term.curve)
            levels.append(level or 0.0)
        generator = None

        def constant_part() -> qutip.Qobj:
            parts = (level * term.operator for level, term in zip(levels, terms) if level)
            return self._generator(sum(parts, static), self._c_ops)

        if moving:
            generator, turning = constant_part(), self._generator(self._signal, [])
            a, b = generator.full(), turning.full()
            if np.abs(a @ b - b @ a).max() * (grid[-1] - grid[0]) > 1e-12:
                return None
            areas = [
                sum(curve.integrate(*span) for curve in moving) for span in zip(grid, grid[1:])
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

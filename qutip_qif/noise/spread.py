"""How the spins of a sample differ from each other, or one spin from shot to shot."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks as check
from .._checks import Array
from .._value import brief, fingerprint
from .base import Static

MAX_LINES, MAX_POINTS = 4096, 100_000
SHAPES = ("box", "gaussian", "lorentzian")


def _normalised(weights: ArrayLike | None, **points: Array) -> Array:
    """Checked weights for equally long arrays, with a sum of 1."""
    size = max(each.size for each in points.values())
    weights = check.vector("weights", np.ones(size) if weights is None else weights)
    check.same_length(**points, weights=weights)
    check.non_negative("the smallest of weights", weights.min())
    total = check.positive("the sum of weights", weights.sum())
    # Weights that are normalised already keep their last digit, so that a copy is equal.
    return weights if abs(total - 1) < 1e-12 else check.array("weights", weights / total)


@dataclass(frozen=True, eq=False, init=False)
class Lines(Static):
    """One of a few static fields along z in each shot, such as hyperfine lines.

    The average over them is exact, and adds nothing to an error bar.

    Parameters
    ----------
    fields : array_like
        The detunings in rad/µs; at most 4,096.
    weights : array_like, optional
        How often each occurs; equally often by default. They are scaled to sum to 1.

    Examples
    --------
    >>> nitrogen = qif.Lines(2 * np.pi * np.array([-2.16, 0, 2.16]))
    >>> round(float(qif.scan(qif.ramsey(0.5 / 2.16, pi_duration=0), noise=nitrogen).z), 4)
    -0.3333
    """

    fields: Array
    weights: Array

    def __init__(self, fields: ArrayLike, weights: ArrayLike | None = None) -> None:
        fields = check.vector("fields", fields)
        check.count("the number of fields", fields.size, 1, MAX_LINES)
        self.__dict__.update(fields=fields, weights=_normalised(weights, fields=fields))

    def __repr__(self) -> str:
        return f"Lines({brief(self.fields)}, weights={brief(self.weights)})"


@dataclass(frozen=True, eq=False, init=False)
class Spread(Static):
    """How the spins of a sample differ in detuning and in the strength of the drive.

    It is a noise model, and combines with all the others. Several spreads are independent. The
    average is a quadrature, so it adds no scatter: its error is below 1e-6, or 2e-4 for a
    Lorentzian. A Lorentzian of more than two radians can miss up to 5e-3, where an ideal echo or
    the angles of a drive nearly cancel. For a table of points, use :meth:`measured`.

    Parameters
    ----------
    detuning : float
        The width of the detunings, in rad/µs. For ±1 MHz give ``2 * np.pi``.
    drive_error : float
        The width of the relative error of the Rabi frequency; 0.2 is 20%.
    shape : {"box", "gaussian", "lorentzian"}, or a pair of them
        The widths are half-widths of a box or of a Lorentzian, and standard deviations of a
        Gaussian. A pair gives the detuning's shape and then the drive's.

    Examples
    --------
    >>> sample = qif.Spread(0.5, shape="lorentzian")
    >>> round(float(qif.scan(qif.ramsey(2.0, pi_duration=0), noise=sample).z), 4)  # exp(-1)
    0.3679
    >>> ensemble = qif.Spread(2 * np.pi, 0.2)
    >>> round(float(qif.scan(qif.xy8(8, 4.0), noise=ensemble).z), 3)
    0.998
    """

    detuning: float
    drive_error: float
    shape: tuple[str, str]

    def __init__(
        self, detuning: float = 0, drive_error: float = 0, *, shape: str | tuple[str, str] = "box"
    ) -> None:
        pair = tuple(shape) if isinstance(shape, tuple | list) else (shape, shape)
        check.count("the number of shapes", len(pair), 2, 2)
        if (drive_error := check.non_negative("drive_error", drive_error)) > 1:
            raise ValueError(
                f"drive_error must be at most 1, got {drive_error:g}; it is a share, so 20% is 0.2"
            )
        self.__dict__.update(
            detuning=check.non_negative("detuning", detuning),
            drive_error=drive_error,
            shape=tuple(check.choice("shape", each, SHAPES) for each in pair),
        )

    @staticmethod
    def measured(
        detunings: ArrayLike = 0, drive_errors: ArrayLike = 0, weights: ArrayLike | None = None
    ) -> MeasuredSpread:
        """Make a spread from a table, with one row for each kind of spin.

        The points are taken as they are, so they must be closer than about 3/duration in rad/µs
        to stand for a smooth line.

        Parameters
        ----------
        detunings, drive_errors : float or array_like
            In rad/µs, and relative to the nominal Rabi frequency; at most 100,000 points.
        weights : array_like, optional
            How many spins each point has; equally many by default.

        Returns
        -------
        noise model

        Examples
        --------
        >>> two = qif.Spread.measured(drive_errors=[0, -0.5], weights=[3, 1])
        >>> round(float(qif.scan(qif.pulse(np.pi, 0.1), noise=two).z), 4)
        -0.75
        """
        return MeasuredSpread(detunings, drive_errors, weights)

    def __reduce__(self) -> tuple[Any, ...]:
        return object.__new__, (type(self),), self.arguments()

    def __repr__(self) -> str:
        shape = self.shape[0] if len(set(self.shape)) == 1 else self.shape
        text = f"Spread(detuning={self.detuning:.6g}, drive_error={self.drive_error:.6g}"
        return text + (")" if shape == "box" else f", shape={shape!r})")


@dataclass(frozen=True, eq=False, init=False)
class MeasuredSpread(Static):
    """What :meth:`Spread.measured` makes."""

    detunings: Array
    drive_errors: Array
    weights: Array

    def __init__(
        self, detunings: ArrayLike, drive_errors: ArrayLike, weights: ArrayLike | None
    ) -> None:
        given = {"detunings": detunings, "drive_errors": drive_errors}
        points = {name: check.vector(name, values) for name, values in given.items()}
        size = check.count("the number of points", max(map(len, points.values())), 1, MAX_POINTS)
        points = {k: np.broadcast_to(v, size) if v.size == 1 else v for k, v in points.items()}
        if (lowest := points["drive_errors"].min()) < -1:
            raise ValueError(
                f"drive_errors must be -1 or more, got {lowest:g}; they are shares, so 20% is 0.2"
            )
        self.__dict__.update(points, weights=_normalised(weights, **points))

    def __repr__(self) -> str:
        columns = f"{brief(self.detunings)}, {brief(self.drive_errors)}"
        return f"Spread.measured({columns}, {fingerprint(self.weights)})"

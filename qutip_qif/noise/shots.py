"""Noise models that are no Gaussian field along z: a noisy drive, and a few static lines."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks as check
from .._checks import Array
from .._value import Value, brief
from .environment import as_spectrum
from .spectra import Spectrum

MAX_LINES = 4096


@dataclass(frozen=True, eq=False)
class DriveNoise(Value):
    """Noise in the strength of the drive: hx and hy are multiplied by ``1 + ε(t)``.

    Parameters
    ----------
    spectrum : spectrum
        Of the relative error ε, which has no unit: an ``rms`` of 0.01 is 1%, and a density is
        in 1/MHz. ``QuasiStatic(0.1)`` is a 10% spread of the drive over an ensemble.

    Examples
    --------
    >>> spread = qif.DriveNoise(qif.QuasiStatic(0.01))
    >>> round(qif.predict_decay(qif.cp(32, 16.0), spread), 3)  # exp(-(32 π 0.01)² / 2)
    0.603
    """

    spectrum: Spectrum

    def __post_init__(self) -> None:
        def checked(name: str, value: Any) -> Spectrum:
            return check.instance(
                name, as_spectrum(value), Spectrum, "give one, such as QuasiStatic(0.05)"
            )

        self._check(spectrum=checked)

    def __repr__(self) -> str:
        return f"DriveNoise({self.spectrum!r})"


@dataclass(frozen=True, eq=False, init=False)
class Lines(Value):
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
        weights = check.vector("weights", np.ones(fields.size) if weights is None else weights)
        check.same_length(fields=fields, weights=weights)
        check.non_negative("the smallest of weights", weights.min())
        total = check.positive("the sum of weights", weights.sum())
        # Weights that are normalised already keep their last digit, so that a copy is equal.
        weights = weights if abs(total - 1) < 1e-12 else check.array("weights", weights / total)
        self.__dict__.update(fields=fields, weights=weights)

    def __repr__(self) -> str:
        return f"Lines({brief(self.fields)}, weights={brief(self.weights)})"


@dataclass(frozen=True)
class Spread:
    """A sample whose detunings (rad/µs) and drive errors lie evenly within ± these.

    It is the comparison's own, and only the compiled engine takes it.
    """

    detuning: float = 0.0
    drive_error: float = 0.0

    def __bool__(self) -> bool:
        return bool(self.detuning or self.drive_error)

    def members(self, index: Array) -> tuple[Array, Array]:
        """The detuning and drive scale of these members. Any number of them cover the range."""
        plastic = 1.324717957244746  # its powers give the most even additive sequence in a square
        x, y = 2 * ((0.5 + (index + 1) / np.array([[plastic], [plastic**2]])) % 1) - 1
        return self.detuning * x, 1 + self.drive_error * y

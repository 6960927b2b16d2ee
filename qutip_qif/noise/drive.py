"""Noise in the strength of the drive."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from .. import _checks as check
from .base import Contribution, NoiseModel
from .environment import as_spectrum
from .spectra import Spectrum


@dataclass(frozen=True, eq=False)
class DriveNoise(NoiseModel):
    """Noise in the strength of the drive: hx and hy are multiplied by ``1 + ε(t)``.

    Parameters
    ----------
    spectrum : spectrum
        Of the relative error ε, which has no unit: an ``rms`` of 0.01 is 1%, and a density is
        in 1/MHz. For a constant error that differs from spin to spin, use :class:`Spread`.

    Examples
    --------
    >>> drift = qif.DriveNoise(qif.QuasiStatic(0.01))
    >>> round(qif.predict_decay(qif.cp(32, 16.0), drift), 3)  # exp(-(32 π 0.01)² / 2)
    0.603
    """

    spectrum: Spectrum

    def __post_init__(self) -> None:
        def checked(name: str, value: Any) -> Spectrum:
            return check.instance(
                name, as_spectrum(value), Spectrum, "give one, such as QuasiStatic(0.05)"
            )

        self._check(spectrum=checked)

    def contribution(self) -> Contribution:
        """Its spectrum, in the strength of the drive."""
        return Contribution(drive=(self.spectrum,))

    def __repr__(self) -> str:
        return f"DriveNoise({self.spectrum!r})"

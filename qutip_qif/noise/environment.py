"""QuTiP's bosonic environments as classical noise."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import qutip
from scipy.interpolate import CubicSpline

from .. import _checks as check
from .._checks import Array
from .._numerics.qutip_internals import correlation_span
from .spectra import Exponent, Spectrum


@dataclass(frozen=True, eq=False)
class Environment(Spectrum):
    """The field b of an environment that couples as ``b σz/2``.

    QuTiP's power spectrum is two-sided and angular, so ours is ``S(2πf) + S(-2πf)``. That keeps
    the symmetric part of the correlation, which is all that pure dephasing feels. The hierarchy
    takes the :meth:`asymmetry` as well.
    """

    environment: Any
    endless = True
    is_quantum = True

    @cached_property
    def _table(self) -> CubicSpline | None:
        """For a correlation function, which QuTiP would transform anew at each call."""
        if not (span := correlation_span(self.environment)):
            return None
        variance = float(np.real(self.environment.correlation_function(0.0)))
        for cycles in (400, 3200):
            f = np.linspace(0, cycles / span, 16 * cycles + 1)
            values = self._from_qutip(np.append(f, 16 * f[-1]), 1e-4)[:-1]
            if abs(np.trapezoid(values, f) + values[-1] * f[-1] - variance) <= 0.01 * variance:
                return CubicSpline(f, values)
        raise ValueError(
            "the environment's correlation function is too fast for its tMax; shorten tMax, or "
            "make it with from_power_spectrum"
        )

    def _density(self, f: Array) -> Array:
        if (table := self._table) is None:
            return self._from_qutip(f, 1e-9)
        top = table.x[-1]  # a correlation with a cusp falls as 1/f² from here on
        return table(np.minimum(f, top)).clip(0) / np.maximum(f / top, 1) ** 2

    def _from_qutip(self, f: Array, rounding: float) -> Array:
        w = 2 * np.pi * f.ravel()
        with np.errstate(all="ignore"):  # Bose's factor overflows, harmlessly, far above T
            both = np.real(self.environment.power_spectrum(np.concatenate([w, -w])))
        values = both[: w.size] + both[w.size :]
        if (wrong := ~(values >= -rounding * np.nanmax(np.abs(values), initial=0))).any():
            raise ValueError(
                f"the environment's power spectrum is {values[wrong][0]:.3g} at a frequency of "
                f"{f.ravel()[wrong][0]:.3g}. QuTiP joins and extends a table by splines; give it "
                "as Tabulated, or give the environment wMax"
            )
        return values.clip(0).reshape(f.shape)

    def asymmetry(self, f: Array) -> Array:
        """``(S(ω) - S(-ω)) / (S(ω) + S(-ω))``, which is tanh(ω/2T) for a thermal bath."""
        w = 2 * np.pi * f
        with np.errstate(all="ignore"):  # Bose's factor overflows, harmlessly, far above T
            absorbs, gives = np.real(self.environment.power_spectrum(np.append(w, -w))).reshape(
                2, -1
            )
            return np.nan_to_num((absorbs - gives) / (absorbs + gives)).clip(-1, 1)

    def exponentials(self) -> list[Exponent] | None:
        """The terms of an environment that is a sum of exponentials already."""
        if not isinstance(self.environment, qutip.ExponentialBosonicEnvironment):
            return None
        return [
            Exponent(0, each.vk, each.ck)
            if each.type.name == "I"
            else Exponent(each.ck, each.vk, each.ck2 or 0)
            for each in self.environment.exponents
        ]

    def _knots(self, band: float) -> Array:
        top = self._top(band)
        edges = self._resolved(1e-9 * top, top).edges
        per_octave = self._density(edges) * edges
        if per_octave[0] > 0.01 * per_octave.max():
            check.warn(
                f"the environment's power has no lower end, and is cut off near {edges[0]:.1g}; "
                "use OneOverF, whose cutoffs you choose"
            )
        return np.append(0, edges)

    def _floor(self, band: float) -> float:
        return float(self._density(self._knots(band)[1:]).min())

    def __repr__(self) -> str:
        name, tag = type(self.environment).__name__, self.environment.tag
        return f"{name}(T={self.environment.T}{f', tag={tag!r}' * (tag is not None)})"


def as_spectrum(value: Any) -> Any:
    """Return one of QuTiP's environments as a spectrum, and anything else as it is."""
    return Environment(value) if isinstance(value, qutip.BosonicEnvironment) else value

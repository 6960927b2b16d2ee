"""A sample as a search sees it, and as a saved drive remembers it: spins and a bath."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import fft

from .. import _checks as check
from .._checks import Array
from .._numerics.nufft import fourier_sum
from .._value import Value
from ..models.model import Model, checked_model
from ..noise.base import Contribution, refuse_terms
from ..noise.drive import DriveNoise
from ..noise.modes import Modes, Noise, as_models
from ..noise.rates import Rates
from ..noise.sample import WORST_WITHIN, Resolution, Sample, Spins, as_drawn, as_spreads
from ..noise.spread import Lines, MeasuredSpread, Spread

_FEW_POINTS = 4  # up to this many lines each get the whole grid of the smooth spreads
_THINNED = 21
_RARE = 1e-3  # of the commonest point's weight: rarer points count for the mean only
_DENSITIES: dict[str, Any] = {
    "box": np.ones_like,
    "gaussian": lambda x: np.exp(-x * x / 2),
    "lorentzian": lambda x: 1 / (1 + x * x),
}


class Scales(NamedTuple):
    """A ``length`` in µs and a Rabi limit in rad/µs, which set how finely spins are told apart."""

    length: float
    rabi: float

    @property
    def radians(self) -> Array:
        """The phase for a unit of each error. A quarter of the drive is taken as unechoed."""
        return self.length * np.array([1, self.rabi / 4])

    def counts(self, widths: Array, share: float = 1) -> tuple[int, int]:
        """How many detunings and drive scales resolve the response to a ``share`` of the widths.

        It is two for each turn of phase and a margin, which is empirical: with it the report's
        finer grid finds no hole (test_robust_drives_reach_their_figures_and_beat_xy8_as_gates).
        """
        turns = share * widths * self.radians / (2 * np.pi)
        counts = 2 * np.ceil(turns + 1 + 4 * share * np.minimum(turns, [1.2, 0.7])) + 1
        detunings, scales = np.where(turns, counts, 1)
        return int(detunings), int(scales)


@dataclass(frozen=True, eq=False)
class DesignSample(Value):
    """The ``spreads``, the ``bath`` as frequencies and variances, and Markovian ``rates``."""

    spreads: tuple[Spread | MeasuredSpread, ...]
    bath: Array
    rates: Array

    def __post_init__(self) -> None:
        self._check(bath=check.array, rates=check.vector, spreads=lambda _, each: tuple(each))
        if not all(isinstance(each, Spread | MeasuredSpread) for each in self.spreads):
            raise TypeError("spreads must hold spreads")
        if self.bath.ndim != 2 or len(self.bath) != 2 or self.rates.size != 3:
            raise ValueError("bath must have two rows, and rates three values")

    @classmethod
    def of(
        cls, user: str, noise: Noise, model: Model | None, duration: float, band: float
    ) -> "DesignSample":
        """Reduce a user's sample. A model gives its lines, and its nuclei as narrow noise."""
        models = as_spreads(as_models(noise))
        refuse_terms(user, models)
        for each in models:
            if isinstance(each, DriveNoise):
                raise TypeError(
                    f"{user} cannot design for {each!r}, which changes within a shot; give its "
                    "slow part as Spread(drive_error=...), and check the drive with scan()"
                )
        spreads: list[Any] = [
            Spread.measured(each.fields, 0, each.weights) if isinstance(each, Lines) else each
            for each in Sample.of(models).parts
        ]
        parts = Contribution.of(models)
        modes = Modes.of(parts.spectra, duration, band)
        bath = np.array([modes.frequencies, modes.variances])
        if model is not None:
            lines, populations, sinusoids = checked_model(model).correlation
            spins = Spins(lines, np.ones(lines.size), populations)[populations > 1e-9]
            spins = spins.merged([0.01 / duration, 1])
            spreads.append(Spread.measured(spins.detunings, 0, spins.shares))
            bath = np.hstack([bath, sinusoids])
        return cls(tuple(spreads), bath, np.array(modes.rates.plus(parts.rates)))

    @classmethod
    def box(cls, detuning: float, drive_error: float) -> "DesignSample":
        """An even spread, with no other noise."""
        return cls((Spread(detuning, drive_error),), np.empty((2, 0)), np.zeros(3))

    @cached_property
    def static(self) -> Sample:
        """How the spins differ."""
        return Sample(self.spreads)

    @property
    def relaxation(self) -> Rates:
        """The rates by name, in 1/µs."""
        return Rates(*self.rates.tolist())

    def reshaped(self, factor: float = 1, shape: str | None = None) -> "DesignSample":
        """The sample with its smooth spreads wider, or with boxes of their variance in a shape."""

        def changed(part: Spread) -> Spread:
            boxes = np.array([bool(shape) and each == "box" for each in part.shape])
            detuning, error = (
                factor * np.array([part.detuning, part.drive_error]) / 3 ** (boxes / 2)
            )
            first, second = (shape if shape and box else own for box, own in zip(boxes, part.shape))
            return Spread(detuning, min(error, 1), shape=(first, second))

        spreads = [changed(each) if isinstance(each, Spread) else each for each in self.spreads]
        return replace(self, spreads=tuple(spreads))

    def frozen(self, length: float) -> "DesignSample":
        """The sample with the part of its bath that is constant for ``length`` µs as a spread."""
        if not (rms := self.slow_rms(length)):
            return self
        return replace(self, spreads=(*self.spreads, Spread(rms, shape="gaussian")))

    def thinned(self) -> "DesignSample":
        """A few of its spins, for a quick look: drawn ones, and the rim for the worst case."""
        if not self.spreads:
            return self
        detunings, scales = Sample(as_drawn(self.spreads)).drawn(np.arange(_THINNED))
        shares = np.ones(_THINNED)
        errors = scales - 1
        if self.static.widths().any():
            rim = np.array([[1, 1, 1, -0.75, -0.75], [1, 0, -1, 1, -1]])
            across, along = rim * self.static.extent()[:, None]
            detunings, errors = np.append(detunings, across), np.append(errors, along)
            shares = np.append(shares, np.full(across.size, 2 * _RARE))
        return replace(self, spreads=(Spread.measured(detunings, errors.clip(-1, 1), shares),))

    def slow_rms(self, length: float) -> float:
        """The part of the bath that is constant for ``length`` µs, in rad/µs."""
        frequencies, variances = self.bath
        return float(np.sqrt(variances @ np.exp(-((np.pi * frequencies * length) ** 2) / 3)))

    def _density(self, places: Array) -> Array:
        """The density of the widest spreads, at places from -1 to 1 in their range."""
        density = np.ones(places.shape[1])
        smooth = [each for each in self.spreads if isinstance(each, Spread)]
        for axis, name in enumerate(("detuning", "drive_error") if smooth else ()):
            reaches = [getattr(each, name) * WORST_WITHIN[each.shape[axis]] for each in smooth]
            shape = smooth[int(np.argmax(reaches))].shape[axis]
            density *= _DENSITIES[shape](places[axis] * WORST_WITHIN[shape])
        return density

    def grid(self, places: Array, areas: Array, widths: Array, cell: Array) -> Spins:
        """Spins at ``places`` within ± ``widths`` about each line, standing for those ``areas``.

        Of many measured points, only one in each ``cell`` of detuning and scale is kept.
        """
        shares = areas * self._density(places)
        smooth = Spins(widths[0] * places[0], 1 + widths[1] * places[1], shares / shares.sum())
        points = self.static.points()
        points = points[points.shares >= _RARE * points.shares.max()]
        if len(points) > _FEW_POINTS:
            spins = points.merged(cell / 2, outermost=True).combined(smooth)
            spins = spins.merged(cell, outermost=True)
        else:
            spins = points.combined(smooth)
        return replace(spins, shares=spins.shares / spins.shares.sum())

    def judged(
        self, scales: Scales, resolution: Resolution, most: float, drawn: int = 0
    ) -> tuple[Spins, Array]:
        """The spins of a report, and which of them count for the worst case.

        Those lie on an even grid, where a search's is not, and twice as fine. The mean is that of
        the quadrature. If it has over ``most`` spins, ``drawn`` ones serve, or else the grid.
        """
        widths = self.static.widths()
        axes = (np.linspace(-1, 1, 2 * n - 1) for n in scales.counts(widths))
        places = np.reshape(np.meshgrid(*axes), (2, -1))
        areas = np.prod(np.where(np.abs(places) == 1, 0.5, 1), axis=0)
        grid = self.grid(places, areas, widths, 0.5 / scales.radians)
        if (exact := self.static.spins(resolution, most)) is None:
            if not drawn:
                return grid, np.ones(len(grid), bool)
            detunings, gains = Sample(as_drawn(self.spreads)).drawn(np.arange(drawn))
            exact = Spins(detunings, gains, np.full(drawn, 1 / drawn))
        # A spin far beyond the Rabi limit is never tilted, and so gives no signal.
        exact = exact[(exact.shares > 1e-8) & (np.abs(exact.detunings) < 3 * scales.rabi)]
        spins = Spins(
            np.append(grid.detunings, exact.detunings),
            np.append(grid.scales, exact.scales),
            np.append(0 * grid.shares, exact.shares),
        )
        return spins, np.arange(len(spins)) < len(grid)

    def spectrum(self, count: int, step: float, size: int, spared: Array | None = None) -> Array:
        """Weights W on an FFT's ``size`` frequencies, so that ``Σ W |N|²`` is ``∫ S |N|² df``.

        N is the transform of ``count`` samples that are ``step`` apart, and ``size`` is at least
        twice that. W is the transform of the correlation at their lags. Bands that are ``spared``,
        as rows (low, high), hold the signal and are left out.
        """
        frequencies, variances = self.bath[:, self.bath[0] < 0.5 / step]
        for low, high in () if spared is None else spared:
            variances = variances * ((frequencies < low) | (frequencies > high))
        correlation = np.zeros(size)
        if variances.size:
            lags = step * np.arange(count)
            correlation[:count] = fourier_sum(frequencies, variances[:, None], lags)[:, 0].real
            correlation[:-count:-1] = correlation[1:count]
        correlation[0] += 2 * self.relaxation.dephasing / step
        return fft.fft(correlation).real / size

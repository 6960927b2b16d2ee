"""The first-order decay of several protocols, tabulated once for all the steps of a fit.

Each exponent is χ = ½ ∫ S (F_x + F_y) df, which is linear in the spectrum S.
"""

import functools
from collections.abc import Callable, Iterable, Sequence

import numpy as np
from numpy.polynomial import legendre
from scipy import ndimage, sparse
from scipy.interpolate import BSpline

from .._checks import Array
from .._numerics.panels import Panels, subdivide
from ..noise.modes import QUIET, Modes
from ..noise.rates import Rates
from ..noise.spectra import Lorentzian, OneOverF, Spectrum

#: Gives each protocol's exponent for a unit variance at these frequencies.
Filters = Callable[[Array], Iterable[Array]]
_NODES = 8  # in an octave, which hold a power law to about 1e-5
_SLOWEST = 1e-6  # cycles in the duration, at the top of the lowest octave
_KNOTS_A_CYCLE = 10  # of the spline through a filter function
_REMEMBERED = 16  # spectra, since a step of a fit changes only one of them


class Octaves:
    """Spectra that are smooth on every octave, as their values at a few fixed ``nodes``.

    ``variances`` takes those values to the variances of sinusoids at ``frequencies``, which lie
    closely enough to resolve any filter function of this duration.
    """

    def __init__(self, guess: Sequence[Spectrum], duration: float, band: float) -> None:
        cutoffs = [end for each in guess if type(each) is OneOverF for end in (each.low, each.high)]
        low, high = min([_SLOWEST / duration, *cutoffs]), max([band, *cutoffs])
        octaves = np.geomspace(low, high, int(np.ceil(np.log2(high / low))) + 1)
        self._edges = edges = np.unique([0, *octaves, *cutoffs, band])
        self._band = band
        x = legendre.leggauss(_NODES)[0]
        middles, halves = (edges[1:] + edges[:-1]) / 2, np.diff(edges) / 2
        self.nodes = (middles[:, None] + halves[:, None] * x).ravel()

        fine = Panels.sample(np.ones_like, subdivide(edges, np.diff(edges) * duration / 3))
        self.frequencies = f = fine.nodes.ravel()
        octave = (np.searchsorted(edges, f) - 1).clip(0, middles.size - 1)
        at_fine = legendre.legvander((f - middles[octave]) / halves[octave], _NODES - 1)
        lagrange = at_fine @ np.linalg.inv(legendre.legvander(x, _NODES - 1))
        entries = lagrange * fine.weights.reshape(-1, 1)
        columns = _NODES * octave[:, None] + np.arange(_NODES)
        starts = _NODES * np.arange(f.size + 1)
        self.variances = sparse.csr_array(
            (entries.ravel(), columns.ravel(), starts), (f.size, self.nodes.size)
        )

    def values_of(self, model: Spectrum) -> tuple[Array, float] | None:
        """A spectrum at the nodes, less its white level, and that level; or None if it is rough."""
        if type(model) is OneOverF and np.isin([model.low, model.high], self._edges).all():
            return model.psd(self.nodes), 0.0
        if type(model) is Lorentzian and 8 * np.pi * model.correlation_time * self._edges[1] < 1:
            white = float(model.psd(self._band))
            return (model.psd(self.nodes) - white).clip(0), white
        return None


class FirstOrder:
    """The exponents of noise models. ``areas`` are those for a unit rate of dephasing."""

    def __init__(
        self,
        filters: Filters,
        areas: Array,
        guess: Sequence[Spectrum],
        duration: float,
        band: float,
    ) -> None:
        self._filters, self._areas, self._duration = filters, areas, duration
        self._modes = functools.partial(Modes.of, duration=duration, band=band)
        self._known_modes = functools.lru_cache(_REMEMBERED)(self._modes)
        self._knots = self._splines = np.zeros(0)
        self.octaves = Octaves(guess, duration, band)
        # No filter hears a line that a search has sent further than this.
        self._highest = 1.5 * max(self.octaves.nodes[-1], self.split(guess)[1].top)

    @functools.cached_property
    def _at_nodes(self) -> Array:
        rows = self._filters(self.octaves.frequencies)
        return np.array([row @ self.octaves.variances for row in rows])

    def _extend_splines(self, top: float) -> None:
        """A filter function is band-limited by the duration, so a spline through it is accurate."""
        count = np.ceil(_KNOTS_A_CYCLE * top * self._duration)
        # The spacing is fixed, so that a longer table gives the same numbers.
        grid = subdivide(np.array([0, count]), np.array([count])) / (
            _KNOTS_A_CYCLE * self._duration
        )
        self._knots = grid[1] * np.arange(-3, grid.size + 3)
        self._splines = np.array(
            [
                np.pad(ndimage.spline_filter1d(row, 3, mode="mirror"), 1, "reflect")
                for row in self._filters(grid)
            ]
        )

    def split(self, models: Iterable[Spectrum]) -> tuple[Array, Modes]:
        """The smooth spectra as values on the octaves, and all the rest as sinusoids and a rate."""
        smooth, parts, dephasing = np.zeros(self.octaves.nodes.size), [QUIET], 0.0
        for model in models:
            if (found := self.octaves.values_of(model)) is None:
                # A user's own spectrum may have no hash, or may change.
                is_ours = type(model).__module__ == Lorentzian.__module__
                parts.append((self._known_modes if is_ours else self._modes)(model))
                dephasing += parts[-1].rates.dephasing
            else:
                smooth += found[0]
                dephasing += found[1] / 4
        frequencies = np.concatenate([each.frequencies for each in parts])
        variances = np.concatenate([each.variances for each in parts])
        return smooth, Modes(frequencies, variances, Rates(dephasing=dephasing))

    def exponents(self, smooth: Array, modes: Modes) -> Array:
        """Of what :meth:`split` returned."""
        total = modes.rates.dephasing * self._areas
        if smooth.any():
            total = total + self._at_nodes @ smooth
        if modes.rms:
            f = modes.frequencies.clip(0, self._highest)
            # The spline's end is a mirror, which is wrong for a few knots.
            if not self._knots.size or f.max() + 2 / self._duration > self._knots[-4]:
                self._extend_splines(1.5 * f.max() + 4 / self._duration)
            basis = BSpline.design_matrix(f, self._knots, 3)
            total = total + self._splines @ (modes.variances @ basis)
        return total

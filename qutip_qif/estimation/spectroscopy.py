"""Noise spectroscopy: from measured decays to a spectrum."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import optimize, sparse, special, stats

from .. import _checks as check
from .._checks import Array
from .._numerics.panels import Panels, subdivide
from ..control.protocol import Protocol
from ..control.qif import synthesize
from ..design.bands import bandpass
from ..design.strongest import strongest
from ..models.model import Model, refuse_model
from ..noise.modes import Noise, as_models
from ..noise.relaxation import Relaxation
from ..noise.spectra import QuasiStatic, Spectrum, Tabulated
from ..noise.traces import checked_seed
from ..theory.filters import best_gain
from ..tuning.refocused import Refocused, refocus
from .least_squares import standard_errors, warn_if_poor
from .plausible import Prior, candidates, half_width, hats, sharpness_of
from .readings import MAX_FILTERS, ManyProtocols, Readings, as_protocols, known_noise, with_errors
from .spectrum_fit import SpectrumFit as SpectrumFit  # where pickles and programs find them
from .spectrum_fit import fit_spectrum as fit_spectrum

MAX_FREQUENCIES = 300
_RESAMPLES = 200
_GUESSED = 0.5  # the relative error of a correction that rests on noise which was only inferred


def filter_bank(
    low: float,
    high: float,
    duration: float,
    *,
    spacing: float | None = None,
    peak: float = 0.9,
    max_rabi: float | None = None,
    noise: Noise = (),
) -> dict[float, Protocol]:
    """Plan QIF band-passes that tile a band, for :func:`reconstruct_spectrum`.

    Parameters
    ----------
    low, high : float
        The first and last centre, in MHz. ``low`` is at least ``2 / duration``.
    duration : float
        Of each filter, in µs. Each is about ``1.6 / duration`` wide.
    spacing : float, optional
        The most that centres lie apart, in MHz; by default that width.
    peak : float
        Height of the kernels. Lower it if the noise would saturate the readings.
    max_rabi : float, optional
        In MHz. With it, the filters are the :func:`strongest` kernels, refocused under this limit,
        and ``peak`` has no effect. They need about a twentieth of the laboratory time of the
        paper's filters, and take a second or two each to design.
    noise : noise model or list of them
        The sample that those echoes should suit, as for :func:`refocus`.

    Returns
    -------
    dict
        ``{centre: protocol}``, which :func:`scan` and ``opx.experiment`` accept.

    Examples
    --------
    >>> list(qif.filter_bank(1, 2, 4.0, spacing=0.5))
    [1.0, 1.5, 2.0]
    """
    for name, edge in ("low", low), ("high", high):
        if np.ndim(edge):
            raise TypeError(f"{name} must be a real number, not a list of centres")
    (low, high), duration = (
        check.band("(low, high)", (low, high)),
        check.positive("duration", duration),
    )
    if low * duration < 2 - 1e-9:
        raise ValueError(
            f"low must be at least 2 / duration = {check.round_up(2 / duration, 3):g}, got "
            f"{low:g}; lengthen the duration, or add Hahn echoes for the lowest frequencies"
        )
    spacing = 1.6 / duration if spacing is None else check.positive("spacing", spacing)
    count = int(np.ceil((high - low) / spacing - 1e-9)) + 1
    check.count("the number of filters", count, 1, MAX_FILTERS)
    centers = [float(f"{f:.12g}") for f in np.linspace(low, high, count)]
    if max_rabi is not None:
        kernels = {f: strongest(f, duration) for f in centers}
        return {f: refocus(each, max_rabi=max_rabi, noise=noise) for f, each in kernels.items()}
    if as_models(noise):
        raise ValueError("noise goes with max_rabi, since only refocused filters suit a sample")
    return {f: synthesize(bandpass(f, 1 / duration, duration, peak=peak)) for f in centers}


def _peaks(readings: Readings) -> Array:
    """Each protocol's main frequency, less those that a neighbour already stands for."""
    found = []
    for drive, axis in zip(readings.protocols, readings.axes()):
        f = np.arange(0, drive.analysis.noise_band / 4, 1 / (16 * drive.duration))
        # A drive with a kernel is meant for that band, whatever else its protection opens.
        transform = axis.fourier(f)
        power = (np.abs(transform[1]) if drive.readout_axes == "x" else best_gain(transform)) ** 2
        main = np.abs(f - f[power.argmax()]) <= 1.01 / drive.duration
        if power.max() > 0:
            found.append((np.average(f[main], weights=power[main]), drive.duration))
    kept: list[float] = []
    for frequency, duration in sorted(found):
        if not kept or frequency - kept[-1] > 0.9 / duration:
            kept.append(frequency)
    if len(kept) < 2:
        raise ValueError(
            f"the protocols' main frequencies are {np.round(kept, 3).tolist()}, and a spectrum "
            "needs two or more; add protocols at other frequencies, or give frequencies"
        )
    return np.array(kept)


class _Remainder(NamedTuple):
    """What the straight lines between the nodes leave out of the readings."""

    exponents: Array
    #: The readings' errors, with those of the theory.
    errors: Array
    #: The error that the spectrum's unknown shape leaves at each node.
    shape_errors: Array
    #: The most plausible noise below and above the nodes, and between them.
    outside: tuple[Spectrum, ...]
    inside: tuple[Spectrum, ...]


class _Inversion:
    """The readings as a linear function of the spectrum at the nodes, and what that leaves out."""

    def __init__(self, readings: Readings, nodes: Array, tail: float | None) -> None:
        self.readings, self.nodes, duration = readings, nodes, readings.duration
        bands = [min(p.analysis.noise_band, 32 * nodes[-1]) for p in readings.protocols]
        self.prior = prior = Prior(nodes, max(2 * nodes[-1], *bands), duration, tail)
        edges = subdivide(prior.grid, np.diff(prior.grid) * duration / 3)
        panels = Panels.sample(np.ones_like, edges)
        f, weights = panels.nodes.ravel(), panels.weights.ravel()
        beyond = np.maximum(f / nodes[-1], 1) ** -(1 if tail is None else tail)
        # Each column holds the variances of sinusoids at f, and last of one at 0.
        coarse = sparse.vstack(
            [hats(nodes, f) * (weights * beyond)[:, None], np.zeros((1, nodes.size))]
        )
        fine = sparse.block_diag([hats(prior.grid, f) * weights[:, None], [[1]]], "csr")
        f = np.append(f, 0)
        rows = [(row @ coarse, row @ fine) for row in readings.filters(f)]
        #: The first-order exponents of the spectrum at each node, and of each fine unknown.
        self.matrix, self._first_order = (np.array(part) for part in zip(*rows))
        self._correlations = readings.correlations(f, fine)

    def _forward(self, amounts: Array, with_slopes: bool) -> tuple[Array, Array]:
        exponents = self._first_order @ amounts + self.readings.excess(self._correlations, amounts)
        if not with_slopes:
            return exponents, self._first_order
        slopes = self.readings.excess_slopes(self._correlations, amounts)
        return exponents, self._first_order + slopes

    def _higher_orders(self, amounts: Array) -> Array:
        """What exact evolution adds to the exponents under this spectrum, and its errors."""
        grid, static = self.prior.grid, QuasiStatic(np.sqrt(amounts[-1]))
        excess, found = self.readings.excess(self._correlations, amounts), []
        for row, drive in enumerate(self.readings.protocols):
            # Far above a protocol's band the first order is enough, and traces would be slow.
            used = min(int(np.searchsorted(grid, drive.analysis.noise_band / 2)) + 1, grid.size)
            table = np.append(amounts[: used - 1], 0)
            exponent = self._first_order[row, :used] @ table + excess[row]
            exponent += self._first_order[row, -1] * amounts[-1]
            noise = [Tabulated(grid[:used], table, "linear"), static]
            higher, error = self.readings.higher_orders(row, noise, exponent, excess[row])
            # What echoes leave beyond first order comes from slow noise, which they hardly measure.
            is_guessed = isinstance(drive, Refocused)
            found.append((higher, np.hypot(error, _GUESSED * higher * is_guessed)))
        return np.transpose(found)

    def _outside(self, amounts: Array) -> tuple[Spectrum, ...]:
        """The static noise of a fine spectrum, and its parts below and above the nodes."""
        grid, (first, last) = self.prior.grid, self.prior.at_nodes[[0, -1]]
        heard = max(each.analysis.noise_band for each in self.readings.protocols)
        top = max(int(np.searchsorted(grid, heard)), last + 1)
        sides = slice(first + 1), slice(last, min(top + 1, grid.size))
        tables = [Tabulated(grid[k], amounts[k], "linear") for k in sides if grid[k].size > 1]
        return QuasiStatic(np.sqrt(amounts[-1])), *tables

    def remainder(self) -> _Remainder:
        """Weigh all the plausible spectra by how well they explain the readings."""
        target, errors = self.readings.exponents, self.readings.errors
        heard = self.matrix.sum(axis=1)
        level = np.median(np.maximum(target, errors)[heard > 0] / heard[heard > 0])
        inverse = np.linalg.pinv(self.matrix / errors[:, None])
        first_sight = inverse @ (target / errors), np.linalg.norm(inverse, axis=1)
        sharpness = sharpness_of(*first_sight, self.nodes)
        fits, odds = candidates(self.prior, self._forward, target, errors, level, sharpness)
        higher, uncertainty = self._higher_orders(np.exp(fits[odds.argmax()].logs))
        errors = np.hypot(errors, uncertainty)
        if np.any(np.abs(higher) > 0.1 * errors):
            fits, odds = candidates(
                self.prior, self._forward, target - higher, errors, level, sharpness
            )
        inverse, at_nodes = np.linalg.pinv(self.matrix / errors[:, None]), self.prior.at_nodes
        remainders, variances = [], []
        for fit in fits:
            values = np.exp(fit.logs[at_nodes])
            remainders.append(fit.exponents - self.matrix @ values)
            slopes = self._forward(np.exp(fit.logs), True)[1] * np.exp(fit.logs)
            slopes[:, at_nodes] -= self.matrix * values
            variances.append(fit.variances(inverse @ (slopes / errors[:, None])))
        mean = odds @ remainders
        shots = np.sum(inverse**2, axis=1)
        total = half_width((remainders - mean) / errors @ inverse.T, variances + shots, odds)
        amounts = np.exp(fits[odds.argmax()].logs)
        band = slice(at_nodes[0], at_nodes[-1] + 1)
        inside = (Tabulated(self.prior.grid[band], amounts[band], "linear"),)
        return _Remainder(
            mean + higher,
            errors,
            np.sqrt((total**2 - shots).clip(0)),
            self._outside(amounts),
            inside,
        )


class MeasuredSpectrum(Tabulated):
    """A :class:`Tabulated` spectrum that also has standard ``errors`` of its ``values``.

    Attributes
    ----------
    shape_errors : ndarray
        The part of the errors that comes from the unknown shape of the spectrum between and beyond
        the filters. More shots do not shrink it; more protocols do.
    reading_errors : ndarray
        The part that comes from the readings' own errors. What is left beside these two is the
        scatter of the simulation that corrects the theory.
    chi_square, freedom : float and int
        The misfit, and the number of readings less that of the frequencies. With no freedom, a
        misfit shows only where the spectrum would have to be negative.
    outside : tuple of noise models
        The most plausible static noise, and spectra below and above the band. They are inferred
        and not measured.
    inferred : tuple of noise models
        Those, with the most plausible spectrum in the band on a finer grid. As the ``noise`` of
        :func:`scan`, beside what was known, it reproduces the data. So does
        ``[spectrum, *spectrum.outside]``, unless a line is too narrow for the frequencies.
    from_scatter : bool
        Whether the errors come from the scatter, since the data had no error bars.
    """

    errors: Array
    shape_errors: Array
    chi_square: float
    freedom: int
    outside: tuple[Spectrum, ...]
    inferred: tuple[Spectrum, ...]
    from_scatter: bool
    reading_errors: Array

    def __init__(
        self,
        frequencies: ArrayLike,
        psd: ArrayLike,
        errors: ArrayLike,
        shape_errors: ArrayLike = 0,
        chi_square: float = np.nan,
        freedom: int = 0,
        outside: tuple[Spectrum, ...] = (),
        inferred: tuple[Spectrum, ...] = (),
        from_scatter: bool = False,
        reading_errors: ArrayLike | None = None,
    ) -> None:
        super().__init__(frequencies, psd, "linear")
        errors = check.vector("errors", errors)
        self.__dict__.update(
            errors=errors,
            shape_errors=np.broadcast_to(check.vector("shape_errors", shape_errors), errors.size),
            chi_square=chi_square,
            freedom=freedom,
            outside=outside,
            inferred=inferred,
            from_scatter=from_scatter,
            reading_errors=errors if reading_errors is None else np.asarray(reading_errors),
        )

    def __reduce__(self) -> tuple[Any, ...]:
        table = self.frequencies, self.values, self.errors, self.shape_errors
        fit = self.chi_square, self.freedom, self.outside, self.inferred, self.from_scatter
        return type(self), (*table, *fit, self.reading_errors)


def reconstruct_spectrum(
    protocols: ManyProtocols,
    values: ArrayLike,
    errors: ArrayLike | None,
    *,
    frequencies: ArrayLike | None = None,
    noise: Noise = (),
    model: Model | None = None,
    relaxation: Relaxation | None = None,
    tail_exponent: float | None = None,
    seed: int | None = 0,
    scale_error: float | None = None,
) -> MeasuredSpectrum:
    """Reconstruct the noise spectrum from the ⟨σz⟩ that any mix of protocols measured.

    It solves ``χ = ½ ∫ S (F_x + F_y) df`` for a non-negative S at the given frequencies, with
    each protocol's whole filter function, harmonics included. It allows for what S does between
    and beyond those frequencies, and for slow noise that shifts a QIF's band, from all the
    smooth spectra that the readings leave plausible. Their spread is part of the error bars. A
    Ramsey sequence among the protocols pins the slow noise down.

    Parameters
    ----------
    protocols : list or dict of Protocol
        One for each value. Each takes |0⟩ back to |0⟩.
    values, errors : array_like
        The measured ⟨σz⟩, and their standard errors. With None, all have one error, which comes
        from their scatter about the fit. That takes more values than frequencies.
    frequencies : array_like, optional
        Where to solve for S, in MHz; by default at the protocols' main frequencies.
    noise : noise model or list of them
        What is known of the sample already: ``Relaxation``, ``Lines``, a ``Spread``, or other
        noise. The result is what there is beside it.
    model : None
        Only the ideal qubit is solved for, so a sample's model is refused.
    relaxation : Relaxation, optional
        The same as giving it in ``noise``.
    tail_exponent : float, optional
        Filters also see above the grid. Give this if you know that S goes on as
        ``1/f**tail_exponent`` there; by default the tail is inferred, with its uncertainty.
    seed : int, optional
        For the trajectories that check the theory, and the resampling where S touches zero. Their
        scatter is part of the errors, so give each its own seed if you will average spectra.
    scale_error : float, optional
        The relative error that all the values share, such as that of the optical contrast. It
        joins the errors as one common shift. By default it is the one that a ``z`` from ``fetch``
        or from ``nv.Readout`` carries in its ``attrs``, or else 0.

    Returns
    -------
    Tabulated
        A noise model over the grid, with ``frequencies`` (MHz), ``values`` and ``errors``
        ((rad/µs)²/MHz), of which ``shape_errors`` come from the unknown shape. It is zero
        beyond the grid; ``outside`` has the noise that was inferred there, and ``inferred`` all
        the noise, with which :func:`scan` reproduces the data. It also has ``chi_square``,
        ``freedom`` and ``from_scatter``.

    Examples
    --------
    >>> bank = qif.filter_bank(1, 3, 4.0)
    >>> z = qif.scan(bank, noise=qif.White(0.1)).z
    >>> qif.reconstruct_spectrum(bank, z, 1e-4, tail_exponent=0).values.round(2)
    array([0.1, 0.1, 0.1, 0.1, 0.1, 0.1])
    """
    refuse_model("reconstruct_spectrum", model)
    known, seed = known_noise(noise, relaxation), checked_seed(seed)
    tail = None if tail_exponent is None else check.real("tail_exponent", tail_exponent)
    protocols = protocols if isinstance(protocols, Mapping) else as_protocols(protocols)

    def misses(readings: Readings) -> tuple[Array, int]:
        spectrum, exponents = _solved(readings, frequencies, tail)
        return readings.misses(exponents), spectrum.values.size

    def make(bars: Any) -> Readings:
        return Readings(protocols, values, bars, known, seed, scale_error, cap=True)

    return _solved(with_errors(make, errors, misses), frequencies, tail, errors is None)[0]


def _solved(
    readings: Readings,
    frequencies: ArrayLike | None,
    tail: float | None,
    from_scatter: bool = False,
) -> tuple[MeasuredSpectrum, Array]:
    """The spectrum, and the exponents that it gives."""
    nodes = check.increasing(
        "frequencies", _peaks(readings) if frequencies is None else frequencies
    )
    check.non_negative("the lowest of frequencies", nodes[0])
    undetermined = ValueError(
        f"{readings.errors.size} measurements do not determine the spectrum at these {nodes.size} "
        "frequencies; use fewer, each inside the pass band of a protocol"
    )
    if nodes.size > MAX_FREQUENCIES:
        raise ValueError(
            f"the job is too large: the spectrum is wanted at {nodes.size} frequencies (the limit "
            f"is {MAX_FREQUENCIES}); give fewer as frequencies, or take the band in parts"
        )
    if nodes.size > readings.errors.size:
        raise undetermined
    inversion = _Inversion(readings, nodes, tail)
    own = standard_errors(inversion.matrix / readings.errors[:, None])
    if not np.isfinite(own).all():
        raise undetermined
    remainder, sigma, shape_errors, outside, inside = inversion.remainder()
    matrix, target = inversion.matrix / sigma[:, None], (readings.exponents - remainder) / sigma
    spread = standard_errors(matrix)
    norms = np.linalg.norm(matrix, axis=0)

    def solve(target: Array) -> Array:
        return optimize.nnls(matrix / norms, target, maxiter=50 * nodes.size)[0] / norms

    psd = solve(target)
    chi_square = float(np.sum(readings.independent(sigma * (matrix @ psd - target), sigma) ** 2))
    freedom = target.size - nodes.size
    warn_if_poor(chi_square, freedom, "or give more frequencies")
    if np.any(psd < 2 * spread):
        random = np.random.default_rng(readings.seed)
        again = [
            solve(matrix @ psd + random.standard_normal(target.size)) for _ in range(_RESAMPLES)
        ]
        # At zero only the upward half scatters, and no bar is less than its own point allows.
        spread = np.maximum(np.quantile(np.abs(again - psd), 0.683, axis=0), 1 / norms)
    shared = np.linalg.lstsq(matrix / norms, readings.shared_errors / sigma)[0] / norms
    if from_scatter:  # which is itself uncertain, as Student's t tells
        spread = spread * stats.t.ppf(special.ndtr(1), max(freedom, 1))
    total = np.sqrt(spread**2 + shared**2 + shape_errors**2)
    spectrum = MeasuredSpectrum(
        nodes,
        psd,
        total,
        shape_errors,
        chi_square=chi_square,
        freedom=freedom,
        outside=outside,
        inferred=(*outside, *inside),
        from_scatter=from_scatter,
        reading_errors=np.hypot(np.minimum(own, spread), shared),
    )
    return spectrum, inversion.matrix @ psd + remainder

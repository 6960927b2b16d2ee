"""Noise spectroscopy: from measured decays to a spectrum."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import ndimage, optimize, sparse
from scipy.interpolate import BSpline

from .. import _checks as check
from .._checks import Array
from .._numerics.panels import Panels, subdivide
from ..control.protocol import Protocol
from ..control.qif import synthesize
from ..design.bands import bandpass
from ..design.strongest import strongest
from ..models.model import Model, refuse_model
from ..noise.environment import Environment
from ..noise.modes import Modes, Noise, as_models
from ..noise.relaxation import Relaxation
from ..noise.sample import Static
from ..noise.spectra import QuasiStatic, Spectrum, Tabulated
from ..noise.traces import checked_seed
from ..theory.filters import best_gain
from ..tuning.refocused import refocus
from .least_squares import Fit, Problem, standard_errors, warn_if_poor
from .plausible import Prior, candidates, half_width, hats, sharpness_of
from .profiles import profile
from .readings import MAX_FILTERS, ManyProtocols, Readings, known_noise

MAX_FREQUENCIES = 300
_RESAMPLES = 200
_MAX_FACTOR = 1e8  # how far a fitted field may lie from its guess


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
        paper's filters, and take about a second each to design.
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
            found.append(self.readings.higher_orders(row, noise, exponent, excess[row]))
        return np.transpose(found)

    def remainder(self) -> tuple[Array, Array, Array]:
        """What the nodes' straight lines leave out of the exponents, and the readings' errors.

        The third result is the error that the spectrum's unknown shape leaves at each node.
        """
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
        return mean + higher, errors, np.sqrt((total**2 - shots).clip(0))


class MeasuredSpectrum(Tabulated):
    """A :class:`Tabulated` spectrum that also has standard ``errors`` of its ``values``.

    ``shape_errors`` is the part of those that comes from the unknown shape of the spectrum
    between and beyond the filters. More shots do not shrink it; more protocols do.
    """

    errors: Array
    shape_errors: Array

    def __init__(
        self, frequencies: ArrayLike, psd: ArrayLike, errors: ArrayLike, shape_errors: ArrayLike = 0
    ) -> None:
        super().__init__(frequencies, psd, "linear")
        self.__dict__["errors"] = errors = check.vector("errors", errors)
        self.__dict__["shape_errors"] = np.broadcast_to(
            check.vector("shape_errors", shape_errors), errors.size
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.frequencies, self.values, self.errors, self.shape_errors)


def reconstruct_spectrum(
    protocols: ManyProtocols,
    values: ArrayLike,
    errors: ArrayLike,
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
        The measured ⟨σz⟩, and their standard errors.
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
        joins the errors as one common shift. By default it is the attribute of that name which
        ``fetch`` gives its ``z``, or else 0.

    Returns
    -------
    Tabulated
        A noise model over the grid, with ``frequencies`` (MHz), ``values`` and ``errors``
        ((rad/µs)²/MHz), of which ``shape_errors`` come from the unknown shape. It is zero
        outside: add a ``QuasiStatic`` for the slower noise.

    Examples
    --------
    >>> bank = qif.filter_bank(1, 3, 4.0)
    >>> z = qif.scan(bank, noise=qif.White(0.1)).z
    >>> qif.reconstruct_spectrum(bank, z, 1e-4, tail_exponent=0).values.round(2)
    array([0.1, 0.1, 0.1, 0.1, 0.1, 0.1])
    """
    refuse_model("reconstruct_spectrum", model)
    readings = Readings(
        protocols, values, errors, known_noise(noise, relaxation), checked_seed(seed), scale_error
    )
    tail = None if tail_exponent is None else check.real("tail_exponent", tail_exponent)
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
    if not np.isfinite(standard_errors(inversion.matrix / readings.errors[:, None])).all():
        raise undetermined
    remainder, sigma, shape_errors = inversion.remainder()
    matrix, target = inversion.matrix / sigma[:, None], (readings.exponents - remainder) / sigma
    spread = standard_errors(matrix)
    norms = np.linalg.norm(matrix, axis=0)

    def solve(target: Array) -> Array:
        return optimize.nnls(matrix / norms, target, maxiter=50 * nodes.size)[0] / norms

    psd = solve(target)
    warn_if_poor(
        float(np.sum((matrix @ psd - target) ** 2)),
        target.size - nodes.size,
        "or give more frequencies",
    )
    if np.any(psd < 2 * spread):
        random = np.random.default_rng(readings.seed)
        again = [
            solve(matrix @ psd + random.standard_normal(target.size)) for _ in range(_RESAMPLES)
        ]
        # At zero only the upward half scatters, and no bar is less than its own point allows.
        spread = np.maximum(np.quantile(np.abs(again - psd), 0.683, axis=0), 1 / norms)
    shared = np.linalg.lstsq(matrix / norms, readings.shared_errors / sigma)[0] / norms
    spread = np.hypot(spread, shared)
    return MeasuredSpectrum(nodes, psd, np.hypot(spread, shape_errors), shape_errors)


@dataclass(frozen=True)
class SpectrumFit:
    """Fitted noise ``models``, the standard ``errors`` of each one's free fields, and χ².

    ``intervals`` holds each field's 68% interval likewise. Both come from the profile likelihood,
    and are infinite where the data set no limit.
    """

    models: tuple[Spectrum, ...]
    errors: tuple[dict[str, float], ...]
    chi_square: float
    intervals: tuple[dict[str, tuple[float, float]], ...] = field(default=(), repr=False)


class _Response:
    """The exponents that noise models give: to first order, and what slow noise adds."""

    def __init__(self, readings: Readings, guess: list[Spectrum]) -> None:
        self._readings = readings
        self._band = max(drive.analysis.noise_band for drive in readings.protocols)
        self._top = 1.5 * max(self._band, Modes.of(guess, readings.duration, self._band).top)
        # A filter function is band-limited by the duration, so a spline through it is accurate.
        grid = subdivide(np.array([0, self._top]), np.array([10 * self._top * readings.duration]))
        self._knots = grid[1] * np.arange(-3, grid.size + 3)
        self._splines = np.empty((len(readings.protocols), grid.size + 2))
        for spline, row in zip(self._splines, readings.filters(grid)):
            spline[:] = np.pad(ndimage.spline_filter1d(row, 3, mode="mirror"), 1, "reflect")
        # White noise acts through the whole area of a filter, ∫ (n_x² + n_y²) dt.
        self._areas = np.array(list(readings.areas()))

    def __call__(self, models: list[Spectrum]) -> tuple[Array, Array]:
        modes = Modes.of(models, self._readings.duration, self._band)
        first_order = modes.rates.dephasing * self._areas
        if modes.rms:
            basis = BSpline.design_matrix(
                modes.frequencies.clip(0, self._knots[-4]), self._knots, 3
            )
            first_order = first_order + self._splines @ (modes.variances @ basis)
        return first_order, self._readings.excess_of(modes)


def fit_spectrum(
    protocols: ManyProtocols,
    values: ArrayLike,
    errors: ArrayLike,
    models: Noise,
    *,
    fixed: Sequence[str] = ("low", "high"),
    noise: Noise = (),
    model: Model | None = None,
    relaxation: Relaxation | None = None,
    scale_error: float | None = None,
) -> SpectrumFit:
    """Fit the parameters of noise models to measured ⟨σz⟩.

    Slow noise is allowed for as in :func:`predict_decay`. The errors take the models' form for
    granted, also where no filter sees it; :func:`reconstruct_spectrum` does not.

    Parameters
    ----------
    protocols, values, errors, noise, model, relaxation, scale_error
        As for :func:`reconstruct_spectrum`.
    models : noise model or list of them
        The starting guess, in rad/µs and MHz. A line must start within about a filter's width
        of where it is. A field that starts at 0 stays there. ``Lines`` and ``Spread`` are held.
    fixed : sequence of str
        The names of the fields to hold.

    Returns
    -------
    SpectrumFit
        Its ``models`` go straight into :func:`scan` or :func:`adapt`.

    Examples
    --------
    >>> echoes = [qif.hahn(t, pi_duration=0) for t in (1, 2, 4, 8)]
    >>> z = [qif.predict_decay(echo, qif.Lorentzian(0.5, 3.0)) for echo in echoes]
    >>> fit = qif.fit_spectrum(echoes, z, 1e-4, qif.Lorentzian(1.0, 1.0))
    >>> round(fit.models[0].rms, 2), round(fit.models[0].correlation_time, 1)
    (0.5, 3.0)
    """
    refuse_model("fit_spectrum", model)
    spins = [each for each in as_models(models) if isinstance(each, Static)]
    guess: list[Any] = [each for each in as_models(models) if not isinstance(each, Static)]
    if any(isinstance(m, Tabulated | Environment) or not isinstance(m, Spectrum) for m in guess):
        raise TypeError(
            "models must be parametric spectra; give T1 and all that is known as noise=. To fit "
            "Coupled noise, or noise that is not Gaussian, use fit_scan"
        )
    known = (*known_noise(noise, relaxation), *spins)
    data = Readings(protocols, values, errors, known, scale_error=scale_error)
    held = {fixed} if isinstance(fixed, str) else set(fixed)
    fields = [(i, name) for i, each in enumerate(guess) for name in each.arguments()]
    if unknown := held - {name for _, name in fields} - {"low", "high"}:
        raise ValueError(f"fixed names fields that no model has: {sorted(unknown)}")
    free = [(i, name) for i, name in fields if name not in held and getattr(guess[i], name)]
    check.count("the number of free parameters", len(free), 1, data.exponents.size)
    start = np.array([getattr(guess[i], name) for i, name in free])
    linear = np.array([name == "exponent" for _, name in free])

    reach = np.where(linear, np.inf, np.log(_MAX_FACTOR))
    response = _Response(data, guess)

    def value_of(index: int, p: float) -> float:
        return float(start[index] + p if linear[index] else start[index] * np.exp(p))

    def build(p: Array) -> list[Spectrum]:
        built = list(guess)
        for index, (i, name) in enumerate(free):
            built[i] = dataclasses.replace(built[i], **{name: value_of(index, p[index])})
        return built

    def solve(first: Array, target: Array, sigma: Array) -> Fit:
        def residuals(p: Array) -> Array:
            try:
                return data.independent(sum(response(build(p))) - target, sigma)
            except ValueError:  # the search stepped outside a model's range, and will step back
                return np.full(sigma.size, 1e30)

        def jacobian(p: Array) -> Array:
            changes = [residuals(p + h) - residuals(p - h) for h in 1e-4 * np.eye(p.size)]
            return np.transpose(changes) / 2e-4

        return Problem(residuals, True, (-reach, reach), jacobian).minima([first], ftol=1e-6)[0]

    fit = solve(np.zeros(start.size), data.exponents, data.errors)
    # What the exact evolution adds hardly depends on the last digits of the parameters.
    fitted = build(fit.values)
    higher, uncertainty = np.transpose(
        [
            data.higher_orders(row, fitted, first_order + excess, excess)
            for row, (first_order, excess) in enumerate(zip(*response(fitted)))
        ]
    )
    fit = solve(fit.values, data.exponents - higher, np.hypot(data.errors, uncertainty))
    warn_if_poor(fit.chi_square, fit.freedom, "or start from other models")
    spreads: list[dict[str, float]] = [{} for _ in guess]
    intervals: list[dict[str, tuple[float, float]]] = [{} for _ in guess]
    bounds = []
    for index, (i, name) in enumerate(free):
        domain = (-np.inf if linear[index] else 0, np.inf)
        found = profile(fit, index, functools.partial(value_of, index), domain)
        spreads[i][name], intervals[i][name] = found.error, found.interval()
        if not found.is_closed:
            bounds.append(found.bound(f"{name} of {type(guess[i]).__name__}"))
    if bounds:
        check.warn(
            f"{'; '.join(bounds)}. Hold it with fixed, or add protocols at other frequencies"
        )
    none: list[Any] = [{} for _ in spins]
    fitted = [*build(fit.values), *spins]  # type: ignore[list-item]
    return SpectrumFit(tuple(fitted), (*spreads, *none), fit.chi_square, (*intervals, *none))

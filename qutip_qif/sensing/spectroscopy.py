"""Noise spectroscopy: from measured decays to a spectrum."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import optimize
from scipy.interpolate import CubicSpline

from .. import _checks as check
from .._checks import Array
from .._numerics.panels import Panels, subdivide
from ..control.protocol import Protocol
from ..control.qif import synthesize
from ..design.bands import bandpass
from ..noise.modes import Modes, Noise, as_models
from ..noise.relaxation import Relaxation
from ..noise.spectra import Spectrum, Tabulated
from ..noise.traces import checked_seed
from ..simulation.scan import scan
from ..theory.filters import best_gain
from .least_squares import minima, observations, standard_errors, warn_if_poor
from .tones import ManyProtocols, as_protocols

MAX_FILTERS = 1000
_RESAMPLES = 200


def filter_bank(
    low: float, high: float, duration: float, *, spacing: float | None = None, peak: float = 0.9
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

    Returns
    -------
    dict
        ``{centre: protocol}``, which :func:`scan` and ``opx.experiment`` accept.

    Examples
    --------
    >>> list(qif.filter_bank(1, 2, 4.0, spacing=0.5))
    [1.0, 1.5, 2.0]
    """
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
    return {f: synthesize(bandpass(f, 1 / duration, duration, peak=peak)) for f in centers}


class _Measurements:
    """Measured ⟨σz⟩ as decay exponents ``χ = ½ ∫ S (F_x + F_y) df``, and those filters."""

    def __init__(
        self, protocols: ManyProtocols, values: Any, errors: Any, relaxation: Relaxation | None
    ) -> None:
        drives = as_protocols(protocols)
        z, sigma = observations(values, errors, 1)
        check.same_length(protocols=drives, values=z)
        check.count("the number of protocols", z.size, 1, MAX_FILTERS)
        if relaxation is not None:
            check.instance("relaxation", relaxation, Relaxation, "give T1 as Relaxation(t1)")
        if np.any(np.abs(z) > 1 + 6 * sigma):
            raise ValueError(f"values must be ⟨σz⟩, between -1 and 1; got {np.abs(z).max():g}")
        if (wrong := np.flatnonzero([p.analysis.rotation[2, 2] < 0.999 for p in drives])).size:
            raise ValueError(f"protocol {wrong[0]} does not take |0⟩ back to |0⟩")
        quiet = scan(dict(enumerate(drives)), noise=relaxation, progress=False).z.values
        alive = (z > 3 * sigma) & (quiet > 0)
        if not alive.any():
            raise ValueError("every value has decayed into its error bar; shorten the protocols")
        if not alive.all():
            check.warn(
                f"values {np.flatnonzero(~alive).tolist()} have decayed to within three errors "
                "of 0 and are left out; shorten those protocols"
            )
        self.errors = sigma[alive] / z[alive]
        # The second term removes the bias of taking the logarithm of a noisy value.
        self.exponents = np.log(quiet[alive] / z[alive]) - self.errors**2 / 2
        self.protocols = [drive for drive, kept in zip(drives, alive) if kept]
        self.duration = max(drive.duration for drive in self.protocols)
        self.axes = [drive.analysis.frame().axis for drive in self.protocols]

    def filters(self, f: Array) -> Array:
        """(F_x + F_y) / 2, with one row for each protocol."""
        return np.array(
            [np.sum(np.abs(axis.fourier(f)[:2]) ** 2, axis=0) / 2 for axis in self.axes]
        )

    def peaks(self) -> Array:
        """Each protocol's main frequency, less those that a neighbour already stands for."""
        found = []
        for drive, axis in zip(self.protocols, self.axes):
            f = np.arange(0, drive.analysis.noise_band / 4, 1 / (16 * drive.duration))
            power = best_gain(axis.fourier(f)) ** 2
            main = np.abs(f - f[power.argmax()]) <= 1.01 / drive.duration
            if power.max() > 0:
                found.append((np.average(f[main], weights=power[main]), drive.duration))
        kept: list[float] = []
        for frequency, duration in sorted(found):
            if not kept or frequency - kept[-1] > 0.9 / duration:
                kept.append(frequency)
        return np.array(kept)


class MeasuredSpectrum(Tabulated):
    """A :class:`Tabulated` spectrum that also has standard ``errors`` of its ``values``."""

    errors: Array

    def __init__(self, frequencies: ArrayLike, psd: ArrayLike, errors: ArrayLike) -> None:
        super().__init__(frequencies, psd, "linear")
        self.__dict__["errors"] = check.vector("errors", errors)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.frequencies, self.values, self.errors)


def reconstruct_spectrum(
    protocols: ManyProtocols,
    values: ArrayLike,
    errors: ArrayLike,
    *,
    frequencies: ArrayLike | None = None,
    relaxation: Relaxation | None = None,
    tail_exponent: float = 1,
    seed: int | None = 0,
) -> MeasuredSpectrum:
    """Reconstruct the noise spectrum from the ⟨σz⟩ that any mix of protocols measured.

    It solves ``-ln(⟨σz⟩ / ⟨σz⟩_T1) = ½ ∫ S (F_x + F_y) df`` for a non-negative, piecewise
    linear S, with each protocol's whole filter function, harmonics included. That is first
    order in the noise: slow noise that shifts a QIF's band blurs what it sees.

    Parameters
    ----------
    protocols : list or dict of Protocol
        One for each value. Each takes |0⟩ back to |0⟩.
    values, errors : array_like
        The measured ⟨σz⟩, and their standard errors.
    frequencies : array_like, optional
        Where to solve for S, in MHz; by default at the protocols' main frequencies.
    relaxation : Relaxation, optional
        The T1 (and Markovian T2) to divide out.
    tail_exponent : float
        Filters also see beyond the grid. There S is taken to go on as ``1/f**tail_exponent``
        above it, and as a constant below it.
    seed : int, optional
        For the resampling that gives the errors where S touches zero.

    Returns
    -------
    Tabulated
        A noise model over the grid, with ``frequencies`` (MHz), ``values`` and ``errors``
        ((rad/µs)²/MHz). It is zero outside: add a ``QuasiStatic`` for the slower noise.

    Examples
    --------
    >>> bank = qif.filter_bank(1, 3, 4.0)
    >>> z = qif.scan(bank, noise=qif.White(0.1)).z
    >>> qif.reconstruct_spectrum(bank, z, 1e-4, tail_exponent=0).values.round(2)
    array([0.1, 0.1, 0.1, 0.1, 0.1, 0.1])
    """
    data, tail = (
        _Measurements(protocols, values, errors, relaxation),
        check.real("tail_exponent", tail_exponent),
    )
    nodes = check.increasing("frequencies", data.peaks() if frequencies is None else frequencies)
    check.non_negative("the lowest of frequencies", nodes[0])
    top = max(2 * nodes[-1], *(min(p.analysis.noise_band, 32 * nodes[-1]) for p in data.protocols))
    edges = np.unique(np.concatenate([[0], nodes, [top]]))
    panels = Panels.sample(np.ones_like, subdivide(edges, np.diff(edges) * data.duration / 3))
    f = panels.nodes.ravel()
    weighted = data.filters(f) * panels.weights.ravel() * np.maximum(f / nodes[-1], 1) ** -tail
    position = np.interp(f, nodes, np.arange(nodes.size))
    left = np.minimum(position.astype(int), nodes.size - 2)
    shares = (left, 1 - (position - left)), (left + 1, position - left)
    matrix = np.array(
        [sum(np.bincount(i, row * w, nodes.size) for i, w in shares) for row in weighted]
    )
    matrix, target = matrix / data.errors[:, None], data.exponents / data.errors
    if nodes.size > target.size or not np.isfinite(spread := standard_errors(matrix)).all():
        raise ValueError(
            f"{target.size} measurements do not determine the spectrum at these {nodes.size} "
            "frequencies; use fewer, each inside the pass band of a protocol"
        )
    norms = np.linalg.norm(matrix, axis=0)

    def solve(target: Array) -> Array:
        return optimize.nnls(matrix / norms, target, maxiter=50 * nodes.size)[0] / norms

    psd = solve(target)
    warn_if_poor(float(np.sum((matrix @ psd - target) ** 2)), target.size - nodes.size)
    if np.any(psd < 2 * spread):
        random = np.random.default_rng(checked_seed(seed))
        again = [
            solve(matrix @ psd + random.standard_normal(target.size)) for _ in range(_RESAMPLES)
        ]
        # At zero only the upward half scatters, and no bar is less than its own point allows.
        spread = np.maximum(np.quantile(np.abs(again - psd), 0.683, axis=0), 1 / norms)
    return MeasuredSpectrum(nodes, psd, spread)


@dataclass(frozen=True)
class SpectrumFit:
    """Fitted noise ``models``, the standard ``errors`` of each one's free fields, and χ²."""

    models: tuple[Spectrum, ...]
    errors: tuple[dict[str, float], ...]
    chi_square: float


def fit_spectrum(
    protocols: ManyProtocols,
    values: ArrayLike,
    errors: ArrayLike,
    models: Noise,
    *,
    fixed: Sequence[str] = ("low", "high"),
    relaxation: Relaxation | None = None,
) -> SpectrumFit:
    """Fit the parameters of noise models to measured ⟨σz⟩.

    Parameters
    ----------
    protocols, values, errors, relaxation
        As for :func:`reconstruct_spectrum`.
    models : noise model or list of them
        The starting guess, in rad/µs and MHz. A line must start within about a filter's width
        of where it is. A field that starts at 0 stays there.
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
    data = _Measurements(protocols, values, errors, relaxation)
    guess: list[Any] = list(as_models(models))
    if any(isinstance(model, Relaxation | Tabulated) for model in guess):
        raise TypeError("models must be parametric spectra; give T1 as relaxation=")
    held = {fixed} if isinstance(fixed, str) else set(fixed)
    fields = [(i, name) for i, model in enumerate(guess) for name in model.arguments()]
    if unknown := held - {name for _, name in fields} - {"low", "high"}:
        raise ValueError(f"fixed names fields that no model has: {sorted(unknown)}")
    free = [(i, name) for i, name in fields if name not in held and getattr(guess[i], name)]
    check.count("the number of free parameters", len(free), 1, data.exponents.size)
    start = np.array([getattr(guess[i], name) for i, name in free])
    linear = np.array([name == "exponent" for _, name in free])

    band = max(drive.analysis.noise_band for drive in data.protocols)
    top = 1.5 * max(band, Modes.of(guess, data.duration, band).top)
    # A filter function is band-limited by the duration, so a spline through it is accurate.
    grid = subdivide(np.array([0, top]), np.array([12 * top * data.duration]))
    filters = CubicSpline(grid, data.filters(grid), axis=1, bc_type="clamped")
    areas = np.array([np.sum(axis.values[:2] ** 2 * axis.weights) for axis in data.axes])

    def build(p: Array) -> list[Spectrum]:
        built = list(guess)
        for (i, name), value in zip(free, np.where(linear, start + p, start * np.exp(p))):
            built[i] = dataclasses.replace(built[i], **{name: float(value)})
        return built

    def residuals(p: Array) -> Array:
        try:
            modes = Modes.of(build(p), data.duration, band)
        except ValueError:  # the search stepped outside a model's range, and will step back
            return np.full(data.errors.size, 1e30)
        exponents = filters(modes.frequencies.clip(0, top)) @ modes.variances
        return (exponents + modes.rates.dephasing * areas - data.exponents) / data.errors

    def jacobian(p: Array) -> Array:
        return (
            np.transpose([residuals(p + h) - residuals(p - h) for h in 1e-4 * np.eye(p.size)])
            / 2e-4
        )

    fit = minima(residuals, [np.zeros(start.size)], True, jac=jacobian)[0]
    warn_if_poor(fit.chi_square, fit.freedom)
    spread = fit.errors * np.where(linear, 1, start * np.exp(fit.values))
    found = [
        {name: float(e) for (j, name), e in zip(free, spread) if j == i} for i in range(len(guess))
    ]
    return SpectrumFit(tuple(build(fit.values)), tuple(found), fit.chi_square)

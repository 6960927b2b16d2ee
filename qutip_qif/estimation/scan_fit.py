"""``fit_scan``: a sample's parameters from measured values, through the real simulation."""

from __future__ import annotations

import time
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.polynomial import legendre
from numpy.typing import ArrayLike

from .. import _checks as check
from .._checks import Array
from .._display import Tabular
from ..models.readout import Measurement
from ..noise.traces import checked_seed
from ..simulation.progress import announce, counter
from ..simulation.scan import Protocols
from .curve_fits import MAX_POINTS
from .labels import in_order
from .least_squares import (
    FROM_SCATTER,
    RIVAL,
    Fit,
    Problem,
    has_structure,
    independent,
    is_poor,
    observations,
    scale_error_of,
)
from .profiles import CLOSED, Profile, profile
from .simulated import Describe, Simulated
from .survey import survey

if TYPE_CHECKING:
    import xarray

MAX_PARAMETERS = 8
_MAX_DEGREE = 6  # of a baseline
_SEARCHED, _ALLOWED = 2, 10  # the factors about a start that has no bounds
_STEP = 3e-3  # of a length, for derivatives: far above the engine's error
_REPLICAS = 8, 64  # the fewest and the most
_LITTLE = 0.2  # the variance of the replicas' mean, as a share of the data's
_OWN_SCATTER = 9  # three standard deviations, as a variance
_SMALL_TREND = 0.05  # of χ² for each degree of freedom
_ROUNDS = 4  # of correcting the smooth curve
_CALLS = 120  # of the simulation for each parameter, roughly


@dataclass(frozen=True)
class ScanFit(Tabular):
    """What :func:`fit_scan` found. :func:`plot.fit` draws it, and ``fit[name]`` is a value.

    Attributes
    ----------
    values, errors, intervals : dict
        By parameter: the best value, its standard error and its 68% interval.
    chi_square, freedom : float and int
        The misfit in the error bars that were given and the simulation's own; its degrees of
        freedom.
    widening : float
        The factor on the errors that the misfit called for; 1 if it called for none.
    alternatives : list of dict
        Other values that fit within three standard deviations.
    unfixed : list of str
        The parameters that the data do not limit on both sides.
    data : xarray.Dataset
        The ``measured`` and the ``fitted`` values and the ``error`` bars, on the scan's axes.
        It also has any fitted ``baseline``.
    from_scatter : bool
        Whether the errors come from the scatter, since the data had no error bars.
    """

    values: dict[str, float]
    errors: dict[str, float]
    intervals: dict[str, tuple[float, float]]
    chi_square: float
    freedom: int
    widening: float
    alternatives: list[dict[str, float]]
    unfixed: list[str]
    data: xarray.Dataset = field(repr=False, compare=False)
    from_scatter: bool = False

    def __getitem__(self, name: str) -> float:
        return self.values[name]

    def rows(self) -> list[tuple[str, str]]:
        """Return each figure's name, and its value as text."""
        rows = [
            (
                name,
                f"{value:.6g} ± {self.errors[name]:.2g}" + " (not fixed)" * (name in self.unfixed),
            )
            for name, value in self.values.items()
        ]
        rows.append(("χ²", f"{self.chi_square:.1f} for {self.freedom} degrees of freedom"))
        if self.from_scatter:
            rows[-1] = FROM_SCATTER
        if self.widening > 1:
            rows.append(("errors widened", f"{self.widening:.2g} times"))
        return rows + [("fits as well", _in_words(each)) for each in self.alternatives]


def _in_words(values: Mapping[str, float]) -> str:
    return ", ".join(f"{name} = {value:.5g}" for name, value in values.items())


@dataclass(frozen=True)
class _Misfit:
    """The residuals, with each parameter in units of its length. The linear ones come last."""

    simulated: Simulated
    y: Array
    sigma: Array
    weighted: bool
    rescale: bool
    lengths: Array
    limits: Array
    #: The columns whose sum is the baseline, from the constant up. There may be none.
    basis: Array
    #: The relative error that all the values share.
    scale_error: float
    #: What the exact curve has more than the smooth one.
    correction: Array | float = 0.0
    #: Rows S, such that SᵀS is the covariance that sampling leaves in the correction.
    scatter: Array | None = None

    @property
    def units(self) -> Array:
        return np.append(self.lengths, np.full(self._linear, np.ptp(self.y)))

    @property
    def _linear(self) -> int:
        return self.rescale + self.basis.shape[1]

    def own(self, u: Array) -> Array:
        """The sample's parameters."""
        return (u[: self.lengths.size] * self.lengths).clip(*self.limits)

    def contrast(self, u: Array) -> float:
        return float((u * self.units)[self.lengths.size]) if self.rescale else 1.0

    def baseline(self, u: Array) -> Array:
        return self.basis @ (u * self.units)[self.lengths.size + self.rescale :]

    def _with_best_linear(self, values: Array, z: Array) -> Array:
        """The parameters, with the contrast and the baseline that suit a curve best."""
        columns = np.column_stack([z, self.basis]) if self.rescale else self.basis
        target = self.y if self.rescale else self.y - z
        best = np.linalg.lstsq(columns / self.sigma[:, None], target / self.sigma, rcond=1e-6)[0]
        return np.append(values, best) / self.units

    def _against_data(self, curve: Array) -> Array:
        return independent((curve - self.y) / self.sigma, self.scale_error * curve / self.sigma)

    def of_curve(self, z: Array) -> float:
        """χ², with the linear parameters at their best."""
        u = self._with_best_linear(self.lengths, z)
        return float(np.sum(self._against_data(self.contrast(u) * z + self.baseline(u)) ** 2))

    def start_at(self, values: Array) -> Array:
        z = self.simulated.smooth(values)
        return self._with_best_linear(values, np.ones(self.y.size) if z is None else z)

    def curve(self, u: Array) -> Array | None:
        if (z := self.simulated.smooth(self.own(u))) is None:
            return None
        return self.contrast(u) * (z + self.correction) + self.baseline(u)

    def residuals(self, u: Array) -> Array:
        if (curve := self.curve(u)) is None:  # worse than any sample that exists
            return (np.abs(self.y) + 1e3 * (np.ptp(self.y) + 1)) / self.sigma
        return self._against_data(curve)

    def jacobian(self, u: Array) -> Array:
        here, columns = self.residuals(u), []
        for i, step in enumerate(_STEP * np.eye(u.size)):
            ahead = (u + step)[: self.lengths.size] * self.lengths
            is_blocked = (
                np.any(ahead > self.limits[1]) or self.simulated.smooth(self.own(u + step)) is None
            )
            step = -step if is_blocked else step
            columns.append((self.residuals(u + step) - here) / step[i])
        return np.column_stack(columns)

    def whitened(self, fit: Fit) -> Fit:
        """The fit with residuals that are independent, though the simulation scatters too."""
        if self.scatter is None or not fit.weighted:
            return fit
        rows = self.scatter * self.contrast(fit.values) / self.sigma
        _, sizes, directions = np.linalg.svd(rows, full_matrices=False)
        both = np.column_stack([fit.residuals, fit.jacobian])
        both -= directions.T @ ((1 - 1 / np.hypot(1, sizes))[:, None] * (directions @ both))
        # The search did not weigh by that scatter, so its minimum is not quite this one.
        residuals, jacobian = both[:, 0], both[:, 1:]
        step = np.linalg.lstsq(jacobian, residuals, rcond=1e-6)[0]
        return replace(fit, residuals=residuals - jacobian @ step)

    def own_variance(self, fit: Fit) -> float:
        """The mean variance that sampling leaves in a residual, unless whitening allows for it."""
        if self.scatter is None or fit.weighted:
            return 0.0
        return float(
            np.sum((self.scatter * self.contrast(fit.values) / self.sigma) ** 2) / self.y.size
        )

    def is_walled(self, u: Array, index: int, reach: float) -> bool:
        """Whether there is no sample at that distance along one parameter, on either side."""
        step = min(reach, 1) * np.eye(u.size)[index]
        return any(self.simulated.smooth(self.own(u + each)) is None for each in (-step, step))

    @property
    def problem(self) -> Problem:
        free = np.outer([-np.inf, np.inf], np.ones(self._linear))
        bounds = np.hstack([self.limits / self.lengths, free])
        return Problem(self.residuals, self.weighted, tuple(bounds), self.jacobian)

    def minima(self, starts: list[Array], most: int = 40) -> list[Fit]:
        problem = self.problem
        inside = [start.clip(*problem.limits(start.size)) for start in starts]
        return problem.minima(inside, max_nfev=most, ftol=1e-5, xtol=1e-9)


def _ranges(start: Mapping[str, float], bounds: Mapping[str, Any]) -> tuple[Array, Array, Array]:
    """The start, the range to search and the range that is allowed."""
    check.instance("start", start, Mapping, 'give it as {"depth": 10}')
    check.instance("bounds", bounds, Mapping, 'give them as {"depth": (2, 30)}')
    check.count("the number of parameters in start", len(start), 1, MAX_PARAMETERS)
    if odd := [name for name in bounds if name not in start]:
        raise ValueError(f"bounds has {odd[0]!r}, which start lacks")
    rows = []
    for name in start:
        value = check.real(f"start[{name!r}]", start[name])
        if name in bounds:
            ends = check.vector(f"bounds[{name!r}]", bounds[name], 2)
            if ends.size != 2 or not ends[0] <= value <= ends[1] or ends[0] == ends[1]:
                raise ValueError(
                    f"bounds[{name!r}] must be a pair (low, high) that holds the start {value:g}, "
                    f"got {bounds[name]}"
                )
            rows.append([value, *ends, *ends])
        elif not value:
            raise ValueError(f"a start of 0 does not tell how large {name} may be; give its bounds")
        else:
            rows.append(
                [
                    value,
                    *(end for k in (_SEARCHED, _ALLOWED) for end in sorted([value / k, value * k])),
                ]
            )
    table = np.array(rows).T
    return table[0], table[1:3], table[3:]


def _basis(z: xarray.DataArray, degree: int | None, has_labels: bool) -> Array:
    """Legendre's polynomials up to a degree, over what the scan sweeps, as columns."""
    if degree is None:
        return np.zeros((z.size, 0))
    if not degree:
        return np.ones((z.size, 1))
    swept = [name for name in z.dims if z.sizes[name] > 1]
    is_by_place = swept == ["protocol"] and not has_labels
    if len(swept) != 1 or is_by_place or z[swept[0]].dtype.kind not in "iuf":
        raise ValueError(
            "a baseline needs one swept quantity, or a dict of protocols with numbers as labels"
        )
    x = z[swept[0]].values.astype(float)
    return legendre.legvander(np.interp(x, [x.min(), x.max()], [-1, 1]), degree)


def _observed(
    values: ArrayLike, errors: ArrayLike | None, shape: tuple[int, ...], free: int, rescale: bool
) -> tuple[Array, Array]:
    """The measured values and their error bars, as rows."""
    if isinstance(values, Measurement):
        raise TypeError("values must be an array; give the Measurement's z, and z_error as errors")
    measured = check.array("values", values)
    bars = None if errors is None else check.array("errors", errors)
    y, sigma = observations(
        measured.ravel(), bars.ravel() if bars is not None and bars.ndim else bars, free + 1
    )
    if measured.shape not in (shape, (np.prod(shape),)):
        raise ValueError(f"values must have the scan's shape {shape}, got {measured.shape}")
    if rescale and not np.ptp(y):
        raise ValueError(f"with rescale the values must vary, but all are {y[0]:g}")
    # Noise carries values past ±1. With no bars, the steps between neighbours show about how far.
    allowed = 5 * sigma if bars is not None else min(float(np.median(np.abs(np.diff(y)))), 1)
    if not rescale and np.median(np.abs(y) - allowed) > 1.1:
        raise ValueError("values must be ⟨σz⟩, between -1 and 1; for counts, give rescale=True")
    if bars is None and rescale:  # so that the optimiser's tolerances suit any unit
        sigma = sigma * np.ptp(y)
    return y, sigma


def _corrected(misfit: _Misfit, fit: Fit, seed: int) -> tuple[_Misfit, Array]:
    """The misfit for the exact curve near a minimum, and the error that this leaves in each value.

    Theory gives it, if that is good enough. Otherwise it comes from replicas of the simulation.
    Each has other random numbers, and a point drawn from the fit's errors. Sampling averages out
    among them. The far level's ripple does not, since the data hold one phase of it.
    """
    simulated, random = misfit.simulated, np.random.default_rng(seed)
    errors = np.minimum(fit.errors * np.sqrt(max(fit.reduced, 1) if fit.weighted else 1), 1)
    response = np.linalg.pinv(fit.jacobian, 1e-6) * misfit.contrast(fit.values) / misfit.sigma
    if (theory := simulated.theory(misfit.own(fit.values))) is not None:
        gap, doubt = theory
        # Its errors may all lean one way, so they are not added in quadrature.
        if np.all((left := np.abs(response) @ doubt) <= errors / 2):
            return replace(misfit, correction=gap), left
    gaps, left = list[Array](), np.zeros(fit.values.size)
    for replica in range(1, _REPLICAS[1] + 1):
        point = misfit.own(fit.values + simulated.is_cut * errors * random.normal(size=errors.size))
        if (smooth := simulated.smooth(point)) is None:
            continue
        with warnings.catch_warnings(action="ignore", category=check.QIFWarning):
            gaps.append(simulated.exact(point, replica).z.values.ravel() - smooth)
        if not gaps[-1].any():
            break
        if len(gaps) >= _REPLICAS[0]:
            left = np.std(np.array(gaps) @ response.T, axis=0, ddof=1)
            left /= 1 if simulated.is_cut else np.sqrt(len(gaps))
            # Few replicas tell the covariance poorly, so it must then be small beside the data's.
            variances = (
                np.var(gaps, axis=0, ddof=1) * (misfit.contrast(fit.values) / misfit.sigma) ** 2
            )
            is_small = not fit.weighted or variances.mean() / len(gaps) < _LITTLE
            if simulated.is_cut or (np.all(left <= errors / 2) and is_small):
                break
    if len(gaps) < 2:
        return replace(misfit, correction=gaps[0] if gaps else 0.0), left
    mean = np.mean(gaps, axis=0)
    scatter = (gaps - mean) / np.sqrt(len(gaps) * (len(gaps) - 1))
    return replace(misfit, correction=mean, scatter=scatter), left


def _correlation_length(residuals: Array) -> float:
    """How many neighbouring residuals count as one: 1 + 2 Σ ρ, while ρ is positive."""
    lags = np.correlate(residuals, residuals, "full")[residuals.size :] / (residuals @ residuals)
    return float(1 + 2 * lags[: np.argmax(np.append(lags, 0) <= 0)].sum())


def _widening(fit: Fit, own_variance: float) -> float:
    """The factor on the errors for a model that does not describe the data; it warns if so.

    A trend means nothing if it is small beside the error bars, or beside the simulation's own
    scatter. ``own_variance`` is that, in the unit of the squared residuals.
    """
    unnoticed = max(_OWN_SCATTER * own_variance, _SMALL_TREND * fit.weighted, 1e-12)
    if fit.weighted and is_poor(fit.chi_square, fit.freedom):
        symptom, size = (
            f"χ² = {fit.chi_square:.4g} for {fit.freedom} degrees of freedom",
            fit.reduced,
        )
    elif fit.reduced > unnoticed and has_structure(fit.residuals, fit.values.size):
        symptom, size = "the residuals hold a trend or a wave", max(fit.reduced * fit.weighted, 1)
    else:
        return 1.0
    factor = float(np.sqrt(size * _correlation_length(fit.residuals)))
    check.warn(
        f"the model does not describe the data ({symptom}), so the errors were widened "
        f"{factor:.3g} times; look at plot.fit for what is missing"
    )
    return factor


def _alternatives(best: Fit, others: list[Fit], profiles: list[Profile], units: Array) -> list[Fit]:
    """The minima that are about as good as the best, and lie outside its intervals."""
    low, high = np.transpose([each.interval(3.2) for each in profiles])
    found: list[Fit] = []
    for fit in others:
        values = fit.values * units
        is_new = all(np.abs(fit.values - each.values).max() > 0.2 for each in [best, *found])
        as_good = fit.chi_square <= best.chi_square + RIVAL * best.variance
        if as_good and is_new and np.any((values < low) | (values > high)):
            found.append(fit)
    return found


def _result(
    misfit: _Misfit,
    fits: list[Fit],
    names: list[str],
    left: Array,
    thorough: bool,
    z: xarray.DataArray,
) -> ScanFit:
    """Judge the minima, best first, and warn of what is doubtful."""
    given, units, sigma = fits[0], misfit.units, misfit.sigma
    columns: dict[str, Any] = {"measured": misfit.y, "fitted": misfit.curve(given.values)}
    columns["error"] = sigma * np.sqrt(given.variance)
    if misfit.basis.shape[1] > misfit.rescale:
        columns["baseline"] = misfit.baseline(given.values)
    judged = misfit.whitened(given)
    if (widening := _widening(judged, misfit.own_variance(given))) > 1:
        wider = replace(misfit, sigma=sigma * widening * np.sqrt(given.variance), weighted=True)
        places = [fit.values for fit in fits]
        fits = [Fit(wider.problem, u, wider.residuals(u), wider.jacobian(u)) for u in places]
    best, ends = fits[0], np.transpose(fits[0].problem.bounds) * units[:, None]
    profiles = [
        profile(best, i, partial(np.multiply, unit), tuple(ends[i])) for i, unit in enumerate(units)
    ]
    rivals = _alternatives(best, fits[1:], profiles, units)
    alternatives = [dict(zip(names, (fit.values * units).tolist())) for fit in rivals]
    values, errors, intervals, unfixed = {}, {}, {}, []
    for name, each, more in zip(names, profiles, left * units):
        values[name], (low, high) = each.best, each.interval()
        is_free = each.below.reach(1) is None and each.above.reach(1) is None
        errors[name] = np.inf if is_free else float(np.hypot(each.error, more))
        reach = np.hypot([each.best - low, high - each.best], more)
        intervals[name] = float(each.best - reach[0]), float(each.best + reach[1])
        if not each.is_closed:
            unfixed.append(name)
            check.warn(
                f"{each.bound(name)}; measure more, hold another parameter, or check its bounds"
            )
    for i, name in enumerate(names[: misfit.lengths.size]):
        if name not in unfixed and misfit.is_walled(best.values, i, CLOSED * best.errors[i]):
            unfixed.append(name)
            errors[name] = np.inf
            check.warn(
                f"the fit stopped at {name} = {values[name]:.5g}, where sample begins to raise a "
                "ValueError; the data may ask for a value beyond that"
            )
    if not thorough:
        check.warn("the search was sparse and may miss a solution; narrow bounds, or raise effort")
    if alternatives:
        check.warn(f"other values fit about as well: {'; '.join(map(_in_words, alternatives))}")

    data = z.to_dataset().assign({k: (z.dims, np.reshape(v, z.shape)) for k, v in columns.items()})
    return ScanFit(
        values=values,
        errors=errors,
        intervals=intervals,
        chi_square=judged.chi_square,
        freedom=given.freedom,
        widening=widening,
        alternatives=alternatives,
        unfixed=unfixed,
        data=data.drop_vars("z"),
        from_scatter=not misfit.weighted,
    )


def _minima(
    misfit: _Misfit, first: Array, searched: Array, effort: float, seed: int
) -> tuple[_Misfit, list[Fit], Array, bool]:
    """The corrected misfit, its minima, the errors of that, and whether the search was thorough."""
    rough = partial(misfit.simulated.smooth, rough=True)
    found = survey(rough, misfit.of_curve, first, searched, effort, seed)
    misfit = replace(misfit, lengths=found.lengths)
    starts = [first, *(each for each in found.starts if np.any(each != first))]
    glimpses = misfit.minima([misfit.start_at(each) for each in starts], most=8)
    fits = misfit.minima(_hopeful(glimpses))
    # A correction holds only near where it was made, so it is made anew if the minimum moves away.
    # A misfit earns a second one too.
    for count in range(_ROUNDS):
        before = fits[0].values
        misfit, left = _corrected(misfit, fits[0], seed)
        fits = _nearest_of_equals(misfit.minima(_hopeful(fits)), misfit.start_at(first))
        best = misfit.whitened(fits[0])
        moved = np.abs(fits[0].values - before)
        has_settled = np.all(moved <= 2 * np.hypot(fits[0].errors, left) + 1e-6)
        if has_settled and (count or best is fits[0] or not is_poor(best.chi_square, best.freedom)):
            break
    else:
        left = np.hypot(left, moved)
    return misfit, fits, left, found.is_thorough


def fit_scan(
    protocols: Protocols,
    values: ArrayLike,
    errors: ArrayLike | None,
    sample: Describe,
    start: Mapping[str, float],
    *,
    bounds: Mapping[str, tuple[float, float]] | None = None,
    rescale: bool = False,
    baseline: int | None = None,
    scale_error: float | None = None,
    effort: float = 1,
    seed: int = 0,
    progress: bool | None = None,
) -> ScanFit:
    """Fit any parameters of a sample to measured values of ⟨σz⟩, through :func:`scan`.

    It searches between the bounds, and then refines the best minima. Meanwhile the random numbers
    are fixed, and a far level such as m_s = +1 is left out. Where the filter functions agree
    with the simulation, both at the start and at the end, they stand in for it. All of that is then
    corrected for, and what it leaves in doubt joins the errors, which come from the profile
    likelihood.

    Parameters
    ----------
    protocols : Protocol, list or dict
        What was measured.
    values : array_like
        ⟨σz⟩ for each protocol, or in the shape of the scan's ``z`` if the sample sweeps something.
        An xarray that has the scan's labels in another order is paired by them.
    errors : array_like or None
        Their standard errors. With None, errors come from the scatter.
    sample : callable
        Takes the parameters by name, and returns :func:`scan`'s keywords as a dict. Values for
        which it raises a ValueError are avoided.
    start : dict
        A first guess for each parameter; at most eight.
    bounds : dict, optional
        ``(low, high)`` by parameter. Without them, the search goes from half to twice the start,
        and the refinement from a tenth to ten times.
    rescale : bool
        Whether the values are ``contrast · ⟨σz⟩ + offset``, with those two fitted as well.
    baseline : int, optional
        The degree, up to 6, of a polynomial in the swept quantity that is added to the curve. Its
        Legendre coefficients are fitted as ``offset``, ``baseline_1`` and so on.
    scale_error : float, optional
        As for :func:`reconstruct_spectrum`. It has no effect with ``rescale``.
    effort : float
        Multiplies the points and the starts of the search.
    seed : int
        Fixes the search and the noise traces.
    progress : bool, optional
        Whether to show a progress bar; by default, once the fit has taken two seconds.

    Returns
    -------
    ScanFit
        With ``values`` and ``errors`` by parameter.

    Warns
    -----
    QIFWarning
        If the misfit is too large for the error bars (at p = 0.001), which are then widened; if
        other values fit as well; if the data do not fix a parameter; or if the bounds are too wide
        to search closely.

    Examples
    --------
    >>> fringes = {t: qif.ramsey(t) for t in np.linspace(0.1, 2, 30)}
    >>> z = qif.scan(fringes, detuning=7.0).z
    >>> fit = qif.fit_scan(fringes, z, 0.02, lambda shift: dict(detuning=shift), {"shift": 5})
    >>> round(fit.values["shift"], 3), round(fit.errors["shift"], 3)
    (7.0, 0.004)
    """
    check.instance("sample", sample, Callable, "give a function of the parameters")
    if not isinstance(values, Measurement):
        check.count("the number of values", check.array("values", values).size, 1, MAX_POINTS)
    first, searched, limits = _ranges(start, {} if bounds is None else bounds)
    degree = 0 if rescale else None
    if baseline is not None:
        degree = check.count("baseline", baseline, 0, _MAX_DEGREE)
    linear = ["contrast"] if rescale else []
    if degree is not None:
        linear += ["offset", *(f"baseline_{k}" for k in range(1, degree + 1))]
    if taken := [name for name in linear if name in start]:
        raise ValueError(f"with rescale or baseline, no parameter may be called {taken[0]}")
    names, scale_error = [*start, *linear], scale_error_of(values, scale_error)
    effort, seed = check.positive("effort", effort), checked_seed(seed)

    with counter(int(_CALLS * first.size * effort), progress) as advance:
        simulated = Simulated(protocols, sample, list(start), seed, advance)
        with warnings.catch_warnings(action="ignore", category=check.QIFWarning):
            z = simulated.begin(first).z
        sweeps = {name: z[name] for name in z.dims if name != "protocol"}
        values, errors = (in_order(each, protocols, sweeps) for each in (values, errors))
        y, sigma = _observed(values, errors, z.shape, len(names), bool(rescale))
        if linear and not np.ptp(y):
            raise ValueError(f"with a baseline the values must vary, but all are {y[0]:g}")
        misfit = _Misfit(
            simulated=simulated,
            y=y,
            sigma=sigma,
            weighted=errors is not None,
            rescale=bool(rescale),
            lengths=first,
            limits=limits,
            basis=_basis(z, degree, isinstance(protocols, Mapping)),
            scale_error=0.0 if rescale else scale_error,
        )
        began = time.perf_counter()
        simulated.smooth(first)
        announce((time.perf_counter() - began) * _CALLS * first.size * effort, "this fit")

        while True:  # twice at most, since filter functions that fail are given up
            corrected, fits, left, thorough = _minima(misfit, first, searched, effort, seed)
            if not misfit.weighted and misfit.scale_error:
                corrected, fits = _with_scatter(corrected, fits)
            best = corrected.own(fits[0].values)
            exact = simulated.exact(best)  # which also warns of this sample
            if simulated.confirm_filters(best, exact, np.asarray(corrected.correction)):
                return _result(corrected, fits, names, left, thorough, z)


def _with_scatter(misfit: _Misfit, fits: list[Fit]) -> tuple[_Misfit, list[Fit]]:
    """Data without error bars weighed by their scatter, beside which a common error counts."""
    for _ in range(2):
        misfit = replace(misfit, sigma=misfit.sigma * max(np.sqrt(fits[0].reduced), 1e-6))
        fits = misfit.minima(_hopeful(fits))
    return misfit, fits


def _hopeful(fits: list[Fit]) -> list[Array]:
    """The distinct places, among fits that come best first, from which the best may be reached."""
    places: list[Array] = []
    for fit in fits:
        is_near_enough = fit.chi_square <= 2 * fits[0].chi_square + 3 * RIVAL * fits[0].variance
        if is_near_enough and all(np.abs(fit.values - place).max() > 0.1 for place in places):
            places.append(fit.values)
    return places


def _nearest_of_equals(fits: list[Fit], start: Array) -> list[Fit]:
    """Put first the nearest to the user's start of the minima that the data cannot tell apart."""
    best = fits[0]
    equals = [fit for fit in fits if fit.chi_square <= best.chi_square + best.variance]
    nearest = min(equals, key=lambda fit: round(float(np.linalg.norm(fit.values - start))))
    return [nearest, *(fit for fit in fits if fit is not nearest)]

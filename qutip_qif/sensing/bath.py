"""``nv.bath``: noise models from the decay times that a lab has measured.

Under ideal pulses the coherence is exp(-χ - t/2T1), with χ = ½ ∫ S(f) |Y(f)|² df and Y the Fourier
transform of the sign of the field as the spin sees it (Cywiński and others, PRB 77, 174509). Each
1/e time so fixes one χ.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Mapping

import numpy as np
from scipy import optimize

from .. import _checks as check
from .._checks import Array
from ..noise.modes import NoiseModel
from ..noise.relaxation import Relaxation
from ..noise.spectra import Lorentzian, QuasiStatic, Tabulated, White

MAX_PULSES, MAX_TIMES = 4096, 16
_TOLERANCE = 0.02  # of a χ
_NEAR = 0.1  # of an exponent
_HARMONICS = 100  # of a train, beyond which it hears 0.4% of white noise
_TOP = 20.0  # MHz: as far as a drive of the usual strength listens


def _ramsey(x: float) -> float:
    """χ/(rms τ)² of Ornstein-Uhlenbeck noise, at x = t/τ."""
    return x + math.expm1(-x) if x > 1e-4 else x**2 / 2 - x**3 / 6


def _echo(x: float) -> float:
    """The same for a Hahn echo."""
    return x + 4 * math.expm1(-x / 2) - math.expm1(-x) if x > 1e-3 else x**3 / 12 - x**4 / 32


def _lorentzian(t2_star: float, of_ramsey: float, t2: float, of_echo: float) -> NoiseModel:
    """The one Lorentzian that gives both exponents."""

    def excess(log_time: float) -> float:
        tau = math.exp(log_time)
        return math.log(_echo(t2 / tau) / _ramsey(t2_star / tau) * of_ramsey / of_echo)

    shortest, longest = math.log(1e-3 * t2_star), math.log(1e3 * t2**3 / t2_star**2 / of_echo)
    if excess(shortest) <= 0:  # an echo does not help, as with white noise
        return White(4 * of_ramsey / t2_star)
    tau = math.exp(optimize.brentq(excess, shortest, longest))
    return Lorentzian(math.sqrt(of_ramsey / _ramsey(t2_star / tau)) / tau, tau)


def _cpmg_weights(n: int, duration: float) -> tuple[Array, Array]:
    """Frequencies, and the weights that take S there to χ."""
    slow = np.geomspace(1e-3, 0.25, 40)[:-1]
    edges = np.append(slow, np.arange(0.25, _HARMONICS * n / 2, 0.25 if n > 8 else 0.05))
    cycles = (edges[1:] + edges[:-1]) / 2
    z = 2 * np.pi * cycles
    ends = np.cos(z / 2) if n % 2 else np.sin(z / 2)
    size = 4 * duration * np.sin(z / (4 * n)) ** 2 * ends / (z * np.cos(z / (2 * n)))
    return cycles / duration, size**2 / 2 * np.diff(edges) / duration


def _power_laws(times: dict[int, float], wanted: Array, exponent: float | None) -> Tabulated:
    """Power laws between the trains' frequencies, with a level at each that gives its χ."""
    counts, durations = np.array(list(times.items())).T
    knots, order = np.unique(counts / (2 * durations), return_index=True)
    if knots.size < counts.size or np.any(np.diff(order) < 0):
        raise ValueError(f"t2 must grow more slowly than the number of pulses, got {times}")
    low, high = 0.01 / durations.max(), max(_TOP, _HARMONICS * knots[-1])
    filters = [_cpmg_weights(n, duration) for n, duration in times.items()]

    def spectrum(levels: Array) -> Tabulated:
        # Beyond the measured frequencies the slope goes on, between flat and 1/f².
        slopes = np.clip(-np.diff(levels) / np.diff(np.log(knots)), 0, 2)
        below = slopes[0] if exponent is None else exponent - 1
        above = slopes[-1] if slopes.size else below
        ends = levels[[0, -1]] - [below, above] * np.log([low, high] / knots[[0, -1]])
        return Tabulated([low, *knots, high], np.exp([ends[0], *levels, ends[1]]))

    def misses(levels: Array) -> Array:
        table = spectrum(levels)
        return np.log([table.psd(f) @ weights for f, weights in filters] / wanted)

    white = np.log(4 * wanted / durations)
    found = optimize.least_squares(misses, white, bounds=(white - 20, white + 5), max_nfev=40)
    if np.abs(found.fun).max() > _TOLERANCE:
        raise ValueError(f"no smooth spectrum gives t2 = {times}; check them, or leave one out")
    return spectrum(found.x)


def _exponent_of(table: Tabulated, limit: float, guess: float) -> float:
    """The p that a fit of exp(-(t/T2)ᵖ) finds in an ideal echo, with 2 T1 as ``limit``."""

    def loss(t: float) -> float:
        f, weights = _cpmg_weights(1, t)
        return table.psd(f) @ weights + t / limit

    t2 = math.exp(
        optimize.brentq(lambda x: loss(math.exp(x)) - 1, *np.log([1e-3 * guess, 2 * guess]))
    )
    x = np.linspace(0.2, 1.6, 15)
    decay = np.exp([-loss(t) for t in t2 * x])
    return optimize.least_squares(lambda p: np.exp(-((x / p[0]) ** p[1])) - decay, [1, 2]).x[1]


def _with_exponent(
    times: dict[int, float], wanted: Array, exponent: float, limit: float
) -> Tabulated:
    """The power laws whose echo has this exponent, though T1 and later times act on it too."""

    @functools.cache
    def excess(slope: float) -> float:
        return (
            _exponent_of(_power_laws(times, wanted, slope), limit, min(times.values())) - exponent
        )

    slope = exponent
    if abs(excess(slope)) > _NEAR:
        # An echo's filter rises as f², so a spectrum steeper than 1/f³ adds nothing.
        end = 4.0 if excess(slope) < 0 else 1.0
        if excess(slope) * excess(end) < 0:
            slope = optimize.brentq(excess, slope, end, xtol=0.01)
        elif abs(excess(end)) < abs(excess(slope)) - _NEAR / 2:
            slope = end
    if abs(excess(slope)) > _NEAR:
        check.warn(
            f"the echo of this bath has the exponent {exponent + excess(slope):.2f}, and not "
            f"{exponent:g}, which no smooth spectrum gives beside these t2 and t1; the times are "
            "kept"
        )
    return _power_laws(times, wanted, slope)


def _times(t2: float | Mapping[int, float]) -> dict[int, float]:
    """T2 by the number of pulses, in order."""
    given = t2 if isinstance(t2, Mapping) else {1: t2}
    check.count("the number of times in t2", len(given), 1, MAX_TIMES)
    counts = sorted(check.count("a number of pulses in t2", n, 1, MAX_PULSES) for n in given)
    return {n: check.positive("t2", given[n]) for n in counts}


def bath(
    *,
    t2_star: float,
    t2: float | Mapping[int, float] | None = None,
    t1: float | None = None,
    exponent: float | None = None,
) -> list[NoiseModel]:
    """Make noise models under which a Ramsey sequence and an echo decay in the given times.

    Two times do not fix a spectrum. With no more than those, the bath is taken to be one
    :class:`Lorentzian`: the echo then has the exponent 3, T2 grows as N^(2/3) with the number of
    pulses, and the noise at megahertz is as weak as a spin bath allows. Real centres near a
    surface have more there, so give ``exponent`` or several times if you have them. The bath is
    then a power law, continued to 20 MHz, and a static field that makes up T2*.

    Parameters
    ----------
    t2_star : float
        The 1/e time of the Ramsey envelope of one hyperfine line, in µs.
    t2 : float or dict, optional
        That of a Hahn echo in its total duration, or ``{number of CPMG pulses: T2}``. Without it
        the bath is static, and an echo undoes it.
    t1 : float, optional
        In µs. Its share of both decays is allowed for.
    exponent : float, optional
        The p of the echo's ``exp(-(t/T2)**p)``, from 1 to 3. It is that of the whole decay, with
        T1's share. If the times rule it out, they are kept, and a warning says what it is. One
        whose noise would end a Ramsey decay before ``t2_star`` is refused.

    Returns
    -------
    list of noise models

    Examples
    --------
    >>> noise = qif.nv.bath(t2_star=2, t2=100, t1=4000)
    >>> round(qif.predict_decay(qif.hahn(100, pi_duration=0), noise), 2)
    0.37
    """
    t2_star = check.positive("t2_star", t2_star)
    check.microseconds("nv.bath", t2_star)
    relaxation = [] if t1 is None else [Relaxation(t1)]
    limit = 2 * relaxation[0].t1 if relaxation else math.inf
    times = {} if t2 is None else _times(t2)
    if (longest := max([t2_star, *times.values()])) > limit:
        raise ValueError(f"no coherence outlasts 2 t1 = {limit:g}, got a time of {longest:g}")
    if (shortest := min(times.values(), default=t2_star)) < t2_star:
        raise ValueError(f"t2 must be at least t2_star = {t2_star:g}, got {shortest:g}; use µs")
    if exponent is not None and not (times and 1 <= check.real("exponent", exponent) <= 3):
        raise ValueError(f"exponent goes with t2, and must lie between 1 and 3, got {exponent}")

    # What the field must add to T1's share of each exponent. The floor keeps a logarithm finite.
    of_ramsey = 1 - t2_star / limit
    wanted = np.maximum([1 - each / limit for each in times.values()], 1e-3)
    if not times or not of_ramsey:
        return [QuasiStatic(math.sqrt(2 * of_ramsey) / t2_star), *relaxation]
    if list(times) == [1] and exponent is None:
        return [_lorentzian(t2_star, of_ramsey, times[1], wanted[0]), *relaxation]

    # One time leaves the slope open, and the steepest that T2* allows has the least fast noise.
    open_slope = exponent is None and len(times) == 1
    for each in np.arange(3, 0.9, -0.25) if open_slope else [exponent]:
        if exponent is None:
            table = _power_laws(times, wanted, each)
        else:
            table = _with_exponent(times, wanted, exponent, limit)
        f = np.geomspace(table.frequencies[0], table.frequencies[-1], 20_000)
        moving = np.trapezoid(table.psd(f) * (t2_star * np.sinc(f * t2_star)) ** 2, f) / 2
        if moving <= of_ramsey + _TOLERANCE:
            static = QuasiStatic(math.sqrt(2 * max(of_ramsey - moving, 0)) / t2_star)
            return [table, static, *relaxation]
    raise ValueError(
        f"the noise that gives this t2 and exponent would end a Ramsey decay before t2_star = "
        f"{t2_star:g}; lower the exponent, or give only the two times"
    )

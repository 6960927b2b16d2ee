"""Our spectra as QuTiP's environments."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import qutip

from .. import _checks as check
from .._numerics.nufft import fourier_sum
from .._numerics.panels import Panels
from .base import Contribution
from .exponents import Features, Fit, Target, fits, phases, probes, values_at
from .modes import Modes, Noise, as_models
from .spectra import Exponent, Spectrum, White

_ALLOWED = 0.01  # of the variance, at any lag
_SPECTRUM = 0.02  # the aim for the spectrum, as a share of its own level
_PHASE = 0.003  # and for the variance of an idle qubit's phase
_MOST_LAGS = 1 << 17
_FAR_OCTAVES = 20


def _miss(fit: Fit, target: Target) -> float:
    """The largest error of the correlation, as a share of the variance."""
    top = target.frequencies.max()
    lags = np.linspace(0, 1, int(np.clip(8 * top, 200, _MOST_LAGS)))
    lags = np.union1d(lags, np.geomspace(0.01 / (top + 1), 1, 2000))
    sums = fourier_sum(
        target.frequencies, np.column_stack([target.variances, target.pumping]), lags
    )
    errors = sums[:, 0].real + 1j * sums[:, 1].imag
    for real, rate, imag in fit.exponents:
        errors -= (real + 1j * imag) * np.exp(-rate * lags)
    return float(np.abs(errors).max() / target.variances.sum())


def _fitted(spectra: Sequence[Spectrum], duration: float, band: float) -> Fit:
    target = Target.of(spectra, duration, band, gain=1)
    if not (variance := target.variances.sum()):
        return Fit([], target.white / duration, 0.0)
    white, target = target.white, target._replace(white=0.0, far=np.empty((3, 0)))
    f = target.grid(max(target.frequencies.max(), 4))
    lags = np.geomspace(0.01 / f[-1], 1, 40 * int(np.log10(100 * f[-1]) + 1))
    at_lags = values_at(np.union1d(lags, np.linspace(0, 1, 41)))
    in_frequency, in_phase = probes(f), phases(np.geomspace(1 / 16, 1, 5))
    correlation, levels, turned = map(target.features, (at_lags, in_frequency, in_phase))
    # Only a spectrum that holds a share of the variance is asked to keep its own level.
    floor = 0.02 * variance / (f + 4)
    unjudged = np.array([1, np.inf])
    features = [
        Features(at_lags, correlation, np.full(correlation.shape, _ALLOWED * variance)),
        Features(in_frequency, levels, np.outer(_SPECTRUM * (levels[:, 0] + floor), unjudged)),
        Features(in_phase, turned, np.outer(_PHASE * (turned[:, 0] + 1e-3 * variance), unjudged)),
    ]
    best, least = Fit([], 0.0, np.inf), np.inf
    for fit in fits(features, f, turned[-1, 0], with_white=False):
        miss = _miss(fit, target)
        if max(miss / _ALLOWED, fit.misfit / 10) < max(least / _ALLOWED, best.misfit / 10):
            best, least = fit, miss
        if miss < 0.9 * _ALLOWED and fit.misfit < 1:
            best, least = fit, miss
            break
    if least > _ALLOWED:
        check.warn(
            f"{len(best.exponents)} exponentials miss the correlation of {list(spectra)} by "
            f"{least:.1%} of its variance; use trajectories, or a shorter duration"
        )
    return best._replace(white=white).in_units(duration, gain=1)


def _warn_of_tail(spectra: Sequence[Spectrum], fit: Fit, duration: float, band: float) -> None:
    """Warn if endless spectra have a finite variance, of which the fit has left much out."""
    if not any(each.endless for each in spectra):
        return
    variance, furthest = 0.0, 0.0
    for each in spectra:
        variance += Modes.of(each, duration, band, markov=False).rms ** 2
        if each.endless:
            octaves = Panels.sample(
                each.psd, each._knots(band)[-1] * 2.0 ** np.arange(_FAR_OCTAVES)
            )
            powers = np.sum(octaves.values[0] * octaves.weights, axis=1)
            variance, furthest = variance + powers.sum(), furthest + powers[-1]
    held = sum(each.real.real for each in fit.exponents) + fit.white * np.pi * band / 2
    if furthest < 1e-4 * variance and abs(held / variance - 1) > _ALLOWED:
        check.warn(
            f"the exponentials hold {held / variance:.1%} of the variance of {list(spectra)}, "
            f"whose tail reaches far above {band:.3g} MHz; raise bandwidth"
        )


def to_environment(
    noise: Noise, duration: float, *, bandwidth: float | None = None
) -> qutip.ExponentialBosonicEnvironment:
    """Give Gaussian noise as a QuTiP environment of exponentials, for your own ``HEOMSolver``.

    Its correlation is that of the field b, within 1% of the variance at every lag up to the
    duration. So couple it through σz/2. For a classical field it has no imaginary part. It is
    exact for ``Lorentzian``, ``QuasiStatic`` and a ``NarrowLine`` of no width.

    Parameters
    ----------
    noise : spectrum or list of them
        The fields to sum.
    duration : float
        The longest lag that matters, in µs.
    bandwidth : float, optional
        In MHz; ``250 / duration`` by default. White noise has no correlation time, so it becomes a
        Lorentzian with this corner. A collapse operator is the better way to give it.

    Returns
    -------
    qutip.ExponentialBosonicEnvironment
        In rad²/µs² and 1/µs.

    Warns
    -----
    QIFWarning
        If twenty exponentials do not reach that accuracy.

    Examples
    --------
    >>> bath = qif.to_environment(qif.OneOverF(0.7, 1e-3, 10), 4.0)
    >>> bath.correlation_function([0, 4]).real.round(2)
    array([0.49, 0.17])
    """
    duration = check.positive("duration", duration)
    band = 250 / duration if bandwidth is None else check.positive("bandwidth", bandwidth)
    for model in (models := as_models(noise)):
        if not isinstance(model, Spectrum):
            raise TypeError(
                f"{model!r} is no Gaussian field, so it is no environment; give a Coupled noise's "
                ".noise, Relaxation as collapse operators, or all of it to simulate(method='heom')"
            )
    exponents: list[Exponent] = []
    white, rest = 0.0, []
    for spectrum in Contribution.of(models).spectra:
        if isinstance(spectrum, White):
            white += spectrum.level
        elif (exact := spectrum.exponentials()) is not None:
            exponents += exact
        else:
            rest.append(spectrum)
    if rest:
        fit = _fitted(rest, duration, band)
        _warn_of_tail(rest, fit, duration, band)
        exponents += fit.exponents
        white += fit.white
    if white:
        exponents.append(Exponent(white * np.pi * band / 2, 2 * np.pi * band))
    # QuTiP's spectrum divides by each rate.
    slowest = 1e-9 / duration
    rates = [each.rate + slowest * (not each.rate.real) for each in exponents] or [1 / duration]
    pumping = [(each.imag, rate) for each, rate in zip(exponents, rates) if each.imag]
    return qutip.ExponentialBosonicEnvironment(
        [each.real for each in exponents] or [0.0],
        rates,
        [weight for weight, _ in pumping],
        [rate for _, rate in pumping],
    )

"""One trace of any random field, for a user's own solver call."""

from __future__ import annotations

import functools

import numpy as np
from scipy.interpolate import PPoly

from .. import _checks as check
from .._numerics.coefficients import powers_at
from .base import Contribution
from .modes import Modes, Noise, as_models
from .relaxation import Relaxation
from .sources import FIRST_STREAM
from .traces import NoiseTrace, Sampler, checked_seed, polynomial_of


def _sum(one: PPoly, other: PPoly) -> PPoly:
    """The sum of two piecewise polynomials on the same span, with the knots of both."""
    knots = np.append(np.union1d(one.x[:-1], other.x[:-1]), one.x[-1])
    degree = max(len(one.c), len(other.c)) - 1
    return PPoly(sum(powers_at(each, knots[:-1], degree) for each in (one, other)), knots)


def draw_noise(
    noise: Noise,
    duration: float,
    *,
    seed: int | None = None,
    trajectory: int = 0,
    bandwidth: float | None = None,
) -> NoiseTrace:
    """Draw one noise trace, for your own solver call.

    The trace holds the power below ``1/duration`` and is not periodic in the window. Unless
    the noise includes ``White`` or ``Lorentzian``, it is the one that :func:`simulate` and
    :func:`scan` use for the same seed and trajectory. A :class:`Telegraph` flips at the same times,
    and here it does so sharply. A :class:`RandomTone` gets a random phase.

    Parameters
    ----------
    noise : noise model or list of them
        The random fields to sum. ``Relaxation`` is not one. For a :class:`Coupled` noise, draw its
        ``.noise``, and give the operator to the trace's ``hamiltonian``.
    duration : float
        In µs.
    seed : int, optional
        Fixes the ensemble.
    trajectory : int
        Which member of the ensemble to draw.
    bandwidth : float, optional
        Where ``White`` and ``Lorentzian`` are cut off, in MHz; ``1000 / duration`` by
        default. Keep it well above the frequencies that your drive passes.

    Returns
    -------
    NoiseTrace
        A callable of time, with ``.hamiltonian()``.

    Examples
    --------
    >>> trace = qif.draw_noise(qif.OneOverF(0.7, 1e-3, 10), 4.0, seed=1)
    >>> H = qif.synthesize(qif.bandpass(1.35, 0.25, 4.0)).hamiltonian() + trace.hamiltonian()
    >>> H(2.0).isherm
    True
    """
    models = as_models(noise)
    duration = check.positive("duration", duration)
    seed = checked_seed(seed)
    trajectory = check.count("trajectory", trajectory, 0)
    band = 1000 / duration if bandwidth is None else check.positive("bandwidth", bandwidth)
    for model in models:
        if isinstance(model, Relaxation):
            raise TypeError("Relaxation is not a random field; use its collapse_operators()")
        own = model.contribution()
        if own.drive or own.spins or any(term.operator is not None for term in own.terms):
            raise TypeError(
                f"{model!r} is no Gaussian field along z, telegraph or tone, so it has no trace; "
                "simulate(), scan() and predict_decay() take it"
            )
    parts = Contribution.of(models)
    curves = [
        term.source.trace(duration, seed, stream, trajectory)
        for stream, term in enumerate(parts.terms, FIRST_STREAM)
    ]
    if parts.spectra or not curves:
        sampler = Sampler(Modes.of(parts.spectra, duration, band, markov=False), duration, seed)
        curves.append(polynomial_of(sampler.draw(trajectory, 1)[0], duration))
    return NoiseTrace(functools.reduce(_sum, curves))

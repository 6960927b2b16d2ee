"""``predict_decay``: the theory, checked and corrected by exact trajectories."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .. import _checks as check
from ..control.protocol import Protocol, as_protocol
from ..models.model import Model, refuse_model
from ..noise.base import Contribution
from ..noise.modes import Noise, NoiseModel, as_models
from ..noise.sample import as_drawn, as_spreads
from ..noise.spectra import QuasiStatic
from ..theory.decay import Forecast, forecast
from ..theory.ensemble import Ensemble
from .driver import each_trajectory
from .jobs import Job, Points, Request, Z

#: Coarse lane-steps that one check may take: about a second.
BUDGET = 2e7
_SEED = 1_936_027_745  # fixed, and unlike the seeds that users compare with
_PILOT, _MOST, _FEWEST = 256, 1 << 16, 16
_AIM = 0.015  # the check's standard error, as a share of the loss
_ALLOWED = 0.04  # the result's, beyond which it may be a tenth off
_CHANCE = 2.5  # standard errors
_LOST = 0.02
_NEGLIGIBLE = 1e-10


class Checked(NamedTuple):
    """⟨σz⟩ and its standard error."""

    z: float
    error: float


def corrected(
    protocol: Protocol,
    noise: tuple[NoiseModel, ...],
    ensemble: Ensemble,
    theory: Forecast,
    aim: Callable[[float], float],
    budget: float = BUDGET,
    seed: int = 0,
) -> Checked:
    """Weigh a forecast against trajectories, drawn until their error is ``aim(z)``.

    Two independent estimates combine with the inverses of their variances as weights.
    """
    if not theory.error_terms:
        return Checked(theory.z, 0.0)
    # Away from the pole ⟨σz⟩ scatters linearly in the noise, which a mirrored trace cancels.
    mirrored = bool(ensemble.top and abs(protocol.analysis.rotation[2, 2]) < 0.999)

    # Trajectories that will scatter by the aim need steps that are good to a tenth of it, no more.
    tolerance = aim(theory.z) / 10 * bool(ensemble.top and not ensemble.sample.has_spread)

    def job(models: tuple[NoiseModel, ...], count: int) -> Job:
        request = Request(Points(), models, trajectories=count, seed=_SEED + seed)
        return Job(protocol, replace(request, mirrored=mirrored, tolerance=tolerance))

    def cost(models: tuple[NoiseModel, ...], count: int) -> float:
        return (each := job(models, count)).size * each.cost

    def sample(count: int) -> tuple[float, float]:
        z = each_trajectory(job(noise, count))[Z, 0]
        return z.mean(), z.std(ddof=1) / np.sqrt(z.size)

    if not (ensemble.top and ensemble.random):
        exact = job(as_spreads(noise), 1)
        if not exact.ensemble.random and exact.cost <= 4 * budget:
            return Checked(float(each_trajectory(exact)[Z, 0, 0]), 0.0)
    # Sampling seldom draws the far detunings that hit a pass band, so those join a quadrature.
    static = np.linalg.norm([model.rms for model in noise if isinstance(model, QuasiStatic)])
    rare, uncertainty = theory.rare, sum(theory.error_terms.values())
    if rare > aim(theory.z) and static > 0.8 * ensemble.field.rms:
        noise, rare = as_spreads(noise), 0.0
    if np.isinf(uncertainty) and not (ensemble.top and cost(noise, _FEWEST) < 2 * budget):
        noise = as_drawn(as_spreads(noise))
    affordable = budget * _MOST / cost(noise, _MOST) if cost(noise, _FEWEST) < 2 * budget else 0
    if affordable < _FEWEST and np.isfinite(uncertainty):
        return Checked(theory.z, uncertainty)
    # Where nearly all is lost, ⟨σz⟩ scatters by a half, and a few trajectories tell nothing new.
    if abs(theory.z) < _LOST and uncertainty < _LOST and 0.5 / np.sqrt(affordable + 1) > _LOST:
        return Checked(theory.z, uncertainty)
    most = int(np.clip(affordable, _FEWEST, _MOST))
    count = min(_PILOT, max(most // 4, _FEWEST))
    mean, error = sample(count)
    while count < most and error > aim(mean):
        too_blunt = error * np.sqrt(count / most) > 3 * uncertainty
        if too_blunt and abs(mean - theory.z) < 2 * error:
            break
        wanted = count * max(1.3 * (error / aim(mean)) ** 2, 2)
        mean, error = sample(count := int(wanted if wanted < most / 2 else most))
    if np.isinf(uncertainty):
        return Checked(float(mean), float(error))
    error, gap = np.hypot(error, rare / 2), mean - theory.z
    # A gap that chance does not explain is an error that the theory did not know of.
    uncertainty = np.sqrt(max(uncertainty**2, gap**2 - (_CHANCE * error) ** 2))
    if not (total := uncertainty**2 + error**2):
        return Checked(theory.z, 0.0)
    return Checked(
        float(theory.z + gap * uncertainty**2 / total), float(uncertainty * error / np.sqrt(total))
    )


def predict_decay(protocol: Protocol, noise: Noise, *, model: Model | None = None) -> float:
    """Predict the final ⟨σz⟩ from |0⟩ under noise, to a tenth of the loss or better.

    For weak noise this is ``exp(-½ ∫ S (F_x + F_y) df)`` times the relaxation. Slow noise also
    shifts the pass band, which is allowed for. For noise along z, the result is exact for
    ideal pulses, and if the noise is constant in a shot. Otherwise the theory is checked against
    up to about a second of exact trajectories, and corrected where they disagree. The same call
    always gives the same number.

    Parameters
    ----------
    protocol : Protocol
        The drive.
    noise : noise model or list of them
        Spectra (rad/µs, MHz), ``Relaxation`` (µs), ``DriveNoise``, ``Lines`` and ``Spread``,
        and any of them ``Coupled`` to an operator of the qubit. With a spread and random noise
        together, or with noise that is not Gaussian, the result comes from trajectories alone.
    model : None
        Only the ideal qubit is predicted, so a sample's model is refused.

    Returns
    -------
    float

    Warns
    -----
    QIFWarning
        If the loss, the change from the undisturbed ⟨σz⟩, may be off by more than a tenth. Use
        :func:`scan` then. Also for ``Telegraph`` and ``RandomTone``, where the formula fails.

    Examples
    --------
    >>> noise = [qif.OneOverF(0.7, 1e-3, 10), qif.Relaxation(t1=4000)]
    >>> round(qif.predict_decay(qif.cpmg(8, 4.0), noise), 2)
    0.96
    """
    protocol, noise = as_protocol(protocol), as_models(noise)
    refuse_model("predict_decay", model)
    ensemble = Ensemble.of(protocol, noise)
    theory, ideal = forecast(protocol, ensemble), protocol.analysis.rotation[2, 2]
    z, error = corrected(
        protocol, noise, ensemble, theory, lambda z: _AIM * abs(ideal - z) + _NEGLIGIBLE
    )
    sources = [term.source for term in Contribution.of(noise).terms]
    if others := [each for each in sources if isinstance(each, NoiseModel)]:
        check.warn(
            f"{others[0]!r} is not Gaussian, so no filter function predicts its decay; ⟨σz⟩ = "
            f"{z:.6g} ± {error:.1g} comes from simulation alone, as in simulate() and scan()"
        )
    elif error > _ALLOWED * abs(ideal - z) + _NEGLIGIBLE:
        cause = max(theory.error_terms, key=theory.error_terms.__getitem__)
        if theory.error_terms[cause] < error / 4:
            cause = "strong noise outside the pass band mixes into it"
        check.warn(
            f"the predicted ⟨σz⟩ = {z:.6g} is uncertain by {error:.1g}: {cause}. Use scan() with "
            "many trajectories for a Monte Carlo result"
        )
    return z

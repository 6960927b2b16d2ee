"""Estimating a tone from measurements."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import ndimage

from .. import _checks as check
from .._checks import Array
from ..control.protocol import Protocol, as_protocol
from ..control.signals import Tone
from ..noise.relaxation import Relaxation
from ..simulation.engine.lanes import Conditions, Lanes, Limits
from ..simulation.engine.qubit import engine_for, many_maps
from ..theory.ensemble import Ensemble
from ..theory.filters import best_gain
from .least_squares import Fit, minima, observations, warn_if_poor

_RIVAL = 9  # another solution within this χ² of the best makes the answer ambiguous
_STARTS = 6
_MAX_GRID = 2_000_000
ManyProtocols = Iterable[Protocol] | Mapping[Any, Protocol]


def as_protocols(protocols: ManyProtocols) -> list[Protocol]:
    """Return the protocols of a list or a dict, in order."""
    if not isinstance(protocols, Iterable):
        raise TypeError(f"protocols must be a list or a dict, got {type(protocols).__name__}")
    many = protocols.values() if isinstance(protocols, Mapping) else protocols
    return [as_protocol(protocol, "each of protocols") for protocol in many]


@dataclass(frozen=True)
class ToneEstimate:
    """A fitted tone, with standard errors.

    Attributes
    ----------
    amplitude, phase, frequency : float
        In rad/µs, radians and MHz; each has an ``_error``.
    phase_period : float
        π if the data cannot tell the tone from its negative, as with ⟨σz⟩; otherwise 2π.
    alternatives : tuple of Tone
        Other tones that fit within Δχ² = 9.
    ambiguous : bool
        Whether there are alternatives, or the data leave a parameter open.
    chi_square : float
        The misfit.
    """

    amplitude: float
    phase: float
    frequency: float
    amplitude_error: float
    phase_error: float
    frequency_error: float
    phase_period: float
    alternatives: tuple[Tone, ...]
    ambiguous: bool
    chi_square: float


class _Response:
    """The exact readout of each protocol, as a function of the tone."""

    def __init__(self, protocols: list[Protocol], noise: Any, row: int, limits: Limits) -> None:
        self.engines = [engine_for(p, Conditions(Ensemble.of(p, noise), limits)) for p in protocols]
        self.row = row

    def __call__(self, frequency: Any, amplitude: Any, phase: Any) -> Array:
        points = np.array(np.broadcast_arrays(frequency, amplitude, phase, 0, 1), float)
        flat, values = points.reshape(5, -1), []
        for part in np.array_split(flat, flat.size * len(self.engines) // 10**6 + 1, axis=1):
            maps = np.array(many_maps(self.engines, Lanes.quiet(part)))
            # From |0⟩, the result is the map's z column plus its centre.
            values.append(maps.reshape(len(maps), 3, 4, -1)[:, self.row, 2:].sum(axis=1))
        return np.hstack(values).reshape(len(self.engines), *points.shape[1:])


def estimate_tone(
    protocols: ManyProtocols,
    values: ArrayLike,
    errors: ArrayLike,
    *,
    frequency: float | tuple[float, float],
    max_amplitude: float | None = None,
    readout: str = "z",
    relaxation: Relaxation | None = None,
) -> ToneEstimate:
    """Estimate a tone's amplitude, phase and frequency from several filters' readings.

    The model is the exact evolution, so the estimate holds past the quadratic regime. Turn
    counts into values with :meth:`nv.Readout.estimate`.

    Parameters
    ----------
    protocols : list or dict of Protocol
        One for each value, such as band-passes of several phases and centres.
    values, errors : array_like
        The measured ⟨σz⟩ or ⟨σx⟩, and their standard errors.
    frequency : float or (float, float)
        The tone's frequency in MHz if it is known, or the range in which to look.
    max_amplitude : float, optional
        The largest amplitude to consider, in rad/µs. By default, the one that turns the qubit
        once around under the most sensitive protocol.
    readout : {"z", "x"}
        What was measured. ⟨σz⟩ gives the phase only up to π.
    relaxation : Relaxation, optional
        T1 and T2 during the protocols.

    Returns
    -------
    ToneEstimate

    Warns
    -----
    QIFWarning
        If the answer is ambiguous, or no tone fits.

    Examples
    --------
    >>> bank = {p: qif.synthesize(qif.bandpass(1.5, 0.25, 4, phase=p)) for p in np.arange(6) / 2}
    >>> z = qif.scan(bank, frequency=1.5, amplitude=2.0, phase=0.4).z
    >>> tone = qif.estimate_tone(bank, z, 0.01, frequency=1.5)
    >>> round(tone.amplitude, 3), round(tone.phase, 3)
    (2.0, 0.4)
    """
    drives = as_protocols(protocols)
    known = np.ndim(frequency) == 0
    low, high = check.band("frequency", [frequency] * 2 if known else frequency)
    free = 2 if low == high else 3
    y, sigma = observations(values, errors, free)
    check.same_length(protocols=drives, values=y)
    row = "xyz".index(check.choice("readout", readout, ("z", "x")))
    if relaxation is not None:
        check.instance("relaxation", relaxation, Relaxation, "random noise is not fitted")
    duration = max(drive.duration for drive in drives)
    check.cycles("frequency", high, duration)
    frequencies = np.linspace(low, high, int(np.ceil(8 * (high - low) * duration)) + 1)
    gain = max(best_gain(drive.analysis.transform(frequencies)).max() for drive in drives)
    if gain < 1e-6 * duration:
        raise ValueError(f"no protocol responds between {low:g} and {high:g}; check frequency")
    top = (
        2 * np.pi / gain
        if max_amplitude is None
        else check.positive("max_amplitude", max_amplitude)
    )
    rungs = int(4 * top * gain) + 6
    if frequencies.size * rungs * 24 > _MAX_GRID:
        raise ValueError("the job is too large: narrow frequency or lower max_amplitude")
    response = _Response(drives, relaxation, row, Limits(high, 1.01 * top))

    probe = response(frequencies[:, None], top / 3, 0.7 + np.array([0, np.pi]))
    period = np.pi if np.abs(np.diff(probe)).max() < 1e-2 * sigma.min() + 1e-6 else 2 * np.pi
    axes = (
        frequencies,
        top * (np.arange(rungs) + 0.5) / rungs,
        np.arange(0, period - 1e-9, np.pi / 12),
    )
    grid = np.meshgrid(*axes, indexing="ij")
    misfit = np.sum(((response(*grid).T - y) / sigma).T ** 2, axis=0)
    dips = misfit <= ndimage.minimum_filter(misfit, 3, mode=("nearest", "nearest", "wrap"))
    order = np.argsort(misfit[dips])[:_STARTS]
    # Amplitude, phase and frequency, in units in which the response changes by about 1.
    units = np.array([1 / gain, 1, 1 / duration])[:free]
    starts = np.column_stack([grid[i][dips][order] for i in (1, 2, 0)])[:, :free] / units

    def model(p: Array) -> Array:
        a, phase, *f = (p * units).T
        return ((response(f[0] if f else low, a, phase).T - y) / sigma).T

    def jacobian(p: Array) -> Array:
        shifted = model(p + 1e-3 * np.vstack([np.eye(free), -np.eye(free)]))
        return (shifted[:, :free] - shifted[:, free:]) / 2e-3

    bounds = np.array([[0, -np.inf, low], [top, np.inf, high]])[:, :free] / units
    options = {"jac": jacobian, "bounds": bounds, "ftol": 1e-5, "xtol": 1e-6, "max_nfev": 40}
    fits = minima(model, starts.clip(*bounds), True, **options)
    return _conclude(
        [replace(f, values=f.values * units, errors=f.errors * units) for f in fits],
        low,
        period,
        bounds * units,
    )


def _conclude(fits: list[Fit], frequency: float, period: float, bounds: Array) -> ToneEstimate:
    def wrap(phase: float) -> float:
        return float((phase + period / 2) % period - period / 2)

    def tone(fit: Fit) -> Tone:
        return Tone(np.append(fit.values, frequency)[2], fit.values[0], wrap(fit.values[1]))

    best, distinct = fits[0], fits[:1]
    for fit in fits[1:]:
        gaps = np.array([fit.values - other.values for other in distinct])
        gaps[:, 1] = [wrap(gap) for gap in gaps[:, 1]]
        if (
            fit.chi_square < best.chi_square + _RIVAL
            and (np.abs(gaps) > best.errors).any(axis=1).all()
        ):
            distinct.append(fit)
    found, others = tone(best), tuple(map(tone, distinct[1:]))
    doubts = {
        f"{others[:1]} fits about as well": bool(others),
        "the data do not determine the amplitude and the phase": not (
            best.errors[0] < found.amplitude / 2 and best.errors[1] < 1
        ),
        "the best fit is at the edge of the range searched": bool(
            np.any(np.abs(best.values - bounds) < 0.01 * np.minimum(best.errors, 1e300))
        ),
    }
    if reasons := [reason for reason, holds in doubts.items() if holds]:
        check.warn(f"the tone is ambiguous: {reasons[0]}. Add filters of other phases or centres")
    else:
        warn_if_poor(best.chi_square, best.freedom, "and look for a second tone or for noise")
    spread = np.append(best.errors, 0)[:3].tolist()
    return ToneEstimate(
        found.amplitude,
        found.phase,
        found.frequency,
        spread[0],
        spread[1],
        spread[2],
        period,
        others,
        bool(reasons),
        best.chi_square,
    )

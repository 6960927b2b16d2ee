"""Gaussian noise as exponentials, fitted where some protocols on a model can hear it."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import qutip

from .._checks import Array
from ..models.model import qubit
from ..noise.exponents import (
    Features,
    Fit,
    Target,
    fits,
    level_shifts,
    memory,
    overlaps,
    phases,
    probes,
)
from ..noise.spectra import Exponent, Spectrum, White
from .backaction import unevenness
from .filters import toggled
from .hearing import Hearing

#: An exact term with a larger variance of phase than this would need too deep a hierarchy. A fit
#: makes most of it static.
_STRONGEST_EXACT = 30
#: Tolerances, as shares of the probes': of the decays themselves, and of an idle qubit's phase.
_HEARD = 0.03
_PHASE = 0.15
#: A density times the duration, and an exponent of decay, that are too faint to matter at all.
_FAINT_LEVEL = 0.02
_FAINT_DECAY = 0.003
_SHIFT = 0.008  # twice the radians by which a shift of the levels may be wrong in the end
_UNMOVED = 0.3  # radians of detuning, which leave a filter as it is
_FILTER_POINTS = 600
_WIDER = 6
_GAPS = 8


def _filters(
    hearing: Hearing, operator: qutip.Qobj | None, shifts: Array, top: float
) -> tuple[Array, Array]:
    """The grid's orders, and each protocol's three filter functions, at rest and when detuned."""
    duration = hearing.duration
    orders = np.arange(int(2 * top * duration) + 1)
    is_of_qubit = hearing.model is None and operator is not None
    rows = []
    for protocol in hearing.protocols:
        for detuning in shifts.tolist():
            axis = toggled(protocol, operator if is_of_qubit else None, detuning, hearing.scale)
            own = np.abs(axis.fourier(orders / (2 * duration))) ** 2
            rows.append(own / (np.sum(axis.values**2 * axis.weights) * duration))
    return orders, np.vstack(rows)


def _gaps(hearing: Hearing, operator: qutip.Qobj | None, gain: float) -> tuple[Array, Array]:
    """A model's most telling gaps, in units of 1/duration, with their weights; the first is 0."""
    gaps, weights = np.zeros((2, 0))
    if hearing.model is not None:
        gaps, weights = hearing.model.transitions(operator or hearing.model.signal, hearing.rabi)
        gaps, which = np.unique(np.round(gaps * hearing.duration), return_inverse=True)
        weights = np.minimum(2 * np.bincount(which, weights, gaps.size) / gain**2, 1)
    best = np.argsort(-weights)[: min(_GAPS, np.count_nonzero(weights > 1e-4))]
    return np.append(0, gaps[best]), np.append(1, weights[best])


def _exact_gaps(hearing: Hearing, operator: qutip.Qobj | None, gain: float) -> Array:
    """The gaps that the operator itself bridges, in units of 1/duration, and their weights."""
    model = hearing.model or qubit()
    static = model.static + hearing.detuning / (model.gains[0] or 1) * model.signal
    gaps, weights = replace(model, static=static).transitions(operator or model.signal, 0)
    gaps, first = np.unique(np.round(gaps * hearing.duration, 6), return_index=True)
    weights = np.minimum(4 * weights[first] / gain**2, 1)
    best = np.argsort(-weights)[: min(_GAPS, np.count_nonzero(weights > 1e-4))]
    return np.array([gaps[best], weights[best]])


def _fits(
    spectra: Sequence[Spectrum], operator: qutip.Qobj | None, hearing: Hearing, gain: float
) -> Iterator[Fit]:
    duration, band = hearing.duration, hearing.band(spectra, operator)
    target = Target.of(spectra, duration, band, gain)
    times, in_time = np.geomspace(1 / 8, 1, 4), _PHASE
    if (first := hearing.briefest / duration) < 1 - 1e-9:  # a protocol that is cut short hears more
        times, in_time = np.union1d(np.geomspace(first, 1, 16), np.arange(1, 17) / 16), _HEARD
    in_phase = phases(times)
    turned = target.features(in_phase)
    # Slow noise detunes the qubit by about the rms of its mean over the duration.
    slow = np.sqrt(turned[-1, 0]) / duration + hearing.detuning
    shift = slow + hearing.splitting
    shifts = np.unique([each * (each * duration > _UNMOVED) for each in (0, slow, shift)])
    # Pulses hear a wide spectrum far above their band, as 1/f².
    own = hearing.band([])
    wide = [each for each in spectra if not each.endless and each.psd(2 * own)]
    orders, filters = _filters(hearing, operator, shifts, own * (_WIDER if wide else 1))

    # Each frequency counts by the share of the filters' weight that lies beyond it.
    total = filters.sum(axis=0)
    beyond = np.cumsum(total[::-1])[::-1] / total.sum()
    gaps, strengths = _gaps(hearing, operator, gain)
    f = target.grid(orders[-1] / 2)
    f = np.union1d(f, np.abs(gaps[1:, None] + np.append(-f[::4], f[::4])))
    distances = np.abs(f - gaps[:, None]) - shift * duration / np.pi - 1
    heard = np.max(strengths[:, None] * np.interp(2 * distances, orders, 4 * beyond).clip(0, 1), 0)

    largest = np.sort(np.argsort(-total)[:_FILTER_POINTS])
    in_decay = overlaps(orders[largest], filters[:, largest])
    in_frequency = probes(f)
    decays, levels = target.features(in_decay), target.features(in_frequency)
    allowed = (np.abs(levels[:, 0]) + _FAINT_LEVEL) / (heard + 1e-3)
    features = [
        Features(in_frequency, levels, np.outer(allowed, [1, 3])),
        Features(in_phase, turned, np.outer(in_time * (turned[:, 0] + _FAINT_LEVEL), [1, 1])),
        Features(in_decay, decays, np.outer(_HEARD * (decays[:, 0] + _FAINT_DECAY), [1, np.inf])),
    ]
    # A bath also shifts the levels: across each gap by its real part, and by its imaginary part
    # wherever the operator's square differs between them.
    exact = _exact_gaps(hearing, operator, gain)
    if exact.size:
        in_shift = level_shifts(exact[0])
        tolerances = np.outer(_SHIFT / exact[1], [2, np.inf])
        features.append(Features(in_shift, target.features(in_shift), tolerances))
    if target.pumping.any() and (uneven := unevenness(hearing, operator) / gain**2) > 1e-9:
        tolerances = np.tile([np.inf, _SHIFT / uneven], (times.size, 1))
        features.append(Features(in_phase, turned, tolerances))
    if target.pumping.any():
        in_asymmetry = probes(f, sine=True)
        pumped = target.features(in_asymmetry)
        features.append(Features(in_asymmetry, pumped, np.outer(allowed, [np.inf, _HEARD])))
    return (fit.in_units(duration, gain) for fit in fits(features, f, turned[-1, 0]))


def strength(exponent: Exponent, hearing: Hearing, gain: float) -> float:
    """The variance of the phase that one term gives within its own memory."""
    duration = hearing.duration
    time = duration * float(memory(np.array(exponent.rate * duration)))
    if hearing.model is None and exponent.rate.imag:
        # By parts, a fast oscillation adds up only as far as the qubit's own frame turns.
        turned = (
            hearing.resolution(None, 1, 1).angle + (hearing.detuning + hearing.splitting) * duration
        )
        time = min(time, (1 + turned / 2) / abs(exponent.rate.imag))
    return (abs(exponent.real) + abs(exponent.imag)) * (gain * time) ** 2


class Bath:
    """The Gaussian noise on one operator, or on the model's signal if that is None."""

    def __init__(
        self, spectra: Sequence[Spectrum], operator: qutip.Qobj | None, hearing: Hearing
    ) -> None:
        if operator is not None:
            operator = (hearing.model or qubit()).fitted("Coupled's operator", operator)
        self.operator = operator
        self.gain = hearing.window(operator).gain
        self._exact = Fit([], 0.0, 0.0)
        rest = []
        for spectrum in spectra if self.gain else ():
            exponents = spectrum.exponentials()
            moving = [strength(e, hearing, self.gain) for e in exponents or () if e.rate]
            if isinstance(spectrum, White):
                self._exact = self._exact._replace(white=self._exact.white + spectrum.level)
            elif exponents is not None and max(moving, default=0) < _STRONGEST_EXACT:
                self._exact.exponents.extend(e for e in exponents if e.real or e.imag)
            else:
                rest.append(spectrum)
        self._better = _fits(rest, operator, hearing, self.gain) if rest else iter(())
        self._best = next(self._better, Fit([], 0.0, 0.0))

    def within(self, misfit: float) -> Fit:
        """The fewest exponentials that are this good, or else the best that were found."""
        while self._best.misfit > misfit and (fit := next(self._better, None)):
            self._best = min(self._best, fit, key=lambda each: each.misfit)
        exact, best = self._exact, self._best
        return Fit(exact.exponents + best.exponents, exact.white + best.white, best.misfit)

"""The decay of ⟨σz⟩ under noise, from the filter function."""

import functools

import numpy as np
from scipy import integrate, linalg, special
from scipy.interpolate import PPoly

from .. import _checks as check
from .._checks import Array
from .._numerics.nufft import fourier_sum
from .._numerics.panels import Panels
from ..control.frame import Frame, integrate_frame
from ..control.protocol import Protocol, as_protocol
from ..noise.modes import Modes, Noise
from ..noise.relaxation import Rates
from ..noise.traces import Sampler

_DOUBT = 0.1  # warn when a neglected effect may change the decay by more than this fraction
_NEGLIGIBLE = 1e-7
_WORK = 1.5e6  # Fourier points to spend on the average over static detunings


def _relaxation(axis: Panels, rates: Rates) -> Array:
    """The affine generator of relaxation in the drive's frame, integrated on each panel."""
    weighted = axis.values * axis.weights
    generator = np.zeros((axis.edges.size - 1, 4, 4))
    outer = np.einsum("ipk,jpk->pij", weighted, axis.values)
    generator[:, :3, :3] = (rates.transverse - rates.longitudinal) * outer
    generator[:, :3, :3] -= rates.transverse * np.diff(axis.edges)[:, None, None] * np.eye(3)
    generator[:, :3, 3] = rates.longitudinal * rates.equilibrium * weighted.sum(axis=2).T
    return generator


def _final_z(frame: Frame, affine: Array) -> float:
    return float(frame.rotation[2] @ (affine[:3, 2] + affine[:3, 3]))


def _spread(axis: Panels, modes: Modes, static: float) -> tuple[Array, Array]:
    """The transform of n at each mode, and the covariance of the turn that noise makes.

    The variance ``static``, which is treated exactly elsewhere, is left out.
    """
    transform, mean = axis.fourier(modes.frequencies), axis.integral()
    spread = ((transform * modes.variances) @ transform.conj().T).real
    return transform, spread - static * np.outer(mean, mean)


def _cumulant(frame: Frame, modes: Modes, static: float) -> Array:
    """⟨σz⟩ in the second cumulant, with and without relaxation."""
    sizes, axes = np.linalg.eigh(_spread(frame.axis, modes, static)[1])
    spread = (axes * sizes.clip(0)) @ axes.T
    noise = np.pad(spread - np.trace(spread) * np.eye(3), (0, 1)) / 2
    relaxation = _relaxation(frame.axis, modes.rates).sum(axis=0)
    return np.array([_final_z(frame, linalg.expm(g)) for g in (noise + relaxation, noise)])


def _static_average(protocol: Protocol, modes: Modes, static: float) -> tuple[Array, float]:
    """Average over the part of the noise that is constant in a shot; also give the doubt."""
    if not static:
        return _cumulant(protocol.analysis.frame(), modes, 0), 0.0
    sigma = np.sqrt(static)
    cost = (
        modes.frequencies.size
        + protocol.analysis.panels.values[0].size
        + 5 * sigma * protocol.duration
    )
    allowed = int(np.clip(_WORK / cost, 24, 400))
    # ⟨σz⟩ holds no faster oscillation in the detuning than exp(i detuning duration).
    step = 2 * np.pi / (sigma * protocol.duration + 7)
    resolved = 12 / step <= allowed
    if resolved:
        x = step * np.arange(-np.ceil(6 / step), np.ceil(6 / step) + 1)
        weights = np.exp(-x * x / 2)
    else:
        x, weights = special.ndtri((np.arange(allowed) + 0.382) / allowed), np.ones(allowed)
    z = np.array([_cumulant(protocol.analysis.frame(sigma * d), modes, static) for d in x])
    doubt = 0 if resolved else 2 * np.std(np.diff(z[:, 0])) / np.sqrt(2 * allowed)
    return np.average(z, axis=0, weights=weights), float(doubt)


def _wandering(axis: Panels, modes: Modes, static: float, band: float) -> float:
    """How much the phase that noise winds about z would change the decay exponent.

    With φ = n̄_z ∫ b, the correlation of b exp(iφ) is (C - g²) exp(-V/2), where V is the
    variance of the phase gained in the lag and g = V'/(2 n̄_z). This is set against the same
    expression for a static detuning, which the prediction does allow for.
    """
    duration = axis.edges[-1]
    mean = axis.integral()[2] / duration
    if abs(mean) < 1e-3 or not modes.top:
        return 0.0
    count = int(min(6 * max(modes.top, band / 4, modes.rms) * duration, 2e6)) + 64
    lags = np.linspace(0, duration, count + 1)
    correlation = fourier_sum(modes.frequencies, modes.variances[:, None], lags)[:, 0].real
    transverse = Panels(axis.edges, axis.values[:2])
    power = np.sum(np.abs(transverse.fourier(np.arange(count + 1) / (2 * duration))) ** 2, axis=0)
    overlap = np.fft.irfft(power)[: count + 1] / lags[1]
    slope = integrate.cumulative_simpson(correlation, x=lags, initial=0)
    variance = 2 * integrate.cumulative_simpson(slope, x=lags, initial=0)
    variance += 2 * modes.rates.transverse * lags
    full = (correlation - (mean * slope) ** 2) * np.exp(-(mean**2) * variance / 2)
    frozen = (correlation - (mean * static * lags) ** 2) * np.exp(-static * (mean * lags) ** 2 / 2)
    return float(integrate.trapezoid((full - frozen) * overlap, lags))


def _coherence(axis: Panels, modes: Modes, static: float) -> float:
    """The size of the next cumulant, which matters when a few modes turn about two axes."""
    transform, spread = _spread(axis, modes, static)
    second = np.linalg.eigvalsh(spread)[1]
    exponents = modes.variances * np.sum(np.abs(transform[:2]) ** 2, axis=0) / 2
    total = (spread[0, 0] + spread[1, 1]) / 2
    if total <= 0 or second <= 0:
        return 0.0
    cells = np.bincount((modes.frequencies * axis.edges[-1] / 2).astype(int), exponents)
    share = np.sum(cells**2) / exponents.sum() ** 2
    # The estimate is a fourth-order term, so it is capped where the series stops meaning much.
    return float(min(share * total * second / 6 * np.exp(-total * (1 - share)), 0.3))


def _spot_check(protocol: Protocol, modes: Modes, ideal: float, predicted: float) -> float:
    """The loss that a few exact trajectories show beyond the prediction, without relaxation.

    Strong noise outside the pass band can mix into it, which no filter function describes.
    """
    duration = protocol.duration
    near = modes.frequencies <= protocol.analysis.noise_band
    modes = Modes(modes.frequencies[near], modes.variances[near], Rates())
    if modes.rms * duration < 0.3 or not modes.top:
        return 0.0
    mesh = protocol.analysis.mesh(3 * modes.rms + np.pi * modes.top)
    count = int(np.clip(2e5 / mesh.size, 12, 96))
    losses = []
    for trace in Sampler(modes, duration, seed=0).polynomials(0, count):

        def fields(t: Array, trace: PPoly = trace) -> Array:
            return protocol.analysis.field(t) + np.outer([0, 0, 1], trace(t))

        frame = integrate_frame(fields, mesh, protocol.ideal_pulses)
        losses.append(abs(ideal - frame.rotation[2, 2]))
    least = np.mean(losses) - 2 * np.std(losses, ddof=1) / np.sqrt(count)
    return float(max(least - 1.1 * abs(ideal - predicted), 0))


def _ordering(frame: Frame, rates: Rates) -> float:
    """What averaging the relaxation over time, instead of ordering it, does to ⟨σz⟩."""
    parts = _relaxation(frame.axis, rates)
    blocks = np.add.reduceat(parts, np.arange(0, len(parts), len(parts) // 512 + 1))
    ordered = functools.reduce(np.matmul, linalg.expm(blocks)[::-1])
    return abs(_final_z(frame, ordered) - _final_z(frame, linalg.expm(parts.sum(axis=0))))


def predict_decay(protocol: Protocol, noise: Noise) -> float:
    """Predict the final ⟨σz⟩ from |0⟩ under noise, without Monte Carlo.

    For weak noise this is ``exp(-½ ∫ S (F_x + F_y) df)`` times the relaxation. The part of
    the noise that is constant during a shot shifts the pass band, so it is averaged over
    exactly, as a detuning. The result is exact for ideal pulses under Gaussian noise.

    Parameters
    ----------
    protocol : Protocol
        The drive.
    noise : noise model or list of them
        Spectra (rad/µs, MHz) and ``Relaxation`` (µs).

    Returns
    -------
    float

    Warns
    -----
    QIFWarning
        If what the theory leaves out may change ``1 - ⟨σz⟩`` by more than a tenth. Use
        :func:`scan` then.

    Examples
    --------
    >>> noise = [qif.OneOverF(0.7, 1e-3, 10), qif.Relaxation(t1=4000)]
    >>> round(qif.predict_decay(qif.cpmg(8, 4.0), noise), 2)
    0.96
    """
    duration, band = as_protocol(protocol).duration, protocol.analysis.noise_band
    modes = Modes.of(noise, duration, band)
    frame = protocol.analysis.frame()
    axis = frame.axis
    static = float(modes.variances @ np.sinc(modes.frequencies * duration) ** 2)
    flat = axis.values.reshape(3, -1)
    # When σz keeps to one line, everything commutes and the second cumulant is exact.
    if np.abs(flat[:, 0] @ flat).min() > 1 - 1e-12:
        z, doubts = _cumulant(frame, modes, 0.0)[0], {}
    else:
        (z, unrelaxed), sampling = _static_average(protocol, modes, static)
        shift = _wandering(axis, modes, static, band)
        doubts = {
            "slow noise is too strong to average over": sampling,
            "slow noise moves the pass band during a shot": abs(shift) * max(abs(z), 0.2),
            "a narrow band of noise drives the qubit coherently": _coherence(axis, modes, static),
            "strong noise outside the pass band mixes into it": _spot_check(
                protocol, modes, frame.rotation[2, 2], unrelaxed
            ),
        }
    if any(modes.rates):
        fine = protocol.analysis.frame(edges=np.linspace(0, duration, 257))
        doubts["relaxation is as fast as the drive"] = _ordering(fine, modes.rates)
    loss = abs(frame.rotation[2, 2] - z)
    if sum(doubts.values()) > _DOUBT * loss + _NEGLIGIBLE:
        cause = max(doubts, key=doubts.__getitem__)
        check.warn(
            f"the predicted ⟨σz⟩ = {z:.4g} is unreliable: {cause}"
            ". Use scan() or simulate() for a Monte Carlo result"
        )
    return float(z)

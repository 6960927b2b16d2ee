"""``protect``: solving for the drive that refocuses slow noise, and choosing where to park it.

Three numbers are solved for. The depth, near the first zero of J₀, makes ∫ n_z dt = 0. The phase,
which is 0 for a symmetric kernel, makes ∫ n_x dt = 0. The window's rise time, from 1 to 2.5 cycles
of park, leaves no false ⟨σx⟩ at second order in a detuning; beyond 2,000 cycles it is 1.75.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import optimize

from .. import _checks as check
from .._checks import Array
from .._display import Tabular
from .._numerics.panels import Panels, subdivide
from ..control.protected_drive import ProtectedDrive
from ..control.qif import as_kernel, require_invertible
from ..design.kernel import Kernel
from ..design.report import Band, measure_bands
from ..models.model import Model, refuse_model
from ..noise.base import refuse_terms
from ..noise.modes import Noise, NoiseModel, as_models
from ..noise.sample import Sample, Static
from ..simulation.response import Quadrature, probing, slopes
from ..simulation.scan import scan
from ..theory.ensemble import Ensemble, affordable
from ..theory.filters import filter_function

_J0_ZERO = 2.405  # the depth that refocuses with no ramps
_LEAST_CYCLES = 4  # of park in the duration
_RAMP_CYCLES = np.linspace(1, 2.5, 7)  # of park
_TUNED_CYCLES = 2000  # in longer drives the ramps are a small part of the false signal
_SEARCH_CYCLES = 2e4  # cycles of park to spend on all the candidates together
_GAIN_WEIGHT = 0.2  # a gain that is 5% off counts as a false signal of 0.01
_SPINS, _POOR = 256, 0.1  # that judge a candidate; and the loss on them that draws a warning


@dataclass(frozen=True)
class ProtectionReport(Tabular):
    """What a protected drive costs. Printing it assumes µs and MHz.

    Attributes
    ----------
    park, peak_rabi : float
        In MHz.
    depth : float
        The amplitude of the second rotation, in radians.
    extra_bands : tuple of Band
        The pass bands that it adds to ⟨σz⟩. ⟨σx⟩ has only the kernel's.
    """

    park: float
    depth: float
    peak_rabi: float
    extra_bands: tuple[Band, ...]

    def rows(self) -> list[tuple[str, str]]:
        """Return each figure's name, and its value as text."""
        return [
            ("park frequency", f"{self.park:.4g} MHz"),
            ("depth", f"{self.depth:.4g} rad"),
            ("protected peak Rabi", f"{self.peak_rabi:.4g} MHz"),
            *(("extra ⟨σz⟩ band", str(band)) for band in self.extra_bands),
        ]


class Protected(ProtectedDrive):
    """A protected drive, which can report on itself."""

    def report(self) -> ProtectionReport:
        """Measure the peak Rabi frequency and the extra bands that the second rotation opens."""
        top, axis = 5.5 * self.park + self.kernel.bandwidth, self.analysis.frame().axis

        def gain(f: Array) -> Array:
            return np.abs(axis.fourier(f)[0])

        # The odd harmonics, and any sideband of theirs that the kernel makes as strong.
        lobes = measure_bands(gain, top, self.duration)[0]
        centers = np.append(self.park * np.array([1, 3, 5]), [lobe.center for lobe in lobes])
        bands = measure_bands(gain, top, self.duration, centers)[0]
        return ProtectionReport(self.park, self.depth, self.peak_rabi, bands)


def _refocus(kernel: Kernel, park: float, ramp: float) -> tuple[Protected, float]:
    """Cancel the means of n_z and n_x; also give the false signal for each detuning squared."""
    drive = Protected(kernel, park, _J0_ZERO, 0.0, ramp)
    edges = drive.breakpoints
    edges = subdivide(edges, 2 * np.diff(edges) * drive.analysis.bandwidths)
    panels = Panels.sample(lambda t: np.stack(drive.angles(t)), edges)
    cosine, taper = np.sqrt(1 - panels.values[0] ** 2), panels.values[2]
    weights = (panels.weights * cosine / kernel.duration).ravel()
    angle = 2 * np.pi * park * (panels.nodes - kernel.duration / 2)

    def depth_at(phase: float) -> tuple[float, float]:
        """The depth that cancels the mean of n_z, and the mean of n_x that is left."""
        wave = (taper * np.sin(angle + phase)).ravel()
        depth = optimize.brentq(lambda a: weights @ np.cos(a * wave), 1, 3.83, xtol=1e-12)
        return depth, weights @ np.sin(depth * wave)

    phase, (depth, leak) = 0.0, depth_at(0.0)
    if abs(leak) > 1e-9:
        # Half a turn of the phase reverses n_x, so a zero lies in between.
        phase = optimize.brentq(lambda p: depth_at(p)[1], 0, np.pi, xtol=1e-9)
        depth = depth_at(phase)[0]
    chi = depth * taper * np.sin(angle + phase)
    swept = Panels(edges, (cosine * np.cos(chi))[None]).running_integral()
    twist = np.sum(swept * cosine * np.sin(chi) * panels.weights)
    return replace(drive, depth=depth, phase=phase), float(twist)


def _solve(kernel: Kernel, park: float) -> Protected | None:
    """The refocusing drive whose ramps also cancel the false signal of a detuning."""
    ramps = np.minimum(_RAMP_CYCLES / park, kernel.duration * np.linspace(0.1, 0.25, 7))
    ramp = ramps[3]
    try:
        if park * kernel.duration < _TUNED_CYCLES:
            twists = np.array([_refocus(kernel, park, each)[1] for each in ramps])
            i = np.flatnonzero(twists[:-1] * twists[1:] < 0)
            zeros = ramps[i] + np.diff(ramps)[i] * twists[i] / -np.diff(twists)[i]
            ramp = (
                zeros[np.abs(zeros - ramp).argmin()] if i.size else ramps[np.abs(twists).argmin()]
            )
        return _refocus(kernel, park, ramp)[0]
    except ValueError:  # no depth cancels n_z
        return None


def _sample_loss(drive: Protected, center: float, noise: tuple[NoiseModel, ...]) -> float:
    """What the sample's spins lose on average, in fidelity and in a share of the gain."""
    if not (parts := Sample.of(noise).parts):
        return 0.0
    spins: Any = {"noise": affordable(parts, [drive], _SPINS), "trajectories": _SPINS, "seed": 0}
    readout, fidelity = Quadrature.of(drive, center), scan(drive, progress=False, **spins).fidelity
    ideal = readout.gain(slopes(probing(drive, center))).mean()
    mean = readout.gain(slopes(probing(drive, center, **spins))).mean()
    return float(1 - fidelity + _GAIN_WEIGHT * abs(mean / ideal - 1))


def _cost(
    drive: Protected, center: float, gain: float, noise: tuple[NoiseModel, ...], detuning: float
) -> float:
    """A sum of losses: to drive errors of ±50%, to a detuning, to the sample and to its noise."""
    errors = scan(drive, drive_scale=np.linspace(0.5, 1.5, 11), progress=False)
    shifts, phase = detuning * np.array([-1, -0.5, 0.5, 1]), np.angle(drive.kernel.transfer(center))
    false_signals = scan(drive, detuning=shifts, progress=False).x.values
    readout = Quadrature(np.array([-1, 0, 0]), np.array([np.cos(phase), np.sin(phase)]))
    gains = readout.gain(slopes(probing(drive, center, detunings=shifts)))
    # To first order, random noise turns the qubit by an angle with the variance ∫ S F df.
    ensemble = Ensemble.of(drive, [each for each in noise if not isinstance(each, Static)])
    variance = sum(
        modes.variances @ filter_function(drive, modes.frequencies, channel=channel).sum(axis=0)
        for channel, modes in (("field", ensemble.field), ("drive", ensemble.drive))
        if modes.rms
    )
    if ensemble.sample.parts:  # static drive noise has become a spread
        noise = (*Sample.of(noise).parts, *ensemble.sample.parts)
    return float(
        (1 - errors.z.min())
        + np.abs(false_signals).max()
        + _GAIN_WEIGHT * np.abs(gains / gain - 1).max()
        + variance / 2
        + _sample_loss(drive, center, noise)
    )


def _choose(kernel: Kernel, noise: tuple[NoiseModel, ...], limit: float) -> Protected:
    report, duration = kernel.report(), kernel.duration
    top = max(band.center + band.fwhm / 2 for band in report.bands)
    lowest = top + _LEAST_CYCLES / duration
    highest = 4 * lowest if limit == np.inf else min(limit / 2.3, 12 * lowest)
    count = int(np.clip(_SEARCH_CYCLES / (max(highest, lowest) * duration), 6, 60))
    parks = np.linspace(lowest, max(highest, lowest), count)
    drives = [drive for park in np.unique(parks) if (drive := _solve(kernel, park))]
    allowed = [drive for drive in drives if drive.peak_rabi <= limit]
    if not allowed:
        needed = min((drive.peak_rabi for drive in drives), default=np.inf)
        raise ValueError(
            f"no park frequency fits max_rabi = {limit:g}: it must clear the pass band, so be "
            f"at least {lowest:.3g}, and that takes a Rabi frequency of "
            f"{check.round_up(needed, 3):g}. Raise max_rabi, or name a lower park yourself"
        )
    # The detuning to withstand: a fifth of the lowest park, and less for long drives.
    detuning = min(0.4 * np.pi * lowest, 2 * np.pi * np.sqrt(0.4 * lowest / duration))
    return min(allowed, key=lambda d: _cost(d, report.center, report.gain, noise, detuning))


def protect(
    kernel: Kernel,
    *,
    park: float | None = None,
    noise: Noise = (),
    model: Model | None = None,
    max_rabi: float | None = None,
) -> Protected:
    """Make a drive that realises the kernel and also protects every state from slow noise.

    A second rotation, at the frequency ``park``, moves the qubit's sensitivity from zero
    frequency to ``park`` and its harmonics. The fields start and end at zero, and the
    undisturbed drive is the identity. Read the signal as ``⟨σx⟩ ≈ -sin A``, with
    ``A = ∫ b kernel dt``: ⟨σz⟩ also responds at the odd harmonics of ``park``.

    Parameters
    ----------
    kernel : Kernel
        The filter, with a peak below 1.
    park : float, optional
        In MHz. The peak Rabi frequency is about 2.7 times this. By default, the candidate
        above the pass band that loses least to ±50% drive error, to detuning and to ``noise``.
    noise : noise model or list of them
        The sample. The automatic choice avoids the lines of its spectra and suits its spins. No
        choice helps against ``Relaxation``.
    model : None
        Only the ideal qubit is protected, so a sample's model is refused.
    max_rabi : float, optional
        A limit on the Rabi frequency, in MHz.

    Returns
    -------
    Protocol
        It has ``.kernel``, ``.park``, and a ``.report()`` that names the extra bands.

    Raises
    ------
    ValueError
        If no park frequency works. The message says why.

    Warns
    -----
    QIFWarning
        If the kernel passes DC, since noise inside the pass band cannot be refocused; or if
        the given ``park`` fails on the sample's spins.

    Examples
    --------
    >>> drive = qif.protect(qif.bandpass(1.35, 0.25, 4.0), park=5)
    >>> data = qif.scan(drive, noise=qif.QuasiStatic(0.707), seed=1)
    >>> round(float(data.fidelity), 4)
    1.0
    """
    require_invertible(as_kernel("kernel", kernel))
    limit = np.inf if max_rabi is None else check.positive("max_rabi", max_rabi)
    refuse_model("protect", model)
    noise, duration = as_models(noise), kernel.duration
    refuse_terms("protect", noise)
    if park is not None:
        check.cycles("park", check.positive("park", park), duration)
    if park is None:
        drive = _choose(kernel, noise, limit)
    elif park * duration < 2 or not (solved := _solve(kernel, park)):
        raise ValueError(
            f"no drive with park = {park:g} refocuses this kernel; park must make at least "
            f"{_LEAST_CYCLES} cycles in the duration and clear the pass band, so try above "
            f"{kernel.bandwidth + _LEAST_CYCLES / duration:.3g}"
        )
    elif (drive := solved).peak_rabi > limit:
        raise ValueError(
            f"park = {park:g} takes a Rabi frequency of {drive.peak_rabi:.4g}, above max_rabi = "
            f"{limit:g}; try park = {0.98 * park * limit / drive.peak_rabi:.3g}"
        )
    elif Sample.of(noise).parts and _sample_loss(drive, kernel.report().center, noise) > _POOR:
        check.warn(
            f"with park = {park:g}, the spins of {list(Sample.of(noise).parts)} lose much of their "
            "fidelity or gain; leave park out, or use robust()"
        )
    panels = kernel.panels
    if abs(panels.integral()[0]) > 0.1 * np.sum(np.abs(panels.values[0]) * panels.weights):
        check.warn("this kernel passes DC, so slow noise reaches the qubit as signal does")
    return drive

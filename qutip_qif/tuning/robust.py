"""``robust``: a drive that realises a kernel for every spin of a real sample."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from scipy.spatial.transform import Rotation

from .. import _checks as check
from .._checks import Array
from .._value import fingerprint
from ..control.composition import concatenate
from ..control.pulses import pulse
from ..control.qif import as_kernel
from ..design.kernel import Kernel
from ..models.model import Model
from ..noise.modes import Noise, as_models
from ..noise.sample import Spins
from ..noise.spread import Spread
from ..simulation.adjoint import OVERLAP, Steps, at_rest
from ..simulation.scan import scan
from ..theory.hearing import resolution_of
from .design_sample import DesignSample
from .experiment import GUARD, figures_of
from .robust_loss import RobustProblem
from .robust_report import RobustReport, measure
from .search import FINE_PARTS, KNOTS_A_PERIOD, WINDOW, check_range, intervals_for, search
from .spline import SplineDrive, coefficients_of, through_squash, waveform_of

_BAND = 0.4  # of the Rabi limit: the sensitivity that the band rejects must have room above it
_JUDGED = 1e6  # spins times intervals that the quadrature of a report may have
#: A drive that misses any of these comes with a warning.
_FIDELITY, _FALSE_SIGNAL, _GAIN_ERROR, _STOP_BAND_DB = 0.99, 0.05, 0.25, -25


@dataclass(frozen=True, eq=False)
class Robust(SplineDrive):
    """A cubic B-spline for hx and hy, with the kernel and the range that it was designed for."""

    readout_axes = "x"
    kernel: Kernel
    coefficients: Array
    detuning: float
    drive_error: float
    max_rabi: float
    band: float

    def __post_init__(self) -> None:
        self._check(
            kernel=as_kernel,
            coefficients=check.array,
            detuning=check.non_negative,
            drive_error=check.fraction,
            max_rabi=check.positive,
            band=check.positive,
        )
        self._check_coefficients()
        object.__setattr__(self, "duration", self.kernel.duration)

    def _sample(self) -> DesignSample:
        return DesignSample.box(self.detuning, self.drive_error)

    @cached_property
    def _as_gate(self) -> RobustReport:
        problem = _problem(self.kernel, self._sample(), self.max_rabi)
        spins, inside = problem.sample.judged(
            problem.scales, resolution_of(self), _JUDGED / problem.intervals
        )
        return measure(self, self.kernel, spins, inside, self.band)

    @cached_property
    def _report(self) -> RobustReport:
        centers = np.array([band.center for band in self.kernel.report().bands])
        guard = max(GUARD / self.duration, *(band.fwhm for band in self.kernel.report().bands))
        whole = partial(figures_of, centers=centers, sample=self._sample(), guard=guard)
        whole = partial(whole, max_rabi=self.max_rabi, duration=self.duration)
        closed = concatenate([self, pulse(np.pi / 2, np.pi / 2, duration=0.25 / self.max_rabi)])
        return replace(
            self._as_gate, random_phase=whole(self), known_phase=whole(closed, known_phase=True)
        )

    def report(self) -> RobustReport:
        """Measure the drive over its whole range, on a finer grid than the search used."""
        return self._report

    def __repr__(self) -> str:
        scope = f"detuning={self.detuning:.4g}, drive_error={self.drive_error:g}"
        return f"robust({self.kernel!r}, {scope}, {fingerprint(self.coefficients)})"


@dataclass(frozen=True, eq=False, repr=False)
class RobustForSample(Robust):
    """A robust drive for more than a box. ``detuning`` and ``drive_error`` enclose its sample."""

    sample: DesignSample

    def _sample(self) -> DesignSample:
        return check.instance("sample", self.sample, DesignSample, "make the drive with robust()")


def _problem(
    kernel: Kernel,
    sample: DesignSample,
    max_rabi: float,
    max_energy: float | None = None,
    bandwidth: float | None = None,
    band: float | None = None,
) -> RobustProblem:
    intervals, rate = intervals_for(kernel.duration, max_rabi, bandwidth)
    report = kernel.report()
    top = max(each.center + each.fwhm for each in report.bands)
    if top > min(max_rabi, rate / 3):
        raise ValueError(
            f"the kernel reaches {top:.3g} MHz, which this max_rabi or bandwidth cannot follow; "
            "raise them to several times that"
        )
    if band is not None and not top <= band <= rate / 2:
        raise ValueError(
            f"band must be from {check.round_up(top, 3):g}, above the kernel's bands, to "
            f"{check.round_down(rate / 2, 3):g}; got {band:g}"
        )
    return RobustProblem(
        kernel=kernel,
        duration=kernel.duration,
        sample=sample,
        rabi=2 * np.pi * max_rabi,
        center=report.center,
        band=min(
            max(_BAND * rate / KNOTS_A_PERIOD, 1.25 * top) if band is None else band, rate / 2
        ),
        gain=report.gain,
        intervals=intervals,
        power=None if max_energy is None else max_energy / kernel.duration,
        bandwidth=bandwidth,
    )


def _to_identity(problem: RobustProblem, free: Array) -> Array:
    """Change the end of the drive as little as makes it exactly the identity when undisturbed."""
    pairs, spin = free.reshape(-1, 2).copy(), Spins.nominal()
    end = pairs[-min(WINDOW, len(pairs)) :]
    steps = Steps(len(end) + OVERLAP, problem.spacing, FINE_PARTS)
    silent = np.zeros((2, steps.count, 1))
    for _ in range(6):  # Newton's method, with the shortest step
        whole = coefficients_of(pairs.ravel(), problem.rabi)
        miss = Rotation.from_matrix(waveform_of(whole, problem.duration).analysis.rotation)
        if not 1e-9 < miss.magnitude() < 0.5:
            break
        table = steps.table(last := whole[-len(end) - 2 * OVERLAP :])
        torques = (axis[:, None].copy() for axis in np.eye(3))
        by_axis = (steps.gradient(last, table, spin, at_rest(spin), t, silent) for t in torques)
        jacobian = [
            through_squash(end, by[OVERLAP:-OVERLAP], problem.rabi).ravel() for by in by_axis
        ]
        end -= np.linalg.lstsq(jacobian, miss.as_rotvec(), rcond=None)[0].reshape(-1, 2)
    return pairs.ravel()


def _warn_if_poor(drive: Robust, problem: RobustProblem, model: Model | None) -> None:
    """Say what was missed, and what to relax."""
    report, kernel = drive._as_gate, drive.kernel
    low, high = report.band_gain_range
    allowed_energy = np.inf if problem.power is None else problem.power * kernel.duration
    misses = {
        f"a worst fidelity of {report.worst_fidelity:.3f}": report.worst_fidelity < _FIDELITY,
        f"a false signal of {report.false_signal:.2f}": report.false_signal > _FALSE_SIGNAL,
        f"gains from {low:.0%} to {high:.0%}": max(1 - low, high - 1) > _GAIN_ERROR,
        f"a stop band of {report.stop_band_db:.0f} dB": report.stop_band_db
        > max(_STOP_BAND_DB, report.kernel_stop_band_db + 3),
        f"an energy of {report.energy:.0f}": report.energy > allowed_energy,
        f"a bandwidth of {report.bandwidth:.3g}": report.bandwidth > (problem.bandwidth or np.inf),
    }
    if model is not None:  # the search knew its lines, but not its further levels
        exact = float(scan(drive, model=model, progress=False).fidelity)
        misses[f"a fidelity of {exact:.3f} on the whole model"] = exact < _FIDELITY
    if not any(misses.values()):
        return
    remedies = {
        "use a kernel that passes less DC, since a detuning is a static signal": drive.detuning
        * abs(kernel.transfer(0.0))
        > _FALSE_SIGNAL / 2,
        "raise max_energy": report.energy > 0.9 * allowed_energy,
        "raise bandwidth": problem.bandwidth is not None
        and problem.bandwidth < 1.5 * drive.max_rabi,
        "raise the kernel's peak": kernel.peak < 0.5,
        "use a narrower pass band, which has more gain": problem.gain < kernel.duration / 10,
        "narrow detuning or drive_error": True,
        "raise max_rabi": True,
        "try more effort or another seed": True,
    }
    check.warn(
        f"the search reached only {', '.join(text for text, missed in misses.items() if missed)}. "
        f"To do better, {'; or '.join(text for text, helps in remedies.items() if helps)}"
    )


def robust(
    kernel: Kernel,
    *,
    max_rabi: float,
    noise: Noise = (),
    model: Model | None = None,
    detuning: float = 0,
    drive_error: float = 0,
    max_energy: float | None = None,
    bandwidth: float | None = None,
    band: float | None = None,
    single_spin: bool = False,
    effort: float = 1,
    seed: int = 0,
    progress: bool | None = None,
) -> Robust:
    """Search for a drive that realises a kernel despite errors of detuning and of drive.

    The drive is smooth, starts and ends at zero, and is the identity when undisturbed. For every
    spin in the range, the linear readout is ``⟨σx⟩ ≈ -∫ b kernel dt``. At a Rabi limit of 16 MHz,
    4 µs take about 20 s, and a long drive a further second for every 3 to 7 µs. Ctrl-C stops it.

    Parameters
    ----------
    kernel : Kernel
        The filter. It must not pass DC, since a detuning is a static signal.
    max_rabi : float
        The limit on the Rabi frequency, in MHz.
    noise : noise model or list of them
        The sample. The drive is to work for every spin of a ``Spread`` or of ``Lines``, out to two
        standard deviations of a Gaussian or three half-widths of a Lorentzian. It also refocuses
        random noise along z. No gate can help against ``Relaxation``. Drive noise that changes
        within a shot is refused.
    model : Model, optional
        Its hyperfine lines join the sample, and the drive is then checked on all its levels.
    detuning, drive_error : float
        The same as ``noise=Spread(detuning, drive_error)``.
    max_energy : float, optional
        A limit on ``∫ (hx² + hy²) dt`` in rad²/µs, which is paid for in robustness.
    bandwidth : float, optional
        A frequency in MHz below which 99% of the drive's power must lie.
    band : float, optional
        The frequency in MHz up to which the readout must follow the kernel; by default 0.4 times
        ``max_rabi``. Above it the drive has extra pass bands, which the report lists.
    single_spin : bool
        Whether to spend more energy on each spin's own stop band. By default that of the
        ensemble's mean comes first, which is what a measurement on many spins sees.
    effort : float
        Multiplies the number of iterations.
    seed : int
        The same seed gives the same drive, on one kind of machine.
    progress : bool, optional
        Whether to show a progress bar; by default, once the search has taken two seconds.

    Returns
    -------
    Protocol
        It has ``.kernel`` and a ``.report()``. Saving it keeps the drive itself.

    Warns
    -----
    QIFWarning
        If the worst fidelity is below 0.99, the false signal above 0.05, a spin's gain more than
        25% off in a band, the stop band above -25 dB, or a limit passed. The message names
        what to relax.

    Examples
    --------
    >>> kernel = qif.bandpass(2, 0.5, 2.0)
    >>> drive = qif.robust(kernel, noise=qif.Spread(3, 0.1), max_rabi=15, effort=0.2)
    >>> bool(qif.scan(drive, detuning=3, drive_scale=0.9).fidelity > 0.998)
    True
    """

    def optional(name: str, value: float | None) -> float | None:
        return None if value is None else check.positive(name, value)

    kernel, max_rabi = as_kernel("kernel", kernel), check.positive("max_rabi", max_rabi)
    box, noise = Spread(detuning, drive_error), as_models(noise)
    if box.detuning or box.drive_error or not noise:
        noise = (box, *noise)
    sample = DesignSample.of("robust", noise, model, kernel.duration, 2 * max_rabi)
    check_range(sample, max_rabi)
    limits = {"max_energy": max_energy, "bandwidth": bandwidth, "band": band}
    problem = _problem(kernel, sample, max_rabi, *(optional(*each) for each in limits.items()))
    problem = replace(problem, single_spin=bool(single_spin))
    free = _to_identity(problem, search(problem, seed, effort, progress))
    detuning, drive_error = sample.static.extent()
    found = (
        kernel,
        coefficients_of(free, problem.rabi),
        detuning,
        drive_error,
        max_rabi,
        problem.band,
    )
    is_box = sample == DesignSample.box(detuning, drive_error)
    drive = Robust(*found) if is_box else RobustForSample(*found, sample)
    _warn_if_poor(drive, problem, model)
    return drive

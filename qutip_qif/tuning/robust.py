"""``robust``: a drive that realises a kernel for every spin of a real sample."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.interpolate import BSpline
from threadpoolctl import threadpool_limits

from .. import _checks as check
from .._checks import Array
from .._value import fingerprint
from ..control.analysis import Analysis
from ..control.protocol import Protocol
from ..control.qif import as_kernel
from ..control.waveform import Waveform
from ..design.kernel import Kernel
from ..simulation.progress import counter
from ..simulation.spins import OVERLAP, Spins
from .robust_loss import Problem, coefficients_of
from .robust_report import RobustReport, measure
from .robust_search import Search, grid_size, to_identity

MAX_INTERVALS = 250_000
_KNOTS_A_PERIOD = 3.2  # of the Rabi limit
_FEWEST_INTERVALS = 16
_BAND = 0.4  # of the Rabi limit: the sensitivity that the band rejects must have room above it
#: A drive that misses any of these comes with a warning.
_FIDELITY, _FALSE_SIGNAL, _GAIN_ERROR, _STOP_BAND_DB = 0.99, 0.05, 0.25, -25


def _waveform(coefficients: Array, duration: float) -> Waveform:
    intervals = len(coefficients) - OVERLAP
    spline = BSpline(
        np.arange(-OVERLAP, intervals + OVERLAP + 1.0), np.pad(coefficients, ((0, 0), (0, 1))), 3
    )
    starts, spacing = np.arange(intervals), duration / intervals
    powers = [
        spline(starts, k) / (factorial * spacing**k)
        for k, factorial in ((3, 6), (2, 2), (1, 1), (0, 1))
    ]
    return Waveform(np.linspace(0, duration, intervals + 1), np.array(powers))


@dataclass(frozen=True, eq=False)
class Robust(Protocol):
    """A cubic B-spline for hx and hy, with the kernel and the range that it was designed for."""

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
        if self.coefficients.shape[1:] != (2,) or len(self.coefficients) <= 2 * OVERLAP:
            raise ValueError(
                f"coefficients must be at least 7 pairs, got shape {self.coefficients.shape}"
            )
        object.__setattr__(self, "duration", self.kernel.duration)

    @cached_property
    def analysis(self) -> Analysis:
        """All that is derived from the field."""
        return _waveform(self.coefficients, self.duration).analysis

    def field(self, t: Array) -> Array:
        """Return the field in rad/µs at times inside the protocol."""
        return self.analysis.field(t)

    @property
    def breakpoints(self) -> Array:
        """The spline's knots, in µs."""
        return self.analysis.edges

    @property
    def bandwidth(self) -> Array:
        """A nominal frequency between each two knots, in MHz."""
        return self.analysis.bandwidths

    @cached_property
    def _report(self) -> RobustReport:
        problem = _problem(self.kernel, self.detuning, self.drive_error, self.max_rabi)
        # Even, where the search's grid is not, and twice as fine each way.
        across, along = (np.linspace(-1, 1, 2 * n - 1) for n in grid_size(problem))
        x, y = (each.ravel() for each in np.meshgrid(across, along))
        shares = np.where(np.abs(x) == 1, 0.5, 1) * np.where(np.abs(y) == 1, 0.5, 1)
        spins = Spins(self.detuning * x, 1 + self.drive_error * y, shares / shares.sum())
        return measure(
            self.kernel, self.coefficients, spins, self.band, self.peak_rabi, self.analysis.energy
        )

    def report(self) -> RobustReport:
        """Measure the drive over its whole range, on a finer grid than the search used."""
        return self._report

    def __repr__(self) -> str:
        scope = f"detuning={self.detuning:.4g}, drive_error={self.drive_error:g}"
        return f"robust({self.kernel!r}, {scope}, {fingerprint(self.coefficients)})"


def _problem(
    kernel: Kernel,
    detuning: float,
    drive_error: float,
    max_rabi: float,
    max_energy: float | None = None,
    bandwidth: float | None = None,
    band: float | None = None,
) -> Problem:
    rate = _KNOTS_A_PERIOD * max_rabi
    rate = rate if bandwidth is None else min(rate, 2.5 * bandwidth)
    if not _FEWEST_INTERVALS <= (intervals := round(rate * kernel.duration)) <= MAX_INTERVALS:
        raise ValueError(
            f"the drive would have {intervals:,} knots, and may have {_FEWEST_INTERVALS} to "
            f"{MAX_INTERVALS:,}: it has {_KNOTS_A_PERIOD} to a period of max_rabi, or 2.5 to one "
            "of bandwidth. Check the units: use MHz with µs"
        )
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
    return Problem(
        kernel=kernel,
        detuning=detuning,
        drive_error=drive_error,
        rabi=2 * np.pi * max_rabi,
        center=report.center,
        band=min(
            max(_BAND * rate / _KNOTS_A_PERIOD, 1.25 * top) if band is None else band, rate / 2
        ),
        gain=report.gain,
        intervals=intervals,
        power=None if max_energy is None else max_energy / kernel.duration,
        bandwidth=bandwidth,
    )


def _warn_if_poor(drive: Robust, problem: Problem) -> None:
    """Say what was missed, and what to relax."""
    report, kernel = drive.report(), drive.kernel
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
    detuning: float,
    drive_error: float,
    max_rabi: float,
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
    detuning : float
        The drive is to work for every detuning within ± this, in rad/µs.
    drive_error : float
        And for every drive scale within 1 ± this.
    max_rabi : float
        The limit on the Rabi frequency, in MHz.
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
    >>> drive = qif.robust(kernel, detuning=3, drive_error=0.1, max_rabi=15, effort=0.2)
    >>> bool(qif.scan(drive, detuning=3, drive_scale=0.9).fidelity > 0.998)
    True
    """

    def optional(name: str, value: float | None) -> float | None:
        return None if value is None else check.positive(name, value)

    kernel, max_rabi = as_kernel("kernel", kernel), check.positive("max_rabi", max_rabi)
    detuning, drive_error = (
        check.non_negative("detuning", detuning),
        check.non_negative("drive_error", drive_error),
    )
    if drive_error > 0.6:
        raise ValueError(
            f"drive_error must be at most 0.6, got {drive_error:g}; it is a share, so 20% is 0.2"
        )
    if detuning > np.pi * max_rabi:
        raise ValueError(
            f"detuning must be at most half of the Rabi limit, "
            f"{check.round_down(np.pi * max_rabi, 4):g} rad/µs, got {detuning:g}; it is angular, "
            "and max_rabi is in MHz"
        )
    limits = (
        optional("max_energy", max_energy),
        optional("bandwidth", bandwidth),
        optional("band", band),
    )
    problem = _problem(kernel, detuning, drive_error, max_rabi, *limits)
    problem = problem._replace(single_spin=bool(single_spin))
    effort, seed = check.positive("effort", effort), check.count("seed", seed, 0)
    # The matrices are small, so further BLAS threads only wait for each other and change rounding.
    with threadpool_limits(1), counter(Search.iterations(problem, effort), progress) as advance:
        free = Search(problem, seed, effort, advance).run()

    def rotation_of(free: Array) -> Array:
        return _waveform(coefficients_of(free, problem.rabi), kernel.duration).analysis.rotation

    coefficients = coefficients_of(to_identity(problem, free, rotation_of), problem.rabi)
    drive = Robust(kernel, coefficients, detuning, drive_error, max_rabi, problem.band)
    _warn_if_poor(drive, problem)
    return drive

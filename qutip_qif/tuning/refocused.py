"""``refocus``: the paper's drive with echoes in it, which leave its filter alone."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.interpolate import CubicHermiteSpline
from threadpoolctl import threadpool_limits

from .. import _checks as check
from .._checks import Array
from .._value import fingerprint
from ..control.analysis import Analysis
from ..control.protocol import Protocol
from ..control.qif import as_kernel, require_invertible
from ..control.waveform import Waveform
from ..design.aims import REJECTION_DB
from ..design.carriers import CarrierKernel
from ..design.kernel import Kernel
from ..models.model import Model
from ..noise.modes import Noise
from ..simulation.scan import scan
from .assessment import Assessment, DetectorReport, idle_on_model
from .design_sample import DesignSample
from .echo_choice import choose
from .echo_steps import BRIEFEST_SLOT, MAX_SLOTS, Slots, check_size
from .experiment import Figures, ideal_power
from .search import check_range

#: With no sample, the echoes are chosen for a detuning that turns the spin by so many radians in
#: half a cycle, and for this drive error. A sample counts as at least a fifth as wide.
_USUAL_ERRORS = np.array([0.3, 0.05])
_PHASE_A_SLOT = 0.4  # radians of the largest detuning, above which half cycles get several slots
_MOST_SLOTS_A_LOBE = 15
#: A drive this good is kept at once: its leak over the kernel's in dB, its idle error and its
#: loss of fidelity.
_GOOD_DB = 0.8
_GOOD_INFIDELITY = 0.007
_GOOD_IDLE = 0.004
#: A drive that misses any of these comes with a warning: its share of the kernel's power, its leak,
#: its leak over one that was asked for, and its idle error.
_POOR_POWER = 0.85
_POOR_LEAK_DB = -15
_POOR_EXCESS_DB = 3.5
_POOR_IDLE = 0.02
_POOR_FIDELITY = 0.98  # ⟨σx⟩ is then about 5% too low
_WEAK_POWER = 0.05


@dataclass(frozen=True, eq=False)
class Refocused(Protocol):
    """The field ``hx = -dθ/dt``, with θ the cubic through ``angles`` and ``rates`` at ``knots``.

    It keeps its ``kernel``, its Rabi limit in MHz and its ``sample``.
    """

    readout_axes = "x"
    kernel: Kernel
    knots: Array
    angles: Array
    rates: Array
    max_rabi: float
    sample: DesignSample

    def __post_init__(self) -> None:
        self._check(
            kernel=as_kernel,
            knots=check.increasing,
            angles=check.vector,
            rates=check.vector,
            max_rabi=check.positive,
        )
        check.same_length(knots=self.knots, angles=self.angles, rates=self.rates)
        check.instance("sample", self.sample, DesignSample, "make the drive with refocus()")
        if self.knots[0]:
            raise ValueError(f"knots must start at 0, got {self.knots[0]:g}")
        object.__setattr__(self, "duration", float(self.knots[-1]))

    @cached_property
    def analysis(self) -> Analysis:
        """All that is derived from the field."""
        rate = CubicHermiteSpline(self.knots, self.angles, self.rates).derivative().c
        return Waveform(self.knots, rate[..., None] * [-1, 0, 0]).analysis

    def field(self, t: Array) -> Array:
        """Return the field in rad/µs at times inside the protocol."""
        return self.analysis.field(t)

    @property
    def breakpoints(self) -> Array:
        """The knots, in µs."""
        return self.analysis.edges

    @property
    def bandwidth(self) -> Array:
        """A nominal frequency between each two knots, in MHz."""
        return self.analysis.bandwidths

    @cached_property
    def _assessment(self) -> Assessment:
        aims = self.kernel.aims.scaled(self.kernel.duration / self.duration)  # if it is stretched
        return Assessment(self, aims, self.sample, self.max_rabi)

    @cached_property
    def spins(self) -> DesignSample:
        """The sample that the echoes must serve, in which a slow bath is a spread of detunings."""
        return self.sample.frozen(self.duration)

    @cached_property
    def rough_figures(self) -> Figures:
        """The figures on a few of those spins, which take far less time."""
        return self._assessment.on(self.spins.thinned())

    def rough_figures_as(self, played: Protocol) -> Figures:
        """The same for what a generator makes of this drive."""
        return replace(self._assessment, drive=played).on(self.spins.thinned())

    def exact_figures(self) -> Figures:
        """The figures on all of them, which are the first part of :meth:`report`."""
        return self._on_spins.figures

    @cached_property
    def _on_spins(self) -> Assessment:
        is_same = self.spins is self.sample
        return self._assessment if is_same else replace(self._assessment, sample=self.spins)

    @property
    def figures(self) -> Figures:
        """The figures for the sample's spreads alone, as a detector has them."""
        return self._assessment.figures

    @cached_property
    def _report(self) -> DetectorReport:
        report = self._on_spins.report(self.duration, self.peak_rabi)
        return replace(report, has_slow_noise=self.spins is not self.sample)

    def report(self) -> DetectorReport:
        """Measure the whole experiment for a signal of random phase, as for a detector.

        The part of a bath that lasts for a shot, which makes T2*, counts as a spread of detunings.
        """
        return self._report

    def stretched(self, factor: float) -> Refocused:
        """The drive for frequencies that are ``factor`` times lower, on the same sample."""
        return replace(
            self,
            knots=self.knots * factor,
            rates=self.rates / factor,
            max_rabi=self.max_rabi / factor,
        )

    def __repr__(self) -> str:
        stamp = fingerprint(self.knots, self.angles)
        return f"refocus({self.kernel!r}, max_rabi={self.max_rabi:g}, {stamp})"


def _errors_to_survive(sample: DesignSample, lobe: float) -> Array:
    """The largest detuning in rad/µs, with two deviations of the slow bath, and drive error."""
    errors = np.hypot(sample.static.extent(), [2 * sample.slow_rms(2 * lobe), 0])
    usual = _USUAL_ERRORS / [lobe, 1]
    return np.maximum(errors, usual / 5) if errors.any() else usual


def _slot_lengths(lobe: float, detuning: float, max_rabi: float) -> Array:
    """Two lengths to try, in µs. An odd number to a half cycle keeps one echo at its peak."""
    counts = np.arange(1, _MOST_SLOTS_A_LOBE + 1, 2)
    counts = counts[(counts == 1) | (lobe / counts >= BRIEFEST_SLOT / max_rabi)]
    first = min(np.searchsorted(counts, detuning * lobe / _PHASE_A_SLOT), counts.size - 1)
    return lobe / counts[[first, min(first + 1, counts.size - 1)]]


def power_of(kernel: Kernel) -> float:
    """The pass-band power of a kernel on an ideal qubit, at its weakest centre."""
    gain = np.abs(kernel.transfer(kernel.aims.centers)).min()
    return float(gain**2 / ideal_power(kernel.duration))


def _own_leak_db(kernel: Kernel) -> float:
    return kernel.leak_db if isinstance(kernel, CarrierKernel) else kernel.report().sidelobe_db


def _shortfall(drive: Refocused, own_leak_db: float, fidelity: float) -> float:
    """How far the drive is from the kernel's leak and from the identity, with 1 for good enough."""
    found = drive.rough_figures
    excess = max(found.leak_db - own_leak_db, 0) / _GOOD_DB
    return max(excess, found.idle / _GOOD_IDLE, (1 - fidelity) / _GOOD_INFIDELITY)


def refocused(kernel: Kernel, max_rabi: float, sample: DesignSample, seed: int) -> Refocused:
    """The drive of :func:`refocus`, for checked arguments and with no warning."""
    center = float(kernel.aims.centers.max())
    lobe = 0.5 / max(center, 1 / kernel.duration)
    detuning, drive_error = _errors_to_survive(sample, lobe)
    random, own_leak_db = np.random.default_rng(seed), _own_leak_db(kernel)
    tried: list[tuple[float, Refocused]] = []
    for longest in _slot_lengths(lobe, detuning, max_rabi):
        if tried and (tried[0][0] <= 1 or kernel.duration / longest > MAX_SLOTS / 2):
            break
        # The matrices are small, so further BLAS threads only wait for each other.
        with threadpool_limits(1):
            slots = Slots.of(kernel, center, 2 * np.pi * max_rabi, longest)
            chosen = choose(kernel, slots, detuning, drive_error, random)
        drive = Refocused(kernel, *slots.curve(chosen.moves), max_rabi, sample)
        tried.append((_shortfall(drive, own_leak_db, chosen.fidelity), drive))
    return min(tried, key=lambda each: each[0])[1]


def _misses(kernel: Kernel, found: Figures) -> bool:
    own_leak = _own_leak_db(kernel)
    allowed = own_leak + _POOR_EXCESS_DB
    if not isinstance(kernel, CarrierKernel):  # no leak was asked for
        allowed = max(allowed, _POOR_LEAK_DB)
    return bool(
        found.power < _POOR_POWER * power_of(kernel)
        or found.leak_db > allowed
        or found.rejection_db > allowed - REJECTION_DB
        or found.idle > _POOR_IDLE
    )


def _advice(drive: Refocused) -> str:
    aims = drive.kernel.aims
    if aims.centers.min() < aims.guard / 2:
        return "This kernel passes DC, so a detuning is a signal to it, also for a detector()"
    if power_of(drive.kernel) * aims.centers.size**2 < _WEAK_POWER:
        return "Echoes leak much beside so weak a kernel; use one from strongest(), or detector()"
    if drive.max_rabi < 2 * aims.centers.max():
        return "Echoes take a max_rabi of twice the centre; raise it, or use detector()"
    return "Use detector(), which searches, and serves wider samples and deeper stop bands"


def _warn_if_poor(drive: Refocused, model: Model | None) -> None:
    kernel = drive.kernel
    # A few drawn spins may miss a weak line, so a table of them is taken whole.
    has_lines = drive.spins.static.listed > 1
    spins = drive.spins if has_lines else drive.spins.thinned()
    is_doubtful = has_lines or _misses(kernel, drive.rough_figures)
    if is_doubtful and _misses(kernel, found := drive.exact_figures()):
        rejected = (
            f" ({found.rejection_db:.0f} dB where rejected)" if kernel.aims.reject.size else ""
        )
        check.warn(
            f"echoes do not keep this filter on this sample: the power is {found.power:.2g} for "
            f"the kernel's {power_of(kernel):.2g}, the leak {found.leak_db:.0f} dB{rejected} for "
            f"{_own_leak_db(kernel):.0f} dB, and the idle error {found.idle:.2g}. "
            f"{_advice(drive)}"
        )
    elif (
        fidelity := float(scan(drive, noise=spins.spreads, progress=False).fidelity)
    ) < _POOR_FIDELITY:
        check.warn(
            f"the echoes keep ⟨σz⟩ on this sample, but the process fidelity is {fidelity:.2f}, so "
            "a signal of known phase reads too low in ⟨σx⟩. Use detector(), with its phase"
        )
    elif model is not None and (error := idle_on_model(drive, model)) > _POOR_IDLE:
        check.warn(
            f"the idle error is {error:.2g} on the whole model, whose further levels the echoes "
            "were not chosen for; lower max_rabi"
        )


def refocus(
    kernel: Kernel,
    *,
    max_rabi: float,
    noise: Noise = (),
    model: Model | None = None,
    seed: int = 0,
) -> Refocused:
    """Make a drive with a kernel's filter that survives detuning, slow noise and drive error.

    It is the drive of :func:`synthesize`, with brief steps between the branches of the arcsine.
    Each is an echo, and none changes the filter. The drive stays on the x axis, and undisturbed it
    is the identity. A signal of random phase is read as ``⟨σz⟩ ≈ 1 - A²/2``, and one of known phase
    as ``⟨σx⟩ ≈ -A``. It is not in the paper. The design takes a few ms for each half cycle.

    Parameters
    ----------
    kernel : Kernel
        The filter, with a peak below 1. One from :func:`strongest` suits best, since its steps are
        small. Those of a weak kernel are whole π pulses, which leak at about -20 dB.
    max_rabi : float
        The limit on the Rabi frequency, in MHz. Where the kernel itself is briefly steeper, it is
        followed as fast as that allows.
    noise, model
        The sample, as for :func:`detector`. The slow part of a bath counts as a detuning. With no
        sample, the echoes suit a detuning of a tenth of the centre and a drive error of 5%.
    seed : int
        Breaks ties between the echoes.

    Returns
    -------
    Protocol
        It keeps ``.kernel``, and its ``.report()`` has the figures of a :func:`detector`.

    Raises
    ------
    ValueError
        If the kernel cannot be followed within ``max_rabi``, or has over 40,000 half cycles.

    Warns
    -----
    QIFWarning
        If the sample is too wide: the power is under 85% of the kernel's, the idle error above
        0.02, the process fidelity under 0.98, or the leak 3.5 dB above the kernel's (and above
        -15 dB, if none was asked for).

    Examples
    --------
    >>> sample = qif.Spread(2 * np.pi * 0.2, 0.05)
    >>> drive = qif.refocus(qif.strongest(2.0, 16.0), max_rabi=15.625, noise=sample)
    >>> round(drive.report().power, 1), drive.report().leak_db < -24
    (0.6, True)
    """
    require_invertible(as_kernel("kernel", kernel))
    max_rabi, seed = check.positive("max_rabi", max_rabi), check.count("seed", seed, 0)
    check.cycles("max_rabi", max_rabi, kernel.duration)
    check_size(2 * kernel.aims.centers.max() * kernel.duration)
    sample = DesignSample.of("refocus", noise, model, kernel.duration, 2 * max_rabi)
    check_range(sample, max_rabi)
    drive = refocused(kernel, max_rabi, sample, seed)
    _warn_if_poor(drive, model)
    return drive

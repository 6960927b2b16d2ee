"""``detector``: a whole experiment, from |0⟩ to ⟨σz⟩, with much signal and a clean band."""

from __future__ import annotations

import warnings
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks as check
from .._checks import Array
from .._value import brief, fingerprint
from ..control.delivered import window_of
from ..control.line import distort
from ..control.protocol import Protocol
from ..design.aims import GUARD, Aims
from ..models.model import Model
from ..noise.modes import Noise
from ..noise.spread import Spread
from ..simulation.adjoint import OVERLAP
from .assessment import Assessment, DetectorReport, idle_on_model
from .design_sample import DesignSample
from .detector_problem import DetectorProblem
from .detector_starts import Starts
from .experiment import Figures
from .search import check_range, intervals_for
from .spline import SplineDrive, waveform_of

MAX_INTERVALS = 25_000
#: By whether the phase is known: the power to aim for by default, and the most that there is. A
#: kernel of unit size has π²/8 if it rotates, and at most a square wave's 1 if it is real.
_USUAL_POWER, _MOST_POWER = {False: 0.7, True: 0.4}, {False: np.pi**2 / 8, True: 1.0}
#: A drive that misses any of these comes with a warning. The power is a share of the aim.
_POWER, _LEAK_DB, _REJECTION_DB, _IDLE = 0.85, -15, -28, {False: 0.02, True: 0.06}
_LINE_REACH = 50  # intervals, beyond which an echo of the line is left to the report


def _through(drive: Protocol, line: Array, carrier: float | None) -> Protocol:
    """The drive behind a line that is nothing, one bandwidth, or rows of f, Re gain and Im gain."""
    if line.ndim == 1:
        return distort(drive, bandwidth=line[0]) if line.size else drive
    return distort(drive, response=(line[0], line[1] + 1j * line[2]), carrier=carrier)


@dataclass(frozen=True, eq=False)
class Detector(SplineDrive):
    """A cubic B-spline for hx and hy, with all that it was designed for."""

    readout_axes = "z"
    coefficients: Array
    duration: float
    centers: Array
    phase: float | None
    guard: float
    reject: Array
    max_rabi: float
    sample: DesignSample
    line: Array
    carrier: float | None

    def __post_init__(self) -> None:
        self._check(
            coefficients=check.array,
            duration=check.positive,
            centers=check.vector,
            phase=lambda name, value: None if value is None else check.real(name, value),
            guard=check.positive,
            reject=lambda name, value: check.array(name, value).reshape(-1, 2),
            max_rabi=check.positive,
            line=check.array,
        )
        self._check_coefficients()
        check.instance("sample", self.sample, DesignSample, "make the drive with detector()")

    @cached_property
    def delivered(self) -> Protocol:
        """The drive as it reaches the spins, behind the line that it was designed for."""
        return _through(self, self.line, self.carrier)

    @cached_property
    def _assessment(self) -> Assessment:
        aims = Aims(self.centers, self.guard, self.reject)
        return Assessment(self.delivered, aims, self.sample, self.max_rabi, self.phase)

    @property
    def figures(self) -> Figures:
        """The first part of :meth:`report`, for the sample as it was stated."""
        return self._assessment.figures

    @cached_property
    def _report(self) -> DetectorReport:
        return self._assessment.report(self.duration, self.peak_rabi)

    def report(self) -> DetectorReport:
        """Measure the whole experiment, on spins that the search never saw."""
        return self._report

    @property
    def stretch_warning(self) -> str | None:
        """What ``stretch`` should say, where the line matters: it keeps its delay and bandwidth."""
        is_fast = (
            self.line.shape == (1,)
            and self.line[0] > (2 if self.phase is None else 5) * self.max_rabi
        )
        if not self.line.size or is_fast:
            return None
        return (
            "this detector was designed behind a line, which does not stretch; check the report()"
        )

    def stretched(self, factor: float) -> Detector:
        """The detector for frequencies that are ``factor`` times lower, on the same sample."""
        names = "coefficients", "centers", "guard", "reject", "max_rabi"
        lower: Any = {name: getattr(self, name) / factor for name in names}
        return replace(self, duration=self.duration * factor, **lower)

    def __repr__(self) -> str:
        phase = "" if self.phase is None else f", phase={self.phase:g}"
        aim = f"{brief(self.centers)}, {self.duration:g}{phase}"
        return f"detector({aim}, {fingerprint(self.coefficients)})"


def _line_of(bandwidth: float | None, response: Any, carrier: float | None) -> Array:
    if bandwidth is not None and response is not None:
        raise ValueError("give either bandwidth or response")
    if response is None:
        if carrier is not None:
            raise ValueError("carrier goes with response; a bandwidth is already about the carrier")
        return np.array([] if bandwidth is None else [check.positive("bandwidth", bandwidth)])
    if not isinstance(response, tuple | list) or len(response) != 2:
        raise TypeError("response must be a pair (frequencies, gains), as io.read_response returns")
    f = check.vector("the frequencies of response", response[0], 2)
    gains = check.vector("the gains of response", response[1], 2, complex_ok=True)
    check.same_length(frequencies=f, gains=gains)
    return np.array([f, gains.real, gains.imag])


def _behind(problem: DetectorProblem, line: Array, carrier: float | None) -> DetectorProblem:
    """The problem with what the line makes of one B-spline, which by linearity is all it does."""
    coefficients = np.zeros((2 * OVERLAP + 1, 2))
    coefficients[OVERLAP, 0], spacing = 1 / problem.spacing, problem.spacing
    with warnings.catch_warnings(action="ignore", category=check.QIFWarning):  # the report warns
        arrived = _through(waveform_of(coefficients, 4 * spacing), line, carrier)
    start, margin = window_of(arrived)[0], arrived.duration / 2 - 2 * spacing

    def bump(places: Array) -> Array:
        return [spacing, 1j * spacing, 0] @ arrived.fields(start + places * spacing)

    reach = min(int(margin / spacing) + 2, _LINE_REACH)
    return replace(problem, bump=bump, reach=reach, delay=start - margin)


def _warn_if_poor(drive: Detector, power: float, model: Model | None) -> None:
    """Say what was missed, and what to relax."""
    found, known = drive.figures, drive.phase is not None
    misses = {
        f"a power of {found.power:.2f}, for an aim of {power:.2g}": found.power < _POWER * power,
        f"a leak of {found.leak_db:.0f} dB": found.leak_db > _LEAK_DB,
        f"{found.rejection_db:.0f} dB where rejected": found.rejection_db > _REJECTION_DB,
        f"an idle error of {found.idle:.2g}": found.idle > _IDLE[known],
    }
    if model is not None:
        error = idle_on_model(drive.delivered, model, known)
        misses[f"an idle error of {error:.2g} on the whole model"] = error > _IDLE[known]
    if not any(misses.values()):
        return
    remedies = {
        "lower power": True,
        "reject less": bool(drive.reject.size),
        "widen the guard": drive.guard * drive.duration < 0.99 * GUARD,
        "use fewer centres": drive.centers.size > 1,
        "use a faster line": bool(drive.line.size),
        "narrow the sample": any(isinstance(each, Spread) for each in drive.sample.spreads),
        "lengthen the duration": drive.centers.min() * drive.duration < 3,
        "raise max_rabi": True,
        "try more effort or another seed": True,
    }
    check.warn(
        f"the search reached only {', '.join(text for text, missed in misses.items() if missed)}. "
        f"To do better, {'; or '.join(text for text, helps in remedies.items() if helps)}"
    )


def detector(
    centers: ArrayLike,
    duration: float,
    *,
    max_rabi: float,
    noise: Noise = (),
    model: Model | None = None,
    phase: float | None = None,
    guard: float | None = None,
    power: float | None = None,
    reject: Any = (),
    bandwidth: float | None = None,
    response: tuple[ArrayLike, ArrayLike] | None = None,
    carrier: float | None = None,
    effort: float = 1,
    seed: int = 0,
    progress: bool | None = None,
) -> Detector:
    """Search for a whole experiment that hears some frequencies well, and all others little.

    The drive is smooth, starts in |0⟩ and is read in ⟨σz⟩, with no other pulse. At a Rabi limit of
    16 MHz, 4 µs take about 10 s, and the cost grows in proportion to the duration. Ctrl-C stops it.

    Parameters
    ----------
    centers : float or array_like
        The frequencies to hear, in MHz; at most eight.
    duration : float
        In µs.
    max_rabi : float
        The limit on the Rabi frequency, in MHz.
    noise, model
        The sample, as for :func:`robust`. Noise inside a pass band counts as signal.
    phase : float, optional
        By default the signal's phase is random, and ⟨σz⟩ falls from 1 with its power. Given the
        phase of a :class:`Tone`, ⟨σz⟩ is 0 with no signal, and rises in proportion to it.
    guard : float, optional
        A response further than this from a centre is a leak; ``2.4 / duration`` by default, in MHz.
    power : float, optional
        The response to aim for at each centre, as a share of ideal pulses' ``(2 duration/π)²``.
        By default 0.7 for a random phase and 0.4 for a known one, divided by the number of centres
        to the power 1.5. A lower one is reached in steps of 0.05, and never leaks more. Where less
        power buys nothing, you get more than you asked for.
    reject : list of float or (float, float)
        Frequencies or bands in MHz, to be suppressed by a further 15 dB.
    bandwidth, response, carrier
        The microwave line, as for :func:`distort`. The figures then hold behind it, and the
        result's ``delivered`` is the drive to simulate.
    effort : float
        Multiplies the number of iterations.
    seed : int
        The same seed gives the same drive, on one kind of machine.
    progress : bool, optional
        Whether to show a progress bar; by default, once the search has taken two seconds.

    Returns
    -------
    Protocol
        It has a ``.report()``. Saving it keeps the drive and its sample.

    Warns
    -----
    QIFWarning
        If the power is under 85% of the aim, the leak above -15 dB or above -28 dB where rejected,
        or the idle error above 0.02 (0.06 for a known phase). The message names what to relax.

    Examples
    --------
    >>> sample = qif.Spread(2 * np.pi * 0.2, 0.05)
    >>> drive = qif.detector(2.0, 2.0, max_rabi=15, noise=sample, effort=0.3)
    >>> round(drive.report().power, 1), drive.report().leak_db < -20
    (0.7, True)
    """
    duration, max_rabi = check.positive("duration", duration), check.positive("max_rabi", max_rabi)
    aims = Aims.checked(centers, duration, guard, reject)
    centers, guard, bands = aims.centers, aims.guard, aims.reject
    line = _line_of(bandwidth, response, carrier)
    intervals, _ = intervals_for(duration, max_rabi, None, MAX_INTERVALS)
    if centers[0] * duration < 1 or centers[-1] > max_rabi:
        raise ValueError(
            f"centers must lie between 1 / duration = {1 / duration:.3g} and max_rabi = "
            f"{max_rabi:g}, got {brief(centers)}; use MHz with µs"
        )
    phase = None if phase is None else check.real("phase", phase)
    known = phase is not None
    if guard > max_rabi:
        raise ValueError(f"guard must lie below max_rabi = {max_rabi:g}, got {guard:g}")
    usual = _USUAL_POWER[known] / centers.size**1.5
    power = usual if power is None else check.positive("power", power)
    effort, seed = check.positive("effort", effort), check.count("seed", seed, 0)
    if power * centers.size > _MOST_POWER[known]:
        raise ValueError(
            "power must be at most "
            f"{check.round_down(_MOST_POWER[known] / centers.size, 3):g}, which "
            f"is all that a spin has; got {power:g}"
        )
    sample = DesignSample.of("detector", noise, model, duration, 2 * max_rabi)
    check_range(sample, max_rabi)
    rabi = 2 * np.pi * max_rabi
    problem = DetectorProblem(
        duration, intervals, rabi, centers[0], sample, centers, phase, guard, power, bands
    )
    made: dict[bytes, Detector] = {}

    def drive_of(coefficients: Array) -> Detector:
        """Each is made once, so that its figures are kept."""
        aim = centers, phase, guard, bands, max_rabi
        drive = Detector(coefficients, duration, *aim, sample, line, carrier)
        return made.setdefault(coefficients.tobytes(), drive)

    starts = Starts(lambda coefficients: drive_of(coefficients).figures, seed, effort, progress)
    drive = drive_of(starts.find(_behind(problem, line, carrier) if line.size else problem, usual))
    _warn_if_poor(drive, power, model)
    return drive

"""Experiments: from the arguments of a scan to a program, and from its job to results."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks as check
from .._checks import Array
from ..control.composition import concatenate
from ..control.mixture import variants_of
from ..control.protocol import Protocol
from ..control.sequences import idle
from ..models.readout import Readout
from ..sensing.sensitivity import Uncertain
from ..simulation.scan import Protocols, Sweep, scan
from . import device, lab, results
from .bridge import DoesNotFit
from .calibration import Calibration
from .device import Config
from .following import Run
from .lab import Setup
from .optics import Optics
from .programs import Builder, Plan
from .pulses import Export
from .rules import review, validate_played
from .sharing import export_all, how_many_fit
from .shot import Event, read_shot

if TYPE_CHECKING:
    import xarray

MAX_POINTS = 500_000
_MAX_AXIS = 4096  # values of one parameter
_LONGEST_TRACKING = 1000  # ms


def _variants(protocol: Protocol) -> list[Protocol]:
    """What a protocol plays in turn, from sweep to sweep."""
    shares, variants = zip(*variants_of(protocol))
    if np.ptp(shares) > 1e-12:
        raise ValueError(f"the variants of {protocol!r} must have equal weights to be played")
    return list(variants)


def _grouped(sweep: Sweep, values: Iterable[Any]) -> list[list[Any]]:
    """One value for each variant, sorted into a list for each protocol."""
    rest = iter(values)
    return [[next(rest) for _ in variants_of(each)] for each in sweep.protocols]


@dataclass(frozen=True, eq=False)
class Experiment(Run):
    """What :func:`experiment` returns: run ``program`` on a machine opened with ``config``.

    Attributes
    ----------
    config : dict
    program : qm.Program
    exports : tuple of Export
        One for each protocol, for its ``report()`` and ``as_protocol()``. A protocol that differs
        from shot to shot has one for each variant.
    shots : int
    plan : Plan
        The ``setup``, the swept ``values`` and the ``readout``.
    latest : xarray.Dataset or None
        The last averages that were fetched, however the fetching ended.
    """

    config: Config = field(repr=False)
    program: Any = field(repr=False)
    exports: tuple[Export, ...] = field(repr=False)
    shots: int
    plan: Plan = field(repr=False)
    _sweep: Sweep = field(repr=False)
    _record: dict[str, str] = field(repr=False)
    optics: Optics = field(repr=False)
    latest: Any = field(default=None, repr=False)

    @property
    def cycle(self) -> int:
        """After how many sweeps the pulses repeat."""
        return math.lcm(*(len(variants_of(each)) for each in self._sweep.protocols))

    def events(self, index: int = 0) -> list[Event]:
        """Return one flipped shot of a protocol, read from the program; see ``plot.shot``."""
        index = check.count("index", index, 0, len(self.exports) - 1)
        return read_shot(self.program, self.config, index)

    def _dataset(self, means: Array, shots: int, contrast: float | None) -> xarray.Dataset:
        setup, count, readout = self.plan.setup, self.plan.references, self.plan.readout
        if count:
            means, references = means[:, :-count], means[:, -count:].mean(axis=1)
            if contrast is None:
                contrast = results.measured_contrast(references, shots * count)
        elif contrast is None and setup.contrast is not None:
            contrast = Uncertain(setup.contrast, setup.contrast_error or 0)
        variables = results.variables_of(means, shots, readout, contrast)
        data = self._sweep.dataset(variables, shots=shots, readout=readout, **self._record)
        if count:
            data = results.with_references(data, references, count)
        return results.with_contrast(data, contrast)

    def _z_after_closing(self, sign: int, scale: float, sample: dict[str, Any]) -> Array:
        """⟨σz⟩ after each export and its closing pulse, which ``drive_scale`` does not scale."""
        setup, exports = self.plan.setup, self.exports
        operation = setup.tilt if self.plan.readout == "x" else setup.flip
        if (calibration := exports[0]._calibration).curve is not None and scale:
            # The amplifier compresses the scaled volts, so they go through its table.
            scaled = replace(calibration, scale=scale)
            exports, scale = tuple(replace(each, _calibration=scaled) for each in exports), 1
        closing = self.exports[0].lab_pulse(operation, sign / (scale or 1))
        played = [each.as_protocol() for each in exports]
        # The wait keeps the protocol in the middle, to which the tone's phase refers.
        shots = [
            concatenate([idle(closing.duration), each if scale else idle(each.duration), closing])
            for each in played
        ]
        settings: Any = self._sweep.values | {"drive_scale": scale or 1} | sample
        return scan(dict(enumerate(shots)), **settings).z.values

    def predict(self, *, contrast: float | None = None, **sample: Any) -> xarray.Dataset:
        """Simulate what :meth:`fetch` will read, with the errors of the lab's closing pulses.

        :func:`scan` gives the state at the end of a protocol. The program reads it through a π/2
        or a π pulse, which a detuned spin feels too. This scans the exported samples with those.

        Parameters
        ----------
        contrast : float, optional
            As for :meth:`fetch`; by default the setup's, or 0.3.
        **sample
            For :func:`scan`, such as ``noise`` and ``model``.

        Returns
        -------
        xarray.Dataset
            With ``z`` or ``x``, on the axes of the experiment. The test signal is taken to go on
            during the closing pulse.
        """
        if contrast is None:
            contrast = self.plan.setup.contrast or Readout.contrast
        readout, optics, means = self.plan.readout, Readout(contrast=contrast), []
        sample.setdefault("seed", 0)  # both shots meet the same noise
        for sign in (1, -1) if readout == "x" else (0, 1):
            # The drive's scale is the last dimension of a scan.
            scales = self.plan.values["drive_scale"]
            z = np.stack([self._z_after_closing(sign, each, sample) for each in scales], axis=-1)
            z_means = [np.mean(each, axis=0) for each in _grouped(self._sweep, z)]
            means.append(optics.mean_counts(np.ravel(z_means)))
        if self.plan.references:  # which take an imperfect flip for a lower contrast
            flip = self.exports[0].lab_pulse(self.plan.setup.flip)
            flipped = float(scan(flip, **{k: v for k, v in sample.items() if k != "signal"}).z)
            contrast = results.measured_contrast(optics.mean_counts([1, flipped]), 1)
        found = results.variables_of(np.array(means), 1, readout, contrast)
        return self._sweep.dataset({name: found[name] for name in (readout, "contrast")})


def experiment(
    protocols: Protocols,
    config: Config,
    *,
    frequency: ArrayLike = 0,
    amplitude: ArrayLike = 0,
    phase: ArrayLike = 0,
    detuning: ArrayLike = 0,
    drive_scale: ArrayLike = 1,
    signal_gain: float | None = None,
    readout: str = "z",
    shots: int = 100_000,
    setup: Setup | None = None,
    name: str = "qif",
    pause_every: int | None = None,
    tracking: float | None = None,
    references: int = 0,
    **options: Any,
) -> Experiment:
    """Build the QUA program that measures what :func:`scan` simulates.

    Each shot plays the protocol under a test signal whose phase is locked to the protocol's centre,
    whatever the ports' delays. One laser pulse then reads the spin and prepares it again. Each
    point is measured twice, with opposite final states. Sweep the filter's centre, its phase or the
    duration with a dict of protocols. Nothing here was run on hardware.

    Parameters
    ----------
    protocols, frequency, amplitude, phase, detuning, drive_scale
        As for :func:`scan`, in MHz, rad/µs and radians. A detuning lowers the drive's frequency,
        and ``drive_scale`` multiplies its volts.
    config : dict
        Your working configuration. It is not changed.
    signal_gain : float, optional
        The field in rad/µs that one volt on the signal's port makes. A test signal needs it,
        here or in the setup.
    readout : {"z", "x"}
        "z" adds a π pulse to every other shot. "x", the linear and signed readout, closes with +90°
        and -90° in turn.
    shots : int
        How often every point is repeated.
    setup : Setup, optional
        The names in your config, if they are not the template's, and any measured delay.
    name : str
        The prefix of the new operations.
    pause_every : int, optional
        Pause after so many sweeps, each time, for the function ``between`` of ``fetch``.
    tracking : float, optional
        For how many ms ``brightness`` reads the detector under the laser, during such a pause.
    references : int
        How many points with no protocol to add to each sweep. They measure the contrast through
        any drift, and ``fetch`` then takes it from them. About the root of the number of points is
        best.
    **options
        For :func:`export`, such as ``calibration``. The protocols share the memory in
        proportion to their durations. Stretches of one drive that do not fit it at the full rate
        share one waveform, which the device stretches as it plays.

    Returns
    -------
    Experiment
        With ``config``, ``program`` and ``fetch(job)``.

    Examples
    --------
    >>> bank = qif.filter_bank(1, 3, 4.0)
    >>> run = qif.opx.experiment(
    ...     bank, qif.opx.starter_config(), frequency=np.linspace(0, 4, 41), amplitude=0.5,
    ...     signal_gain=10,
    ... )
    >>> len(run.exports)
    6
    """
    setup = lab.checked_setup(setup)
    sweep = Sweep(
        protocols,
        frequency=frequency,
        amplitude=amplitude,
        phase=phase,
        detuning=detuning,
        drive_scale=drive_scale,
    )
    values = {key: np.atleast_1d(array) for key, array in sweep.values.items()}
    check.choice("readout", readout, ("z", "x"))
    shots = check.shots(shots, 1, 2**31 - 1)
    points = int(np.prod([1, *sweep.sizes.values()]))
    check.count("the number of points", points, 1, MAX_POINTS)
    for key, array in values.items():
        check.count(f"the length of {key}", array.size, 1, _MAX_AXIS)
    if (top := np.abs(values["frequency"]).max()) > device.MAX_MEGAHERTZ:
        raise ValueError(f"frequency must be at most {device.MAX_MEGAHERTZ} MHz, got {top:g}")
    if options.get("calibration") is None and setup.calibration is not None:
        options["calibration"] = setup.calibration
    signal_gain = setup.signal_gain if signal_gain is None else signal_gain
    references = check.count("references", references, 0, _MAX_AXIS)
    if pause_every is not None:
        pause_every = check.count("pause_every", pause_every, 1, 2**31 - 1)
    if tracking is not None and not (
        pause_every and check.positive("tracking", tracking) <= _LONGEST_TRACKING
    ):
        raise ValueError(f"tracking goes with pause_every, and is at most {_LONGEST_TRACKING} ms")
    if taken := options.keys() & {"element", "flip", "switch", "gate_lag"}:
        raise TypeError(f"give {min(taken)} as Setup({min(taken)}=...)")
    config, memory = device.plain(config), options.get("memory", device.MEMORY)
    review(config, lab.played_by(setup, readout, references), memory)
    settings = {"signal_gain": signal_gain, "readout": readout, "shots": shots, "name": name}
    settings |= {"pause_every": pause_every, "tracking": tracking, "references": references}
    record = results.record(sweep, config, setup, settings | options)
    tone = bool(values["amplitude"].any())
    lab.require_playable(config, setup, tone)
    switch = lab.checked_switch(config, setup, tone)
    scales = lab.signal_scales(config, setup, values["amplitude"], signal_gain) if tone else None
    calibration = Calibration.of(options.get("calibration"), config, setup.element, setup.flip)
    calibration.check_angle(config, setup.element, setup.flip, np.pi)
    if readout == "x":
        calibration.check_angle(config, setup.element, setup.tilt, np.pi / 2)
        measured = options.get("calibration") is not None
        calibration = calibration.for_tilt(config, setup.element, setup.tilt, measured)

    options |= {"calibration": calibration, "switch": switch.element if switch else ""}
    flat = [variant for each in sweep.protocols for variant in _variants(each)]
    numbered = bool(sweep.labels) or len(flat) > 1
    named = {f"{name}{i}" if numbered else name: each for i, each in enumerate(flat)}
    try:
        exports = export_all(named, config, setup.element, options)
    except DoesNotFit as error:
        if len(sweep.protocols) == 1:
            raise
        groups = [_variants(each) for each in sweep.protocols]
        count = how_many_fit(groups, config, setup.element, options)
        raise DoesNotFit(
            f"these {len(groups)} protocols do not fit the waveform memory together ({error}). The "
            f"longest {count} do, so divide them among {math.ceil(len(groups) / count)} "
            f"experiments of at most {count} each, and join the z of their results with "
            "xarray.concat"
        ) from None
    for pulses in exports:
        for scale in values["drive_scale"].min(), values["drive_scale"].max():
            pulses._check_scale(scale)
    calibration.check_scales(max(each.peak for each in exports), values["drive_scale"])
    plan = Plan(setup, values, scales, readout, shots, pause_every, tracking, references)
    builder = Builder(config := device.plain(config), plan, points + references, switch)
    program = builder.program(_grouped(sweep, exports))
    validate_played(config, program, memory)
    return Experiment(config, program, tuple(exports), shots, plan, sweep, record, builder.optics)

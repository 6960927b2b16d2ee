"""A lab's names and timing, and the check that its elements can play a shot."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .. import _checks as check
from .._checks import Array
from ..models.readout import Readout
from ..models.spin_one import NITROGEN
from . import device, elements, gates
from .calibration import Calibration
from .device import CLOCK, Config
from .rules import Operations

_LONGEST_DELAY = 100_000  # ns
_CHECKED_APART = {"settle", "signal_delay", "calibration", "light_lag", "isotope", "counter_kind"}
_CHECKED_APART |= {"polarity", "contrast", "contrast_error", "signal_gain"}
LEAST_FLIGHT = 36  # ns: the time_of_flight that time tagging needs


@dataclass(frozen=True)
class Setup:
    """The names that an NV config uses, and the timing of a shot.

    The defaults are those of Quantum Machines' NV template and of :func:`starter_config`.

    Attributes
    ----------
    element, signal, laser, counter : str
        The elements for the microwave, the test signal, the laser and the photon counter.
    signal_operation, laser_operation, readout_operation : str
        A constant pulse, the laser pulse, and the measurement.
    flip, tilt : str
        The microwave's π pulse, which also calibrates the drive, and the π/2 about -y that turns
        ⟨σx⟩ into ⟨σz⟩.
    settle : int
        The wait between the laser and the drive, in ns.
    signal_delay : float
        How much later than the drive the test signal reaches the sample, in ns, beyond the delays
        that the config tells of. It is negative if the signal comes first, and ``bringup.tone``
        measures it.
    counter_output : str, optional
        Which of the counter's outputs has the photons, if it has several.
    switch : str, optional
        A microwave switch that is an element of its own; it is played beside each pulse. By
        default it is found by a name such as ``mw_switch``, and "" says that there is none.
    gate_lag : float
        How many ns the microwave's gates need to act, beyond their ``delay`` in the config.
    integration : str, optional
        For a photodiode: the name of the integration weights in the readout pulse. The signal
        is then integrated, where otherwise photons are counted.
    dark : float
        The photodiode's volts without light. With no ``polarity``, it is what ``fetch`` reads.
    calibration : float or (volts, MHz), optional
        As for :func:`export`. ``bringup.power_rabi`` measures the table.
    light_lag : float
        The ns from the laser's marker at the connector to its light. The drive waits so much
        longer. ``bringup.delay`` measures it.
    isotope : {"14N", "15N"}, optional
        An unpolarised nitrogen, whose lines the fits of the bring-up allow for. ODMR finds it.
    counter_kind : {"analog", "digital"}, optional
        Which kind of input has the photons, if the counter has both. By default the digital one.
    polarity : {-1, 1}, optional
        The sign with which light enters the converter. The OPX inverts its input, so a positive
        photodiode has -1. ``bringup.counts`` finds it. With it, readings are the photodiode's
        volts; without it, they keep the converter's sign and the size of the weights.
    contrast, contrast_error : float, optional
        The optical contrast that ``fetch`` takes by default, and its standard error.
        ``bringup.time_rabi`` measures them.
    signal_gain : float, optional
        The default of :func:`experiment`, in rad/µs a volt. ``bringup.tone`` measures it.

    Examples
    --------
    >>> qif.opx.Setup(laser="AOM2").element
    'NV'
    """

    element: str = "NV"
    signal: str = "RF"
    laser: str = "AOM1"
    counter: str = "SPCM1"
    signal_operation: str = "const"
    laser_operation: str = "laser_ON"
    readout_operation: str = "readout"
    flip: str = "x180"
    tilt: str = "-y90"
    settle: int = 1000
    signal_delay: float = 0
    counter_output: str | None = None
    switch: str | None = None
    gate_lag: float = 0
    integration: str | None = None
    dark: float = 0
    calibration: Any = None
    light_lag: float = 0
    isotope: str | None = None
    counter_kind: str | None = None
    polarity: int | None = None
    contrast: float | None = None
    contrast_error: float | None = None
    signal_gain: float | None = None

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            is_unset = value is None and name in ("counter_output", "switch", "integration")
            if name in ("gate_lag", "dark"):
                check.real(name, value)
            elif name not in _CHECKED_APART and not is_unset:
                device.identifier(name, "none" if (name, value) == ("switch", "") else value)
        if self.isotope is not None:
            check.choice("isotope", self.isotope, NITROGEN)
        if self.counter_kind is not None:
            check.choice("counter_kind", self.counter_kind, ("analog", "digital"))
        if self.polarity not in (None, -1, 1):
            raise ValueError(f"polarity must be -1 or 1, got {self.polarity!r}")
        if self.contrast is not None:
            optics = Readout(contrast=self.contrast, contrast_error=self.contrast_error)
            vars(self).update(contrast=optics.contrast, contrast_error=optics.contrast_error)
        if self.signal_gain is not None:
            _checked_gain(self.signal_gain)
        if self.calibration is not None:
            Calibration.of(self.calibration, {}, self.element, self.flip)
            table = np.asarray(self.calibration, float).tolist()
            frozen = tuple(map(tuple, table)) if isinstance(table, list) else table
            object.__setattr__(self, "calibration", frozen)
        for name in "signal_delay", "light_lag":
            if abs(ns := check.real(name, getattr(self, name))) > _LONGEST_DELAY:
                raise ValueError(f"{name} must be within ±{_LONGEST_DELAY:,} ns, got {ns:g}")
        if check.count("settle", self.settle, device.SHORTEST, device.LONGEST) % CLOCK:
            raise ValueError(f"settle must be a multiple of {CLOCK} ns, got {self.settle}")


def _checked_gain(gain: float) -> float:
    """The test signal's gain, which is negative for a coil that is wound the other way."""
    if not (gain := check.real("signal_gain", gain)):
        raise ValueError("signal_gain must not be 0; it is the field in rad/µs for one volt")
    return gain


def checked_setup(setup: Setup | None) -> Setup:
    """The setup that was given, or the template's."""
    return Setup() if setup is None else check.instance("setup", setup, Setup, "see opx.Setup")


def played_by(setup: Setup, readout: str, references: int) -> Operations:
    """The lab's own operations that a shot plays. The signal's is scaled, and checked apart."""
    played = {(setup.laser, setup.laser_operation), (setup.counter, setup.readout_operation)}
    if readout == "x":
        played.add((setup.element, setup.tilt))
    if readout == "z" or references:
        played.add((setup.element, setup.flip))
    return played


def require_playable(config: Config, setup: Setup, tone: bool) -> None:
    """Refuse elements that cannot play their parts in a shot."""
    for name in [setup.element, setup.laser, setup.counter] + [setup.signal] * tone:
        elements.require_plain(config, name)
    elements.require_apart(config, setup.laser, setup.counter)
    if tone:
        elements.require_apart(config, setup.element, setup.signal)
        elements.require_own_oscillators(config, setup.element, setup.signal)
        elements.require_own_oscillators(config, setup.signal, setup.laser)
    laser = device.pulse_of(config, setup.laser, setup.laser_operation)
    if not laser.keys() & {"digital_marker", "waveforms"}:
        raise ValueError(f"laser_operation {setup.laser_operation!r} has no marker and no waveform")
    readout = device.pulse_of(config, setup.counter, setup.readout_operation)
    if readout.get("operation") != "measurement":
        raise ValueError(
            f"readout_operation {setup.readout_operation!r} must be a measurement pulse"
        )


def checked_switch(config: Config, setup: Setup, tone: bool) -> gates.Switch | None:
    """The microwave's own switch, if it has one. This warns of every gate that misses."""
    name = gates.switch_name(config, setup.element, setup.switch, setup.laser)
    switch = gates.switch_of(config, setup.element, name)
    gates.warn_if_cut(config, setup.element, name, setup.gate_lag)
    if tone:
        gates.warn_if_cut(config, setup.signal)
        if name:
            elements.require_apart(config, name, setup.signal)
    window = device.pulse_of(config, setup.counter, setup.readout_operation)["length"]
    gates.warn_if_dark(
        config, setup.laser, setup.laser_operation, setup.counter, window, setup.light_lag
    )
    return switch


def _input_of(counter: Config, setup: Setup) -> tuple[str, str]:
    """The kind and the name of the counter's output that has the light."""
    inputs = [("digital", name) for name in counter.get("digitalOutputs") or ()]
    inputs += [("analog", name) for name in counter.get("outputs") or ()]
    if not inputs:
        raise ValueError(f"element {setup.counter!r} has no outputs or digitalOutputs to count on")
    if setup.integration and setup.counter_kind == "digital":
        raise ValueError("a photodiode needs an analog input, but counter_kind is 'digital'")
    kind = "analog" if setup.integration else setup.counter_kind
    named = [each for each in inputs if setup.counter_output in (None, each[1])]
    fitting = [each for each in named if kind in (None, each[0])]
    if setup.integration and named and not fitting:
        raise ValueError(f"a photodiode needs an analog input, but {named[0][1]!r} is digital")
    # Beside a digital input, labs keep an analog one only because an element must have one.
    chosen = [each for each in fitting if each[0] == "digital"] or fitting
    if len(chosen) != 1:
        listed = ", ".join(f"{name!r} ({kind})" for kind, name in inputs)
        asked = setup.counter_output or setup.counter_kind
        raise ValueError(
            f"element {setup.counter!r} has the outputs {listed}; name the one with the photons as "
            "Setup(counter_output=..., counter_kind=...)" + f", not {asked!r}" * bool(asked)
        )
    if len(fitting) > 1 and _has_thresholds(counter):
        check.warn(
            f"element {setup.counter!r} could count on either kind of input, and the digital one "
            "is taken; settle it with Setup(counter_kind='digital') or 'analog'"
        )
    return chosen[0]


def _has_thresholds(counter: Config) -> bool:
    return bool(counter.get("timeTaggingParameters") or counter.get("outputPulseParameters"))


def detector_of(config: Config, setup: Setup) -> tuple[str, str]:
    """Whether photons are tagged as "analog" or "digital" pulses, or "integration"; and where."""
    counter = elements.settings_of(config, setup.counter)
    kind, name = _input_of(counter, setup)
    name = device.identifier("the counter's output", name)
    if setup.integration:
        return "integration", name
    if kind == "analog" and not _has_thresholds(counter):
        check.warn(f"element {setup.counter!r} needs timeTaggingParameters to count photons")
    if (flight := counter.get("time_of_flight") or 0) < LEAST_FLIGHT:
        check.warn(
            f"time tagging needs a time_of_flight of at least {LEAST_FLIGHT} ns, but "
            f"{setup.counter!r} has {flight:g}"
        )
    return kind, name


def weights_of(config: Config, setup: Setup) -> Array:
    """A photodiode's integration weights, as a row of values and a row of their lengths in ns."""
    pulse = device.pulse_of(config, setup.counter, setup.readout_operation)
    what = f"integration = {setup.integration!r}"
    name = device.lookup(pulse, what, "integration_weights", setup.integration)
    cosine = check.array(what, device.lookup(config, what, "integration_weights", name, "cosine"))
    # They are pairs of a value and a length, or one value for each clock cycle.
    return cosine.T if cosine.ndim == 2 else np.array([cosine, np.full(cosine.size, CLOCK)])


def skew_of(config: Config, setup: Setup) -> float:
    """How many ns after the test signal the drive reaches the sample, if they start together."""
    drive, signal = (device.output_of(config, name) for name in (setup.element, setup.signal))
    assert drive and signal  # both were checked
    if (drive.filtered or signal.filtered) and not setup.signal_delay:
        check.warn(
            "an output filter may delay the drive or the test signal by more than the config "
            "tells; measure that, and give it as Setup(signal_delay=...)"
        )
    return drive.lag - signal.lag - setup.signal_delay


def signal_scales(config: Config, setup: Setup, amplitudes: Array, gain: float | None) -> Array:
    """The factors on the signal's constant pulse that give the amplitudes."""
    if gain is None:
        raise ValueError(
            "a test signal needs signal_gain: the field in rad/µs for one volt, which bringup.tone "
            "measures"
        )
    pulse = device.pulse_of(config, setup.signal, setup.signal_operation)
    output, volts = device.output_of(config, setup.signal), device.envelope(config, pulse)
    oscillates = config["elements"][setup.signal].keys() & {
        "intermediate_frequency",
        "oscillator",
    }
    if not (
        output and output.channels == ("single",) and oscillates and volts.size == 1 and volts[0]
    ):
        raise ValueError(
            f"element {setup.signal!r} must have singleInput and intermediate_frequency, and its "
            f"{setup.signal_operation!r} must be a constant other than 0"
        )
    wanted = amplitudes / _checked_gain(gain)
    output.require(np.abs(wanted).max(), "the test signal", "lower amplitude, or amplify it")
    scales = wanted / volts[0].real
    if np.abs(scales).max() > device.SCALES[1]:
        raise ValueError(
            f"the test signal needs {np.abs(scales).max():.3g} times {setup.signal_operation!r}, "
            f"above the limit of 2; raise that pulse to {0.51 * np.abs(wanted).max():.3g} V"
        )
    if (steps := np.abs(wanted).max() / max(output.resolution, abs(volts[0]) * 2**-16)) < 50:
        check.warn(f"the test signal spans only {steps:.1f} converter steps; attenuate its line")
    return scales

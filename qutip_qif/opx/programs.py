"""Complete QUA programs for the paper's experiments, and their results."""

import contextlib
import time
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks as check
from .._checks import Array
from ..models.readout import Readout
from ..simulation.scan import Protocols, Sweep
from . import device, sdk
from .bridge import export
from .device import CLOCK, Config
from .pulses import Export
from .rules import validate

if TYPE_CHECKING:
    import xarray

MAX_POINTS = 500_000
_MAX_AXIS = 4096  # values of one parameter, which the controller holds as an array
_MAX_FREQUENCY = 400  # MHz
_TAGS = 100  # photons that one readout can record
_STREAMS = ["counts", "flipped_counts", "iteration"]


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
        The microwave's π pulse, and the π/2 about -y that turns ⟨σx⟩ into ⟨σz⟩.
    settle : int
        The wait between the laser and the drive, in ns.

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

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if name != "settle":
                device.identifier(name, value)
        if check.count("settle", self.settle, device.SHORTEST, device.LONGEST) % CLOCK:
            raise ValueError(f"settle must be a multiple of {CLOCK} ns, got {self.settle}")


@dataclass(frozen=True, eq=False)
class Experiment:
    """What :func:`experiment` returns: run ``program`` on a machine opened with ``config``.

    Attributes
    ----------
    config : dict
    program : qm.Program
    exports : tuple of Export
        One for each protocol, for its ``report()`` and ``as_protocol()``.
    shots : int
    """

    config: Config = field(repr=False)
    program: Any = field(repr=False)
    exports: tuple[Export, ...] = field(repr=False)
    shots: int
    _sweep: Sweep = field(repr=False)
    _readout: str = field(repr=False)

    def fetch(
        self, job: Any, *, contrast: float | None = None, progress: bool = True
    ) -> "xarray.Dataset":
        """Follow a running job to its end, and return its results.

        Parameters
        ----------
        job : qm job
            From ``qm.execute(experiment.program)``.
        contrast : float, optional
            The fraction by which |1⟩ is darker than |0⟩. With it, the result also has ``z``
            (or ``x``) and its error.
        progress : bool
            Whether to print the progress.

        Returns
        -------
        xarray.Dataset
            With the dimensions of :func:`scan`: ``counts`` and ``flipped_counts`` (photons a
            shot), and the paper's ``contrast`` with ``contrast_error``.
        """
        tools = sdk.load("qualang_tools.results")
        # With a dark level of 1/3, the contrast and ⟨σz⟩ are the same number.
        counter = Readout(contrast=2 / 3 if contrast is None else contrast)
        results = tools.fetching_tool(job, _STREAMS, mode="live")
        while progress and results.is_processing():
            done = int(results.fetch_all()[2])
            tools.progress_counter(done, self.shots, start_time=results.get_start_time())
            time.sleep(0.1)
        *means, last = tools.fetching_tool(job, _STREAMS).fetch_all()
        shots, totals = int(last) + 1, np.array(means, float)
        dark = totals.sum(axis=0) == 0
        data = counter.estimate(*(totals * shots + dark))
        z, error = np.where(dark, np.nan, [data.z, data.z_error])
        full = counter.contrast / (1 - counter.contrast / 2)
        variables = {
            "counts": (totals[0], "photons a shot"),
            "flipped_counts": (totals[1], "photons a shot, after a π pulse"),
            "contrast": (z * full, "contrast"),
            "contrast_error": (error * full, "standard error of the contrast"),
        }
        if contrast is not None:
            label = f"⟨σ{self._readout}⟩"
            variables[self._readout] = z, label
            variables[f"{self._readout}_error"] = error, f"standard error of {label}"
        return self._sweep.dataset(variables, shots=shots, readout=self._readout)


def _signal_scales(config: Config, setup: Setup, amplitudes: Array, gain: float | None) -> Array:
    """The factors on the signal's constant pulse that give the amplitudes."""
    if gain is None:
        raise ValueError("a test signal needs signal_gain: the field in rad/µs for one volt")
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
    wanted = amplitudes / check.positive("signal_gain", gain)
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


def _shot(pulses: Export, setup: Setup, readout: str, flipped: bool, scale: Any, tone: Any) -> None:
    """Initialise, then drive under the test signal, whose scale and phase ``tone`` holds."""
    qua = sdk.load()
    qua.play(setup.laser_operation, setup.laser)
    qua.wait(setup.settle // CLOCK, setup.laser)
    qua.reset_frame(setup.element)
    if tone:
        qua.reset_if_phase(setup.signal)
        qua.reset_frame(setup.signal)
        qua.frame_rotation_2pi(tone[1], setup.signal)
    qua.align()
    # No align inside: the signal and the drive must start together and overlap.
    with qua.strict_timing_():
        if tone:
            cycles = pulses.length // CLOCK
            qua.play(setup.signal_operation, setup.signal, duration=cycles, amplitude_scale=tone[0])
        pulses._emit(scale)
        for operation in [setup.tilt] * (readout == "x") + [setup.flip] * flipped:
            qua.play(operation, setup.element)
    qua.align()


def _program(
    exports: list[Export],
    config: Config,
    setup: Setup,
    values: dict[str, Array],
    scales: Array | None,
    readout: str,
    shots: int,
) -> Any:
    qua = sdk.load()
    window = device.pulse_of(config, setup.counter, setup.readout_operation)["length"]
    hertz = np.round(values["frequency"] * 1e6).astype(int)
    with qua.program() as program:
        shot, count, frequency = (qua.declare(int) for _ in range(3))
        lead, size, phase, drive = (qua.declare(qua.fixed) for _ in range(4))
        tags = qua.declare(int, size=_TAGS)
        streams = [qua.declare_output_stream() for _ in _STREAMS]
        arrays: dict[Any, Any] = {}

        def each(*pairs: tuple[Any, Array]) -> Any:
            # from_array would take some linear arrays for logarithmic ones.
            keys = [(int if a.dtype.kind == "i" else qua.fixed, *a.tolist()) for _, a in pairs]
            for key in keys:
                if key not in arrays:
                    arrays[key] = qua.declare(key[0], value=list(key[1:]))
            return qua.for_each_(tuple(v for v, _ in pairs), tuple(arrays[key] for key in keys))

        with qua.for_(shot, 0, shot < shots, shot + 1):
            for pulses in exports:
                with contextlib.ExitStack() as loops:
                    # The oscillator starts with the drive; this lead gives the tone its phase
                    # at the drive's centre.
                    leads = -(hertz * pulses.length % 2_000_000_000) / 2e9
                    loops.enter_context(each((frequency, hertz), (lead, leads)))
                    if scales is not None:
                        qua.update_frequency(setup.signal, frequency)
                    loops.enter_context(
                        each((size, 0 * values["amplitude"] if scales is None else scales))
                    )
                    loops.enter_context(each((phase, values["phase"] / (2 * np.pi) % 1)))
                    loops.enter_context(each((drive, values["drive_scale"])))
                    scale = drive if np.any(values["drive_scale"] != 1) else None
                    for flipped in (False, True):
                        tone = None if scales is None else (size, lead + phase)
                        _shot(pulses, setup, readout, flipped, scale, tone)
                        qua.play(setup.laser_operation, setup.laser)
                        tagging = qua.time_tagging.analog(tags, window, count)
                        qua.measure(setup.readout_operation, setup.counter, tagging)
                        qua.save(count, streams[flipped])
            qua.save(shot, streams[2])
        with qua.stream_processing():
            points = len(exports) * int(np.prod([array.size for array in values.values()]))
            for stream, name in zip(streams[:2], _STREAMS):
                stream.buffer(points).average().save(name)
            streams[2].save(_STREAMS[2])
    return program


def experiment(
    protocols: Protocols,
    config: Config,
    *,
    frequency: ArrayLike = 0,
    amplitude: ArrayLike = 0,
    phase: ArrayLike = 0,
    drive_scale: ArrayLike = 1,
    signal_gain: float | None = None,
    readout: str = "z",
    shots: int = 100_000,
    setup: Setup | None = None,
    name: str = "qif",
    **options: Any,
) -> Experiment:
    """Build the QUA program that measures what :func:`scan` simulates.

    Each shot initialises with the laser, plays the protocol under a test signal whose phase is
    locked to the protocol's centre, and counts time-tagged photons. Each point is measured
    without and with a final π pulse. Sweep the filter's centre, its phase or the duration with
    a dict of protocols. Nothing here was run on hardware.

    Parameters
    ----------
    protocols, frequency, amplitude, phase, drive_scale
        As for :func:`scan`, in MHz, rad/µs and radians.
    config : dict
        Your working configuration. It is not changed.
    signal_gain : float, optional
        The field in rad/µs that one volt on the signal's port makes. A test signal needs it.
    readout : {"z", "x"}
        "x" adds a π/2 pulse for the linear, signed readout.
    shots : int
        How often every point is repeated.
    setup : Setup, optional
        The names in your config, if they are not the template's.
    name : str
        The prefix of the new operations.
    **options
        For :func:`export`, such as ``calibration``. The protocols share the memory in
        proportion to their durations.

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
    setup = Setup() if setup is None else check.instance("setup", setup, Setup, "see opx.Setup")
    sweep = Sweep(
        protocols,
        frequency=frequency,
        amplitude=amplitude,
        phase=phase,
        detuning=0,
        drive_scale=drive_scale,
    )
    values = {key: np.atleast_1d(array) for key, array in sweep.values.items()}
    check.choice("readout", readout, ("z", "x"))
    shots = check.count("shots", shots, 1, 2**31 - 1)
    check.count("the number of points", int(np.prod([1, *sweep.sizes.values()])), 1, MAX_POINTS)
    for key, array in values.items():
        check.count(f"the length of {key}", array.size, 1, _MAX_AXIS)
    if (top := np.abs(values["frequency"]).max()) > _MAX_FREQUENCY:
        raise ValueError(f"frequency must be at most {_MAX_FREQUENCY} MHz, got {top:g}")
    if np.ndim(options.get("calibration", 0)) and np.any(values["drive_scale"] != 1):
        raise ValueError(
            "drive_scale multiplies volts, which a non-linear calibration does not turn into a "
            "scaled drive; give a single number as calibration"
        )
    memory, reserve = options.get("memory", device.MEMORY), options.pop("reserve", 0)
    validate(config := device.plain(config), memory=memory)
    scales = None
    if values["amplitude"].any():
        scales = _signal_scales(config, setup, values["amplitude"], signal_gain)

    # Pulse trains need little memory but cannot do with less, so they go first.
    durations = np.array([p.duration * np.any(p.analysis.bandwidths > 0) for p in sweep.protocols])
    exports: dict[int, Export] = {}
    for i in np.argsort(durations, kind="stable").tolist():
        free = memory - reserve - device.memory_used(config, setup.element)
        later = durations[[k for k in range(durations.size) if k not in exports]].sum()
        kept = int(free * (1 - durations[i] / later)) if durations[i] else 0
        label = f"{name}{i}" if sweep.labels else name
        exports[i] = export(
            sweep.protocols[i],
            config,
            element=setup.element,
            name=label,
            reserve=reserve + max(kept, 0),
            **options,
        )
        config = exports[i].config
        for scale in values["drive_scale"].tolist():
            exports[i]._check_scale(scale)
        if scales is not None and exports[i].length > device.LONGEST:
            raise ValueError(
                f"a test signal lasts at most {device.LONGEST:,} ns; shorten the protocol"
            )
    ordered = [exports[i] for i in sorted(exports)]
    program = _program(ordered, config, setup, values, scales, readout, shots)
    validate(config, program, memory=memory)
    return Experiment(config, program, tuple(ordered), shots, sweep, readout)

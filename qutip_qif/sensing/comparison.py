"""QIF against pulse sequences, at one frequency, duration and Rabi limit."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from .. import _checks as check
from .._checks import Array
from ..control import sequences
from ..control.protocol import Protocol
from ..control.qif import synthesize
from ..design.bands import bandpass
from ..design.kernel import Kernel
from ..design.report import measure_bands
from ..noise.modes import Noise, as_models
from ..noise.traces import checked_seed
from ..simulation.scan import scan
from ..theory.filters import best_gain
from ..tuning.refocusing import protect

if TYPE_CHECKING:
    import xarray

_PHASES = np.array([0, np.pi / 2])
_KEPT = 0.99  # what a tolerance keeps
_MAX_CYCLES = 500
_UNITS = {
    "z": ("⟨σz⟩ under noise", ""),
    "z_error": ("standard error of ⟨σz⟩", ""),
    "fidelity": ("process fidelity under noise", ""),
    "fidelity_error": ("standard error of the fidelity", ""),
    "gain": ("gain at the centre", "µs"),
    "sidelobe_db": ("worst side lobe up to twice the centre", "dB"),
    "harmonic_db": ("strongest response from twice the centre up", "dB"),
    "linear_stopband_db": ("strongest ⟨σx⟩ response outside the main lobe", "dB"),
    "drive_tolerance": ("drive error that keeps ⟨σz⟩ ≥ 0.99", ""),
    "drive_tolerance_fidelity": ("drive error that keeps fidelity ≥ 0.99", ""),
    "detuning_tolerance": ("detuning that keeps 90% of the gain", "rad/µs"),
    "peak_rabi": ("peak Rabi frequency", "MHz"),
    "energy": ("drive energy ∫ (hx² + hy²) dt", "rad²/µs"),
}


def _rivals(
    kernel: Kernel, center: float, max_rabi: float, guard: Callable[[Kernel], Protocol] | None
) -> dict[str, Protocol]:
    duration, length = kernel.duration, 0.5 / max_rabi
    n = max(round(2 * center * duration), 1)
    return {
        "QIF": synthesize(kernel),
        **({"protected QIF": guard(kernel)} if guard else {}),
        "CPMG": sequences.cpmg(n, duration, pi_duration=length),
        "XY8": sequences.periodic(n, sequences.XY8, duration, length, "square"),
        "spin lock": sequences.spin_lock(center, duration, pi_duration=length),
        "idle": sequences.idle(duration),
    }


def _tolerance(offsets: Array, good: Array) -> float:
    """The largest offset up to which every point, on either side, is good."""
    first_bad = np.min(np.abs(offsets)[~good], initial=np.inf)
    return float(
        np.max(np.abs(offsets)[np.abs(offsets) < first_bad - 1e-12 * np.ptp(offsets)], initial=0)
    )


def _figures(protocol: Protocol, center: float, top: float) -> dict[str, float]:
    """The figures of merit that need no noise."""
    axis = protocol.analysis.frame().axis
    figures = dict.fromkeys(
        ("sidelobe_db", "harmonic_db", "linear_stopband_db", "detuning_tolerance"), np.nan
    )
    figures["peak_rabi"] = protocol.peak_rabi
    figures["energy"] = protocol.analysis.energy
    figures["gain"] = gain = float(best_gain(axis.fourier(np.array([center])))[0])
    errors = np.linspace(-0.5, 0.5, 1001)
    scaled = scan(protocol, drive_scale=1 + errors, progress=False)
    figures["drive_tolerance"] = _tolerance(errors, scaled.z.values >= _KEPT)
    figures["drive_tolerance_fidelity"] = _tolerance(errors, scaled.fidelity.values >= _KEPT)
    if not gain:
        return figures
    reach = 2 * center - 8 / protocol.duration  # the search adds this much
    figures["sidelobe_db"] = measure_bands(
        lambda f: best_gain(axis.fourier(f)), reach, protocol.duration, np.array([center])
    )[1]
    figures["linear_stopband_db"] = measure_bands(
        lambda f: np.abs(axis.fourier(f)[1]), top, protocol.duration, np.array([center])
    )[1]
    above = np.arange(2 * center, top, 1 / (16 * protocol.duration))
    figures["harmonic_db"] = float(20 * np.log10(best_gain(axis.fourier(above)).max() / gain))
    # The readout is fixed at no detuning: the best phase of the tone, and the best axis.
    shifts = 2 * np.pi * center * np.sinh(np.linspace(-5, 5, 401)) / np.sinh(5) * 4
    tones: dict[str, Any] = {
        "frequency": center,
        "amplitude": [-1e-2 / gain, 1e-2 / gain],
        "phase": _PHASES,
    }
    data = scan(protocol, detuning=shifts, progress=False, **tones)
    slopes = np.diff([data.x.values, data.y.values], axis=1)[:, 0]
    left, sizes, right = np.linalg.svd(slopes[..., shifts.size // 2])
    kept = np.einsum("i,ijd,j->d", left[:, 0], slopes, right[0]) / sizes[0]
    figures["detuning_tolerance"] = _tolerance(shifts, kept >= 0.9)
    return figures


def compare(
    center: float,
    duration: float,
    *,
    noise: Noise = (),
    cutoff: float | None = None,
    max_rabi: float = 15.625,
    amplitude: float | None = None,
    longest: int = 64,
    trajectories: int = 400,
    seed: int | None = None,
    progress: bool | None = None,
) -> "xarray.Dataset":
    """Compare QIF, protected QIF, CPMG, XY8, a spin lock and an idle qubit, on equal terms.

    All get the same frequency, duration, Rabi limit and noise. Pulses run at the limit, and
    each protocol is credited with the phase of the tone that suits it best.

    Parameters
    ----------
    center : float
        The frequency to pass, in MHz. The pulse trains have ``2 · center · duration`` pulses,
        so they are at their best when that is a multiple of 8; otherwise this warns.
    duration : float
        In µs.
    noise : noise model or list of them
        What the decays are computed under.
    cutoff : float, optional
        Of the QIF kernel, in MHz; ``1 / duration`` by default.
    max_rabi : float
        In MHz. The default gives π pulses of 32 ns.
    amplitude : float, optional
        Of the test tone, in rad/µs; ``1 / duration`` by default.
    longest : int
        The decays double the duration up to this factor, at the same frequency and with the
        cutoff falling in proportion.
    trajectories, seed, progress
        As for :func:`scan`.

    Returns
    -------
    xarray.Dataset
        For each protocol, the figures ``z``, ``fidelity``, ``gain``, ``sidelobe_db``,
        ``harmonic_db``, ``linear_stopband_db``, ``drive_tolerance``,
        ``drive_tolerance_fidelity``,
        ``detuning_tolerance``, ``peak_rabi`` and ``energy``; and the curves ``response_*``
        (against frequency), ``drive_*`` (drive scale) and ``decay_*`` (duration), each as
        ``z`` and as ``fidelity``. Every variable's ``long_name`` defines it.

    Examples
    --------
    >>> table = qif.compare(1.0, 4.0, noise=qif.QuasiStatic(0.707), longest=1, seed=1)
    >>> table.fidelity.sel(protocol=["QIF", "protected QIF", "CPMG"]).values.round(1)
    array([0.5, 1. , 1. ])
    """
    import xarray

    center, duration = check.positive("center", center), check.positive("duration", duration)
    cutoff = 1 / duration if cutoff is None else cutoff
    max_rabi, noise = check.positive("max_rabi", max_rabi), as_models(noise)
    amplitude = 1 / duration if amplitude is None else check.positive("amplitude", amplitude)
    factors = 2 ** np.arange(check.count("longest", longest).bit_length())
    kernel = bandpass(center, cutoff, duration)
    if not 2 <= center * duration <= _MAX_CYCLES:
        raise ValueError(
            f"center × duration must be between 2 and {_MAX_CYCLES} cycles, got "
            f"{center * duration:.3g}; use MHz with µs"
        )
    check.cycles("max_rabi", max_rabi, duration * factors[-1])
    if (needed := max(synthesize(kernel).peak_rabi, 2.1 * center)) > max_rabi:
        raise ValueError(
            f"max_rabi must be at least {check.round_up(needed, 3):g} here, got {max_rabi:g}"
        )
    if abs((pulses := 2 * center * duration) / 8 - round(pulses / 8)) > 1e-6:
        check.warn(
            f"2 × center × duration is {pulses:.4g}, so the pulse trains are off their centre "
            f"or end on an unfinished XY8 cycle, which counts against them; a duration of "
            f"{4 * max(round(pulses / 8), 1) / center:.6g} is fair to all"
        )
    guard: Callable[[Kernel], Protocol] | None = None
    try:
        park = protect(kernel, noise=noise, max_rabi=max_rabi).park

        def guard(kernel: Kernel) -> Protocol:
            return protect(kernel, park=park)
    except ValueError as error:
        check.warn(f"protected QIF is left out: {error}")
    rivals = _rivals(kernel, center, max_rabi, guard)

    run: dict[str, Any] = {"trajectories": trajectories, "seed": checked_seed(seed)}
    run |= {"noise": noise, "progress": progress}
    longer = (bandpass(center, cutoff / k, duration * k) for k in factors)
    decays = [scan(_rivals(each, center, max_rabi, guard), **run) for each in longer]
    decay = xarray.concat([d.reset_coords(drop=True) for d in decays], "duration")
    decay["duration"] = "duration", duration * factors, {"units": "µs"}
    # The cost of the curves grows as the square of the cycles, so long filters get fewer traces.
    run["trajectories"] = min(trajectories, max(int(6400 / (center * duration) ** 2), 16))
    grid = np.linspace(0, 4 * center, min(int(40 * center * duration), 2000) + 1)
    response = scan(rivals, frequency=grid, amplitude=amplitude, phase=_PHASES, **run)
    curves = {
        "response": response.isel(phase=response.z.min("frequency").argmin("phase")),
        "drive": scan(rivals, drive_scale=np.linspace(0.5, 1.5, 201), **run),
        "decay": decay.transpose("protocol", "duration"),
    }
    names = ("z", "z_error", "fidelity", "fidelity_error")
    table = xarray.Dataset(
        {
            f"{k}_{name}": curve[name].reset_coords(drop=True)
            for k, curve in curves.items()
            for name in names
        },
        attrs=decays[0].attrs
        | {"center": center, "cutoff": cutoff, "max_rabi": max_rabi, "amplitude": amplitude},
    )
    figures = [
        _figures(protocol, center, 6 * center + 2 * max_rabi) for protocol in rivals.values()
    ]
    for name, (text, units) in _UNITS.items():
        values = decays[0][name].values if name in names else [row[name] for row in figures]
        table[name] = (
            "protocol",
            values,
            {"long_name": text} | ({"units": units} if units else {}),
        )
    return table

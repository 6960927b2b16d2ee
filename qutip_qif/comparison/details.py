"""The details of a comparison: curves, decays, tolerances and maps, for gates read in ⟨σx⟩."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np

from .._checks import Array
from ..control.protocol import Protocol
from ..models.model import Model
from ..noise.sample import Sample
from ..sensing.sensitivity import from_slope, shot_noise, slope_of
from ..simulation.response import Quadrature, probing, slopes
from ..simulation.scan import scan
from ..theory.ensemble import affordable, is_moving
from .merits import Robustness, figures_of

if TYPE_CHECKING:
    import xarray

_SPINS = 4096  # of a sample, where the filter is short
_LINES = 16  # beyond this many, measured points are thinned for the worst case
_RESOLVED = 10  # times the sample's scatter
_STRONGER = 10  # times the weak tone
#: Offsets from the centre, in 1/duration: a pulse train's first side lobe, and the end of a
#: QIF's main lobe.
_NEIGHBOUR, _FURTHER = 1.43, 3
#: What a scan without a signal gives.
QUIET = "z", "z_error", "fidelity", "fidelity_error"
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
    "sensitivity": ("sensitivity under noise", "T/√Hz"),
    "sensitivity_error": ("standard error of the sensitivity", "T/√Hz"),
    "best_sensitivity": ("sensitivity at the best of the durations", "T/√Hz"),
    "best_duration": ("duration with the best sensitivity", "µs"),
    "best_at_edge": ("1 if that is the shortest or the longest duration tried", ""),
    "worst_fidelity": ("lowest fidelity in the sample, without random noise", ""),
    "false_signal": ("largest false signal in the sample, without random noise", ""),
    "sample_gain": ("gain of the sample's mean, at the phase that suits a perfect spin", "µs"),
    "neighbour_error": ("error of a weak tone, with a tenfold one 1.43/duration away", ""),
    "sidelobe_error": ("the same at worst, 3 to 10/duration away and below twice the centre", ""),
    "harmonic_error": ("the same, at three times the centre", ""),
    "tone_scatter": ("what sampling the spins leaves uncertain in those three errors", ""),
}


def labelled(dims: Any, values: Any, text: str, units: str = "") -> tuple[Any, ...]:
    """A variable for a Dataset, with its meaning and its unit."""
    return dims, np.array(values), {"long_name": text} | ({"units": units} if units else {})


def add_figures(table: "xarray.Dataset", figures: dict[str, Any]) -> None:
    """Add figures that have one value for each protocol."""
    for name, values in figures.items():
        table[name] = labelled("protocol", values, *_UNITS[name])


def most_spins(run: dict[str, Any]) -> int:
    """The largest quadrature for a figure. Beyond it the spins are drawn, with an error bar."""
    return _SPINS // 2 if run["model"] is None else _SPINS // 64


def affordably(run: dict[str, Any], protocols: Iterable[Protocol]) -> Any:
    """The keywords of a scan, with no more spins than that."""
    return run | {"noise": affordable(run["noise"], protocols, most_spins(run))}


def _add_sensitivities(
    table: "xarray.Dataset",
    by_duration: list[dict[str, Protocol]],
    counts: list[int],
    run: dict[str, Any],
) -> None:
    settings = [(max(count, 16), run["seed"], run["model"]) for count in counts]
    noises = [affordable(run["noise"], each.values(), most_spins(run)) for each in by_duration]
    found = [
        [
            from_slope(
                slope_of(each[name], table.center, noise, *own), shot_noise(each[name].duration)
            )
            for each, noise, own in zip(by_duration, noises, settings)
        ]
        for name in table.protocol.values
    ]
    values, errors = np.array(found), np.array([[each.error for each in row] for row in found])
    dims, best = ("protocol", "duration"), values.min(axis=1)
    table["decay_sensitivity"] = labelled(dims, values, *_UNITS["sensitivity"])
    table["decay_sensitivity_error"] = labelled(dims, errors, *_UNITS["sensitivity_error"])
    durations = np.where(np.isfinite(best), table.duration.values[values.argmin(axis=1)], np.nan)
    add_figures(table, {"sensitivity": values[:, 0], "sensitivity_error": errors[:, 0]})
    add_figures(table, {"best_sensitivity": best, "best_duration": durations})
    add_figures(table, {"best_at_edge": np.isin(durations, table.duration.values[[0, -1]]) * 1.0})


def _add_bands(table: "xarray.Dataset", rivals: dict[str, Protocol], run: dict[str, Any]) -> None:
    """The linear response of the sample's mean, and what it lets a strong tone do to a weak one."""
    center, duration = table.center, float(table.duration[0])
    cycles, readouts = center * duration, [Quadrature.of(each, center) for each in rivals.values()]

    def mean_slopes(f: Any, spins: float) -> Array:
        """Of each protocol's readout, with shape (protocols, phase of the tone, f)."""
        count = max(int(spins / (1 if run["model"] is None else 32)), 16)
        own: Any = run | {"noise": affordable(run["noise"], rivals.values(), count)}
        each = (slopes(probing(p, f, **own, trajectories=count)) for p in rivals.values())
        pairs = zip(readouts, each)
        return np.array([np.tensordot(r.axis, found.mean(axis=(3, 4, 5)), 1) for r, found in pairs])

    def responses(f: Any, spins: float) -> Array:
        return np.linalg.norm(mean_slopes(f, spins), axis=1)  # at the tone's most effective phase

    offsets = np.arange(_FURTHER, np.clip(cycles, _FURTHER, 10) + 0.1, 0.2) / duration
    places = {
        "neighbour_error": center + np.array([-1, 1]) * _NEIGHBOUR / duration,
        "sidelobe_error": np.concatenate([center - offsets, center + offsets]).clip(0),
        "harmonic_error": np.array([3 * center]),
    }
    f, spins = np.concatenate([[center], *places.values()]), np.clip(40_000 / cycles, 256, _SPINS)
    # Half as many spins show how much of a response is the scatter of the sample.
    found, rough = responses(f, spins), responses(f, spins / 2)
    gain, scatter = found[:, :1], np.sqrt(np.mean((found - rough) ** 2, axis=1, keepdims=True))
    heard = np.where(gain > np.maximum(1e-4 * duration, _RESOLVED * scatter), gain, np.nan)
    parts = np.split(found / heard, np.cumsum([1, *map(len, places.values())]), axis=1)[1:]
    errors = {name: _STRONGER * part.max(axis=1) for name, part in zip(places, parts)}
    in_phase = [abs(r.phase @ own[:, 0]) for r, own in zip(readouts, mean_slopes(center, spins))]
    add_figures(table, {"sample_gain": in_phase, **errors})
    add_figures(table, {"tone_scatter": _STRONGER * (scatter / heard)[:, 0]})
    grid = np.linspace(0, 8 * center, min(int(64 * cycles), 2000) + 1)
    bands = responses(grid, np.clip(8192 / cycles**2, 32, 512)) / heard
    table["band_frequency"] = labelled("band_frequency", grid, "signal frequency", "MHz")
    text, dims = "linear response over that at the centre", ("protocol", "band_frequency")
    table["band_db"] = labelled(dims, 20 * np.log10(np.maximum(bands, 1e-5)), text, "dB")


def _add_maps(
    table: "xarray.Dataset", rivals: dict[str, Protocol], sample: Sample, model: Model | None
) -> None:
    """Robustness over both errors at once, and its worst within the sample."""
    reach = max(1.5 * table.sample_detuning, 2 * np.pi * table.max_rabi / 8)
    steps = np.linspace(-1, 1, 61 if model is None else 17)  # a model is slower by far
    detunings, scales = (
        reach * steps,
        1 + min(max(1.5 * table.sample_drive_error, 0.3), 0.9) * steps,
    )
    table["map_detuning"] = labelled("map_detuning", detunings, "detuning", "rad/µs")
    table["map_scale"] = labelled("map_scale", scales, "drive scale")
    run: dict[str, Any] = {"model": model, "progress": False}
    maps = [
        scan(p, detuning=detunings, drive_scale=scales, **run).fidelity for p in rivals.values()
    ]
    dims = "protocol", "map_detuning", "map_scale"
    table["map_fidelity"] = labelled(dims, maps, "process fidelity without noise")
    # The smooth spreads make a box about each line or measured point.
    widths, points = sample.widths(), sample.points()
    across, along = np.unique(widths[0] * steps), np.unique(1 + widths[1] * steps[::2])
    points = points[points.shares > 0]
    if len(points) > _LINES:
        points = points.merged((sample.extent() + 1e-9) / 8, outermost=True)
        across, along = np.unique(widths[0] * steps[::4]), np.unique(1 + widths[1] * steps[::4])
    worst = []
    for protocol in rivals.values():
        boxes = [
            Robustness.of(protocol, table.center, line + across, scale * along, model)
            for line, scale in zip(points.detunings, points.scales)
        ]
        fidelity, _, false_signal = np.swapaxes(boxes, 0, 1)
        worst.append([fidelity.min(), false_signal.max()])
    add_figures(table, dict(zip(("worst_fidelity", "false_signal"), np.transpose(worst))))


def details_of(
    table: "xarray.Dataset",
    by_duration: list[dict[str, Protocol]],
    counts: list[int],
    run: dict[str, Any],
) -> "xarray.Dataset":
    """The details for the durations of ``table``, each with its count of trajectories."""
    import xarray

    rivals, noise, model = by_duration[0], run["noise"], run["model"]
    center, cycles = table.center, table.center * float(table.duration[0])
    decays = [
        scan(each, **affordably(run, each.values()) | {"trajectories": count})
        for each, count in zip(by_duration, counts)
    ]
    decay = xarray.concat([d.reset_coords(drop=True) for d in decays], table.duration)
    # The cost of the curves grows as the square of the cycles, so long filters get fewer traces.
    count = min(counts[-1], max(int(6400 / cycles**2), 16))
    spins = count / 16 if any(map(is_moving, noise)) else count
    fewer: Any = run | {"trajectories": count, "noise": affordable(noise, rivals.values(), spins)}
    grid = np.linspace(0, 4 * center, min(int(40 * cycles), 2000) + 1)
    tones = {"frequency": grid, "amplitude": table.amplitude, "phase": [0, np.pi / 2]}
    response = scan(rivals, **tones, **fewer)
    scales = np.linspace(0.5, 1.5, 201 if model is None else 41)
    curves = {
        "response": response.isel(phase=response.z.min("frequency").argmin("phase")),
        "drive": scan(rivals, drive_scale=scales, **fewer),
        "decay": decay.transpose("protocol", "duration"),
    }
    variables = {
        f"{kind}_{name}": curve[name].reset_coords(drop=True)
        for kind, curve in curves.items()
        for name in QUIET
    }
    found = xarray.Dataset(variables, attrs=table.attrs)
    figures = [
        figures_of(each, center, 6 * center + 2 * table.max_rabi) for each in rivals.values()
    ]
    add_figures(found, {name: [row[name] for row in figures] for name in figures[0]})
    _add_sensitivities(found, by_duration, counts, run)
    sample = Sample.of(noise)
    _add_bands(found, rivals, {"noise": sample.parts, "model": model})
    _add_maps(found, rivals, sample, model)
    return found

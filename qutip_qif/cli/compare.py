"""Compare QIF and the detector with their rivals, under 1/f noise and a T1 of 4 ms."""

import dataclasses
import textwrap
from argparse import ArgumentParser, Namespace
from importlib import resources
from typing import Any

import numpy as np

from ..comparison.table import compare
from ..comparison.whole import FIGURES
from ..io.storage import load
from ..noise.relaxation import Relaxation
from ..noise.spectra import OneOverF
from . import reading, sample
from .common import number, output, writing

#: Each row's label, format, and the factor that takes it to the label's unit.
_ROWS = {
    "sensitivity": ("sensitivity (nT/√Hz)", ".0f", 1e9),
    "sensitivity_error": ("  standard error", ".0f", 1e9),
    "best_sensitivity": ("  at the best duration", ".0f", 1e9),
    "best_duration": ("  which is (µs)", "g", 1),
    "best_at_edge": ("  at the edge of those tried?", ".0f", 1),
    "neighbour_error": ("error from a 10× tone at 1.43/T", ".1%", 1),
    "sidelobe_error": ("  at 3/T or more", ".1%", 1),
    "harmonic_error": ("  at the third harmonic", ".1%", 1),
    "tone_scatter": ("sample: scatter of those", ".1%", 1),
    "z": ("⟨σz⟩", ".4f", 1),
    "z_error": ("  standard error", ".4f", 1),
    "fidelity": ("process fidelity", ".4f", 1),
    "fidelity_error": ("  standard error", ".4f", 1),
    "worst_fidelity": ("sample: worst fidelity", ".4f", 1),
    "false_signal": ("sample: false signal", ".3f", 1),
    "sample_gain": ("sample: gain (µs)", ".3f", 1),
    "gain": ("gain (µs)", ".3f", 1),
    "sidelobe_db": ("worst side lobe (dB)", ".1f", 1),
    "harmonic_db": ("harmonic response (dB)", ".1f", 1),
    "linear_stopband_db": ("⟨σx⟩ stop band (dB)", ".1f", 1),
    "drive_tolerance": ("drive error for ⟨σz⟩ ≥ 0.99", ".1%", 1),
    "drive_tolerance_fidelity": ("  for fidelity ≥ 0.99", ".1%", 1),
    "detuning_tolerance": ("detuning for 90% gain (rad/µs)", ".2f", 1),
    "peak_rabi": ("peak Rabi frequency (MHz)", ".2f", 1),
    "energy": ("drive energy (rad²/µs)", ".0f", 1),
}


def configure(parser: ArgumentParser) -> None:
    """Add the flags."""
    number(parser, "--center|--centre", 1.0, "frequency to pass, in MHz", "frequency")
    number(parser, "--duration", 4.0, "in µs", "time")
    number(parser, "--cutoff", None, "of the QIF, in MHz (default 1 / duration)", "frequency")
    number(parser, "--max-rabi", 15.625, "limit on the Rabi frequency, in MHz", "frequency")
    number(
        parser, "--amplitude", None, "of the test tone, in rad/µs (default 1 / duration)", "field"
    )
    parser.add_argument("--robust", action="store_true", help="include robust QIF; takes minutes")
    parser.add_argument("--no-detector", action="store_true", help="leave out its two searches")
    parser.add_argument("--full", action="store_true", help="print and draw the details too")
    sample.add_flags(parser)
    reading.add_flags(parser, sample.READ)
    parser.add_argument(
        "--longest",
        type=int,
        default=64,
        metavar="N",
        help="decays run to N durations (default 64)",
    )
    parser.add_argument(
        "--trajectories", type=int, metavar="N", help="(default 400, and fewer for long decays)"
    )
    parser.add_argument("--seed", type=int, default=1, metavar="N", help="(default 1)")
    output(parser, "qif-compare", ".png and .nc")


def _detectors(options: Namespace, given: dict[str, Any]) -> Any:
    """The drives that the searches find for the default sample; else whether to search."""
    usual = {"noise": [OneOverF(**sample.ONE_OVER_F), Relaxation(4000)], "model": None}
    aim = options.center, options.duration, options.max_rabi
    if options.no_detector or given != usual or aim != (1, 4, 15.625):
        return not options.no_detector
    folder = resources.files("qutip_qif.cli")
    return tuple(load(str(folder / f"detector-{kind}.json")) for kind in ("random", "known"))


def _short(model: Any) -> str:
    """A noise model with only the settings that are not its defaults, to three digits."""
    shown = []
    for each in dataclasses.fields(model):
        value = getattr(model, each.name)
        if isinstance(value, float | int | str) and value != each.default:
            shown.append(f"{each.name}={value:{'' if isinstance(value, str) else '.3g'}}")
    return f"{type(model).__name__}({', '.join(shown)})"


def _print_details(table: Any, of_sample: bool) -> None:
    for prefix in "", "known_":
        figures = table[[prefix + name for name in FIGURES]].to_dataframe()
        print(
            figures.rename(columns=lambda name: name.removeprefix("known_"))
            .to_string(float_format="{:.3g}".format, na_rep="-")
            .replace("protocol", "known" if prefix else "random", 1),
            end="\n\n",
        )
    table = table.isel(protocol=np.isfinite(table.decay_z[:, 0].values))
    widths = [max(len(name) + 2, 10) for name in table.protocol.values]

    def line(label: str, cells: Any) -> None:
        print(f"{label:<31}" + "".join(f"{cell:>{n}}" for cell, n in zip(cells, widths)))

    line("", table.protocol.values)
    for name, (label, style, factor) in _ROWS.items():
        if of_sample or not label.startswith("sample"):
            values = factor * table[name].values
            line(label, [format(v, style) if np.isfinite(v) else "-" for v in values])
    last = table.isel(duration=-1)
    for name, label in ("decay_z", "⟨σz⟩"), ("decay_fidelity", "fidelity"):
        line(f"{label} after {float(last.duration):g} µs", [f"{v:.3f}" for v in last[name].values])
    print("\nThe rows from gain to energy are for one ideal qubit without noise.")
    print("Errors from a tone are linear, for a known phase. QIF rows count no readout pulse.")
    print("Tolerances are searched to ±50% and to 4 times the centre.\n")


def run(options: Namespace) -> None:
    """Run the command."""
    with writing(options.output, [".png", ".nc"], options.spectrum) as (picture, numbers):
        arguments = reading.given(
            options, sample.READ if options.spectrum else (), "without --spectrum"
        )
        given = sample.described(options, usual_noise=True, arguments=arguments)
        names = ["cutoff", "max_rabi", "amplitude", "longest", "trajectories", "seed", "robust"]
        settings = {name: getattr(options, name) for name in names}
        settings["detectors"] = _detectors(options, given)
        table = compare(options.center, options.duration, **given, **settings)

        from matplotlib.figure import Figure

        from ..comparison.verdict import WIDTH, brief
        from ..plot import comparison, summary

        # A figure of its own keeps the command from opening a window.
        figure = Figure(figsize=(12.5, 7) if options.full else (11, 4.2), layout="constrained")
        (comparison if options.full else summary)(table, figure=figure).savefig(picture, dpi=130)
        table.to_netcdf(numbers)
    parts = [f"an NV centre at {options.gauss} G"] * bool(given["model"])
    parts += map(repr if options.full else _short, given["noise"])
    conditions = (
        f"Simulated at {options.center:g} MHz for {options.duration:g} µs, within a Rabi "
        f"frequency of {options.max_rabi:g} MHz, under {', '.join(parts)}"
    )
    print(textwrap.fill(conditions, WIDTH, max_lines=None if options.full else 3, placeholder=" …"))
    if options.full:
        _print_details(
            table, bool(table.sample_detuning or table.sample_drive_error or given["model"])
        )
    print(brief(table))

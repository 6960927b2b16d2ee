"""Compare QIF with CPMG, XY8, a spin lock and an idle qubit, under 1/f noise and T1."""

from argparse import ArgumentParser, Namespace
from typing import Any

import numpy as np

from .. import io
from ..noise.relaxation import Relaxation
from ..noise.spectra import OneOverF, Spectrum
from ..sensing.comparison import compare
from .common import number, output, writing

_ONE_OVER_F = {"rms": 0.7, "low": 1e-3, "high": 10.0, "exponent": 1.0}
_ROWS = {
    "z": ("⟨σz⟩", ".4f"),
    "z_error": ("  standard error", ".4f"),
    "fidelity": ("process fidelity", ".4f"),
    "fidelity_error": ("  standard error", ".4f"),
    "gain": ("gain (µs)", ".3f"),
    "sidelobe_db": ("worst side lobe (dB)", ".1f"),
    "harmonic_db": ("harmonic response (dB)", ".1f"),
    "linear_stopband_db": ("⟨σx⟩ stop band (dB)", ".1f"),
    "drive_tolerance": ("drive error for ⟨σz⟩ ≥ 0.99", ".1%"),
    "drive_tolerance_fidelity": ("  for fidelity ≥ 0.99", ".1%"),
    "detuning_tolerance": ("detuning for 90% gain (rad/µs)", ".2f"),
    "peak_rabi": ("peak Rabi frequency (MHz)", ".2f"),
    "energy": ("drive energy (rad²/µs)", ".0f"),
}


def configure(parser: ArgumentParser) -> None:
    """Add the flags."""
    number(parser, "--center", 1.0, "frequency to pass, in MHz")
    number(parser, "--duration", 4.0, "in µs")
    number(parser, "--cutoff", None, "of the QIF, in MHz (default 1 / duration)")
    number(parser, "--max-rabi", 15.625, "limit on the Rabi frequency, in MHz")
    number(parser, "--amplitude", None, "of the test tone, in rad/µs (default 1 / duration)")
    texts = "in rad/µs", "lower cutoff in MHz", "upper cutoff in MHz", "slope"
    for (name, default), text in zip(_ONE_OVER_F.items(), texts):
        number(parser, f"--{name}", None, f"1/f noise: {text} (default {default:g})")
    parser.add_argument("--spectrum", metavar="FILE", help="a measured spectrum in place of 1/f")
    parser.add_argument("--frequency-unit", metavar="UNIT", help="if the spectrum does not say")
    parser.add_argument("--psd-unit", metavar="UNIT", help="if the spectrum does not say")
    number(parser, "--t1", 4000, "in µs")
    number(parser, "--t2", None, "Markovian, in µs (default 2 T1)")
    parser.add_argument(
        "--longest",
        type=int,
        default=64,
        metavar="N",
        help="decays run to N durations (default 64)",
    )
    parser.add_argument("--trajectories", type=int, default=400, metavar="N", help="(default 400)")
    parser.add_argument("--seed", type=int, default=1, metavar="N", help="(default 1)")
    output(parser, "qif-compare", ".png and .nc")


def _spectrum(options: Namespace) -> Spectrum:
    given = {name: value for name in _ONE_OVER_F if (value := getattr(options, name)) is not None}
    units = {"frequency_unit": options.frequency_unit, "psd_unit": options.psd_unit}
    if options.spectrum is None:
        if any(units.values()):
            raise ValueError("--frequency-unit and --psd-unit describe a --spectrum file")
        return OneOverF(**_ONE_OVER_F | given)
    if given:
        raise ValueError(f"--{min(given)} describes the 1/f noise, which --spectrum replaces")
    return io.read_spectrum(options.spectrum, **units)


def _line(name: str, cells: Any) -> str:
    return f"{name:<31}" + "".join(
        f"{cell:>{15 if i == 1 else 11}}" for i, cell in enumerate(cells)
    )


def run(options: Namespace) -> None:
    """Run the command."""
    with writing(options.output, [".png", ".nc"], options.spectrum) as (picture, numbers):
        noise = _spectrum(options), Relaxation(options.t1, options.t2)
        names = "cutoff", "max_rabi", "amplitude", "longest", "trajectories", "seed"
        settings = {name: getattr(options, name) for name in names}
        table = compare(options.center, options.duration, noise=noise, **settings)
        print(
            f"Simulated at {options.center:g} MHz for {options.duration:g} µs, under\n"
            f"{noise[0]} and {noise[1]}\n"
        )
        print(_line("", table.protocol.values))
        for name, (label, style) in _ROWS.items():
            print(
                _line(
                    label,
                    ["-" if np.isnan(v) else format(v, style) for v in table[name].values],
                )
            )
        last = table.isel(duration=-1)
        for name, label in ("decay_z", "⟨σz⟩"), ("decay_fidelity", "fidelity"):
            print(
                _line(
                    f"{label} after {float(last.duration):g} µs",
                    [f"{v:.3f}" for v in last[name].values],
                )
            )
        print("\nThe tolerances are without noise, searched to ±50% and to 4 times the centre.")

        from ..plot import comparison

        comparison(table).savefig(picture, dpi=130)
        table.to_netcdf(numbers)

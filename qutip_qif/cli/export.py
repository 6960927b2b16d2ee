"""Turn a saved protocol into an OPX config and a QUA script, or into I/Q samples as CSV."""

import json
from argparse import ArgumentParser, Namespace

import numpy as np

from .. import _checks as check
from .. import opx
from ..control.protocol import Protocol
from ..io.storage import load
from ..opx import sdk
from .common import number, output, writing

_MAIN = """
if __name__ == "__main__":
    import sys

    if len(sys.argv) < 2:
        print("The program is built. To play it once, give the OPX's address as an argument.")
    else:
        from qm import QuantumMachinesManager

        machine = QuantumMachinesManager(host=sys.argv[1]).open_qm(config)
        machine.execute(prog).result_handles.wait_for_all_values()
"""


def configure(parser: ArgumentParser) -> None:
    """Add the flags."""
    parser.add_argument("protocol", help="a file from 'qutip-qif design' or save()")
    parser.add_argument("--config", metavar="FILE", help="your config as JSON (default a starter)")
    parser.add_argument("--element", default="NV", help="that plays (default NV)")
    parser.add_argument("--name", default="qif", help="of the new operation (default qif)")
    number(parser, "--calibration", None, "Rabi frequency in MHz a volt (default from x180)")
    parser.add_argument("--csv", action="store_true", help="write I/Q samples for any other AWG")
    number(parser, "--rate", None, "of the CSV samples, in MS/s (default 1000)", "frequency")
    output(parser, "qif-export", ".json and .py, or .csv,")


def _csv(options: Namespace, protocol: Protocol) -> None:
    if options.config:
        raise ValueError("--config has no effect with --csv")
    with writing(options.output, [".csv"], options.protocol) as (path,):
        times, samples, phase = opx.iq_samples(
            protocol, 1000 if options.rate is None else options.rate
        )
        unit = "MHz"
        if options.calibration is not None:
            samples, unit = samples / check.positive("calibration", options.calibration), "V"
        rows, header = (
            np.column_stack([times, samples.real, samples.imag]) + 0,
            f"time (us),I ({unit}),Q ({unit})",
        )
        np.savetxt(path, rows, "%.12g", ",", header=header, comments="")
        print(f"{times.size:,} samples; add {phase + 0:.6g} rad to the phase of later pulses")


def run(options: Namespace) -> None:
    """Run the command."""
    protocol = load(options.protocol)
    if options.csv:
        return _csv(options, protocol)
    if options.rate is not None:
        raise ValueError("--rate needs --csv; an OPX's rate comes from its config and its memory")
    with writing(options.output, [".json", ".py"], options.protocol, options.config) as files:
        config = opx.read_config(options.config) if options.config else opx.starter_config()
        if not options.config and options.calibration is None:
            check.warn("the starter config's x180 is a placeholder; give --config or --calibration")
        pulses = opx.export(
            protocol,
            config,
            element=options.element,
            name=options.name,
            calibration=options.calibration,
        )
        with sdk.load().program() as program:
            pulses.play()
        files[0].write_text(json.dumps(pulses.config), encoding="utf-8")
        files[1].write_text(opx.script(program, pulses.config) + "\n" + _MAIN, encoding="utf-8")
        print(pulses.report())

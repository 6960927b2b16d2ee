"""Design a filter, print its report, and save the protocol and a figure."""

from argparse import ArgumentParser, Namespace

from .. import io
from ..control.qif import synthesize
from ..design.bands import multiband
from ..design.fir import from_response, from_taps
from ..design.kernel import Kernel
from ..io.storage import save
from ..tuning.refocusing import protect
from .common import number, output, writing

# The flags that mean nothing with each source of the kernel.
_UNUSED = {
    "taps": ("cutoff", "duration", "phase", "window", "frequency_unit"),
    "response": ("cutoff", "phase", "fs"),
    "center": ("frequency_unit",),
}


def configure(parser: ArgumentParser) -> None:
    """Add the flags."""
    source = parser.add_mutually_exclusive_group()
    source.add_argument(
        "--center",
        type=float,
        nargs="+",
        metavar="X",
        help="of each band, in MHz (default 1.35)",
    )
    source.add_argument("--taps", metavar="FILE", help="FIR taps as text, .npy, .mat or .fcf")
    source.add_argument("--response", metavar="FILE", help="a table of frequency, gain and phase")
    number(parser, "--cutoff", None, "half the nominal width, in MHz (default 0.25)")
    number(parser, "--duration", None, "in µs (default 4)")
    number(parser, "--phase", None, "of the carrier, in radians (default 0)")
    number(parser, "--peak", 0.9, "height of the kernel")
    number(parser, "--fs", None, "sampling rate in MHz; --taps needs it")
    parser.add_argument("--window", help="a SciPy window (default hamming)")
    parser.add_argument("--frequency-unit", metavar="UNIT", help="if --response does not say")
    parser.add_argument("--mapping", choices=["exact", "linear"], default="exact")
    parser.add_argument("--protect", action="store_true", help="also refocus slow noise")
    number(parser, "--park", None, "park frequency in MHz; implies --protect")
    number(parser, "--max-rabi", None, "limit on the Rabi frequency, in MHz")
    output(parser, "qif-design", ".json and .png")


def _kernel(options: Namespace) -> Kernel:
    given = {name: value for name, value in vars(options).items() if value is not None}
    source = next((name for name in _UNUSED if name in given), "center")
    if unused := [name for name in _UNUSED[source] if name in given]:
        raise ValueError(f"--{unused[0].replace('_', '-')} has no effect with --{source}")
    if source == "taps":
        if options.fs is None:
            raise ValueError("--taps needs --fs, the taps' sampling rate in MHz")
        return from_taps(io.read_taps(options.taps), options.fs, peak=options.peak)
    duration, shape = (
        given.get("duration", 4.0),
        {"peak": options.peak, "window": given.get("window", "hamming")},
    )
    if source == "response":
        table = io.read_response(options.response, frequency_unit=options.frequency_unit)
        return from_response(*table, duration, **shape)
    centers = given.get("center", [1.35])
    phases = [given.get("phase", 0)] * len(centers)
    return multiband(
        centers, given.get("cutoff", 0.25), duration, phases=phases, fs=options.fs, **shape
    )


def run(options: Namespace) -> None:
    """Run the command."""
    from ..plot import pages

    with writing(options.output, [".json", ".png"], options.taps, options.response) as files:
        kernel = _kernel(options)
        if options.protect or options.park is not None:
            if options.mapping != "exact":
                raise ValueError("--protect needs the exact mapping")
            guarded = protect(kernel, park=options.park, max_rabi=options.max_rabi)
            drive, more = guarded, f"\n{guarded.report()}"
        else:
            drive = synthesize(kernel, mapping=options.mapping)  # type: ignore[assignment]
            more = f"\n{'with linear mapping':<21}{drive.peak_rabi:.4g} MHz" * (
                options.mapping == "linear"
            )
        if options.max_rabi is not None and not drive.peak_rabi <= options.max_rabi:
            raise ValueError(
                f"the drive needs {drive.peak_rabi:.4g} MHz, above --max-rabi "
                f"{options.max_rabi:g}; lower --peak"
            )
        print(f"{kernel.report()}{more}")
        save(drive, files[0])
        pages.design(kernel, drive).savefig(files[1], dpi=130)

"""Quantum Invariant Filtering for QuTiP.

Times are in µs, frequencies in MHz and fields in rad/µs, with ``H = h(t)·σ/2``.
"""

import importlib
from typing import TYPE_CHECKING, Any

from . import _display, _moved, io, nv, opx
from ._checks import QIFWarning
from ._version import __version__ as __version__
from .comparison.table import compare
from .control.composition import concatenate, repeat
from .control.function_drive import from_function
from .control.invariant import Invariant
from .control.invariant_drive import from_invariant
from .control.line import distort
from .control.parallel import parallel
from .control.protocol import Protocol
from .control.pulses import pulse, pulse_train
from .control.qif import synthesize
from .control.selective import averaged_xy8, axy, random_xy8
from .control.sequences import (
    cdd,
    cp,
    cpmg,
    hahn,
    idle,
    kdd,
    ramsey,
    spin_lock,
    udd,
    ur,
    walsh,
    xy4,
    xy8,
    xy16,
)
from .control.signals import SampledSignal, Tone
from .control.stretching import stretch
from .control.waveform import from_samples
from .design.bands import bandpass, multiband
from .design.fir import from_response, from_taps
from .design.kernel import Kernel
from .design.strongest import strongest
from .estimation.curve_fits import fit_decay, fit_rabi
from .estimation.scan_fit import fit_scan
from .estimation.spectroscopy import filter_bank, reconstruct_spectrum
from .estimation.spectrum_fit import fit_spectrum
from .estimation.tones import estimate_tone
from .io.storage import load, save
from .models.model import Model
from .models.transmon import transmon
from .noise.coupled import Coupled
from .noise.drawing import draw_noise
from .noise.drive import DriveNoise
from .noise.random_tone import RandomTone
from .noise.relaxation import Relaxation
from .noise.spectra import Lorentzian, NarrowLine, OneOverF, QuasiStatic, Spectrum, Tabulated, White
from .noise.spread import Lines, Spread
from .noise.telegraph import Telegraph
from .noise.to_environment import to_environment
from .sensing.averaging import averaging_time
from .sensing.planning import plan_spectrum
from .sensing.sensitivity import sensitivity
from .simulation.channel import channel
from .simulation.prediction import predict_decay
from .simulation.scan import scan
from .simulation.simulate import simulate
from .theory.filters import filter_function
from .theory.response import predict_bloch, predict_response
from .tuning.adapted import adapt
from .tuning.detector import detector
from .tuning.refocused import refocus
from .tuning.refocusing import protect
from .tuning.robust import robust
from .tuning.specification import from_specification

if TYPE_CHECKING:
    from . import paper, plot

__all__ = [
    "Coupled",
    "DriveNoise",
    "Invariant",
    "Kernel",
    "Lines",
    "Lorentzian",
    "Model",
    "NarrowLine",
    "OneOverF",
    "Protocol",
    "QIFWarning",
    "QuasiStatic",
    "RandomTone",
    "Relaxation",
    "SampledSignal",
    "Spectrum",
    "Spread",
    "Tabulated",
    "Telegraph",
    "Tone",
    "White",
    "adapt",
    "averaged_xy8",
    "averaging_time",
    "axy",
    "bandpass",
    "cdd",
    "channel",
    "compare",
    "concatenate",
    "cp",
    "cpmg",
    "detector",
    "distort",
    "draw_noise",
    "estimate_tone",
    "filter_bank",
    "filter_function",
    "fit_decay",
    "fit_rabi",
    "fit_scan",
    "fit_spectrum",
    "from_function",
    "from_invariant",
    "from_response",
    "from_samples",
    "from_specification",
    "from_taps",
    "hahn",
    "idle",
    "io",
    "kdd",
    "load",
    "multiband",
    "nv",
    "opx",
    "paper",
    "parallel",
    "plan_spectrum",
    "plot",
    "predict_bloch",
    "predict_decay",
    "predict_response",
    "protect",
    "pulse",
    "pulse_train",
    "ramsey",
    "random_xy8",
    "reconstruct_spectrum",
    "refocus",
    "repeat",
    "robust",
    "save",
    "scan",
    "sensitivity",
    "simulate",
    "spin_lock",
    "stretch",
    "strongest",
    "synthesize",
    "to_environment",
    "transmon",
    "udd",
    "ur",
    "walsh",
    "xy16",
    "xy4",
    "xy8",
]


def __getattr__(name: str) -> Any:
    # These load Matplotlib and xarray, which a script that draws nothing need not wait for.
    if name in ("paper", "plot"):
        return importlib.import_module(f".{name}", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


_display.Pictured.thumbnail = lambda value: __getattr__("plot").pages.thumbnail(value)
_moved.keep_old_paths()

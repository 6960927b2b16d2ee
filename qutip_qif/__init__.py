"""Quantum Invariant Filtering for QuTiP.

Times are in µs, frequencies in MHz and fields in rad/µs, with ``H = h(t)·σ/2``.
"""

from ._checks import QIFWarning
from ._version import __version__
from .control.auxiliary import from_invariant
from .control.invariant import Invariant
from .control.protocol import Protocol
from .control.qif import synthesize
from .control.sequences import cp, cpmg, hahn, idle, ramsey, spin_lock, udd, xy4, xy8
from .control.signals import SampledSignal, Tone
from .control.waveform import from_samples
from .design.bands import bandpass, multiband
from .design.fir import from_response, from_taps
from .design.kernel import Kernel
from .noise.relaxation import Relaxation
from .noise.spectra import Lorentzian, NarrowLine, OneOverF, QuasiStatic, Tabulated, White
from .noise.traces import draw_noise
from .simulation import nv
from .simulation.models import Model, transmon
from .simulation.scan import scan
from .simulation.simulate import simulate
from .theory.decay import predict_decay
from .theory.filters import filter_function
from .theory.response import predict_bloch, predict_response

"""The files that labs have: filter taps, spectra, traces, responses and decay tables."""

from .decays import read_decays
from .responses import read_response
from .spectra import read_spectrum
from .taps import read_taps
from .traces import read_trace

__all__ = ["read_decays", "read_response", "read_spectrum", "read_taps", "read_trace"]

"""The files that labs have: filter taps, spectra, traces, responses and decay tables."""

from .readers import read_decays, read_response, read_spectrum, read_trace
from .taps import read_taps

__all__ = ["read_decays", "read_response", "read_spectrum", "read_taps", "read_trace"]

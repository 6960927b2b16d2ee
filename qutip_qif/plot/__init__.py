"""Plots. Each takes Matplotlib axes, or makes them, and returns them. Units are µs and MHz."""

from .axes import bloch_path, drive, filter_function, kernel, scan, spectrum
from .explorer import explorer
from .pages import comparison

__all__ = [
    "bloch_path",
    "comparison",
    "drive",
    "explorer",
    "filter_function",
    "kernel",
    "scan",
    "spectrum",
]

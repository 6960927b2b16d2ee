"""Plots. Each takes Matplotlib axes, or makes them, and returns them. Units are µs and MHz."""

from .animation import animation
from .axes import bloch_path, drive, filter_function, kernel, scan, spectrum
from .explorer import explorer
from .fits import fit
from .glance import neighbour, summary
from .lab import live, shot
from .pages import robustness
from .verdict import comparison

__all__ = [
    "animation",
    "bloch_path",
    "comparison",
    "drive",
    "explorer",
    "filter_function",
    "fit",
    "kernel",
    "live",
    "neighbour",
    "robustness",
    "scan",
    "shot",
    "spectrum",
    "summary",
]

"""Bring a setup up from nothing, in this order. Nothing here was run on hardware.

Each function returns a step with a ``program`` and its ``config``. Its ``fetch`` reads the job,
and its ``fit`` returns the result, with a copy of your config and setup that has it written in.
"""

from .decays import echo, ramsey, t1
from .light import counts, delay
from .odmr import cw_odmr, pulsed_odmr
from .rabi import power_rabi, time_rabi
from .tones import tone

__all__ = [
    "counts",
    "cw_odmr",
    "delay",
    "echo",
    "power_rabi",
    "pulsed_odmr",
    "ramsey",
    "t1",
    "time_rabi",
    "tone",
]

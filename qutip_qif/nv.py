"""The NV centre: its resonance, field units, level structure and optical readout."""

from .simulation.nv import Readout, from_gauss, from_tesla, lab_frame, resonance, spin_one, to_tesla

__all__ = ["Readout", "from_gauss", "from_tesla", "lab_frame", "resonance", "spin_one", "to_tesla"]

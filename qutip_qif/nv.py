"""The NV centre: its resonance, field units, level structure and optical readout."""

from .models.nv import from_gauss, from_tesla, lab_frame, resonance, spin_one, to_tesla
from .models.readout import Readout

__all__ = ["Readout", "from_gauss", "from_tesla", "lab_frame", "resonance", "spin_one", "to_tesla"]

"""The NV centre: its resonance, field units, levels, nuclei and optical readout."""

from .models.nuclei import Nucleus
from .models.nv import from_gauss, from_tesla, lab_frame, resonance, to_tesla
from .models.readout import Readout
from .models.spin_one import spin_one

__all__ = [
    "Nucleus",
    "Readout",
    "from_gauss",
    "from_tesla",
    "lab_frame",
    "resonance",
    "spin_one",
    "to_tesla",
]

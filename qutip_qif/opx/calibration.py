"""From volts to a Rabi frequency, and back."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.interpolate import PchipInterpolator

from .. import _checks as check
from .._checks import Array
from .device import Config, envelope, pulse_of


@dataclass(frozen=True)
class Calibration:
    """``gain`` is the field hx + i hy (rad/µs) for one volt; ``curve`` its size against volts."""

    gain: complex = 1
    curve: PchipInterpolator | None = None

    @classmethod
    def of(cls, given: Any, config: Config, element: str) -> "Calibration":
        """From MHz a volt, from a table (volts, MHz), or from the element's x180."""
        if given is None:
            if "x180" not in config["elements"][element].get("operations", {}):
                raise ValueError(
                    f"element {element!r} has no 'x180' to calibrate from; give calibration, in "
                    "MHz of Rabi frequency a volt"
                )
            pulse = pulse_of(config, element, "x180")
            samples = envelope(config, pulse)
            if abs(samples.mean()) <= 0.1 * np.abs(samples).mean():
                raise ValueError(f"the 'x180' of {element!r} has no area; give calibration")
            # Its phase defines x, so that our pulses agree with the lab's others.
            return cls(np.pi / (samples.mean() * pulse["length"] / 1000))
        table = check.array("calibration", given)
        if table.ndim == 0:
            return cls(2 * np.pi * check.positive("calibration", table))
        if table.ndim != 2 or len(table) != 2:
            raise ValueError(
                f"calibration must be MHz a volt, or a pair (volts, MHz) of equally long "
                f"arrays; got shape {table.shape}"
            )
        table = table[:, np.argsort(table[0])]
        table = table if not table[:, 0].any() else np.pad(table, ((0, 0), (1, 0)))
        volts = check.increasing("the volts of calibration, from 0,", table[0])
        rabi = check.increasing("the Rabi frequencies of calibration, from 0,", table[1])
        return cls(curve=PchipInterpolator(volts, 2 * np.pi * rabi))

    def field(self, volts: Array) -> Array:
        """The field that I + iQ makes."""
        if self.curve is None:
            return volts * self.gain
        return self.curve(np.abs(volts)) * np.exp(1j * np.angle(volts))

    def volts(self, field: Array) -> Array:
        """The I + iQ that makes a field."""
        if self.curve is None:
            return field / self.gain
        size, grid = np.abs(field), np.linspace(0, self.curve.x[-1], 1 << 16)
        if size.max() > (top := self.curve(grid[-1])) * (1 + 1e-9):
            raise ValueError(
                f"the drive needs a Rabi frequency of {size.max() / (2 * np.pi):.4g} MHz, but "
                f"calibration ends at {top / (2 * np.pi):.4g} MHz; measure further, or use a "
                "weaker drive"
            )
        return np.interp(size, self.curve(grid), grid) * np.exp(1j * np.angle(field))

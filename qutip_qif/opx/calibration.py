"""From volts to a Rabi frequency, and back."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.interpolate import PchipInterpolator

from .. import _checks as check
from .._checks import Array
from .device import Config, envelope, lookup, pulse_of

_LINEAR = 0.01  # the compression that a sweep of the drive's scale may have unannounced


def area_of(config: Config, element: str, operation: str) -> complex:
    """Of a pulse, in V µs; 0 if its phase varies too much for that to mean a rotation."""
    pulse = pulse_of(config, element, operation)
    samples = envelope(config, pulse)
    across = np.abs((samples * np.exp(-1j * np.angle(samples.mean()))).imag).mean()
    simple = 10 * abs(samples.mean()) > np.abs(samples).mean() > 4 * across
    return complex(samples.mean() * pulse["length"] / 1000 * simple)


@dataclass(frozen=True)
class Calibration:
    """``gain`` is the field hx + i hy (rad/µs) for one volt; ``curve`` its size against volts."""

    gain: complex = 1
    curve: PchipInterpolator | None = None
    #: A factor on the volts before they reach the amplifier, as an amplitude scale is.
    scale: float = 1

    @classmethod
    def of(cls, given: Any, config: Config, element: str, flip: str) -> "Calibration":
        """From MHz a volt, from a table (volts, MHz), or from the element's π pulse."""
        if given is None:
            if flip not in lookup(config, f"element {element!r}", "elements", element).get(
                "operations", {}
            ):
                raise ValueError(
                    f"element {element!r} has no {flip!r} to calibrate from; name its π pulse as "
                    "flip, or give calibration, in MHz of Rabi frequency a volt"
                )
            if not (area := area_of(config, element, flip)):
                raise ValueError(
                    f"the {flip!r} of {element!r} has no area about one axis; give calibration"
                )
            # Its phase defines x, so that our pulses agree with the lab's others.
            return cls(np.pi / area)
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

    def for_tilt(self, config: Config, element: str, tilt: str, exactly: bool) -> "Calibration":
        """The calibration in whose axes ``tilt`` is about -y: exactly, or to the nearest quadrant.

        Where the flip has set the axes, a small angle between the two is the lab's own trim.
        """
        axis = area_of(config, element, tilt) * self.gain
        quarters = np.angle(1j * axis) / (np.pi / 2) if axis else 0
        turn = np.exp(-0.5j * np.pi * quarters) if exactly else (-1j) ** round(quarters)
        return replace(self, gain=self.gain * turn)

    def check_angle(self, config: Config, element: str, operation: str, wanted: float) -> None:
        """Warn if one of the lab's pulses is far from the rotation that it is used for."""
        angle = abs(area_of(config, element, operation) * self.gain)
        if self.curve is None and angle and not 0.7 < angle / wanted < 1.4:
            check.warn(
                f"{operation!r} is used as a turn of {np.degrees(wanted):.0f}°, but by the "
                f"calibration it turns by {np.degrees(angle):.0f}°; check Setup and calibration"
            )

    def check_scales(self, peak: float, scales: Array) -> None:
        """Warn if scaling the volts of a drive with this peak does not scale its field alike."""
        scales = np.abs(scales[scales != 0])
        if self.curve is None or not peak or not np.any(scales != 1):
            return
        # A sample may be rounded up past the table's end by a few steps of the converter.
        if (needed := peak * scales.max()) > 1.001 * (end := self.curve.x[-1]):
            raise ValueError(
                f"a drive_scale of {scales.max():g} needs {needed:.3g} V, but calibration ends at "
                f"{end:.3g} V; measure further with the volts of power_rabi, or use a weaker drive"
            )
        reached = self.curve(peak * scales) / self.curve(peak)
        worst = np.argmax(np.abs(reached / scales - 1))
        if abs(reached[worst] / scales[worst] - 1) > _LINEAR:
            check.warn(
                f"drive_scale multiplies volts, and the amplifier compresses: {scales[worst]:.3g} "
                f"scales the strongest field by {reached[worst]:.3g}. Compare the data with "
                "predict(), which allows for that, and not with scan()"
            )

    def field(self, volts: Array) -> Array:
        """The field that I + iQ makes."""
        volts = self.scale * volts
        if self.curve is None:
            return volts * self.gain
        return self.curve(np.abs(volts)) * np.exp(1j * np.angle(volts)) * self.gain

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
        return np.interp(size, self.curve(grid), grid) * np.exp(1j * np.angle(field)) / self.gain

"""``stretch``: the same protocol for a lower or a higher frequency."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from .. import _checks as check
from .._checks import Array
from .analysis import Analysis
from .composition import concatenate, frozen, repeat
from .delivered import Delivered
from .mixture import Mixture, with_variants
from .protocol import Protocol, as_protocol
from .retimed import Retimed


@dataclass(frozen=True, eq=False)
class Stretched(Protocol):
    """The ``drive`` with its times multiplied by ``factor``, and its fields divided by it."""

    drive: Protocol
    factor: float

    def __post_init__(self) -> None:
        self._check(factor=check.positive)
        duration = as_protocol(self.drive, "drive").duration * self.factor
        object.__setattr__(self, "duration", check.positive("the stretched duration", duration))

    @cached_property
    def _retimed(self) -> Retimed:
        return Retimed(self.drive, np.array([0, self.duration]), np.array([0, self.drive.duration]))

    def field(self, t: Array) -> Array:
        """Return the field in rad/µs at times inside the protocol."""
        return self._retimed.field(t)

    @property
    def breakpoints(self) -> Array:
        """Times in µs between which the field is smooth."""
        return self._retimed.breakpoints

    @property
    def bandwidth(self) -> Array:
        """The highest frequency between each two breakpoints, in MHz."""
        return self._retimed.bandwidth

    @property
    def ideal_pulses(self) -> Array:
        """One row for each instantaneous pulse: its time (µs) and rotation vector (rad)."""
        return self._retimed.ideal_pulses

    @property
    def readout_axes(self) -> str:
        """Where the drive's signal is read."""
        return self.drive.readout_axes

    @cached_property
    def analysis(self) -> Analysis:
        """All that is derived from the field."""
        return self._retimed.analysis

    def report(self) -> Any:
        """Measure a stretched detector or refocused QIF anew, on the sample of its design."""
        if (stretched := getattr(self.drive, "stretched", None)) is None:
            raise TypeError(
                "only a stretched detector or refocused QIF has a report; use scan() on this one"
            )
        return stretched(self.factor).report()

    def __repr__(self) -> str:
        return f"stretch({self.drive!r}, {self.factor:.12g})"


def stretch(protocol: Protocol, factor: float) -> Protocol:
    """Rescale a protocol in time, so that it passes frequencies that are ``factor`` times lower.

    Its times are multiplied by the factor and its fields divided by it, so it makes the same turns.
    A detuning then counts ``factor`` times as much, and a factor below 1 needs a higher Rabi
    frequency. So for a spectrum, design at the highest frequency and stretch from there.

    Parameters
    ----------
    protocol : Protocol
        Any drive, with times in µs.
    factor : float
        Above 0.

    Returns
    -------
    Protocol
        A stretched detector or refocused QIF has a ``.report()``, which says whether it still
        suits its sample. In ``opx.experiment``, stretches of one drive can share one waveform.

    Examples
    --------
    >>> slower = qif.stretch(qif.xy8(8, 4.0), 2)
    >>> slower.duration, round(slower.peak_rabi, 4)
    (8.0, 7.8125)
    """
    as_protocol(protocol)
    factor = check.positive("factor", factor)
    if not protocol.duration:
        return protocol
    drive = protocol.drive if isinstance(protocol, Stretched) else protocol
    if factor != 1 and (caveat := getattr(drive, "stretch_warning", None)):
        check.warn(caveat)
    if isinstance(protocol, Stretched):
        return Stretched(protocol.drive, protocol.factor * factor)
    if isinstance(protocol, Delivered):
        return Delivered(stretch(protocol.drive, factor), protocol.window * factor)
    if isinstance(protocol, Mixture):
        return with_variants(protocol, (stretch(each, factor) for each in protocol.variants))
    if (parts := protocol.analysis.parts)[0][0] is protocol or len(parts) == parts[0][1] == 1:
        return Stretched(frozen([protocol])[0], factor)
    # Repeats stay repeats, which the engines and the OPX make use of.
    stretched = {id(part): stretch(part, factor) for part, _ in parts}
    blocks = [
        stretched[id(part)] if n == 1 else repeat(stretched[id(part)], n) for part, n in parts
    ]
    return concatenate(blocks) if len(blocks) > 1 else blocks[0]

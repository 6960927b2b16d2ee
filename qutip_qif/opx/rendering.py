"""A timeline as quantised waveforms, pulses and a schedule."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .. import _checks as check
from .._checks import Array
from . import device
from .calibration import Calibration
from .device import Config, Output
from .loops import Step, Turn
from .pulses import JOINS
from .sampling import Segment, Timeline, is_long

MAX_STEPS = 500_000  # plays and waits, before they are folded into loops


class Rendered(NamedTuple):
    """The config's new ``parts``; the ``peak`` in volts; and the samples that are ``used``."""

    parts: Config
    steps: list[Step]
    peak: float
    used: int


def _quantised(volts: Array, resolution: float, order: int) -> Array:
    """Round to the converter's steps, carrying the remainder on so that areas do not drift.

    The second order also keeps the rounding noise out of the pass band of a long, weak drive.
    """
    totals = np.round(volts / resolution, 4)
    for _ in range(order):
        totals = np.cumsum(totals)
    return np.diff(np.round(totals), order, prepend=np.zeros(order)) * resolution


def _key(waveform: Config) -> Any:
    samples = np.array(waveform.get("samples", waveform.get("sample")))
    return samples.tobytes(), waveform.get("sampling_rate")


@dataclass(frozen=True)
class Renderer:
    """Renders within ``free`` samples. The ``stored`` waveforms are reused, at no cost."""

    output: Output
    calibration: Calibration
    interpolation: str
    name: str
    free: int
    stored: Config

    def _volts(self, timeline: Timeline, segment: Segment, step: float, frame: float) -> Array:
        """The samples of a segment, for a controller whose frame stands at so many turns."""
        if segment.level is not None:
            wanted = np.array([segment.level])
        elif step == 1 / self.output.rate or self.interpolation == "hold":
            wanted = timeline.held(segment.start, segment.stop, step)
        else:
            wanted = timeline.joined(segment.start, segment.stop, step)
        volts = self.calibration.volts(wanted * np.exp(-2j * np.pi * frame))
        return _quantised(volts, self.output.resolution, 2 if step > 1 and volts.size > 1 else 1)

    def __call__(
        self, timeline: Timeline, segments: list[Segment], step: float, pulses_too: bool = False
    ) -> Rendered | None:
        """Render at one step, or return None if that does not fit. Pulses keep the port's rate."""
        check.count("the number of plays and waits", len(segments), 1, MAX_STEPS)
        native, peak, used = 1 / self.output.rate, 0.0, 0
        room = max([self.free, *(len(each.get("samples", ())) for each in self.stored.values())])
        names = {_key(entry): name for name, entry in self.stored.items()}
        known: dict[Any, Step] = {}
        parts: Config = {"waveforms": {}, "pulses": {}}
        labels: dict[Any, str] = {}
        steps: list[Step] = []
        periods = first = timeline.frame(segments[0].start)
        for segment in segments:
            before, periods = periods, timeline.frame(segment.start)
            if periods != before:
                steps.append(Turn(timeline.turns(before, periods)))
            length, frame = segment.stop - segment.start, timeline.turns(first, periods)
            if (identity := timeline.identity(segment, frame)) is not None and identity in known:
                steps.append(known[identity])
                continue
            own = step if pulses_too or is_long(length, step) else native
            if segment.level is None and length / own > room:
                return None
            volts, label = self._volts(timeline, segment, own, frame), None
            if volts.any():
                peak = max(peak, np.abs(volts).max())
                if own > native and volts.size > 3:
                    between = JOINS["cubic"].T @ [0.125, 0.25, 0.5, 1]  # where a cubic overshoots
                    peak = max(peak, np.abs(np.convolve(volts, between, "valid")).max())
                channels = {}
                for channel, values in zip("IQ", (volts.real + 0.0, volts.imag + 0.0)):
                    values = values if np.ptp(values) else values[:1]
                    entry = device.waveform(values.tolist(), None if own == native else 1e9 / own)
                    if (key := _key(entry)) not in names:
                        names[key] = f"{self.name}_wf{len(parts['waveforms'])}"
                        parts["waveforms"][names[key]] = entry
                        used += values.size
                    channels[channel] = names[key]
                if used > max(self.free, 0):
                    return None
                fresh = f"{self.name}_{len(labels)}" if labels else self.name
                label = labels.setdefault((length, *channels.values()), fresh)
                pulse = {"operation": "control", "length": length, "waveforms": channels}
                parts["pulses"][label] = pulse
            known[identity] = label, length
            steps.append(known[identity])
        return Rendered(parts, steps, float(peak), used)

"""What each lane adds to a protocol's field, at any times or as a mean between two."""

import numpy as np
from scipy.interpolate import BSpline

from ..._checks import Array
from ...noise.traces import SPAN
from .lanes import AMPLITUDE, DETUNING, FREQUENCY, PHASE, SCALE, Conditions, Lanes


def _spline_values(traces: Array, places: Array, degree: int = SPAN - 1) -> Array:
    """Each trace at places from 0 to 1, with shape (places, traces)."""
    cells = traces.shape[1] - degree
    knots = np.arange(-degree, cells + degree + 1.0)
    return BSpline.design_matrix(places.clip(0, 1) * cells, knots, degree) @ traces.T


def _tones(lanes: Lanes, since_middle: Array) -> Array:
    frequency, amplitude, phase = lanes.parameters[[FREQUENCY, AMPLITUDE, PHASE]]
    return amplitude * np.cos(np.outer(2 * np.pi * since_middle, frequency) + phase)


def at_times(
    t: Array, lanes: Lanes, conditions: Conditions, duration: float
) -> tuple[Array, Array]:
    """The drive's gain, and the field along z in rad/µs, each as (times, lanes)."""
    gain, along = lanes.parameters[[SCALE, DETUNING], None] + np.zeros((t.size, 1))
    if conditions.limits.amplitude:
        along += _tones(lanes, t - duration / 2)
    if conditions.signal is not None:
        along += conditions.signal(t)[:, None]
    if lanes.field.size:
        along += _spline_values(lanes.field, t / duration)[:, lanes.trace_of]
    if lanes.drive.size:
        gain *= 1 + _spline_values(lanes.drive, t / duration)[:, lanes.trace_of]
    return gain, along


def coupled(t: Array, lanes: Lanes, duration: float) -> list[Array]:
    """The field on each operator of coupled noise, in rad/µs, as (times, lanes)."""
    return [_spline_values(traces, t / duration)[:, lanes.trace_of] for traces in lanes.coupled]


def areas(spans: Array, lanes: Lanes, conditions: Conditions, duration: float) -> Array:
    """The integral of the field along z over rows (start, stop), as (spans, lanes)."""
    lengths = np.diff(spans, axis=1)
    total = lengths * lanes.parameters[DETUNING]
    if conditions.limits.amplitude:
        middles = _tones(lanes, spans.mean(axis=1) - duration / 2)
        total += lengths * middles * np.sinc(lengths * lanes.parameters[FREQUENCY])
    for curve in () if conditions.signal is None else conditions.signal.integrals:
        total += np.diff(curve(spans), axis=1)
    if lanes.field.size:
        # A spline's integral is one of the next degree, with the running sum as coefficients.
        sums = np.cumsum(np.pad(lanes.field, ((0, 0), (1, 0))), axis=1)
        ends = (
            _spline_values(sums, spans.ravel() / duration, SPAN) * duration / (sums.shape[1] - SPAN)
        )
        total += (ends[1::2] - ends[::2])[:, lanes.trace_of]
    return total

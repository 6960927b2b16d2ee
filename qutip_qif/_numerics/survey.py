"""Finding the jumps and the brief features of a function that comes with no description."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import signal

from .._checks import Array
from .panels import Panels, merge, subdivide

#: A function is looked at in this many evenly spaced times, so nothing longer than their
#: spacing is missed.
PROBES = 1 << 17
_FIRST_PANELS = 16
_ROUNDS = 6
_MISMATCH = 1e-7  # of the peak
#: Shares of the span. Halving goes below the first only at a jump or a kink; the others find
#: gentler kinks.
_SLIVERS = 1e-6, 1e-4, 1e-3


def changes_of_pace(edges: Array) -> Array:
    """The ends, and the edges at which the intervals change to another power of four in width."""
    widths = np.diff(edges)
    pace = np.floor(np.log(widths / widths.max()) / np.log(4) + 0.75)
    return edges[np.concatenate([[True], pace[1:] != pace[:-1], [True]])]


def shortest_between(edges: Array, stops: Array) -> Array:
    """The shortest interval of ``edges`` that overlaps each interval of ``stops``."""
    margin = 1e-14 * abs(stops[-1])
    widths = np.append(np.diff(edges), np.inf)
    first = (np.searchsorted(edges, stops[:-1] + margin) - 1).clip(0, edges.size - 2)
    last = (np.searchsorted(edges, stops[1:] - margin) - 1).clip(first, edges.size - 2)
    return np.minimum.reduceat(widths, np.column_stack([first, last + 1]).ravel())[::2]


def narrowest_excursion(times: Array, values: Array, area: float) -> float:
    """The width of the briefest bump or dip with at least ``area``. An edge is neither."""
    narrowest = np.inf
    for curve in (values, -values):
        # At either end the function comes from, and goes back to, its lowest level.
        padded = np.concatenate([[curve.min()], curve, [curve.min()]])
        peaks = signal.find_peaks(padded)[0]
        window = 4097 if peaks.size > 1000 else None  # keeps noisy data linear in time
        heights, *bases = signal.peak_prominences(padded, peaks, window)
        left, right = signal.peak_widths(padded, peaks, 0.5, (heights, *bases))[2:]
        index = np.arange(1, times.size + 1)
        widths = np.interp(right, index, times) - np.interp(left, index, times)
        narrowest = min(narrowest, widths[widths * heights > area].min(initial=np.inf))
    return float(narrowest)


@dataclass(frozen=True)
class Survey:
    """A function as ``panels``, and the times at which it was said or found to ``jump``."""

    panels: Panels
    jumps: Array

    @property
    def stops(self) -> Array:
        """Times between which the function is smooth, and resolved about equally finely."""
        return merge(self.jumps, changes_of_pace(self.panels.edges))


def _resolve_all(
    function: Callable[[Array], Array], edges: Array, probes: Array, actual: Array
) -> Panels:
    """Resolve a function, with further edges wherever a probe shows that it was missed."""
    for _ in range(_ROUNDS):
        panels = Panels.resolve(function, edges, jumps=True)
        found = [panels.polynomial(i)(probes) for i in range(len(actual))]
        wrong = np.abs(found - actual).max(axis=0) > _MISMATCH * np.abs(actual).max()
        # A probe within rounding of a jump can be on either side of it.
        panel = np.searchsorted(panels.edges, probes).clip(1, panels.edges.size - 1) - 1
        wrong &= np.diff(panels.edges)[panel] > 1e-9 * edges[-1]
        if not wrong.any():
            break
        runs = np.flatnonzero(np.diff(wrong, prepend=False, append=False)).reshape(-1, 2)
        edges = merge(edges, probes[(runs.sum(axis=1) - 1) // 2])
    return panels


def _jumps(function: Callable[[Array], Array], panels: Panels, share: float) -> Array:
    """Where halving closed in on a point, to the last digit."""
    edges, widths = panels.edges, np.diff(panels.edges)
    slivers = widths < share * edges[-1]
    runs = np.flatnonzero(np.diff(slivers, prepend=False, append=False)).reshape(-1, 2)
    if not runs.size or widths[slivers].sum() > edges[-1] / 2:
        return np.empty(0)
    finest = np.array([first + widths[first:last].argmin() for first, last in runs])
    margin = widths[finest] + 1e-11 * edges[-1]
    low, high = (edges[finest] - margin).clip(0), (edges[finest + 1] + margin).clip(max=edges[-1])
    column = np.arange(low.size)
    for _ in range(50):
        # Of three overlapping halves, the one that bends most holds the jump or the kink.
        points = np.linspace(low, high, 5)
        values = function(points.ravel()).reshape(-1, 5, low.size)
        best = np.abs(np.diff(values, 2, axis=1)).max(axis=0).argmax(axis=0)
        low, high = points[best, column], points[best + 2, column]
    return high


def _breaks(panels: Panels) -> Array:
    """The edges at which the function or its slope jumps. Halving never closes in on those."""
    widths, ends, slopes = np.diff(panels.edges), panels.ends(), panels.end_slopes()
    steps = np.abs(ends[:, 1:, 0] - ends[:, :-1, 1]).max(axis=0)
    bends = np.abs(slopes[:, 1:, 0] - slopes[:, :-1, 1]).max(axis=0)
    bends *= np.minimum(widths[1:], widths[:-1])
    return panels.edges[1:-1][np.maximum(steps, bends / 100) > _MISMATCH * np.abs(ends).max()]


def survey(
    function: Callable[[Array], Array], known: Array, bandwidth: Array | float = 0
) -> Survey:
    """Resolve a function with any number of components, which may jump at the ``known`` times.

    Those start at 0 and include both ends. ``bandwidth`` is a hint, for each interval or for all.
    """
    span = known[-1]
    # The odd offset keeps the probes off the round times at which users put their jumps.
    probes = (np.arange(PROBES) + 0.4142) * (span / PROBES)
    actual = function(probes).reshape(-1, PROBES)
    start = subdivide(known, np.diff(known) * np.maximum(_FIRST_PANELS / span, 1.5 * bandwidth))
    panels = _resolve_all(function, start, probes, actual)
    for share in _SLIVERS:
        if (found := _jumps(function, panels, share)).size:
            # With the jumps as edges, the slivers around them are no longer needed.
            again = _resolve_all(function, merge(start, known, found), probes, actual)
            if share == _SLIVERS[0] or again.edges.size < panels.edges.size:
                panels, known = again, merge(known, found)
    return Survey(panels, merge(known, _breaks(panels)))

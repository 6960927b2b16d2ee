"""Functions of time as Gauss-Legendre panels: integrals, transforms and polynomials."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import legendre
from scipy.interpolate import PPoly

from .._checks import Array
from .nufft import fourier_sum

ORDER = 16
MAX_PANELS = 2_000_000
CHUNK = 1 << 15  # panels that are worked on at once, which bounds the temporary arrays
_MAX_FREQUENCIES = 1 << 19  # that are transformed to at once
_X, _W = legendre.leggauss(ORDER)
_K = np.arange(ORDER)
NODES, WEIGHTS = (_X + 1) / 2, _W / 2
_TO_LEGENDRE = legendre.legvander(_X, ORDER - 1) * _W[:, None] * (_K + 0.5)
# Row n holds the powers of the n-th Legendre polynomial on [0, 1].
_TO_POWERS = np.array(
    [[(-1) ** (n + k) * math.comb(n, k) * math.comb(n + k, k) for k in _K] for n in _K], float
)
_START_SLOPES = _TO_POWERS * [float(math.factorial(k)) for k in _K]
#: ``values @ INTEGRATE`` is the integral from the start of a unit panel to each node.
INTEGRATE = _TO_LEGENDRE @ legendre.legval(_X, legendre.legint(np.eye(ORDER), lbnd=-1)) / 2


def chunks(count: int) -> Iterator[slice]:
    """Slices that cover ``count`` panels."""
    return (slice(first, min(first + CHUNK, count)) for first in range(0, count, CHUNK))


def _evaluate(function: Callable[[Array], Array], starts: Array, widths: Array) -> Array:
    """A function at the nodes of panels, with shape (components, panels, ORDER)."""
    for part in chunks(starts.size):
        times = starts[part, None] + widths[part, None] * NODES
        found = function(times.ravel()).reshape(-1, len(times), ORDER)
        if len(times) == starts.size:
            return found
        if not part.start:
            values = np.empty((len(found), starts.size, ORDER))
        values[:, part] = found
    return values


def _miss_at_ends(
    function: Callable[[Array], Array], starts: Array, widths: Array, values: Array, inset: float
) -> Array:
    """How far the polynomials are from the function just inside each panel's two ends."""
    share = np.minimum(inset / widths, NODES[0])
    places = np.stack([share, 1 - share])
    actual = function((starts + widths * places).ravel()).reshape(-1, *places.shape)
    basis = legendre.legvander(2 * places - 1, ORDER - 1)
    expected = np.einsum("cpk,epk->cep", values @ _TO_LEGENDRE, basis)
    return np.abs(actual - expected).max(axis=(0, 1))


def nodes_of(edges: Array) -> Array:
    """The nodes of each panel, with shape (panels, ORDER)."""
    return edges[:-1, None] + np.diff(edges)[:, None] * NODES


def subdivide(edges: Array, parts: Array) -> Array:
    """Cut each interval into at least ``parts`` equal ones."""
    if not np.sum(parts) <= MAX_PANELS:
        raise ValueError(
            f"the job is too large: it needs {np.sum(parts):.3g} time intervals (the limit is "
            f"{MAX_PANELS:,}). Check the units: use MHz and rad/µs with µs"
        )
    counts = np.maximum(np.ceil(parts * (1 - 1e-12)), 1).astype(int)
    bounds = np.concatenate([[0], np.cumsum(counts)])
    return np.interp(np.arange(bounds[-1] + 1), bounds, edges)


def merge(*edges: Array) -> Array:
    """The union of sets of edges over one span, less those that differ by rounding."""
    points = np.unique(np.concatenate(edges))
    kept = points[np.concatenate([[True], np.diff(points) > 1e-14 * np.abs(points).max()])]
    kept[-1] = points[-1]
    return kept


@dataclass(frozen=True)
class Panels:
    """Values with shape (components, panels, ORDER) at the nodes between ``edges``."""

    edges: Array
    values: Array

    @classmethod
    def sample(cls, function: Callable[[Array], Array], edges: Array) -> "Panels":
        """Evaluate a function at the nodes."""
        return cls(edges, _evaluate(function, edges[:-1], np.diff(edges)))

    @classmethod
    def resolve(
        cls,
        function: Callable[[Array], Array],
        edges: Array,
        tolerance: float = 1e-9,
        depth: int = 45,
        jumps: bool = False,
    ) -> "Panels":
        """Halve panels until each holds the function to ``tolerance`` of its peak.

        With ``jumps``, also look for one that hides between a panel's end and its first node.
        """
        starts, widths = edges[:-1], np.diff(edges)
        kept_starts, kept_values, scale = [], [], 0.0
        # Rounding in the time itself is noise that no halving removes.
        blur = 8 * np.spacing(np.abs(edges).max())
        for level in range(depth + 1):
            values = _evaluate(function, starts, widths)
            scale = max(scale, values.max(), -values.min())
            tail = np.abs(values @ _TO_LEGENDRE[:, -2:]).max(axis=(0, 2))
            if jumps:
                tail = np.maximum(
                    tail, _miss_at_ends(function, starts, widths, values, 64 * blur) / 16
                )
            done = (tail <= scale * (tolerance + blur / widths)) | (level == depth)
            if not level and done.all():
                return cls(edges, values)
            kept_starts.append(starts[done])
            kept_values.append(values[:, done])
            del values
            if done.all():
                break
            starts, widths = starts[~done], widths[~done] / 2
            starts, widths = np.concatenate([starts, starts + widths]), np.tile(widths, 2)
            if starts.size > min(MAX_PANELS, 100_000 + 16 * edges.size):
                raise ValueError(
                    f"a function of time is too rough to resolve near t = {starts[0]:.6g}; "
                    "it must be piecewise smooth. Pass noisy data as samples instead"
                )
        ordered = np.sort(np.concatenate(kept_starts))
        values = np.empty((len(kept_values[0]), ordered.size, ORDER))
        for starts in reversed(kept_starts):
            values[:, np.searchsorted(ordered, starts)] = kept_values.pop()
        return cls(np.append(ordered, edges[-1]), values)

    @property
    def nodes(self) -> Array:
        """The times of the values."""
        return nodes_of(self.edges)

    @property
    def weights(self) -> Array:
        """The quadrature weights of the values."""
        return np.diff(self.edges)[:, None] * WEIGHTS

    def part(self, panels: slice) -> "Panels":
        """Some neighbouring panels."""
        return Panels(self.edges[panels.start : panels.stop + 1], self.values[:, panels])

    def sizes(self) -> Array:
        """The largest length of the vector of components on each panel."""
        return np.sqrt(np.einsum("cpk,cpk->pk", self.values, self.values).max(axis=1))

    def ends(self) -> Array:
        """The values at the start and at the end of each panel: shape (components, panels, 2)."""
        return self.values @ (_TO_LEGENDRE @ np.column_stack([(-1.0) ** _K, np.ones(ORDER)]))

    def end_slopes(self) -> Array:
        """The slopes there."""
        at_end = _K * (_K + 1.0)
        slopes = self.values @ (_TO_LEGENDRE @ np.column_stack([-at_end * (-1.0) ** _K, at_end]))
        return slopes / np.diff(self.edges)[:, None]

    def integral(self) -> Array:
        """The integral of each component."""
        return self.values @ WEIGHTS @ np.diff(self.edges)

    def running_integral(self) -> Array:
        """The integral from the first edge to each node."""
        widths = np.diff(self.edges)
        parts = self.values @ WEIGHTS * widths
        before = np.cumsum(parts, axis=1) - parts
        return before[..., None] + self.values @ INTEGRATE * widths[:, None]

    def polynomial(self, component: int = 0) -> PPoly:
        """One component as a piecewise polynomial."""
        powers = np.empty((ORDER, self.edges.size - 1))
        widths = np.diff(self.edges)[:, None]
        for part in chunks(widths.size):
            values = self.values[component, part]
            # Taking out the offset keeps constants exact; two products keep rounding small.
            series = (values - values[:, :1]) @ _TO_LEGENDRE
            # In seconds, the high powers of the sliver around a jump would overflow.
            usable = _K * np.abs(np.log10(widths[part])) < 250
            unit = (series * usable) @ _TO_POWERS
            unit[:, 0] += values[:, 0]
            powers[::-1, part] = (unit / widths[part] ** (_K * usable)).T
        return PPoly.construct_fast(powers, self.edges.copy())  # older SciPy needs it writable

    def fourier(self, frequencies: Array) -> Array:
        """∫ f(t) exp(-2πi f t) dt with shape (components, frequencies), at any frequency."""
        if frequencies.size > _MAX_FREQUENCIES:
            parts = np.array_split(frequencies, frequencies.size // _MAX_FREQUENCIES + 1)
            return np.hstack([self.fourier(part) for part in parts])
        if self.edges.size - 1 > CHUNK:
            total = np.zeros((len(self.values), frequencies.size), complex)
            for part in chunks(self.edges.size - 1):
                total += self.part(part).fourier(frequencies)
            return total
        widths = np.diff(self.edges)
        total = np.zeros((frequencies.size, len(self.values)), complex)
        # Quadrature holds up to two cycles a panel; integration by parts takes over there.
        size = np.abs(frequencies)
        rest = size * widths.max() > 2
        total[~rest] = self._quadrature(np.arange(widths.size), frequencies[~rest])
        if rest.any():
            octaves = np.floor(np.log2(widths.max() / widths) - 1e-6).clip(0)
            for octave in np.unique(octaves):
                group = np.flatnonzero(octaves == octave)
                high = size * widths[group].max() > 2
                if (low := rest & ~high).any():
                    total[low] += self._quadrature(group, frequencies[low])
                if high.any():
                    total[high] += self._by_parts(group, frequencies[high])
        return total.T

    def _quadrature(self, group: Array, frequencies: Array) -> Array:
        weighted = (self.values[:, group] * self.weights[group]).reshape(len(self.values), -1)
        return fourier_sum(self.nodes[group].ravel(), weighted.T, frequencies)

    def _by_parts(self, group: Array, frequencies: Array) -> Array:
        widths = np.diff(self.edges)[group]
        unit = widths.max()
        series = (self.values[:, group] @ _TO_LEGENDRE).transpose(1, 0, 2)
        stretch = ((unit / widths)[:, None] ** _K)[:, None]
        sign = (-1.0) ** _K
        edges, where = np.unique(np.concatenate([group, group + 1]), return_inverse=True)
        jumps = np.zeros((edges.size, len(self.values), ORDER))
        jumps[where[: group.size]] += series @ _START_SLOPES * stretch
        jumps[where[group.size :]] -= (series * sign) @ _START_SLOPES * sign * stretch
        sums = fourier_sum(self.edges[edges], jumps.reshape(edges.size, -1), frequencies)
        powers = np.vander(1 / (2j * np.pi * unit * frequencies), ORDER + 1, increasing=True)
        return unit * np.einsum(
            "fck,fk->fc", sums.reshape(frequencies.size, -1, ORDER), powers[:, 1:]
        )


def maximum(function: Callable[[Array], Array], grid: Array) -> float:
    """The largest value of a function, by zooming in on every lobe that could hold it."""
    size = CHUNK * ORDER
    if grid.size > size + 1:
        return max(maximum(function, grid[i : i + size + 1]) for i in range(0, grid.size - 1, size))
    values = function(grid)
    top = values.max()
    before, after = np.append(values[0], values[:-1]), np.append(values[1:], values[-1])
    lobes = np.flatnonzero((values >= before) & (values >= after))
    low, high = grid[np.maximum(lobes - 1, 0)], grid[np.minimum(lobes + 1, grid.size - 1)]
    # A smooth lobe rises above its best point by less than it falls to a neighbour.
    hope = (2 * values - np.minimum(before, after))[lobes]
    for _ in range(8):
        if not (open_ := hope > top + 1e-15 * abs(top)).any():
            break
        low, high = low[open_], high[open_]
        points = np.linspace(low, high, 17, axis=1)
        values = function(points.ravel()).reshape(points.shape)
        centre = points[np.arange(low.size), values.argmax(axis=1)]
        step = (high - low) / 16
        low, high = np.maximum(centre - step, low), np.minimum(centre + step, high)
        top, hope = max(top, values.max()), values.max(axis=1) + np.ptp(values, axis=1) / 16
    return float(top)

"""``from_invariant``: the drive that carries an invariant with any α(t) and β(t)."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.polynomial import Chebyshev
from scipy import ndimage
from scipy.interpolate import PPoly

from .. import _checks as check
from .._checks import Array
from .._numerics.panels import ORDER, Panels, merge
from .._value import fingerprint
from .analysis import Analysis
from .protocol import Protocol
from .signals import vectorized

_GRID = 8192
_SMALL = 1e-6  # a sine below this, relative to its largest, has lost too many digits
_Curve = Callable[[Array], Array]


@dataclass(frozen=True, eq=False)
class InvariantDrive(Protocol):
    """α - π, β + π/2, ε and Δ, at the Gauss nodes of the panels between ``edges``."""

    edges: Array
    values: Array

    def __post_init__(self) -> None:
        self._check(edges=check.increasing, values=check.array)
        if self.edges[0] != 0 or self.values.shape != (4, self.edges.size - 1, ORDER):
            raise ValueError(
                f"edges must start at 0 and values must have shape (4, panels, {ORDER}), "
                f"got a first edge of {self.edges[0]:g} and shape {self.values.shape}"
            )
        object.__setattr__(self, "duration", float(self.edges[-1]))

    @cached_property
    def _curves(self) -> list[PPoly]:
        return [Panels(self.edges, self.values).polynomial(i) for i in range(4)]

    @property
    def breakpoints(self) -> Array:
        """The times in µs at which the field changes from one polynomial to another."""
        return self.edges

    @property
    def bandwidth(self) -> Array:
        """A quarter of a cycle on each panel, in MHz."""
        return 0.25 / np.diff(self.edges)

    @cached_property
    def analysis(self) -> Analysis:
        """All that is derived from the field."""
        return _PanelAnalysis(self)

    def field(self, t: Array) -> Array:
        """Return the field in rad/µs at times inside the protocol."""
        return np.stack([-self._curves[2](t), np.zeros(t.size), self._curves[3](t)])

    def __repr__(self) -> str:
        return f"InvariantDrive(duration={self.duration:g}, {fingerprint(self.values)})"


class _PanelAnalysis(Analysis):
    @property
    def pace(self) -> float:
        # Panels are narrow only where a limit had to be resolved, so the narrowest says little.
        return 4 * self.edges.size / self.protocol.duration


def _fit(name: str, function: Any, offset: float, duration: float) -> PPoly:
    """The angle, less its boundary value, as a polynomial that can be differentiated."""
    evaluate = vectorized(name, function)
    for t, value in zip((0, duration), evaluate(np.array([0, duration]))):
        if abs(value - offset) > 1e-7:
            target = "π" if offset > 0 else "-π/2"
            raise ValueError(
                f"{name} must be {target} at both ends (the boundary condition), got "
                f"{value:.9g} at t = {t:g}"
            )
    panels = Panels.resolve(evaluate, np.linspace(0, duration, 33), tolerance=1e-13)
    curve = Panels(panels.edges, panels.values - offset).polynomial()
    widths = np.diff(curve.x)
    if widths.min() < 1e-10 * duration:
        where = curve.x[widths.argmin()]
        raise ValueError(f"{name} must be smooth, but it jumps or kinks at t = {where:.6g}")
    return curve


def _without_gaps(
    name: str, raw: _Curve, sine: _Curve, cause: str, duration: float
) -> tuple[_Curve, list[float]]:
    """Bridge the places where ``raw`` divides by a vanishing ``sine``, or refuse a pole."""
    t = np.linspace(0, duration, _GRID + 1)
    values = sine(t)
    size = np.abs(values)
    bad = size <= max(_SMALL * size.max(), 1e-12)
    bad[:-1] |= values[:-1] * values[1:] < 0
    # A zero that only touches lies between two points; the parabola through three finds it.
    slope, bend = (size[2:] - size[:-2]) / 2, np.diff(size, 2)
    dip = (size[1:-1] <= size[2:]) & (size[1:-1] <= size[:-2]) & (bend > 0)
    bad[1:-1] |= dip & (size[1:-1] * bend <= slope**2)
    bad = ndimage.binary_dilation(bad, iterations=2)
    bridges: list[tuple[float, float, _Curve]] = []
    for (run,) in ndimage.find_objects(ndimage.label(bad)[0]):
        first, last = run.start, run.stop - 1
        reach = 3 * (last - first) + 8
        near = np.arange(max(first - reach, 0), min(last + reach, _GRID) + 1)
        near = near[~bad[near]]
        if last - first > _GRID // 32 or near.size < 16:
            # α rests at π here, so the invariant lies along x and any ε keeps it.
            bridges.append((t[first], t[last], np.zeros_like))
            continue
        known = raw(t[near])
        fit = Chebyshev.fit(t[near], known, 6)
        if np.abs(fit(t[near]) - known).max() > 1e-3 * np.abs(known).max() + 1e-7 / duration:
            where = t[run][size[run].argmin()]
            raise ValueError(f"{name} is singular at t = {where:.4g}: {cause}")
        bridges.append((t[first], t[last], fit))

    def bridged(times: Array) -> Array:
        with np.errstate(all="ignore"):
            result = raw(times)
        for start, stop, bridge in bridges:
            inside = (times >= start) & (times <= stop)
            result[inside] = bridge(times[inside])
        return result

    return bridged, [time for bridge in bridges for time in bridge[:2]]


def from_invariant(
    alpha: Callable[[Any], Any], beta: Callable[[Any], Any], duration: float
) -> Protocol:
    """Make the drive whose dynamical invariant has the auxiliary fields α(t) and β(t).

    The invariant is ``(-cos α, sin α sin β, sin α cos β)·σ/2``, and the drive is
    ``H = Δ σz/2 - ε σx/2`` with ``ε = β' - α' / (tan α tan β)`` and ``Δ = -α' / sin β``.
    Where those are 0/0, a polynomial through the neighbourhood gives the limit. If none fits, the
    field has a pole, and the error names its time. Where α rests at π, any ε keeps the invariant,
    and ``ε = β'`` is taken. The drive is then integrated, to confirm that it carries the invariant.

    Parameters
    ----------
    alpha, beta : callable
        Smooth functions of time (µs), in radians. At both ends α = π, α' = 0 and β = -π/2.
    duration : float
        In µs.

    Returns
    -------
    Protocol
        It holds no reference to the functions, so it can be pickled and saved.

    Raises
    ------
    ValueError
        If a boundary condition fails or a field is singular. The message names the time.

    Examples
    --------
    >>> drive = qif.from_invariant(
    ...     lambda t: np.pi - 0.4 * np.sin(np.pi * t / 4) ** 2,
    ...     lambda t: -np.pi / 2 + 0.5 * np.sin(np.pi * t / 2),
    ...     4.0,
    ... )
    >>> drive.fields([0.0])[0].round(4)
    array([-2.3562])
    """
    duration = check.positive("duration", duration)
    a, theta = _fit("alpha", alpha, np.pi, duration), _fit("beta", beta, -np.pi / 2, duration)
    da, dtheta = a.derivative(), theta.derivative()
    largest = np.abs(da(np.linspace(0, duration, _GRID))).max()
    for t in (0, duration):
        if abs(da(t)) > 1e-6 * largest + 1e-9 / duration:
            raise ValueError(
                f"alpha must have zero slope at both ends (the boundary condition), got "
                f"{da(t):.6g} at t = {t:g}"
            )
    # With a = α - π and θ = β + π/2: Δ = a'/cos θ and ε = θ' + Δ sin θ / tan a.
    detuning, stops = _without_gaps(
        "the detuning Δ",
        lambda t: da(t) / np.cos(theta(t)),
        lambda t: np.cos(theta(t)),
        "sin β vanishes there while α is changing. Keep β inside (-π, 0), or let α rest",
        duration,
    )
    extra, more = _without_gaps(
        "the drive ε",
        lambda t: detuning(t) * np.sin(theta(t)) / np.tan(a(t)),
        lambda t: np.sin(a(t)),
        "sin α vanishes there while cos β does not. Let β pass through -π/2 there, or keep α "
        "on one side of π",
        duration,
    )
    # Rounding near a limit is noise, which halving would chase for ever.
    panels = Panels.resolve(
        lambda t: np.stack(
            [a(t), theta(t), (dtheta(t) + extra(t)) * duration, detuning(t) * duration]
        ),
        merge(a.x, theta.x, np.array(stops + more + [0.0])),
        tolerance=1e-8,
        depth=8,
    )
    drive = InvariantDrive(panels.edges, panels.values / [[[1]], [[1]], [[duration]], [[duration]]])
    _verify(drive)
    return drive


def _verify(drive: InvariantDrive) -> None:
    """Refuse fields that do not carry the invariant: a pole that the search above missed."""
    axis = drive.analysis.frame().axis
    a, theta = drive._curves[0](axis.nodes), drive._curves[1](axis.nodes)
    # The invariant starts along x, so its z component must be n_x.
    drift = np.abs(axis.values[0] + np.sin(a) * np.sin(theta)).ravel()
    if drift.max() > 1e-6:
        where = axis.nodes.ravel()[np.argmax(drift > 1e-6)]
        raise ValueError(
            f"the fields are singular, or too nearly so to compute, near t = {where:.4g}; keep "
            "sin α and sin β further from zero there"
        )

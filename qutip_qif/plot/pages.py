"""Figures of several panels. They do not use pyplot, so they open no window."""

from __future__ import annotations

import io
import textwrap
from typing import Any

import numpy as np
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

from .. import _checks as check
from ..comparison.merits import Robustness
from ..comparison.rivals import xy8_for
from ..control.mixture import variants_of
from ..control.protocol import Protocol, as_protocol
from ..design.kernel import Kernel
from ..noise.modes import Noise, as_models
from ..noise.sample import Sample, Static, as_spreads
from ..tuning.detector import Detector
from ..tuning.robust import Robust
from . import axes
from .axes import new_figure
from .style import as_text


def design(kernel: Kernel, protocol: Protocol) -> Figure:
    """The kernel, its drive and its filter function."""
    figure = Figure(figsize=(12, 3.4), layout="constrained")
    left, middle, right = figure.subplots(1, 3)
    axes.kernel(kernel, ax=left)
    axes.drive(protocol, ax=middle)
    last = kernel.report().bands[-1]
    top = max(2.5 * (last.center + last.fwhm), 1.5 * getattr(protocol, "park", 0))
    axes.filter_function(
        protocol, np.linspace(0, top, int(min(8 * top * kernel.duration, 1e5)) + 800), ax=right
    )
    return figure


def detector(drive: Detector) -> Figure:
    """A detector's drive, and its response at all frequencies."""
    figure, found = Figure(figsize=(12, 3.4), layout="constrained"), drive.figures
    left, right = figure.subplots(1, 2)
    axes.drive(drive, ax=left)
    right.plot(found.frequencies, 10 * np.log10(found.response / found.power + 1e-9), linewidth=0.8)
    right.set(xlabel="signal frequency (MHz)", ylabel="mean response (dB)", ylim=(-50, 3))
    return figure


def thumbnail(value: Kernel | Protocol) -> bytes | None:
    """A kernel or a protocol as a PNG, for a notebook; None if it is too long to draw."""
    figure = Figure(figsize=(6, 2.2), layout="constrained")
    value = value if isinstance(value, Kernel) else variants_of(value)[0][1]
    try:
        if isinstance(value, Kernel):
            ax = axes.kernel(value, ax=figure.subplots())
        else:
            ax = axes.drive(value, ax=figure.subplots())
    except ValueError:
        return None
    ax.set_title(as_text(textwrap.shorten(repr(value), 80)), fontsize="small")
    figure.savefig(file := io.BytesIO(), format="png", dpi=100)
    return file.getvalue()


def robustness(
    protocol: Protocol,
    *,
    center: float | None = None,
    noise: Noise = (),
    detuning: float | None = None,
    drive_error: float | None = None,
    max_rabi: float | None = None,
    figure: Figure | None = None,
) -> Figure:
    """Map a protocol's fidelity and gain over detuning and drive scale, beside XY8's.

    XY8 has the whole number of cycles that comes nearest to the protocol's duration.

    Parameters
    ----------
    protocol : Protocol
        One from :func:`robust` needs no other argument.
    center : float, optional
        The frequency in MHz at which the gain is taken; by default its kernel's centre.
    noise : Spread or Lines, or a list of them
        The sample, whose range is outlined; by default the one it was designed for.
    detuning, drive_error : float, optional
        That range itself, in rad/µs and as a share.
    max_rabi : float, optional
        The Rabi frequency of XY8, in MHz; by default the limit that it was designed for.
    figure : matplotlib.figure.Figure, optional
        An empty figure to draw in.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> drive = qif.protect(qif.bandpass(1, 0.25, 4.0), park=5)
    >>> figure = qif.plot.robustness(drive, noise=qif.Spread(3, 0.1), max_rabi=15.625)
    >>> figure.axes[1].get_title()[:3]
    'XY8'
    """
    protocol, models = as_protocol(protocol), as_spreads(as_models(noise))
    if random := [each for each in models if not isinstance(each, Static)]:
        raise TypeError(f"these maps are of single spins with no noise, and cannot show {random}")
    if models:
        if (detuning, drive_error) != (None, None):
            raise ValueError("give either noise, or detuning and drive_error")
        detuning, drive_error = Sample.of(models).extent()

    def setting(name: str, value: float | None) -> float:
        if (value := getattr(protocol, name, None) if value is None else value) is None:
            raise ValueError(f"{name} must be given, since this protocol does not state it")
        return check.non_negative(name, value)

    if center is None and isinstance(kernel := getattr(protocol, "kernel", None), Kernel):
        center = kernel.report().center
    center, max_rabi = setting("center", center), setting("max_rabi", max_rabi)
    detuning, drive_error = setting("detuning", detuning), setting("drive_error", drive_error)
    name = "robust QIF" if isinstance(protocol, Robust) else "this protocol"
    pulses = 8 * max(round(center * protocol.duration / 4), 1)  # an unfinished cycle is unfair
    rival = xy8_for(
        center,
        pulses / (2 * check.positive("center", center)),
        check.positive("max_rabi", max_rabi),
    )
    steps = np.arange(-45, 46) / 30  # the outline falls on the grid
    detunings = (detuning or 2 * np.pi * max_rabi / 16) * steps
    scales = 1 + (drive_error or 0.1) * steps
    inside = np.ix_(
        np.abs(detunings) <= detuning * 1.001, np.abs(scales - 1) <= drive_error * 1.001
    )
    figure = figure or new_figure(8.5, 6)
    grid, place = figure.subplots(2, 2, sharex=True, sharey=True), (detunings / (2 * np.pi), scales)
    for (upper, lower), label, each in zip(
        grid.T, (name, f"XY8 ({pulses} pulses)"), (protocol, rival)
    ):
        found = Robustness.of(each, center, detunings, scales)
        nominal = found.gain[steps.size // 2, steps.size // 2]
        loss, gain = (1 - found.fidelity).clip(1e-5), found.gain / (nominal or 1)
        losses = upper.pcolormesh(*place, loss.T, norm=LogNorm(1e-4, 1), cmap="cividis")
        gains = lower.pcolormesh(*place, gain.T, vmin=0.5, vmax=1.5, cmap="PuOr")
        upper.set_title(f"{label}: worst fidelity {found.fidelity[inside].min():.4f}")
        lower.set(title=f"gain at the centre {nominal:.3g} µs", xlabel="detuning / 2π (MHz)")
        for ax, edge in ((upper, "white"), (lower, "black")):
            ax.add_patch(outline(detuning, drive_error, edge))
    for row, mesh, label in zip(
        grid, (losses, gains), ("1 − fidelity", "gain / that at the centre")
    ):
        row[0].set_ylabel("drive scale")
        figure.colorbar(mesh, ax=row, label=label)
    return figure


def outline(detuning: float, drive_error: float, edge: Any) -> Rectangle:
    """A sample's range, for axes of detuning in MHz and of drive scale."""
    width = detuning / np.pi
    corner = -width / 2, 1 - drive_error
    return Rectangle(corner, width, 2 * drive_error, fill=False, edgecolor=edge, linestyle="--")

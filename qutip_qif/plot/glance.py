"""A comparison at a glance."""

from __future__ import annotations

import itertools
from collections.abc import Sequence

import numpy as np
import xarray
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .. import _checks as check
from ..design.aims import GUARD
from .axes import _axes, new_figure
from .style import as_text, styles

_OURS = "detector", "refocused QIF"
#: These lie on XY8's curve or near it, and would only hide it.
_LIKE_XY8 = {"CPMG", "UR", "random XY8", "Knill XY8", "AXY", "protected QIF"}
_LIKE_XY8 |= {"strongest QIF", "tapered lock"}  # and these on the refocused QIF's


def summary(table: xarray.Dataset, *, figure: Figure | None = None) -> Figure:
    """Draw the response at all frequencies, and each protocol's signal against its leak.

    Both are for a signal of random phase, and for the sample's mean.

    Parameters
    ----------
    table : xarray.Dataset
        From :func:`compare`.
    figure : matplotlib.figure.Figure, optional
        An empty figure to draw in.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> len(qif.plot.summary(qif.compare(2.0, 2.0, detectors=False, full=False)).axes)
    2
    """
    check.instance("table", table, xarray.Dataset, "pass what compare() returned")
    if "power_db" not in table:
        raise ValueError("this table is from an earlier release; draw it with plot.comparison")
    figure = figure or new_figure(11, 4.2)
    bands, trade = figure.subplots(1, 2, width_ratios=[3, 2])
    names = table.protocol.values[np.isfinite(table.power)].tolist()
    for name, look, marker in zip(names, styles(names), itertools.cycle("osD^vP*X<>p")):
        row, label = table.sel(protocol=name), as_text(name)
        if name not in _LIKE_XY8:
            front = {"linewidth": 1.8, "zorder": 3} if name in _OURS else {"linewidth": 0.8}
            bands.plot(row.power_frequency, row.power_db, color=look["color"], label=label, **front)
        trade.plot(
            row.power, row.leak_db, marker, color=look["color"], label=label, mec="white", ms=9
        )
    bands.set(
        xscale="log", xlim=(table.center / 5, float(table.power_frequency[-1])), ylim=(-55, 12)
    )
    bands.set(xlabel="signal frequency (MHz)", ylabel="response over ideal pulses' (dB)")
    bands.xaxis.set_major_formatter("{x:g}")
    bands.set_title("What each protocol hears")
    bands.legend(fontsize="small", loc="upper right", ncols=3)
    trade.set(xlabel="power at the centre, as a share of ideal pulses'", ylabel="largest leak (dB)")
    trade.set_title("Lower right is better")
    trade.legend(fontsize="small", loc="center left", bbox_to_anchor=(1, 0.5))
    return figure


def neighbour(
    table: xarray.Dataset, names: Sequence[str] | None = None, *, ax: Axes | None = None
) -> Axes:
    """Draw the error of a weak tone's reading, against the frequency of a tenfold tone beside it.

    It is for a signal of random phase and the sample's mean, by linear theory. A protocol with the
    lower worst error may still be the noisier one at most frequencies.

    Parameters
    ----------
    table : xarray.Dataset
        From :func:`compare`.
    names : list of str, optional
        The rows to draw; by default those of XY8, Knill XY8, the refocused QIF and the detector.
    ax : matplotlib.axes.Axes, optional
        Where to draw.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> table = qif.compare(2.0, 2.0, detectors=False, full=False)
    >>> len(qif.plot.neighbour(table, ["XY8", "refocused QIF"]).lines)
    2
    """
    check.instance("table", table, xarray.Dataset, "pass what compare() returned")
    if "crosstalk_curve" not in table:
        raise ValueError("this table is from an earlier release; run compare() again")
    rows = table.protocol.values.tolist()
    if names is None:
        names = [name for name in ("XY8", "Knill XY8", "tilted lock", *_OURS) if name in rows]
    names = [check.choice("each of names", name, rows) for name in np.atleast_1d(names).tolist()]
    ax = _axes(ax)
    for name, look in zip(names, styles(names, ax)):
        errors = 100 * table.crosstalk_curve.sel(protocol=name)
        ax.semilogy(table.power_frequency, errors, label=as_text(name), linewidth=1, **look)
    guard = GUARD / float(table.duration[0])
    ax.axvspan(table.center - guard, table.center + guard, color="0.9", label="pass band")
    ax.set(xlim=(0, 6 * table.center), ylim=(0.1, 2e4))
    ax.set(xlabel="frequency of the strong tone (MHz)", ylabel="error of the weak tone (%)")
    ax.legend(fontsize="small", loc="lower center", bbox_to_anchor=(0.5, 1), ncols=5)
    return ax

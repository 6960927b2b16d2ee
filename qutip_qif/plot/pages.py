"""Figures of several panels. They do not use pyplot, so they open no window."""

import numpy as np
import xarray
from matplotlib.figure import Figure

from ..control.protocol import Protocol
from ..design.kernel import Kernel
from . import axes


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


def comparison(table: xarray.Dataset, *, figure: Figure | None = None) -> Figure:
    """Draw what :func:`compare` found, each panel as ⟨σz⟩ above and as fidelity below.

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
    >>> len(qif.plot.comparison(qif.compare(1.0, 4.0, longest=2)).axes)
    6
    """
    figure = figure or Figure(figsize=(12, 6.2), layout="constrained")
    grid = figure.subplots(2, 3, sharex="col")
    titles = {
        "response": "response to a tone",
        "drive": "drive error",
        "decay": "decay with time",
    }
    for column, (kind, title) in zip(grid.T, titles.items()):
        for ax, name in zip(column, ("z", "fidelity")):
            data = table[[f"{kind}_{name}", f"{kind}_{name}_error"]]
            if data.squeeze()[f"{kind}_{name}"].ndim < 2:
                ax.set_axis_off()
                continue
            axes.scan(data, f"{kind}_{name}", ax=ax).legend().remove()
            # XY8 often lies exactly on CPMG.
            ax.lines[list(table.protocol).index("XY8")].set_linestyle("--")
            if kind == "decay":
                ax.set_xscale("log", base=2)
                ax.xaxis.set_major_formatter("{x:g}")
        column[0].set(title=title, xlabel="")
    figure.legend(handles=list(grid[0, 0].lines), loc="outside lower center", ncols=6)
    return figure

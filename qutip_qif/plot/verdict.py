"""The figure of a comparison."""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from .. import _checks as check
from .axes import new_figure
from .pages import outline
from .style import as_text, styles

Styles = dict[str, dict[str, Any]]
_ERRORS = {
    "neighbour_error": "1.43/T away",
    "sidelobe_error": "3/T or more",
    "harmonic_error": "at 3f",
}


def _curves(ax: Axes, data: xarray.DataArray, looks: Styles, **options: Any) -> None:
    for name, look in looks.items():
        row = data.sel(protocol=name)
        ax.plot(row[row.dims[0]], row.where(np.isfinite(row)), **look, **options)


def _over_durations(ax: Axes, data: xarray.DataArray, looks: Styles) -> None:
    _curves(ax, data, looks, marker="o", markersize=3)
    ax.set_xscale("log", base=2)
    ax.xaxis.set_major_formatter("{x:g}")
    ax.set_xlabel("duration T (µs)")


def _bands(ax: Axes, table: xarray.Dataset, looks: Styles) -> None:
    _curves(ax, table.band_db, looks, linewidth=1)
    for line, name in zip(ax.lines, looks):  # the QIFs lie on each other, and behind the pulses
        if "QIF" in name:
            line.set(linewidth=4 if name == "QIF" and not table.sample_detuning else 1.8, zorder=3)
    ax.set_xlim(0, 5.5 * table.center)
    ax.set(title="Band (lower outside it is cleaner)", ylim=(-70, 10))
    ax.set(xlabel="signal frequency (MHz)", ylabel="linear response (dB)")


def _robustness(ax: Axes, table: xarray.Dataset, looks: Styles) -> None:
    """A small map for each protocol."""
    names = [name for name in looks if name != "idle"]
    place, columns = (table.map_detuning / (2 * np.pi), table.map_scale), -(-len(names) // 2)
    for i, name in enumerate(names):
        row, column = divmod(i, columns)
        small = ax.inset_axes((column / columns, 0.5 - 0.5 * row, 0.94 / columns, 0.42))
        loss = (1 - table.map_fidelity.sel(protocol=name).T).clip(1e-4)
        mesh = small.pcolormesh(
            *place, loss, norm=LogNorm(1e-3, 1), cmap="cividis", rasterized=True
        )
        if table.sample_detuning or table.sample_drive_error:
            small.add_patch(outline(table.sample_detuning, table.sample_drive_error, "white"))
        small.set_title(as_text(name), fontsize="small", pad=2)
        small.tick_params(labelsize="x-small", labelleft=not column, labelbottom=bool(row))
    ax.figure.colorbar(mesh, cax=ax.inset_axes((1.01, 0, 0.03, 0.92))).ax.tick_params(
        labelsize="small"
    )
    ax.set(title="Robustness: 1 − fidelity (dark is good)", xticks=[], yticks=[], frame_on=False)
    ax.set_xlabel("detuning / 2π (MHz)", labelpad=18)
    ax.set_ylabel("drive scale", labelpad=26)


def _sensitivity(ax: Axes, table: xarray.Dataset, looks: Styles) -> None:
    _over_durations(ax, 1e9 * table.decay_sensitivity, looks)
    ax.set(title="Sensitivity (lower is better)", ylabel="nT/√Hz")
    if np.isfinite(table.decay_sensitivity).any():
        ax.set_yscale("log")


def _interference(ax: Axes, table: xarray.Dataset, looks: Styles) -> None:
    shown = [name for name in looks if np.isfinite(table.harmonic_error.sel(protocol=name))]
    width = 0.8 / max(len(shown), 1)
    for i, name in enumerate(shown):
        errors = [100 * float(table[kind].sel(protocol=name)) for kind in _ERRORS]
        places = np.arange(len(_ERRORS)) - 0.4 + (i + 0.5) * width
        ax.bar(places, errors, width, color=looks[name]["color"])
    ax.set_xticks(range(len(_ERRORS)), _ERRORS.values())
    ax.set(title="A weak tone beside a tenfold one", yscale="log", ylim=(0.01, 3000))
    ax.set(xlabel="where the strong tone is", ylabel="error of the weak tone (%)")


def comparison(table: xarray.Dataset, *, figure: Figure | None = None) -> Figure:
    """Draw the details of :func:`compare`: bands, robustness, sensitivity and decays.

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
    >>> len(qif.plot.comparison(qif.compare(1.0, 4.0, longest=2, detectors=False)).axes)
    6
    """
    check.instance("table", table, xarray.Dataset, "pass what compare() returned")
    figure = figure or new_figure(12.5, 7)
    panels = figure.subplots(2, 3, width_ratios=[1, 1.15, 1]).ravel()
    if "decay_z" not in table:
        raise ValueError("this table has no details; use plot.summary, or compare(..., full=True)")
    names = table.protocol.values[np.isfinite(table.decay_z[:, 0])].tolist()
    looks = dict(zip(names, styles(names)))
    for name in {"XY8", "Knill XY8"} & looks.keys():  # they often lie exactly on CPMG
        looks[name]["linestyle"] = "--" if name == "XY8" else ":"
    if "band_db" in table:
        for draw, ax in zip((_bands, _robustness, _sensitivity, _interference), panels):
            draw(ax, table, looks)
    else:  # a table saved by release 0.1 has only these curves
        for ax, name in zip(
            panels, ("response_z", "response_fidelity", "drive_z", "drive_fidelity")
        ):
            _curves(ax, table[name], looks)
            along = "signal frequency (MHz)" if "response" in name else "drive scale"
            ax.set(xlabel=along, ylabel=table[name].long_name)
    for ax, name, title in zip(panels[4:], ("fidelity", "z"), ("Any state", "|0⟩ alone")):
        _over_durations(ax, table[f"decay_{name}"], looks)
        ax.set(title=f"{title}, under noise", ylabel=table[f"decay_{name}"].long_name)
    handles = [Line2D([], [], label=as_text(name), **look) for name, look in looks.items()]
    figure.legend(handles=handles, loc="outside lower center", ncols=len(handles))
    return figure

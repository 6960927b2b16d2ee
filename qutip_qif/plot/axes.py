"""One quantity on one set of axes."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from .. import _checks as check
from .._checks import Array
from .._numerics.panels import subdivide
from ..control.mixture import variants_of
from ..control.protocol import Protocol, as_protocol
from ..control.qif import as_kernel
from ..design.kernel import Kernel
from ..noise.environment import as_spectrum
from ..noise.spectra import Spectrum
from ..simulation.scan import Protocols
from ..simulation.simulate import simulate
from ..theory import filters
from .style import as_text, colour, palette, styles

_MAX_POINTS = 200_000


def _axes(ax: Axes | None, **options: Any) -> Any:
    if ax is not None:
        return ax
    from matplotlib import pyplot

    ax = pyplot.figure(layout="constrained").add_subplot(**options)
    ax.set_prop_cycle(color=palette())
    return ax


def new_figure(width: float, height: float) -> Any:
    """A figure in inches that pyplot knows, so that a notebook and ``plt.show()`` show it."""
    from matplotlib import pyplot

    return pyplot.figure(figsize=(width, height), layout="constrained")


def _legend(ax: Axes, lines: Sequence[Any], labels: Sequence[Any]) -> None:
    for line, label in zip(lines, labels):
        line.set_label(as_text(label))
    ax.legend(fontsize="small")


def title_of(data: xarray.DataArray) -> str:
    """The axis label of a variable: its name and its unit."""
    name, units = data.attrs.get("long_name", data.name), data.attrs.get("units")
    return as_text(f"{name} ({units})" if units else name)


def drive_curves(protocol: Protocol) -> tuple[Array, Array]:
    """Times that miss no pulse, and the field there as a frequency in MHz."""
    edges = protocol.analysis.edges
    parts = 40 * np.diff(edges) * protocol.analysis.bandwidths
    t = subdivide(edges, parts * min(1, _MAX_POINTS / max(parts.sum(), 1)))
    step = 1e-12 * protocol.duration
    t = np.sort(np.concatenate([t, edges - step, edges + step]))
    return t, protocol.fields(t) / (2 * np.pi)


def kernel(kernel: Kernel, *, ax: Axes | None = None) -> Axes:
    """Plot a kernel against time (µs), and return the axes.

    Examples
    --------
    >>> qif.plot.kernel(qif.bandpass(1.35, 0.25, 4.0)).get_xlabel()
    'time (µs)'
    """
    cycles = as_kernel("kernel", kernel).bandwidth * kernel.duration
    t, axes = np.linspace(0, kernel.duration, min(int(60 * cycles), _MAX_POINTS)), _axes(ax)
    axes.plot(t, kernel(t))
    axes.set(xlabel="time (µs)", ylabel="kernel")
    return axes


def drive(protocol: Protocol, *, ax: Axes | None = None) -> Axes:
    """Plot a protocol's fields in MHz against time (µs), and return the axes.

    Ideal pulses are dashed lines. Of a protocol that differs from shot to shot, one is drawn.

    Examples
    --------
    >>> len(qif.plot.drive(qif.cpmg(4, 4.0)).lines)
    2
    """
    variants = variants_of(as_protocol(protocol))
    protocol = variants[0][1]
    (t, fields), axes = drive_curves(protocol), _axes(ax)
    if len(variants) > 1:
        axes.set_title(f"the first of {len(variants)} variants")
    for i in protocol.analysis.axes if protocol.analysis.axes.size else [0]:
        axes.plot(t, fields[i], color=colour(i), label=f"$h_{'xyz'[i]}$")
    if (pulses := protocol.ideal_pulses).size:
        style = {"colors": "gray", "linestyles": "--", "label": "ideal pulse"}
        axes.vlines(pulses[:, 0], 0, 1, transform=axes.get_xaxis_transform(), **style)
    axes.set(xlabel="time (µs)", ylabel="field / 2π (MHz)")
    axes.legend(fontsize="small", loc="upper right")
    return axes


def filter_function(
    protocols: Protocols,
    frequencies: ArrayLike,
    *,
    components: str = "xy",
    ax: Axes | None = None,
) -> Axes:
    """Plot filter functions (µs²) on a logarithmic scale.

    Parameters
    ----------
    protocols : Protocol or dict
        One protocol, or ``{label: protocol}``.
    frequencies : array_like
        In MHz.
    components : str
        Which to sum: "xy" is what ⟨σz⟩ sees, "y" what ⟨σx⟩ sees, "xyz" what the fidelity sees.
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> qif.plot.filter_function(qif.cpmg(4, 4.0), np.linspace(0, 4, 400)).get_yscale()
    'log'
    """
    check.choice("components", components, ("x", "y", "z", "xy", "xz", "yz", "xyz"))
    if isinstance(protocols, Sequence):
        protocols = dict(enumerate(protocols))
    named = protocols if isinstance(protocols, Mapping) else {"": protocols}
    f, rows = check.vector("frequencies", frequencies), ["xyz".index(c) for c in components]
    curves = [filters.filter_function(each, f)[rows].sum(axis=0) for each in named.values()]
    axes = _axes(ax)
    lines = [axes.plot(f, curve, **style)[0] for curve, style in zip(curves, styles(named, axes))]
    top = np.max(curves) or 1
    axes.set(xlabel="frequency (MHz)", ylim=(1e-8 * top, 3 * top), yscale="log")
    axes.set_ylabel(f"${' + '.join(f'F_{c}' for c in components)}$ (µs²)")
    if named is protocols:
        _legend(axes, lines, list(named))
    return axes


def draw_sphere(axes: Any) -> None:
    """The outline of the Bloch sphere, with labelled axes."""
    turn = np.linspace(0, 2 * np.pi, 73)
    for shift in range(3):
        axes.plot(*np.roll([np.cos(turn), np.sin(turn), 0 * turn], shift, 0), color="0.8", lw=0.8)
        axes.plot(*np.outer(np.eye(3)[shift], [-1, 1]), color="0.6", lw=0.6)
    for place, text in (
        ((1.3, 0, 0), "x"),
        ((0, 1.25, 0), "y"),
        ((0, 0, 1.15), "|0⟩"),
        ((0, 0, -1.3), "|1⟩"),
    ):
        axes.text(*place, text, ha="center")
    axes.set(xlim=(-0.8, 0.8), ylim=(-0.8, 0.8), zlim=(-0.8, 0.8), box_aspect=(1, 1, 1))
    axes.view_init(18, 35)
    axes.set_axis_off()


def bloch_path(protocol: Protocol, *, ax: Any = None, points: int = 600, **options: Any) -> Axes:
    """Plot the path of the Bloch vector, with a dot where it ends.

    Parameters
    ----------
    protocol : Protocol
    ax : mpl_toolkits.mplot3d.Axes3D, optional
    points : int
        How many evenly spaced times to use, besides those inside pulses.
    **options
        For :func:`simulate`, such as ``signal``.

    Returns
    -------
    mpl_toolkits.mplot3d.Axes3D

    Examples
    --------
    >>> qif.plot.bloch_path(qif.hahn(1.0), detuning=3).name
    '3d'
    """
    if ax is not None and ax.name != "3d":
        raise ValueError('ax must be three-dimensional; make it with projection="3d"')
    protocol, points = as_protocol(protocol), check.count("points", points, 2, _MAX_POINTS)
    edges = protocol.analysis.edges
    times = subdivide(
        edges,
        np.diff(edges)
        * (points / protocol.duration + 4 * protocol.analysis.peaks * (edges.size > 2)),
    )
    path, axes = (
        np.array(simulate(protocol, times=times, **options).expect),
        _axes(ax, projection="3d"),
    )
    if not axes.lines:
        draw_sphere(axes)
    axes.plot(*path, marker="o", markevery=[-1])
    return axes


def scan(
    data: xarray.Dataset | xarray.DataArray, variable: str = "z", *, ax: Axes | None = None
) -> Axes:
    """Plot one variable of a scan, as curves with bands of one standard error or as a map.

    Parameters
    ----------
    data : xarray.Dataset, or one of its variables
        From :func:`scan` or an experiment, with one or two dimensions. Two give a map, unless
        the first has at most eight values or holds names.
    variable : str
        Such as "z" or "fidelity".
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> data = qif.scan(qif.cpmg(4, 4.0), frequency=np.linspace(0, 2, 50), amplitude=0.3)
    >>> qif.plot.scan(data).get_xlabel()
    'signal frequency (MHz)'
    """
    if isinstance(data, xarray.DataArray):
        variable = str(data.name or "value")
        data = data.to_dataset(name=variable)
    check.instance("data", data, xarray.Dataset, "pass what scan() returned")
    data = data.squeeze()
    values = data[check.choice("variable", variable, [str(name) for name in data])]
    if values.ndim not in (1, 2):
        raise ValueError(f"data must have one or two dimensions, got {values.dims}; use .sel()")
    axes, x = _axes(ax), values[values.dims[-1]]
    positions = [as_text(name) for name in x.values] if x.dtype.kind in "UO" else x.values
    rows = values[values.dims[0]]
    if values.ndim == 2 and rows.size > 8 and rows.dtype.kind not in "UO":
        values = values.sortby(list(values.dims))
        mesh = axes.pcolormesh(np.sort(x), np.sort(rows), values, rasterized=True)
        axes.figure.colorbar(mesh, ax=axes, label=title_of(values))
        axes.set(xlabel=title_of(x), ylabel=title_of(rows))
        return axes
    errors = np.atleast_2d(data.get(f"{variable}_error", 0 * values))
    lines = []
    labels = rows.values.tolist() if values.ndim == 2 else [np.asarray(data.get("protocol", ""))]
    for curve, error, style in zip(np.atleast_2d(values), errors, styles(labels, axes)):
        lines += axes.plot(positions, curve, **style)
        if error.any():
            axes.fill_between(
                positions,
                curve - error,
                curve + error,
                color=lines[-1].get_color(),
                alpha=0.2,
                linewidth=0,
            )
    axes.set(xlabel=title_of(x), ylabel=title_of(values))
    if values.ndim == 2:
        _legend(axes, lines, rows.values.tolist())
        axes.get_legend().set_title(title_of(rows) if rows.dtype.kind not in "UO" else None)
    return axes


def spectrum(
    noise: Spectrum, frequencies: ArrayLike | None = None, *, ax: Axes | None = None
) -> Axes:
    """Plot a noise spectrum in (rad/µs)²/MHz, with error bars if it was reconstructed.

    Parameters
    ----------
    noise : noise model
    frequencies : array_like, optional
        In MHz; a table's own by default.
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> qif.plot.spectrum(qif.Lorentzian(1, 2), np.geomspace(0.01, 10)).get_xscale()
    'log'
    """
    noise = as_spectrum(noise)
    check.instance("noise", noise, Spectrum, "pass one spectrum, such as OneOverF")
    if frequencies is None and not hasattr(noise, "frequencies"):
        raise ValueError(f"frequencies must be given for {noise!r}")
    f = check.vector(
        "frequencies", getattr(noise, "frequencies", 0) if frequencies is None else frequencies
    )
    errors = getattr(noise, "errors", None) if frequencies is None else None
    values, axes = noise.psd(f), _axes(ax)
    axes.errorbar(
        f,
        values,
        errors,
        marker="" if errors is None else "o",
        markersize=3,
    )
    axes.containers[-1].set_label("spectrum" if errors is None else "reconstructed")
    axes.set(xlabel="frequency (MHz)", ylabel="S ((rad/µs)² / MHz)")
    axes.set_xscale("log" if f.max() > 30 * f.min() > 0 else "linear")
    axes.set_yscale("log" if values.max() > 10 * values.min() > 0 else "linear")
    return axes

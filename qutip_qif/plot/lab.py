"""Pictures for the lab: the timing of a shot, and results as they arrive."""

from __future__ import annotations

import sys
from collections.abc import Callable
from typing import Any

import numpy as np
import xarray
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .. import _checks as check
from ..opx.device import DIGITAL_LEAD, output_of
from ..opx.experiments import Experiment
from ..opx.shot import Event
from . import axes
from .axes import new_figure
from .style import colour


def _gates(ax: Axes, events: list[Event], place: int) -> None:
    spans = [(event.start / 1000, (event.stop - event.start) / 1000) for event in events]
    ax.broken_barh(spans, (0, 1), color=colour(place), linewidth=0.5)
    ax.set(ylim=(0, 1.2), yticks=[])


def _envelopes(ax: Axes, events: list[Event]) -> None:
    times, volts = [np.zeros(1)], [np.zeros(1, complex)]
    for event in events:
        times.append(np.linspace(event.start, event.stop, event.samples.size + 1) / 1000)
        volts.append(np.append(event.samples, 0))
    joined = np.concatenate(volts)
    for place, (name, values) in enumerate({"I": joined.real, "Q": joined.imag}.items()):
        ax.step(np.concatenate(times), values, where="post", color=colour(place), label=name, lw=1)
    ax.legend(fontsize="small", loc="upper left")


def _tone(ax: Axes, run: Experiment, events: list[Event], duration: float) -> None:
    """The wave of the sweep's first frequency and phase, in the window that the program gives."""
    values, last = run.plan.values, events[-1]
    end = last.start + (last.stop - last.start) * np.mean(
        last.samples.real / events[0].samples.real
    )
    count = int(np.clip(20 * abs(values["frequency"][0]) * duration, 4000, 2e6))
    t, middle = np.linspace(events[0].start, end, count) / 1000, end / 1000 - duration / 2
    amplitude = values["amplitude"][np.abs(values["amplitude"]).argmax()]
    wave = amplitude * np.cos(
        2 * np.pi * values["frequency"][0] * (t - middle) + values["phase"][0]
    )
    ax.plot([0, t[0], *t, t[-1]], [0, 0, *wave, 0], color=colour(3), lw=1)


def shot(experiment: Experiment, index: int = 0, *, figure: Figure | None = None) -> Figure:
    """Draw one shot of an experiment, as an oscilloscope on the controller's connectors would.

    The times are read from the built program and the config's delays, for the shot with the final
    π pulse. The drive is shown without its carrier, and the test signal at the first frequency
    and phase and the largest amplitude. A lane in which nothing happens is hidden.

    Parameters
    ----------
    experiment : Experiment
        From :func:`opx.experiment`.
    index : int
        Which of its protocols.
    figure : matplotlib.figure.Figure, optional
        An empty figure to draw in.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> run = qif.opx.experiment(qif.hahn(2.0), qif.opx.starter_config())
    >>> [ax.get_ylabel() for ax in qif.plot.shot(run).axes]
    ['laser', 'drive (V)', 'marker', 'test signal (rad/µs)', 'counting']
    """
    check.instance("experiment", experiment, Experiment, "pass what opx.experiment() returned")
    events, setup = experiment.events(index), experiment.plan.setup

    def on(element: str, *kinds: str) -> list[Event]:
        return [event for event in events if event.element == element and event.kind in kinds]

    figure = figure or new_figure(9, 4.6)
    output = output_of(experiment.config, setup.element)
    unit = "V" if output and output.unit == "V" else "full scale"
    others = setup.laser, setup.counter, setup.signal
    markers = [each for each in events if each.kind == "marker" and each.element not in others]
    tones = on(setup.signal, "analog")
    heights = {
        "laser": 1,
        f"drive ({unit})": 3,
        "marker": 1,
        "test signal (rad/µs)": 2,
        "counting": 1,
    }
    rows = figure.subplots(5, 1, sharex=True, height_ratios=list(heights.values()))
    laser, drive, marker, signal, counting = rows
    _gates(laser, on(setup.laser, "marker") or on(setup.laser, "analog"), 2)
    _envelopes(drive, on(setup.element, "analog"))
    _gates(marker, markers, 6)
    _gates(counting, on(setup.counter, "counting"), 5)
    if tones:
        _tone(signal, experiment, tones, experiment.exports[index].duration)
    for ax, name in zip(rows, heights):
        ax.set_ylabel(name, rotation=0, ha="right", va="center")
    # An unused lane is hidden and not removed, so that the others keep their places in the list.
    used = np.array([True, True, bool(markers), bool(tones), True])
    for ax in rows[~used]:
        ax.set_visible(False)
    grid = figure.add_gridspec(used.sum(), 1, height_ratios=np.array([*heights.values()])[used])
    for place, ax in enumerate(rows[used]):
        ax.set_subplotspec(grid[place])
    for ax in rows[~used]:
        ax.set_subplotspec(grid[0])
    counting.set_xlabel(f"time (µs), with analog lines {DIGITAL_LEAD} ns after digital ones")
    return figure


def live(variable: str = "contrast", *, ax: Axes | None = None) -> Callable[[xarray.Dataset], None]:
    """Return a ``callback`` for ``fetch`` that redraws one variable as the averages grow.

    Parameters
    ----------
    variable : str
        Such as "contrast" or "z". The sweep must have one or two dimensions.
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    callable

    Examples
    --------
    >>> show = qif.plot.live("z")
    >>> show(qif.scan(qif.hahn(1.0), detuning=[0, 1, 2]).assign_attrs(shots=100))
    """
    from matplotlib import pyplot

    target: Any = ax or pyplot.figure(layout="constrained").add_subplot()
    shown: list[Any] = []

    def redraw(data: xarray.Dataset) -> None:
        for mesh in target.collections:
            if mesh.colorbar:
                mesh.colorbar.remove()
        target.clear()
        if data[variable].squeeze().ndim in (1, 2):
            axes.scan(data, variable, ax=target)
        else:  # a drawing must never end a run
            target.plot(data[variable].values.ravel(), "o", color=colour(0))
            target.set(xlabel="point", ylabel=axes.title_of(data[variable]))
        target.set_title(f"{data.shots:,} sweeps")
        if "ipykernel" in sys.modules and "inline" in pyplot.get_backend():
            from IPython.display import display

            if shown:
                shown[0].update(target.figure)
            else:
                shown.append(display(target.figure, display_id=True))
            return
        canvas = target.figure.canvas
        if not shown and canvas.required_interactive_framework and canvas.manager:
            shown.append(canvas.manager.show())
        canvas.draw_idle()
        canvas.flush_events()

    return redraw

"""A comparison in one table, and what follows from it."""

import html
import textwrap
from typing import Any

import numpy as np
import xarray

from .whole import PULSES, ROWS, STRONGER, WEAK

WIDTH = 100
_CLEAN, _NEARLY = 0.15, 2  # a crosstalk that will do; or one within this factor of the least
_NAME = 13  # characters of a row's name that are shown
_OVERRUN = 1.1  # a row that is longer than the duration by this factor is said to be
_TIED = 1.05  # averaging times within this factor


def _seconds(value: float) -> str:
    return f"{value:.{2 if value >= 1e10 else 3}g}".replace("e+0", "e").replace("e+", "e")


def _percent(value: float) -> str:
    return f"{value:.0%}" if 0.095 < value < 100 else f"{value:.1%}" if value < 1 else ">9999%"


#: Each column's heading, width and format.
_COLUMNS: dict[str, tuple[str, int, Any]] = {
    "power": ("power", 6, "{:.2f}".format),
    "leak_db": ("leak", 5, "{:.0f}".format),
    "outside": ("out", 5, "{:.0%}".format),
    "idle_error": ("idle", 5, "{:.2f}".format),
    "averaging_time": ("time/s", 7, _seconds),
    "crosstalk": ("error", 7, _percent),
    "known_power": ("power", 7, "{:.2f}".format),
    "known_leak_db": ("leak", 5, "{:.0f}".format),
    "known_averaging_time": ("time/s", 7, _seconds),
    "known_crosstalk": ("error", 7, _percent),
    "z": ("⟨σz⟩", 8, "{:.4f}".format),
    "fidelity": ("fidelity", 9, "{:.4f}".format),
    "energy": ("energy", 7, "{:.0f}".format),
}


def _verdict_for(table: xarray.Dataset, prefix: str) -> str:
    seconds, crosstalk = (
        table[prefix + name].to_series() for name in ("averaging_time", "crosstalk")
    )
    seconds = seconds[np.isfinite(seconds)].sort_values(kind="stable")
    if seconds.empty:
        return "nothing resolves the weak tone on this sample."
    tied = list(seconds.index[seconds <= _TIED * seconds.iloc[0]])
    first, crosstalk = tied[0], crosstalk[seconds.index]
    clean = crosstalk.index[crosstalk <= max(_CLEAN, _NEARLY * crosstalk.min())][0]
    lengths, allowed = table.length.to_series(), float(table.duration[0])
    in_time = seconds.index[lengths[seconds.index] <= _OVERRUN * allowed]

    def named(name: str) -> str:
        return name if name in in_time else f"{name}, given {lengths[name]:.3g} µs,"

    text = "pulses win. " * (first in PULSES and first in in_time)
    text += f"{named(first)} finds a weak tone soonest"
    if first not in in_time and in_time.size:
        text += f"; within {allowed:g} µs, {in_time[0]} does"
    elif len(tied) > 1:
        text += f", level with {len(tied) - 1} more"
    text += ". Beside a strong one at the worst frequency, "
    if clean == first:
        return text + f"{first} is also the choice, and errs by {_percent(crosstalk[first])}."
    return text + (
        f"{first} errs by {_percent(crosstalk[first])}; there use {named(clean)} "
        f"({_percent(crosstalk[clean])}), at {seconds[clean] / seconds[first]:.3g} times the "
        "averaging."
    )


def verdict_of(table: xarray.Dataset) -> str:
    """What finds a weak tone soonest, what to use beside a strong one, and what that costs."""
    kinds = {"Random": "", "Known": "known_"}
    return "\n".join(
        f"{kind} phase: {_verdict_for(table, prefix)}" for kind, prefix in kinds.items()
    )


def brief(table: xarray.Dataset) -> str:
    """The table, a line on how to read it, and the verdict."""
    present = table.protocol.values.tolist()
    table = table.sel(protocol=sorted(present, key=[*ROWS, *present].index))
    names = [" ".join(name.split()) for name in table.protocol.values.tolist()]
    names = [name if len(name) <= _NAME else name[: _NAME - 1] + "…" for name in names]
    duration, lengths = float(table.duration[0]), table.length.values
    marks = np.where(np.isclose(lengths, duration, rtol=1e-4), "", "*")
    left = max(map(len, names)) + 1
    groups = f"{' random phase ':─^34}  {' known phase ':─^24} {' no signal ':─^23}"
    lines = [" " * (left + 1) + groups]
    lines.append(" " * left + "".join(f"{text:>{width}}" for text, width, _ in _COLUMNS.values()))
    for i, name in enumerate(names):
        cells = (
            f"{style(value) if np.isfinite(value := float(table[key][i])) else '-':>{width}}"
            for key, (_, width, style) in _COLUMNS.items()
        )
        lines.append(f"{name + marks[i]:<{left}}" + "".join(cells))
    legend = f"Leak in dB. Time to see {WEAK / duration:.2g} rad/µs; error beside {STRONGER}× that."
    if (others := np.unique(lengths[marks == "*"].round(3))).size:
        shown = " to ".join(dict.fromkeys(f"{t:.4g}" for t in others[[0, -1]]))
        legend += f" * Whole cycles: {shown} µs"
    wrapped = (textwrap.fill(line, WIDTH) for line in verdict_of(table).splitlines())
    return "\n".join([*lines, legend, *wrapped])


class Comparison(xarray.Dataset):
    """A Dataset that shows its table and its verdict in a notebook."""

    __slots__ = ()

    def _repr_html_(self) -> str:
        variables, dimensions = {*_COLUMNS, "length"}, {"protocol", "duration"}
        is_whole = variables <= set(self) and dimensions <= set(self.dims)
        if not is_whole:  # a part was selected
            return super()._repr_html_()
        return f'<pre class="tex2jax_ignore mathjax_ignore">{html.escape(brief(self))}</pre>'

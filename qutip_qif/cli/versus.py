"""Start here: CPMG against QIF on one NV centre, in a few lines and one picture."""

import textwrap
from argparse import ArgumentParser, Namespace
from pathlib import Path

import numpy as np
from scipy import ndimage

from ..comparison import headline
from ..comparison.headline import CENTER, DURATION, Row
from ..comparison.whole import STRONGER
from ..design.aims import GUARD
from .common import output, writing

_WIDTH = 88
_TOP = 6 * CENTER  # of the picture, in MHz
_WINDOW = 3 / DURATION  # in MHz: the picture has the worst error within this, and so no fringes


def configure(parser: ArgumentParser) -> None:
    """Add the flags."""
    output(parser, "qif-versus", ".png")


def _time(seconds: float) -> str:
    for unit, length in ("years", 365.25 * 86400), ("days", 86400), ("hours", 3600), ("min", 60):
        if seconds >= 2 * length:
            return f"{seconds / length:.0f} {unit}"
    return f"{seconds:.0f} s"


def _table(rows: dict[str, Row]) -> str:
    cells = [
        ("", "signal, as a share", "time to find", "worst error beside"),
        ("", "of ideal pulses'", "a lone tone", f"a {STRONGER}× tone"),
    ]
    for name, row in rows.items():
        power = row.figures.power
        share = f"{power:.0%}" if power > 0.095 else f"{power:.1%}"
        cells.append((name, share, _time(row.seconds), f"{row.worst_error:,.0%}"))
    return "\n".join(f"{a:<16}{b:>20}{c:>16}{d:>22}" for a, b, c, d in cells)


def _verdict(rows: dict[str, Row]) -> str:
    quickest = min(rows, key=lambda name: rows[name].seconds)
    cleanest = min(rows, key=lambda name: rows[name].worst_error)
    gain = rows[quickest].worst_error / rows[cleanest].worst_error
    price = rows[cleanest].seconds / rows[quickest].seconds
    return (
        f"Verdict: {quickest} finds a lone tone soonest. Beside a strong tone at the worst "
        f"frequency, the {cleanest} errs {gain:.0f} times less, for {price:.1f} times the "
        "averaging. XY8 with its pulses moved by a search closes much of that gap; see the README."
    )


def _draw(rows: dict[str, Row], path: Path) -> None:
    from matplotlib.figure import Figure

    from ..plot.style import styles

    figure = Figure(figsize=(10, 3.6), layout="constrained")
    lone, beside = figure.subplots(1, 2, width_ratios=[2, 5])
    colours = [look["color"] for look in styles(rows)]
    bars = lone.barh(list(rows), [row.seconds / 60 for row in rows.values()], color=colours)
    lone.bar_label(bars, [_time(row.seconds) for row in rows.values()], padding=3)
    lone.set(xscale="log", xlabel="averaging time (minutes)", title="A lone weak tone")
    lone.set_xlim(1, 100 * lone.get_xlim()[1])
    lone.invert_yaxis()
    for (name, row), colour in zip(rows.items(), colours):
        f = row.figures.frequencies
        beyond = np.abs(f - CENTER) > GUARD / DURATION
        worst = ndimage.maximum_filter1d(row.errors * beyond, int(_WINDOW / f[1]))
        ours = name.startswith("refocused")
        style = {"linewidth": 1.8 if ours else 1, "linestyle": "--" if name == "XY8" else "-"}
        beside.semilogy(f, np.where(beyond, 100 * worst, np.nan), color=colour, label=name, **style)
    beside.axvspan(CENTER - GUARD / DURATION, CENTER + GUARD / DURATION, color="0.85")
    beside.text(CENTER, 2.5e4, "the weak tone is here", ha="center", fontsize="small")
    beside.set(xlim=(0, _TOP), ylim=(0.1, 1e5), title=f"Beside a tone {STRONGER} times as strong")
    beside.set(xlabel="frequency of the strong tone (MHz)", ylabel="error of the weak tone (%)")
    beside.legend(loc="upper right", ncols=2, fontsize="small")
    figure.savefig(path, dpi=110)


def run(options: Namespace) -> None:
    """Run the command."""
    conditions = (
        f"Simulated: one NV centre with T2* = {headline.T2_STAR:g} µs, T1 = {headline.T1 / 1000:g} "
        f"ms, a polarised nitrogen and a drive that drifts by ±{headline.DRIVE_ERROR:.0%}. "
        "Each shot listens for "
        f"{DURATION:g} µs to a tone of {headline.WEAK_TESLA * 1e9:g} nT at {CENTER:g} MHz, whose "
        f"phase is random. The Rabi frequency is at most {headline.MAX_RABI:.3g} MHz."
    )
    with writing(options.output, [".png"]) as (picture,):
        rows = headline.rows()
        _draw(rows, picture)
        parts = (
            textwrap.fill(conditions, _WIDTH),
            _table(rows),
            textwrap.fill(_verdict(rows), _WIDTH),
        )
        print(*parts, sep="\n\n")

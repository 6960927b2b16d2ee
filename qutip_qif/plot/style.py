"""Colours and labels. Nothing here changes Matplotlib's settings."""

import re
from collections.abc import Iterable
from typing import Any

import matplotlib
from matplotlib.axes import Axes

#: After Okabe and Ito, whose colours stay apart with any kind of colour blindness.
_PALETTE = ("#0072B2", "#E69F00", "#009E73", "#D55E00", "#56B4E9", "#CC79A7", "#999999", "#000000")
#: Each kind of protocol's place in the palette. In a label with two of them, the first here counts.
_PLACES = {
    "robust": 7,
    "detector": 7,
    "refocused": 2,
    "protected": 2,
    "knill": 5,
    "qif": 0,
    "cpmg": 1,
    "xy8": 3,
    "lock": 4,
    "idle": 6,
}
_DASHES = ("-", "--", ":", "-.")


def palette() -> list[Any]:
    """The user's colours if their style sets any, and otherwise ours."""
    cycle = matplotlib.rcParams["axes.prop_cycle"]
    if cycle != matplotlib.rcParamsDefault["axes.prop_cycle"] and "color" in cycle.keys:
        return cycle.by_key()["color"]
    return [*_PALETTE[:-1], matplotlib.rcParams["text.color"]]


def colour(place: int) -> Any:
    """One colour of the palette."""
    colours = palette()
    return colours[place % len(colours)]


def styles(labels: Iterable[Any], ax: Axes | None = None) -> list[dict[str, Any]]:
    """A line style for each label. A protocol's name always gets the same colour."""
    words = [re.findall(r"[a-z]+8?", str(label).lower()) for label in labels]
    places = [next((_PLACES[kind] for kind in _PLACES if kind in each), None) for each in words]
    used = [line.get_color() for line in ax.lines] if ax else []
    free = [i for i in range(len(palette())) if i not in places and colour(i) not in used]
    spare = iter((free or list(range(len(palette())))) * len(places))
    colours = [colour(next(spare) if place is None else place) for place in places]
    return [
        {"color": each, "linestyle": _DASHES[colours[:i].count(each) % len(_DASHES)]}
        for i, each in enumerate(colours)
    ]


def as_text(label: Any) -> str:
    """A user's label, with nothing in it taken for mathematics."""
    text = f"{label:g}" if isinstance(label, float) else str(label).replace("$", r"\$")
    return f" {text}" if text.startswith("_") else text  # an underscore would hide the entry

"""The names of a table's columns, from the lines above its data."""

import csv
import itertools
import re
from typing import NamedTuple

from . import names, units
from .sweeps import Order

COMMENT = ("#", "%", "//", "!")
COUNT = re.compile(r"values|points", re.IGNORECASE)  # an instrument's number of rows
#: "x-Unit;Hz" or "Y Axis Units,dBc/Hz": whose unit it is, and the unit.
UNIT_LINE = re.compile(
    r'(?i)\W*(\w[\w ]*?)[- _]?(?:axis[- _]?)?units?\W*?[;,:=\t]\s*"?([^;,\t"]+)[\W]*$'
)
_AXIS = re.compile(r"(?i)(?<![a-z])(t|time|tau|τ|delay|f|freq\w*)(?![a-z])(?!\s*[:=])")
_INDEX = re.compile(r"(?i)(?<![a-z])(index|idx)(?![a-z])(?!\s*[:=])")
_PROSE = r"(?i)vs\.?|versus|against|of|for|from|with|at|the|and|over|as|on|by|is|after"
_TITLE = r"(?i)domain|series|dependence|resolved|scan|sweep|measurement|experiment|results?"


class Header(NamedTuple):
    """The ``names``; other names for the same columns; and a line that did not fit them."""

    names: list[str]
    aliases: tuple[str, ...] = ()
    unclear: str = ""


class Layout(NamedTuple):
    """What the rows of data tell: the empty cells at their left, and each column's order."""

    separator: str
    margin: int
    orders: list[Order]
    first_counts_rows: bool


def split(line: str, separator: str) -> list[str]:
    """A line's cells, less any empty ones at its end."""
    if separator == " " and '"' not in line:
        cells = line.split()
    elif '"' in line:
        line = line.strip() if separator == " " else line
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    else:
        cells = line.split(separator)
    cells = [cell.strip().strip('"').lstrip("'").strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _qudi(preamble: list[str], width: int) -> Header | None:
    """Today's qudi names the signal once, and once more if there are errors."""
    text = "\n".join(preamble)
    if not (line := re.search(r"(?m)^\W*column_headers\s*=\s*['\"]?(.*?)['\"]?\s*$", text)):
        return None
    cells = line[1].split(";;")
    if len(set(cells)) == len(cells) == width:
        return Header(cells)
    flag = re.search(r"(?im)^\W*alternating\s*=\s*(true|false)", text)
    alternating = {(2, 3): True, (3, 3): False, (3, 5): True}.get((len(cells), width))
    if alternating is None or (flag and (flag[1].lower() == "true") != alternating):
        return Header([], unclear=line[1])
    signals, errors = ["Signal", "Signal2"], ["Error", "Error2"] * (len(cells) - 2)
    return Header([cells[0], *signals[: 1 + alternating], *errors[: 1 + alternating]])


def _bare(line: str) -> str:
    # A leading tab is an empty cell, but not before the mark of a comment.
    text = line.lstrip().lstrip("".join(COMMENT)) if _is_comment(line) else line.lstrip(" ")
    return re.sub(r"(?i)^\s*(columns?|fields)\s*[:=]", "", text)


def _is_comment(line: str) -> bool:
    return line.lstrip().startswith(COMMENT)


def _at_spaces(line: str) -> list[str]:
    """The words of a line, each with the brackets that follow it."""
    return re.split(r"\s+(?![(\[\s])", line.strip())


def _divisions(line: str, layout: Layout) -> list[list[str]]:
    """The ways in which a line divides into one cell for each column."""
    text, separator, width = _bare(line), layout.separator, len(layout.orders)
    options = [split(text, separator)[layout.margin :]] if separator != " " else []
    options += [split(text, mark) for mark in "\t;," if mark in text]
    if '"' in text:
        options.insert(0 if separator == " " else 1, split(text, " "))
    elif separator == " " or len(options[0]) < 2:
        options += [re.split(r"\s{2,}", text.strip())] + [_at_spaces(text)] * (", " not in text)
        options += [re.split(r"(?<=[)\]])\s+", text.strip())]
    if layout.first_counts_rows:
        # R, and pandas between spaces, give the running index no name.
        shifted = [["", *cells] for cells in options if len(cells) == width - 1 > (width > 2)]
        least = Order.REGULAR if _is_comment(line) else Order.NONE
        for cells in shifted:
            axes = [order for cell, order in zip(cells, layout.orders) if _AXIS.search(cell)]
            options += [cells] * (max(axes, default=Order.RISING) >= least)
    return [cells for cells in options if len(cells) == width]


def _is_title(line: str, cells: list[str], layout: Layout) -> bool:
    """Whether a line only happens to divide into as many parts as there are columns."""
    if any(re.fullmatch(r"[+-]?\d*[.,]?\d+(e[+-]?\d+)?", cell) for cell in cells[1:]):
        return True  # a setting
    known = [names.is_known(cell) for cell in cells if cell]
    by_words = len(cells) > 1 and not re.search(r'[\t;,|"]|\S\s{2,}\S', _bare(line))
    if not by_words:
        return _is_comment(line) and not any(known) and any(" " in cell for cell in cells)
    if any(re.fullmatch(_PROSE, cell) for cell in cells):
        return True
    if any(units.kind_of(text) for cell in cells for text in units.bracketed(cell)):
        known[0] = True
    elif _is_comment(line) and any(re.fullmatch(_TITLE, cell) for cell in cells[1:]):
        return True
    # In "echo decay time" the time is not the third column.
    axes = [i for i, cell in enumerate(cells) if _AXIS.search(cell)]
    if axes and cells[0] and axes[0] > 0 and layout.orders[0] >= Order.RISING:
        is_index = re.fullmatch(names.INDEX, names.words(cells[0]))
        return not (is_index or (known[0] and layout.orders[axes[0]] >= layout.orders[0]))
    if layout.separator != " ":  # the data have a separator that this line lacks
        return not (axes and (all(known) or known[-1] or len(cells) == 2))
    return _is_comment(line) and not (known[0] or (len(cells) > 2 and known[-1]))


def _states_unit(line: str) -> bool:
    """Whether a line is like "X Units,Hz", and is no header like "time units,signal"."""
    match = UNIT_LINE.match(line)
    return bool(match and (units.kind_of(match[2]) or not names.is_known(match[2])))


def _is_units(cells: list[str]) -> bool:
    bare = [cell[1:-1] if re.fullmatch(r"\[.*\]|\([^()]*\)", cell) else cell for cell in cells]
    known = any(units.kind_of(cell) or units.time_in_any_case(cell) for cell in bare)
    return known and not any(_AXIS.fullmatch(cell) or _INDEX.fullmatch(cell) for cell in cells)


def _with_units(above: list[str], below: list[str]) -> Header:
    pairs = itertools.zip_longest(above, below, fillvalue="")
    joined = [f"{name} ({unit.strip('[]')})" if unit else name for name, unit in pairs]
    return Header([re.sub(r"\(\(([^()]*)\)\)$", r"(\1)", name) for name in joined], tuple(above))


def _misfit(line: str, layout: Layout) -> Header:
    """The last line above the data does not divide into the columns. It may still name some."""
    text, width = _bare(line).strip(), len(layout.orders)
    cells = split(text, layout.separator)[layout.margin :] if layout.separator != " " else []
    if 1 < len(cells) < width and _AXIS.search(cells[0]):
        return Header(cells)
    if len(cells) > width and _AXIS.search(cells[0]) and not _is_comment(line):
        return (
            Header([], unclear=text)
            if any(map(names.is_known, cells[width:]))
            else Header(cells[:width])
        )
    parts = _at_spaces(text)
    if not _AXIS.search(" ".join(parts[:2])) or any(re.fullmatch(_PROSE, part) for part in parts):
        return Header([])
    if units.bracketed(parts[0]) and len(parts) > width == 2:
        return Header([parts[0], " ".join(parts[1:])])
    return Header([], unclear=text)


def header_of(preamble: list[str], layout: Layout) -> Header:
    """Find the header among the last lines above the data."""
    separator, margin, width = layout.separator, layout.margin, len(layout.orders)
    if found := _qudi(preamble, width):
        return found
    lines = [line for line in preamble if re.search(r"\w", line)][-4:]
    if not lines or COUNT.fullmatch(next(iter(split(lines[-1], separator)), "")):
        return Header([])

    def cells_of(line: str) -> list[str]:
        fitting = [] if _states_unit(line) else _divisions(line, layout)
        return fitting[0] if fitting else []

    def names_in(line: str) -> list[str]:
        cells = cells_of(line)
        return cells if cells and not _is_title(line, cells, layout) else []

    if len(lines) > 2 and re.fullmatch(r"#[\d\s]+", lines[-1]) and cells_of(lines[-2]):
        # QCoDeS writes the names, the labels, and the shape of the sweep.
        if len(lines[-1].split()) > 2:
            return Header([], unclear=f"a sweep of the shape {lines[-1][1:].strip()}")
        return Header(cells_of(lines[-2]), tuple(cells_of(lines[-3])))
    three_rows = len(lines) > 2 and separator != " " and not any(map(_states_unit, lines[-3:]))
    if three_rows and _is_units(split(lines[-2], separator)[margin:]) and cells_of(lines[-3]):
        lines.pop()  # Origin has a row of comments below the units
    last = lines[-1]
    below = split(_bare(last), separator)[margin:] if separator != " " else []
    below = below or cells_of(last) or _bare(last).split()
    above = cells_of(lines[-2]) if len(lines) > 1 and not _states_unit(last) else []
    if above and _is_units(below) and not any(map(_AXIS.search, below)):
        if len(below) > width or (separator == " " and len(below) != width):
            return Header([], unclear=f"{lines[-2]} / {last}")
        return _with_units(above, below)
    for line in reversed(lines):
        cells = names_in(line)
        # A real header outranks a title further up that speaks of time or frequency.
        is_plain = line is last and not re.search(r"[:=]", _bare(line))
        if cells and (_AXIS.search(line) or _INDEX.search(line)):
            return Header(cells)
        if cells and is_plain and any(map(names.is_known, cells)):
            return Header(cells)
    if (cells := names_in(last)) and not re.search(r"[:=]", _bare(last)):
        return Header(cells)
    return Header([]) if cells_of(last) or _states_unit(last) else _misfit(last, layout)

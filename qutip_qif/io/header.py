"""The names of a table's columns, from the lines above its data."""

import csv
import itertools
import re
from typing import NamedTuple

from . import units

COMMENT = ("#", "%", "//", "!")
COUNT = re.compile(r"values|points", re.IGNORECASE)  # an instrument's number of rows
#: A line with one of these words may be a header, and is never passed over as a title.
_TELLING = re.compile(r"(?i)(?<![a-z])(t|time|tau|τ|delay|f|freq\w*|index|idx)(?![a-z])(?!\s*[:=])")


class Header(NamedTuple):
    """The ``names``; other names for the same columns; and a line that did not fit them."""

    names: list[str]
    aliases: tuple[str, ...] = ()
    unclear: str = ""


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
    names = line[1].split(";;")
    if len(set(names)) == len(names) == width:
        return Header(names)
    flag = re.search(r"(?im)^\W*alternating\s*=\s*(true|false)", text)
    alternating = {(2, 3): True, (3, 3): False, (3, 5): True}.get((len(names), width))
    if alternating is None or (flag and (flag[1].lower() == "true") != alternating):
        return Header([], unclear=line[1])
    signals, errors = ["Signal", "Signal2"], ["Error", "Error2"] * (len(names) - 2)
    return Header([names[0], *signals[: 1 + alternating], *errors[: 1 + alternating]])


def _names(line: str, separator: str, margin: int, width: int, counted: bool) -> list[str]:
    """One name for each column, in whichever way the line divides into as many."""
    line = re.sub(r"(?i)^\s*(columns?|fields)\s*[:=]", "", line.lstrip("".join(COMMENT)))
    options = [split(line, separator)[margin:]] if separator != " " else []
    options += [split(line, mark) for mark in "\t;," if mark in line]
    if separator == " " or (len(options[0]) < 2 and _TELLING.search(line)):
        options += [re.split(r"\s{2,}", line.strip()), re.split(r"\s+(?![(\[\s])", line.strip())]
        options += [split(line, " ")] * ('"' in line)
    if '"' in line and separator == " ":
        options.insert(0, options.pop())
    # R, and pandas between spaces, give the running index no name.
    options += [["", *cells] for cells in options if counted and len(cells) > (width > 2)]
    return next((cells for cells in options if len(cells) == width), [])


def _is_units(cells: list[str]) -> bool:
    bare = [cell[1:-1] if re.fullmatch(r"\[.*\]|\([^()]*\)", cell) else cell for cell in cells]
    known = any(parse(cell) for cell in bare for parse in units.KINDS.values())
    return known and not any(_TELLING.fullmatch(cell) for cell in cells)


def header_of(
    preamble: list[str], separator: str, margin: int, width: int, counted: bool
) -> Header:
    """Find the header. ``counted`` tells that the first column is a running index."""
    if found := _qudi(preamble, width):
        return found
    lines = [line for line in preamble if re.search(r"\w", line)][-4:]
    if not lines or COUNT.fullmatch(next(iter(split(lines[-1], separator)), "")):
        return Header([])

    def names(line: str) -> list[str]:
        return _names(line, separator, margin, width, counted)

    if len(lines) > 2 and re.fullmatch(r"#[\d\s]+", lines[-1]) and names(lines[-2]):
        # QCoDeS writes the names, the labels, and the shape of the sweep.
        if len(lines[-1].split()) > 2:
            return Header([], unclear=f"a sweep of the shape {lines[-1][1:].strip()}")
        return Header(names(lines[-2]), tuple(names(lines[-3])))
    if len(lines) > 2 and separator != " " and _is_units(split(lines[-2], separator)[margin:]):
        lines.pop()  # Origin has a row of comments below the units
    last = lines[-1].lstrip("".join(COMMENT))
    below = split(last, separator)[margin:] if separator != " " else names(last) or last.split()
    if len(lines) > 1 and (above := names(lines[-2])) and _is_units(below):
        if len(below) > width or (separator == " " and len(below) != width):
            return Header([], unclear=f"{lines[-2]} / {lines[-1]}")
        pairs = itertools.zip_longest(above, below, fillvalue="")
        joined = [f"{name} ({unit.strip('[]')})" if unit else name for name, unit in pairs]
        return Header(
            [re.sub(r"\(\(([^()]*)\)\)$", r"(\1)", name) for name in joined], tuple(above)
        )
    for line in reversed(lines):
        if (cells := names(line)) and _TELLING.search(line):
            return Header(cells)
    if (cells := names(lines[-1])) and not re.search(r"[:=]", lines[-1]):
        return Header(cells)
    if _TELLING.search(last) or (
        separator != " " and len(below) > 1 and not re.search(r"\d", last)
    ):
        return Header([], unclear=last.strip())
    return Header([])

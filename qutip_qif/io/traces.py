"""Measured traces from tables."""

import dataclasses
import re
from typing import NamedTuple

import numpy as np

from .. import _checks as check
from .._checks import Array
from . import units
from .columns import ERROR, Choice, Columns
from .sources import Source, table_of
from .table import Table

_TIMES = (
    r"^t( \w+)?$|τ|pulse (length|width)"
    r"|\b(times?|taus?|delays?|duration|wait|spacing|controlled variable)\b"
)
_SIGNAL = (
    r"((norm\w*|mean|avg) )?(signal|counts?|contrast|pl|fluorescence|photoluminescence|intensity"
    r"|population|values?|y|z|sigma z|σz)( norm\w*)?"
)
_SECOND = r"\b(2|alt\w*|ref\w*|flipped)\b"


class _Fields(NamedTuple):
    times: Array
    values: Array
    errors: Array | None
    alternate_values: Array | None
    alternate_errors: Array | None


class Trace(_Fields):
    """A measured trace, by rising time in µs. What the file does not hold is None."""

    source = ""  #: Which columns and units were read.


def _plot_of(table: Table, column: int) -> str | None:
    """The curve of a LabVIEW graph that a column belongs to: "Time - Plot 0" is of "Plot 0"."""
    curve = table.name(column).rpartition(" - ")[2]
    pair = column - column % 2
    paired = all(table.name(i).endswith(f" - {curve}") for i in (pair, pair + 1))
    return curve if paired and table.width % 2 == 0 else None


def _one_curve(table: Table, time: Choice, values: Choice) -> tuple[Table, Choice, Choice]:
    """In a graph's export each curve has a time of its own, and the shorter ones end in blanks."""
    if not all(_plot_of(table, i) for i in range(table.width)):
        return table, time, values
    columns = Columns(table)
    axis, signal = columns.chosen("time", time), columns.chosen("values", values)
    if signal is None:
        signal = (axis or 0) // 2 * 2 + 1
        if axis is None and table.width > 2:
            check.warn(
                f"{table.path} has {table.width // 2} curves, and the first is read; give values= "
                f"to choose, such as {table.name(3)!r}"
            )
    axis, end = signal - signal % 2 if axis is None else axis, len(table.rows)
    while end > 1 and not (table.text(end - 1, axis) or table.text(end - 1, signal)):
        end -= 1
    return dataclasses.replace(table, rows=table.rows[:end]), axis, signal


def _stem(words: str) -> str:
    """A name without what marks it as an error, or as the first or second of two."""
    return " ".join(re.sub(rf"{ERROR}|{_SECOND}|\b(1|of)\b", "", words).split())


def _signals(columns: Columns) -> list[int]:
    """One signal; or two, if their names say which of them is the second."""
    rest = columns.candidates("time")
    known = [i for i in rest if re.fullmatch(f"({_SIGNAL})?", _stem(columns.words[i]))]
    pair = known if len(known) == 2 else rest
    if len(pair) == 2 and len(second := columns.matching(_SECOND, pair)) == 1:
        first = pair[pair[0] == second[0]]
        if _stem(columns.words[second[0]]) in ("", _stem(columns.words[first])):
            return [columns.take(first), columns.take(second[0])]
    return [columns.single("values", "signal", rest, _SIGNAL)]


def _error_of(columns: Columns, signal: int, argument: str) -> int | None:
    """The column whose name says that it is the error of a signal."""
    own = columns.words[signal]
    others = {columns.words[i] for i in range(columns.table.width) if i != signal} - {""}
    found, doubtful = [], []
    for i in columns.free():
        name, stem = columns.words[i], _stem(columns.words[i])
        if own and re.fullmatch(f"[dδσ] ?{re.escape(own)}", name):
            found.append(i)
        elif not re.search(ERROR, name) or bool(re.search(_SECOND, name)) != bool(
            re.search(_SECOND, own)
        ):
            continue
        elif stem == _stem(own) or (stem in ("", "y") and not name.startswith("x")):
            found.append(i)
        elif stem not in ("", "x") and stem not in others and columns.kind(i) != "time":
            doubtful.append(i)
    if len(found) > 1 or (doubtful and not found):
        problem = f"it is not clear which column is the error of {columns.table.label(signal)}"
        raise columns.refusal(problem, f"{argument}= a name or a number")
    if not found:
        return None
    written = [units.bracketed(columns.table.name(i)) for i in (found[0], signal)]
    if (written[0] != written[1] and all(written)) or columns.in_other_units(found[0], signal):
        problem = f"{columns.table.label(found[0])} is not in the unit of its signal"
        raise columns.refusal(problem, f"{argument}={found[0]} to take it as it is")
    return columns.take(found[0])


def read_trace(
    path: Source,
    *,
    time_unit: str | None = None,
    time: Choice = None,
    values: Choice = None,
    errors: Choice = None,
    alternate_values: Choice = None,
    alternate_errors: Choice = None,
    header: bool | None = None,
    sheet: Choice = None,
    encoding: str | None = None,
    decimal: str | None = None,
) -> Trace:
    r"""Read a measured trace from a table, such as qudi, QCoDeS, LabVIEW or pandas write.

    The columns are a time, a signal, and optionally its error. An alternating measurement has
    a second signal and error; the header must then say which is which.

    Parameters
    ----------
    path : str, path, DataFrame or xarray object
        A text table or an .xlsx workbook of at most 50 MB, or one-dimensional data in memory.
    time_unit : str, optional
        From "ps" to "s". Needed if the file does not say.
    time, values, errors, alternate_values, alternate_errors : str or int, optional
        Their columns, by name or by number from 0. Needed if the file does not state them.
    header, sheet, encoding, decimal : optional
        As for :func:`read_spectrum`.

    Returns
    -------
    Trace
        A named tuple ``(times, values, errors, alternate_values, alternate_errors)``, with
        times in µs. Its ``source`` tells what was read.

    Examples
    --------
    >>> _ = open("echo.csv", "w").write("tau [ns];signal\n2000;0,5\n1000;0,9\n")
    >>> qif.io.read_trace("echo.csv")[:2]
    (array([1., 2.]), array([0.9, 0.5]))
    """
    table = table_of(path, encoding, decimal, sheet, header)
    table.require(2, "a time and a signal")
    table, time, values = _one_curve(table, time, values)
    columns = Columns(table)
    given = dict(zip(Trace._fields[1:], (values, errors, alternate_values, alternate_errors)))
    axis = columns.chosen("time", time)
    places = {role: columns.chosen(role, choice) for role, choice in given.items()}
    axis = columns.axis("time", "time", _TIMES) if axis is None else axis
    scale, unit = columns.unit(axis, units.time, "time_unit", time_unit, "'s' or 'us'")
    t = scale * columns.read("time", axis, f"{unit} → µs")
    if places["values"] is None:
        plain = not (columns.named or table.header.unclear)
        if plain and axis == 0 and columns.free() == [1, 2]:
            places |= {"values": columns.take(1), "errors": columns.take(2)}
        else:
            found = _signals(columns)
            places |= dict(
                zip(["values", "alternate_values"][: 1 + (alternate_values is None)], found)
            )
    for role in ("errors", "alternate_errors"):
        signal = places[role.replace("errors", "values")]
        if places[role] is None and signal is not None:
            places[role] = _error_of(columns, signal, role)
    order, fields = np.argsort(t, kind="stable"), {}
    for role, place in places.items():
        fields[role] = numbers = None if place is None else columns.read(role, place)[order]
        if "errors" in role and numbers is not None and numbers.min() < 0:
            message = "an error bar cannot be negative; say what the columns are with values="
            raise table.error(order[numbers.argmin()], message)
    trace = Trace(t[order], **fields)  # type: ignore[arg-type]
    trace.source = columns.source
    return trace

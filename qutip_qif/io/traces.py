"""Measured traces from tables."""

from __future__ import annotations

import dataclasses
import re
from typing import NamedTuple

import numpy as np

from .. import _checks as check
from .._checks import Array
from . import names, units
from .columns import Choice, Columns
from .pairing import error_of, error_scale, split_off_errors
from .sources import Source, table_of
from .sweeps import Order
from .table import Table


class _Fields(NamedTuple):
    times: Array
    values: Array
    errors: Array | None
    alternate_values: Array | None
    alternate_errors: Array | None


class Trace(_Fields):
    """A measured trace, by rising time in µs. What the file does not hold is None."""

    source = ""  #: Which columns and units were read.

    def difference(self) -> Trace:
        """Return an alternating measurement's first curve less its second, which cancels drift.

        The two errors add in quadrature. If only one curve has errors, the other is taken to
        have the same.
        """
        if self.alternate_values is None:
            raise ValueError("this trace has one curve; name the second as alternate_values")
        bars = [each for each in (self.errors, self.alternate_errors) if each is not None]
        errors = np.hypot(bars[0], bars[-1]) if bars else None
        trace = Trace(self.times, self.values - self.alternate_values, errors, None, None)
        trace.source = f"{self.source}; values less alternate_values"
        return trace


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


def _measured(columns: Columns, possible: list[int]) -> list[int]:
    """Those of some columns that are neither conditions nor constant settings."""

    def is_setting(i: int) -> bool:
        named_so = re.search(
            f"{names.SECOND}|{names.MEASURED}|^({names.SIGNAL})$", columns.words[i]
        )
        constant = columns.order(i) == Order.CONSTANT and not named_so
        return columns.is_condition(i) or (constant and len(possible) > 2)

    return [i for i in possible if not is_setting(i)] or possible


def _signals(columns: Columns, possible: list[int], places: dict[str, int | None]) -> None:
    """Find one signal, or the two of an alternating measurement."""

    def is_signal(i: int) -> bool:
        rest = " ".join(re.sub(rf"{names.SECOND}|\b1\b", "", columns.words[i]).split())
        return bool(re.fullmatch(f"({names.SIGNAL})?", rest))

    known = [i for i in possible if is_signal(i)]
    if len(known) == 2 and len(columns.matching(names.SECOND, known)) == 1:
        possible = known
    seconds = columns.matching(names.SECOND, possible)
    mains = [i for i in possible if i not in seconds] or possible
    plainest = columns.matching("^signal$", mains) or [i for i in mains if i in known]
    # A vaguer word does not outweigh an unknown name before it.
    is_stated = plainest and (plainest[0] == mains[0] or columns.words[plainest[0]] == "signal")
    places["values"] = first = columns.role("values", plainest if is_stated else [], mains)
    if len(possible) == 2 and places["alternate_values"] is None:
        (second,) = set(possible) - {first}
        is_stated = seconds == [second] and second in known
        found = columns.take(second) if is_stated else columns.guess("alternate_values", second)
        places["alternate_values"] = found


def _places(columns: Columns, places: dict[str, int | None]) -> dict[str, float]:
    """Fill in the roles that the user left open. Return the factor of each error that was found."""
    first, second = places["values"], places["alternate_values"]
    if not columns.named:
        if first is None:
            places["values"] = columns.role("values", [], columns.free())
            if len(rest := columns.free()) == 1 and places["errors"] is None:
                role = "errors" if columns.table.column(rest[0]).min() >= 0 else "alternate_values"
                places[role] = places[role] or columns.guess(role, rest[0])
        return {}
    chosen = [i for i in (first, second) if i is not None]
    possible, errors = split_off_errors(columns, chosen)
    possible = _measured(columns, possible) if first is None else possible
    if first is None:
        _signals(columns, possible, places)
    signal_of = {"errors": places["values"], "alternate_errors": places["alternate_values"]}
    # A signal whose error the user gave does not compete for the others.
    settled = [signal for role, signal in signal_of.items() if places[role] is not None]
    others = [i for i in possible if i in signal_of.values() or not columns.is_condition(i)]
    ordered = dict.fromkeys([*signal_of.values(), *others])
    signals, scales = [i for i in ordered if i is not None and i not in settled], {}
    for role, signal in signal_of.items():
        if signal is None or signal in settled:
            continue
        if (error := error_of(columns, signal, signals, errors, role)) is not None:
            scales[role] = error_scale(columns, error, signal, role)
            places[role] = error
    if first is None:
        of_axis = [i for i in errors if columns.kind(i) == "time"]
        errors += columns.matching(names.OTHER_UNCERTAINTY, columns.free())
        columns.warn_of_unused([i for i in possible + errors if i not in of_axis], "values")
    return scales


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
    a second signal and error. A role that is guessed, or a column that is left out, warns.

    Parameters
    ----------
    path : str, path, DataFrame or xarray object
        A text table or an .xlsx workbook of at most 50 MB, or one-dimensional data in memory.
    time_unit : str, optional
        From "ps" to "s". Needed if the file does not say.
    time, values, errors, alternate_values, alternate_errors : str or int, optional
        Their columns, by name or by number from 0. Give them if the header does not.
    header, sheet, encoding, decimal : optional
        As for :func:`read_spectrum`.

    Returns
    -------
    Trace
        A named tuple ``(times, values, errors, alternate_values, alternate_errors)``, with
        times in µs. Its ``source`` tells what was read, and ``difference()`` subtracts an
        alternating pair.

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
    axis = columns.axis("time", names.TIME) if axis is None else axis
    scale, unit = columns.unit(axis, units.time_in_any_case, "time_unit", time_unit, "'s' or 'us'")
    t = scale * columns.read("time", axis, f"{unit} → µs")
    factors = _places(columns, places)
    order, fields = np.argsort(t, kind="stable"), {}
    for role, place in places.items():
        factor = factors.get(role, 1.0)
        conversion = f"× {factor:g}" * (factor != 1)
        numbers = None if place is None else factor * columns.read(role, place, conversion)[order]
        fields[role] = numbers
        if "errors" in role and numbers is not None and numbers.min() < 0:
            message = "an error bar cannot be negative; say what the columns are with values="
            raise table.error(order[numbers.argmin()], message)
    trace = Trace(t[order], **fields)  # type: ignore[arg-type]
    trace.source = columns.finish()
    return trace

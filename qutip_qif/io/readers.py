"""Spectra, traces, responses and decay tables."""

import re
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import numpy as np

from .. import _checks as check
from .._checks import Array
from .._files import PathLike
from ..control import sequences
from ..control.protocol import Protocol
from ..control.qif import synthesize
from ..design.bands import bandpass
from ..noise.spectra import Tabulated
from . import units
from .storage import load
from .table import Table, read_table

T = TypeVar("T")
_ERROR = r"err|std|sigma|uncert|σ(?![xyz])"
_DENSITIES = "'(rad/us)^2/MHz', 'nT/sqrt(Hz)', 'Hz^2/Hz' or 'dBc/Hz'"


def _unit(
    table: Table,
    column: int,
    parse: Callable[[str], T | None],
    name: str,
    given: str | None,
    examples: str,
    axis: str = "x",
) -> T:
    """A column's unit from the argument, the header, or an instrument's "x-Unit" line."""
    found = units.in_header(table.name(column), parse)
    for line in table.preamble:
        if match := re.match(
            rf'\W*{axis}[- ]?unit\W*?[;,:=\t]\s*"?([^;,\t"]+)', line, re.IGNORECASE
        ):
            found = found or parse(match[1])
    if given is None:
        if found is None:
            raise ValueError(
                f"{table.path}: column {column + 1} ({table.name(column) or 'no header'!r}) has no "
                f"unit that is recognised for certain; give {name}, such as {examples}"
            )
        return found
    if not isinstance(given, str) or (unit := parse(given)) is None:
        raise ValueError(f"{name} must be a unit such as {examples}, got {given!r}")
    one = np.array([3.0])
    sizes = [u(one, one)[0] if callable(u) else u for u in (unit, found or unit)]
    if not np.isclose(sizes[0], sizes[1], atol=0):  # type: ignore[arg-type]
        raise ValueError(f"{table.path}: {name}={given!r} contradicts the unit in the file")
    return unit


def _axis(table: Table, parse: Callable[[str], float | None], pattern: str) -> int:
    """The column of the independent variable: by its name, by its unit, or the first."""
    named = table.find(pattern)
    with_unit = [i for i, name in enumerate(table.header) if units.in_header(name, parse)]
    return next(iter([i for i in with_unit if i in named] or with_unit or named), 0)


def _others(table: Table, axis: int) -> list[int]:
    """The remaining columns, less a running index such as pandas writes, and remarks."""
    index = table.find(r"^(|index|#|no\.?|id|row|unnamed.*|notes?|remarks?|comments?|labels?)$")
    return [i for i in range(table.width) if i != axis and i not in index]


def _order(table: Table, values: Array, what: str) -> Array:
    """The rows by rising value, which must not repeat or be negative."""
    order = np.argsort(values, kind="stable")
    if values[order[0]] < 0:
        raise table.error(order[0], f"{what} must be 0 or more")
    if (repeats := np.flatnonzero(np.diff(values[order]) == 0)).size:
        first, second = order[repeats[0] : repeats[0] + 2]
        raise table.error(second, f"this {what} is also on line {table.rows[first][0]}")
    return order


def _frequencies(table: Table, unit: str | None) -> tuple[int, Array]:
    axis = _axis(table, units.frequency, r"^(freq|offset|f\b)")
    scale = _unit(table, axis, units.frequency, "frequency_unit", unit, "'Hz' or 'MHz'")
    return axis, table.column(axis) * scale


def read_spectrum(
    path: PathLike,
    *,
    frequency_unit: str | None = None,
    psd_unit: str | None = None,
    column: int | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
) -> Tabulated:
    r"""Read a table of frequencies and one-sided spectral densities as a noise model.

    Parameters
    ----------
    path : str or path
        A text table of at most 50 MB.
    frequency_unit : str, optional
        From "mHz" to "GHz". Needed if the file does not say.
    psd_unit : str, optional
        Needed if the file does not say. A power density ("X^2/Hz") or an amplitude density
        ("X/sqrt(Hz)") of a field (T or G, on an NV centre), a frequency (Hz), an angular
        frequency (rad/s) or a phase (rad), with any prefix; or single-sideband "dBc/Hz".
    column : int, optional
        Which column, from 0, holds the density, if several could.
    encoding, decimal : str, optional
        The encoding and the decimal mark, for the rare file that leaves them open.

    Returns
    -------
    Tabulated
        In MHz and (rad/µs)²/MHz.

    Examples
    --------
    >>> _ = open("noise.csv", "w").write("f (kHz),ASD (nT/sqrt(Hz))\n1,10\n100,1\n")
    >>> round(qif.io.read_spectrum("noise.csv").psd(0.1), 4)
    0.031
    """
    table = read_table(path, encoding, decimal)
    table.require(2, "a frequency and a density")
    axis, f = _frequencies(table, frequency_unit)
    if column is None:
        rest = [i for i in _others(table, axis) if i not in table.find(_ERROR)]
        rest = [i for i in rest if units.in_header(table.name(i), units.density)] or rest
        if len(rest) != 1:
            raise ValueError(f"{path}: the density could be in columns {rest}; give column")
        column = rest[0]
    check.count("column", column, 0, table.width - 1)
    convert = _unit(table, column, units.density, "psd_unit", psd_unit, _DENSITIES, "y")
    values, order = table.column(column), _order(table, f, "frequency")
    in_decibels = convert(np.ones(1), np.zeros(1))[0] > 0
    if not in_decibels and values.min() < 0:
        raise table.error(int(values.argmin()), "a density cannot be negative; is it in dB?")
    if in_decibels and values.max() > 200:
        raise table.error(int(values.argmax()), "this is too large for a level in dBc/Hz")
    check.count(f"the number of rows in {path}", f.size, 2)
    linear = any("interpolation: linear" in line for line in table.preamble)
    return Tabulated(f[order], convert(f, values)[order], "linear" if linear else "loglog")


class Trace(NamedTuple):
    """A measured trace, by rising time in µs. What the file does not hold is None."""

    times: Array
    values: Array
    errors: Array | None
    alternate_values: Array | None
    alternate_errors: Array | None


def read_trace(
    path: PathLike,
    *,
    time_unit: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
) -> Trace:
    r"""Read a measured trace from CSV, TSV or a qudi ``.dat`` file.

    The columns are a time, a signal, and optionally its error. An alternating measurement has
    a second signal and error; the header must then say which is which.

    Parameters
    ----------
    path : str or path
        A text table of at most 50 MB.
    time_unit : str, optional
        From "ps" to "s". Needed if the file does not say.
    encoding, decimal : str, optional
        As for :func:`read_spectrum`.

    Returns
    -------
    Trace
        A named tuple ``(times, values, errors, alternate_values, alternate_errors)``, with
        times in µs.

    Examples
    --------
    >>> _ = open("echo.csv", "w").write("tau [ns];signal\n2000;0,5\n1000;0,9\n")
    >>> qif.io.read_trace("echo.csv")[:2]
    (array([1., 2.]), array([0.9, 0.5]))
    """
    table = read_table(path, encoding, decimal)
    table.require(2, "a time and a signal")
    axis = _axis(table, units.time, r"^(time|tau|τ|controlled|t\b)")
    t = table.column(axis) * _unit(table, axis, units.time, "time_unit", time_unit, "'s' or 'us'")
    rest = _others(table, axis)
    errors = [i for i in rest if i in table.find(_ERROR)]
    if not table.header and len(rest) == 2:
        errors = rest[1:]
    signals = [i for i in rest if i not in errors]
    if len(signals) not in (1, 2) or len(errors) not in (0, len(signals)):
        raise ValueError(
            f"{path}: expected one or two signals, each with or without an error, got "
            f"{[table.name(i) or 'no header' for i in rest]}; name them, such as Signal and Error"
        )
    order = np.argsort(t, kind="stable")
    first: list[Any] = [table.column(i)[order] for i in signals] + [None]
    second: list[Any] = [table.column(i)[order] for i in errors] + [None, None]
    return Trace(t[order], first[0], second[0], first[1], second[1])


def read_response(
    path: PathLike,
    *,
    frequency_unit: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
) -> tuple[Array, Array]:
    r"""Read a frequency response for :func:`from_response`.

    The columns are a frequency, a gain and optionally a phase. The gain is a plain ratio
    unless its header says "dB"; the phase's header must say "rad" or "deg". The arguments are
    those of :func:`read_spectrum`.

    Returns
    -------
    frequencies, gains : ndarray
        In MHz, and complex if there is a phase.

    Examples
    --------
    >>> _ = open("filter.csv", "w").write("f (MHz),gain (dB)\n1,-20\n2,0\n")
    >>> qif.io.read_response("filter.csv")
    (array([1., 2.]), array([0.1, 1. ]))
    """
    table = read_table(path, encoding, decimal)
    table.require(2, "a frequency and a gain")
    axis, f = _frequencies(table, frequency_unit)
    phases = [i for i in table.find(r"(\b|_)(rad|deg)|°") if i != axis]
    rest = [i for i in _others(table, axis) if i not in phases]
    if len(rest) != 1 or len(phases) > 1:
        raise ValueError(
            f"{path}: expected one gain and at most one phase, whose header says 'rad' or 'deg'"
        )
    gains = table.column(rest[0])
    if rest[0] in table.find(r"(\b|_)db\b"):
        gains = 10 ** (gains.clip(max=3000) / 20)
    for i in phases:
        gains = gains * np.exp(
            1j * table.column(i) * (np.pi / 180 if i in table.find("deg|°") else 1)
        )
    # A frequency given twice is a step, whose sides follow the direction of the table.
    order = np.arange(f.size)[:: 1 if f[0] < f[-1] else -1]
    order = order[np.argsort(f[order], kind="stable")]
    return f[order], gains[order]


def read_decays(
    path: PathLike, *, encoding: str | None = None, decimal: str | None = None
) -> tuple[list[Protocol], Array, Array]:
    r"""Read protocols and their measured ⟨σz⟩, for :func:`reconstruct_spectrum`.

    The header names the columns "protocol", "z" and "error". A protocol is a file from
    :func:`save`, relative to the table, or one of ramsey, hahn, cp, cpmg, xy4, xy8, udd and
    qif. Those need the column "duration (unit)", and as they apply "pulses",
    "pi_duration (unit)", "center (unit)" and "cutoff (unit)".

    Returns
    -------
    protocols : list of Protocol
        With times in µs.
    values, errors : ndarray

    Examples
    --------
    >>> text = "protocol,duration (us),pulses,pi_duration (ns),z,error\ncpmg,4,8,32,0.9,0.01\n"
    >>> _ = open("decays.csv", "w").write(text)
    >>> qif.io.read_decays("decays.csv")[0] == [qif.cpmg(8, 4.0)]
    True
    """
    table = read_table(path, encoding, decimal)

    def column(name: str) -> int:
        if len(found := table.find(rf"^{name.replace('_', '[ _]')}($|[ _(\[/])")) != 1:
            raise ValueError(f"{path} needs exactly one column named {name!r}, has {table.header}")
        return found[0]

    def protocol(row: int) -> Protocol:
        def value(name: str, parse: Callable[[str], float | None]) -> float:
            unit = _unit(table, column(name), parse, "it in the header", None, "(us) or (MHz)")
            return table.number(row, column(name)) * unit

        kind = table.text(row, column("protocol"))
        if kind.lower().endswith(".json"):
            return load(Path(path).parent / kind)
        kinds = ("qif", "ramsey", "hahn", "cp", "cpmg", "xy4", "xy8", "udd")
        kind, duration = (
            check.choice("protocol", kind.lower(), kinds),
            value("duration", units.time),
        )
        if kind == "qif":
            center, cutoff = (value(name, units.frequency) for name in ("center", "cutoff"))
            return synthesize(bandpass(center, cutoff, duration))
        counts = [] if kind in ("ramsey", "hahn") else [table.number(row, column("pulses"))]
        whole = [int(n) if n.is_integer() else n for n in counts]
        return getattr(sequences, kind)(
            *whole, duration, pi_duration=value("pi_duration", units.time)
        )

    protocols = []
    for row, (_, cells) in enumerate(table.rows):
        if len(cells) > len(table.header) > 0:
            raise table.error(row, f"{len(cells)} cells under {len(table.header)} headers")
        try:
            protocols.append(protocol(row))
        except (ValueError, TypeError) as error:
            if str(error).startswith(str(path)):
                raise
            raise table.error(row, str(error)) from None
    return protocols, table.column(column("z")), table.column(column("error"))

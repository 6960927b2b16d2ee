"""Noise spectra from tables."""

from __future__ import annotations

import re

import numpy as np

from .. import _checks as check
from .._checks import Array
from ..noise.spectra import Tabulated
from . import units
from .columns import Choice, Columns, frequencies
from .sources import Source, table_of
from .table import Table

_DENSITIES = "'(rad/us)^2/MHz', 'nT/sqrt(Hz)', 'Hz^2/Hz' or 'dBc/Hz'"
_NAMES = r"psd|asd|s|y|((noise|power|amplitude|spectral|phase) )*(noise|density|spectrum|psd|asd)"
_SIDES = {
    1: r"(?i:one|1|single)[ _-]?(?i:sided)",
    2: r"(?i:(two|2|double)[ _-]?side(d|band)|bilateral|(?<![a-z])dsb(?![a-z]))",
}


def _sides(table: Table, column: int, given: int | None) -> int:
    """How many sides the density has: by the column's name, or else by the lines above."""
    if given is not None:
        check.count("sides", given, 1, 2)
    name = table.name(column)
    if stated := [n for n, pattern in _SIDES.items() if re.search(pattern, name)]:
        if given not in (None, *stated):
            raise ValueError(f"{table.path}: sides={given} contradicts {table.label(column)}")
        return given or stated[0]
    remarks = [
        line
        for line in table.preamble
        if re.search(_SIDES[2], line) and not (name and name in line)
        if not re.search(rf"(?i)\bfrom (a |the )?({_SIDES[2]})", line)
    ]
    if given is None and remarks:
        # Only a plain statement counts.
        if not all(
            re.fullmatch(rf"(?i)\W*({_SIDES[2]})( ({_NAMES}))?\W*", line) for line in remarks
        ):
            raise ValueError(
                f"{table.path} speaks of two sides: {remarks[0][:60]!r}; give sides=1 or sides=2"
            )
        return 2
    return given or 1


def _folded(f: Array, psd: Array) -> tuple[Array, Array]:
    """S(f) + S(-f). Where only one side was tabulated, the other is taken to equal it."""
    sides = [(f[f >= 0], psd[f >= 0]), (-f[f <= 0][::-1], psd[f <= 0][::-1])]
    sides.sort(key=lambda side: -side[0].size)
    (grid, main), (other_grid, other) = sides
    if not other.size:
        return grid, 2 * main
    mirrored = np.interp(grid, other_grid, other, np.nan, np.nan)
    beyond = other_grid > grid[-1] * (1 + 1e-9)
    total = main + np.where(np.isnan(mirrored), main, mirrored)
    return np.append(grid, other_grid[beyond]), np.append(total, 2 * other[beyond])


def read_spectrum(
    path: Source,
    *,
    frequency_unit: str | None = None,
    psd_unit: str | None = None,
    frequency: Choice = None,
    column: Choice = None,
    sides: int | None = None,
    header: bool | None = None,
    sheet: Choice = None,
    encoding: str | None = None,
    decimal: str | None = None,
) -> Tabulated:
    r"""Read a table of frequencies and spectral densities as a noise model.

    Parameters
    ----------
    path : str, path, DataFrame or xarray object
        A text table or an .xlsx workbook of at most 50 MB, or one-dimensional data in memory.
    frequency_unit : str, optional
        From "mHz" to "GHz", or such as "rad/s". Needed if the file does not say.
    psd_unit : str, optional
        Needed if the file does not say. A power density ("X^2/Hz") or an amplitude density
        ("X/sqrt(Hz)") of a field (T or G, on an NV centre), a frequency (Hz), an angular
        frequency (rad/s) or a phase (rad), with any prefix; or single-sideband "dBc/Hz".
    frequency, column : str or int, optional
        The columns of the frequency and of the density, by name or by number from 0. If the
        header does not state them they are guessed, with a warning.
    sides : {1, 2}, optional
        2 for a two-sided density, which is folded. By default 1, unless the file says otherwise.
    header : bool, optional
        Whether a first row of 0, 1 numbers the columns, as pandas writes, or is data.
    sheet : str or int, optional
        Which sheet, if a workbook has several.
    encoding, decimal : str, optional
        The encoding and the decimal mark, for the rare file that leaves them open.

    Returns
    -------
    Tabulated
        One-sided, in MHz and (rad/µs)²/MHz. Its ``source`` tells what was read.

    Examples
    --------
    >>> _ = open("noise.csv", "w").write("f (kHz),ASD (nT/sqrt(Hz))\n1,10\n100,1\n")
    >>> round(qif.io.read_spectrum("noise.csv").psd(0.1), 4)
    0.031
    """
    table = table_of(path, encoding, decimal, sheet, header)
    table.require(2, "a frequency and a density")
    columns = Columns(table)
    axis, place = columns.chosen("frequency", frequency), columns.chosen("column", column)
    f = frequencies(columns, axis, frequency_unit)
    if place is None:
        rest = columns.candidates("frequency")
        if with_unit := [i for i in rest if columns.kind(i) == "density"]:
            rest = sorted({*with_unit, *columns.matching("^[ap]sd$", rest)})
        place = columns.single("column", rest, _NAMES)
        columns.warn_of_unused(columns.candidates("frequency"), "column")
    convert, unit = columns.unit(place, units.density, "psd_unit", psd_unit, _DENSITIES, "y")
    values, sides = (
        columns.read("density", place, f"{unit} → (rad/µs)²/MHz"),
        _sides(table, place, sides),
    )
    in_decibels = unit.lower().lstrip().startswith("db")
    if not in_decibels and values.min() < 0:
        raise table.error(int(values.argmin()), "a density cannot be negative; is it in dB?")
    if in_decibels and values.max() > 200:
        raise table.error(int(values.argmax()), f"this is too large for a level in {unit}")
    if sides == 2 and "dbc" in unit.lower():
        raise ValueError(f"{table.path}: dBc/Hz is read as one sideband, and cannot be two-sided")
    order = np.argsort(f, kind="stable")
    if f[order[0]] < 0 and sides == 1:
        raise table.error(order[0], "frequency must be 0 or more; if it is two-sided, give sides=2")
    if (repeats := np.flatnonzero(np.diff(f[order]) == 0)).size:
        first, second = order[repeats[0] : repeats[0] + 2]
        raise table.error(second, f"this frequency is also on line {table.rows[first][0]}")
    f, psd = f[order], convert(f, values)[order]
    if sides == 2:
        f, psd = _folded(f, psd)
        columns.say("two sides folded into one")
    check.count(f"the number of rows in {table.path}", f.size, 2)
    linear = any("interpolation: linear" in line for line in table.preamble)
    spectrum = Tabulated(f, psd, "linear" if linear else "loglog")
    object.__setattr__(spectrum, "source", columns.finish())
    return spectrum

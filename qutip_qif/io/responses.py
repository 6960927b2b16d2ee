"""Frequency responses from tables and from network analysers."""

from __future__ import annotations

import re
from pathlib import Path

import numpy as np

from .. import _checks as check
from .._checks import Array
from . import names, units
from .columns import Choice, Columns, frequencies
from .sources import TOUCHSTONE, Source, is_path, ltspice, table_of, touchstone, trace_name

_GAIN = r"(\w+ )?(gain|mag(nitude)?|amplitude|level|response|transmission|abs|s21|h|y)( \w+)?"
_DECIBELS = r"(?i)(?<![a-z])db|db[a-z]{0,2}(?![a-z])|decibel|log[ _]?mag|20 ?\*? ?log"
_POWER = r"(?i)power|[|)](\^|\*\*)?2|squared"


class Response(tuple[Array, Array]):
    """The frequencies and the gains."""

    source = ""  #: Which columns and units were read.


def _level(columns: Columns, place: int, given: str | None) -> str | None:
    """Whether the gain is in "dB", a "power" or a "ratio"; None if nothing says."""
    name, table = columns.table.name(place), columns.table
    stated = next(filter(None, map(units.level, columns.stated(place, "y"))), None)
    if stated is None and re.search(r"\b(lin(ear)?|ratio|real)\b", columns.words[place]):
        stated = "ratio"
    if re.search(_DECIBELS, name):
        stated = "dB"
    elif stated is None and re.search(_POWER, name):
        stated = "power"
    if given is not None:
        kind = check.choice("gain_unit", units.level(str(given)) or given, ("ratio", "power", "dB"))
        if stated not in (None, kind) and (stated, kind) != ("power", "dB"):
            raise ValueError(f"{table.path}: gain_unit={given!r} contradicts {table.label(place)}")
        return kind
    # A setting such as "attenuation 10 dB" says nothing of the column.
    remarks = (
        line
        for line in table.preamble
        if not (name and all(each in line for each in table.header.names))
        and not re.search(r"(?i)db\w*\W*?[\s:=,;][+-]?\d", line)
    )
    hinted = any(re.search(r"(?i)(^|[a-z]\W+)(db[mv]?|decibels?)\b", line) for line in remarks)
    if stated is None and hinted:
        problem = "the lines above the data speak of decibels, but the gain's column does not"
        raise columns.refusal(problem, "gain_unit='dB' or gain_unit='ratio'")
    return stated


def _magnitudes(columns: Columns, place: int, given: str | None) -> Array:
    kind = _level(columns, place, given)
    values = columns.read("gain", place, f"{kind} → ratio" if kind in ("dB", "power") else "ratio")
    if kind == "dB":
        # A loss is written with either sign, and is never a gain.
        lost = re.search(r"\b(loss|il|att|attenuation|rejection)\b", columns.words[place])
        sign = -1 if lost and "gain" not in columns.words[place] and np.median(values) > 0 else 1
        return 10 ** ((sign * values).clip(max=3000) / 20)
    # A side lobe is small beside the pass band; a column of decibels is mostly negative.
    side_lobe = -values.min() < values.max() / 4 and values.max() <= 2
    if values.min() < 0 and (kind == "power" or (kind is None and not side_lobe)):
        raise columns.table.error(
            int(values.argmin()),
            "a negative gain is a sign of decibels; give gain_unit='dB', or gain_unit='ratio' "
            "if it is a ratio with a sign",
        )
    name = columns.table.name(place)
    percent = 0.01 if re.search("(?i)%|percent", name) else 0.001 if "mv/v" in name.lower() else 1
    return np.sqrt(percent * values) if kind == "power" else percent * values


def _only(columns: Columns, argument: str, found: list[int], partner: int | None) -> int | None:
    """The one of some columns that is of its partner's channel."""
    if partner is not None:
        found = [i for i in found if names.same_channel(columns.words[i], columns.words[partner])]
    if len(found) == 1:
        return columns.take(found[0])
    return columns.single(argument, found, argument) if found else None


def read_response(
    path: Source,
    *,
    frequency_unit: str | None = None,
    gain_unit: str | None = None,
    phase_unit: str | None = None,
    frequency: Choice = None,
    gain: Choice = None,
    phase: Choice = None,
    real: Choice = None,
    imaginary: Choice = None,
    header: bool | None = None,
    sheet: Choice = None,
    encoding: str | None = None,
    decimal: str | None = None,
) -> Response:
    r"""Read a frequency response, for :func:`from_response` or :func:`distort`.

    The columns are a frequency, and either a gain with an optional phase, or a real and an
    imaginary part.

    Parameters
    ----------
    path : str, path, DataFrame or xarray object
        As for :func:`read_spectrum`, a Touchstone file such as ``line.s2p``, or LTspice's text
        export of an AC sweep.
    frequency_unit : str, optional
        As for :func:`read_spectrum`.
    gain_unit : {"ratio", "power", "dB"}, optional
        By default what the file states, and otherwise a ratio. One that is negative beyond a
        small side lobe is refused, as a sign of decibels.
    phase_unit : {"rad", "deg"}, optional
        Needed if the file has a phase and does not say.
    frequency, gain, phase, real, imaginary : str or int, optional
        Their columns, by name or by number from 0. For a Touchstone file, ``gain`` names the
        parameter; it is "S21" of two ports and "S11" of one by default.
    header, sheet, encoding, decimal : optional
        As for :func:`read_spectrum`.

    Returns
    -------
    frequencies, gains : ndarray
        In MHz, and complex if there is a phase. The pair's ``source`` tells what was read.

    Examples
    --------
    >>> _ = open("filter.csv", "w").write("f (MHz),gain (dB)\n1,-20\n2,0\n")
    >>> qif.io.read_response("filter.csv")
    (array([1., 2.]), array([0.1, 1. ]))
    """
    if is_path(path) and TOUCHSTONE.fullmatch(Path(path).suffix):
        table, gain = touchstone(path, gain, encoding), None
    elif circuit := ltspice(path, encoding):
        table = circuit
        if isinstance(gain, str) and gain.endswith(")") and " " not in gain:  # as LTspice names it
            trace = trace_name(gain)
            if f"{trace} real" in table.header.names:
                gain, real, imaginary = None, f"{trace} real", f"{trace} imag"
            else:
                gain, phase = f"{trace} (dB)", phase or f"{trace} phase (deg)"
    else:
        table = table_of(path, encoding, decimal, sheet, header)
    table.require(2, "a frequency and a gain")
    columns = Columns(table)
    choices = {
        "frequency": frequency,
        "gain": gain,
        "phase": phase,
        "real": real,
        "imaginary": imaginary,
    }
    axis, size, turn, across, along = (columns.chosen(*each) for each in choices.items())
    f = frequencies(columns, axis, frequency_unit)
    on_its_own = (size, across, along) == (None,) * 3
    if size is None and turn is None:
        if (across, along) == (None, None) and {"i", "q"} <= set(columns.words):
            across, along = (columns.take(columns.words.index(name)) for name in "iq")
        if across is None:
            parts = columns.matching(r"\b(re|real)\b", columns.candidates())
            across = _only(columns, "real", parts, along)
        imaginary_parts = columns.matching(r"\b(im|imag\w*)\b", columns.candidates())
        if along is None:
            along = _only(columns, "imaginary", imaginary_parts, across)
        if along is None and real is None and not imaginary_parts:  # a gain with a sign
            size, across = across, None
    if across is not None or along is not None:
        if across is None or along is None or (size, turn, gain_unit, phase_unit) != (None,) * 4:
            problem = "a real and an imaginary part go together, with no gain, phase or their units"
            raise columns.refusal(problem, "real= and imaginary=, or gain=")
        stated = [units.of_signal(table.name(i)) for i in (across, along)]
        if stated[0] != stated[1] and (all(stated) or ("%", 1) in stated):
            raise ValueError(f"{table.path}: the real and the imaginary part have different units")
        gains = columns.read("real part", across) + 1j * columns.read("imaginary part", along)
    else:
        rest = columns.candidates()
        named = columns.matching(r"\b(phases?|ph|angle|ang|arg|phi|theta)\b|[φθ]", rest)
        in_degrees = [i for i in rest if re.search("°(?![CF])", table.name(i))]
        phases = [i for i in named if columns.kind(i) != "level"]
        phases = phases or [i for i in rest if columns.kind(i) == "angle" or i in in_degrees]
        rest = [i for i in columns.candidates("frequency") if i not in phases]
        if size is None:
            size = columns.single("gain", rest, _GAIN)
            if columns.kind(size) in ("time", "density"):
                columns.guess("gain", size)
        turn = _only(columns, "phase", phases, size) if turn is None else turn
        if turn is None and phase_unit is not None and columns.free():
            turn = columns.guess("phase", columns.free()[0])
        gains = _magnitudes(columns, size, gain_unit)
        if turn is not None:
            scale, unit = columns.unit(
                turn, units.angle, "phase_unit", phase_unit, "'deg'", "phase"
            )
            gains = gains * np.exp(1j * scale * columns.read("phase", turn, unit))
        elif phase_unit is not None:
            raise columns.refusal(
                "no column states that it is the phase", "phase= a name or a number"
            )
    if on_its_own:
        # An analyser lists every S parameter, and both forms of each.
        rest = columns.candidates("frequency")
        listed = columns.matching(r"s\d\d", rest)
        if all(columns.kind(i) == "angle" for i in listed) and not np.iscomplexobj(gains):
            listed = []  # another channel's phase alone may have been meant for this one
        columns.warn_of_unused([i for i in rest if i not in listed], "gain")
    # A frequency given twice is a step, whose sides follow the direction of the table.
    order = np.arange(f.size)[:: 1 if f[0] < f[-1] else -1]
    order = order[np.argsort(f[order], kind="stable")]
    response = Response((f[order], gains[order]))
    response.source = columns.finish()
    return response

"""FIR taps from tables, and from the files of NumPy, MATLAB, C and Xilinx."""

from __future__ import annotations

import io
import re
import struct
from pathlib import Path
from typing import Any

import numpy as np

from .. import _checks as check
from .._checks import Array
from .._files import PathLike, read_bytes, read_text
from ..design.fir import MAX_TAPS
from . import names
from .columns import Choice, Columns
from .sources import Source, is_path, table_of
from .sweeps import is_counter
from .table import Table, parse_table

_DECIMAL = r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?"
_C_ARRAY = re.compile(r"(\w+) ?\[ ?([^\]]{0,40}?) ?\][\w\s]{0,80}=\s*\{([^{}]*)\}")

#: "b: 0.1 0.2" or "b = [0.1, 0.2]", over any number of lines.
_PASTED = re.compile(
    r"\s*(?i:b|h|num|taps|coef\w*) ?[:=][ \t]*\[?(?=[ \t]*[+.\d-])"
    r"((?:[\s\d.eE+-]|(?<!\d),|,(?!\d+(?![\d.])))*)\]?;?\s*"
)
_FEEDBACK = r"(?i)(\w*_)?(den(om(inator)?)?|sos)(_\w*)?"


class Taps(np.ndarray):
    """An array with a ``source``, which tells what was read. What is computed from it is plain."""

    source = ""

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        return array[()] if return_scalar else array.view(np.ndarray)

    def __repr__(self) -> str:
        return repr(self.view(np.ndarray))


def _from_npy(content: bytes) -> Any:
    file = io.BytesIO(content)
    version = np.lib.format.read_magic(file)
    header = (
        np.lib.format.read_array_header_1_0
        if version == (1, 0)
        else np.lib.format.read_array_header_2_0
    )
    check.count("the number of taps", int(np.prod(header(file)[0], dtype=object)), 1, MAX_TAPS)
    return np.load(io.BytesIO(content), allow_pickle=False)


def _from_mat(content: bytes, variable: str | None) -> Any:
    from scipy.io import loadmat, whosmat

    shapes = {
        name: shape
        for name, shape, kind in whosmat(io.BytesIO(content))
        if kind in ("double", "single") or "int" in kind
    }
    vectors = [name for name, shape in shapes.items() if np.prod(shape) == max(shape) > 1]
    if variable is None and len(vectors) == 1:
        variable = vectors[0]
    if variable not in shapes:
        raise ValueError(f"give variable, one of {vectors or list(shapes)}")
    check.count("the number of taps", int(np.prod(shapes[variable])), 1, MAX_TAPS)
    return loadmat(io.BytesIO(content), variable_names=[variable])[variable]


def _from_fcf(path: PathLike, text: str) -> list[float]:
    sections: dict[str, list[float]] = {}
    name, declared = "", re.search(r"(?im)^\s*%\s*Filter Length\s*:\s*(\d+)", text)
    style = re.search(r"(?im)^\s*%\s*Coefficient Format\s*:\s*(\w+)", text)
    for number, line in enumerate(map(str.strip, text.split("\n")), 1):
        if not line or line.startswith("%"):
            continue
        if line.endswith(":"):
            if (name := line[:-1].strip().lower()) in sections:
                raise ValueError(f"{path}, line {number}: a cascade of filters is not one FIR")
            sections[name] = []
        elif name in ("numerator", "denominator"):
            if re.fullmatch(r"[0-9a-fA-F]{16}", line) and not (
                style and style[1].lower() == "decimal"
            ):
                sections[name] += struct.unpack(">d", bytes.fromhex(line))
            elif re.fullmatch(_DECIMAL, line) and not (style and style[1].lower() != "decimal"):
                sections[name].append(float(line))
            else:
                raise ValueError(
                    f"{path}, line {number}: expected a decimal number or a hexadecimal double, "
                    f"as the header says; got {line[:40]!r}"
                )
    taps, feedback = sections.get("numerator", []), sections.get("denominator", [1.0])
    if not taps or any(feedback[1:]) or not any(feedback[:1]):
        raise ValueError(f"{path} must hold one FIR filter, under a 'Numerator:' line")
    if declared and int(declared[1]) != len(taps):
        raise ValueError(f"{path} declares {declared[1]} taps but holds {len(taps)}")
    return [tap / feedback[0] for tap in taps]


def _listed(path: PathLike, text: str, start: int, stop: int, pattern: str) -> list[str]:
    """The items between commas in a part of a text, each of which must be of one pattern."""
    items: list[str] = []
    body = text[start:stop].rstrip().removesuffix(",")
    for item in re.finditer(r"[^,\s]+|,(?=\s*,)", body):
        if not re.fullmatch(pattern, item[0]) or len(items) == MAX_TAPS:
            line = text.count("\n", 0, start + item.start()) + 1
            problem = (
                f"more than {MAX_TAPS:,} taps" if len(items) == MAX_TAPS else repr(item[0][:40])
            )
            raise ValueError(f"{path}, line {line}: expected a plain number, got {problem}")
        items.append(item[0])
    return items


def _from_c(path: PathLike, text: str, variable: str | None) -> tuple[list[float], str]:
    # Comments give way to their line breaks, so that line numbers hold.
    text = re.sub(r"(?s)/\*.*?(\*/|$)|//[^\n]*", lambda m: "\n" * m[0].count("\n"), text)
    declared = set(re.findall(r"(\w+)\s*\[[^=;]{0,80}=\s*\{", text))
    feedback = sorted(name for name in declared if re.fullmatch(_FEEDBACK, name))
    if feedback and (variable is None or re.search(r"\]\s*\[", text)):
        raise ValueError(
            f"{path} holds an IIR filter: {feedback[0]!r} is its denominator. Taps describe an FIR "
            "filter; export its frequency response, and use read_response"
        )
    arrays = {match[1]: match for match in _C_ARRAY.finditer(text)}
    name = next(iter(arrays)) if variable is None and len(arrays) == 1 else variable
    if name not in arrays:
        raise ValueError(f"{path} has the one-dimensional arrays {list(arrays)}; give variable=")
    # In C, a whole number with a leading zero is octal.
    items = _listed(path, text, *arrays[name].span(3), rf"(?![+-]?0\d+$){_DECIMAL}[fFlL]?")
    if (size := arrays[name][2]).isdecimal() and int(size) != len(items):
        raise ValueError(f"{path} declares {size} taps but holds {len(items)}")
    return [float(item.rstrip("fFlL")) for item in items], f"the C array {name!r}"


def _from_coe(path: PathLike, text: str) -> tuple[list[float], str]:
    # A semicolon ends a statement, and the rest of its line is a comment.
    text = re.sub(r"(?m);(?! *\w+ *=).*$", ";", re.sub(r"(?m)^[ \t]*;.*$", "", text))
    radix = re.search(r"(?i)radix\s*=\s*(2|10|16)\s*;", text)
    data = re.search(r"(?i)(?:coefdata|memory_initialization_vector)\s*=([^;]*)(;\s*)?", text)
    if not radix or not data or not data[2] or re.match(r"[+-]?\d", text[data.end() :]):
        raise ValueError(f"{path} must have 'radix = 2, 10 or 16;' and one 'coefdata = …;'")
    if radix[1] == "10":
        return [float(item) for item in _listed(path, text, *data.span(1), _DECIMAL)], "coefdata"
    if not (width := re.search(r"(?i)coefficient_width\s*=\s*([1-9]\d?)\s*;", text)):
        raise ValueError(
            f"{path} does not state its coefficient_width, on which the sign of a number in "
            f"radix {radix[1]} depends; add a line such as 'coefficient_width = 16;'"
        )
    digits, bits = "[01]{1,99}" if radix[1] == "2" else "[0-9a-fA-F]{1,25}", int(width[1])
    codes = [int(item, int(radix[1])) for item in _listed(path, text, *data.span(1), digits)]
    signed = [(code + 2 ** (bits - 1)) % 2**bits - 2 ** (bits - 1) for code in codes]
    if any(code >> bits and tap >= 0 for code, tap in zip(codes, signed)):
        raise ValueError(f"{path} has a number that does not fit its {bits} bits")
    return [float(tap) for tap in signed], f"coefdata, as {bits}-bit two's complement"


def _from_gnuradio(path: PathLike, text: str, taps: re.Match[str]) -> list[float]:
    """The file of GNU Radio's filter designer: rows of a key and its values."""
    # Real taps may be written as complex ones. Blanks keep the places that an error points to.
    text = re.sub(r"\(|[+-]0(\.0*)?j\)", lambda part: " " * len(part[0]), text)
    items = _listed(path, text, *taps.span(1), _DECIMAL)
    if (declared := re.search(r"(?m)^ntaps,(\d+)", text)) and int(declared[1]) != len(items):
        raise ValueError(f"{path} declares {declared[1]} taps but holds {len(items)}")
    return [float(item) for item in items]


def _with_decimal_commas(table: Table) -> bool:
    """One column with decimal commas looks like two. So does an index, but it never repeats."""
    lines = [",".join(cells) for _, cells in table.rows]
    numbers = all(re.fullmatch(r"[+-]?\d+(,\d+)?([eE][+-]?\d+)?", line) for line in lines)
    repeats = len({cells[0] for _, cells in table.rows}) < len(lines)
    exponents = all(re.fullmatch(r"[+-]?\d,\d{3,}[eE][+-]?\d+", line) for line in lines)
    return table.width == 2 and not table.header.names and numbers and (repeats or exponents)


def _from_row(table: Table) -> list[float]:
    """Every number of a single row, but for the index that pandas puts before it."""
    plain = [names.words(name) for name in table.header.names] or ["tap"]
    indexed = table.text(0, 0) == "0" and re.fullmatch(r"|index|idx|unnamed.*|row|id", plain[0])
    remarks = [i for i, name in enumerate(plain) if re.fullmatch(names.REMARK, name)]
    places = range(1 if indexed or not plain[0] else 0, table.width)
    return [table.number(0, i) for i in places if i not in remarks]


def _from_table(table: Table, column: Choice) -> tuple[Any, str]:
    if len(table.rows) == 1 and column is None:
        if len({re.sub(r"\d+", "", name) for name in table.header.names}) > 1:
            check.warn(
                f"{table.path}: the guess is that the whole row holds taps, though its columns "
                "have unlike names; remove any that is no tap"
            )
        return _from_row(table), f"{table.path}: one row of taps"
    columns = Columns(table)
    place = columns.chosen("column", column)
    if place is None and not columns.named and table.width == 2 and columns.counts(0):
        place = columns.guess("column", 1)
    if place is None and not columns.named:
        for row, (_, cells) in enumerate(table.rows):
            if len(cells) > 1:
                raise table.error(
                    row,
                    f"taps must be one column or one row, got {len(cells)} cells; give column= "
                    "a number from 0, or decimal=',' if the commas are decimal marks",
                )
    table.require(1, "a tap")
    if place is None and table.width == 1:
        if columns.named and not columns.free() and columns.counts(0):
            raise columns.refusal(
                "the only column is a running index", "column=0 if it is the taps"
            )
        place = columns.take(0)
        above = table.preamble[-1].strip() if table.preamble else ""
        if re.fullmatch(rf"[^\W\d].*[\s:=]{_DECIMAL}", above):
            check.warn(
                f"{table.path}: the guess is that {above[:60]!r} is a title, and holds no tap. "
                "Give column=0 to settle it, or remove the words"
            )
    elif place is None:
        usual = r"taps|h|b|amplitude|(filter |fir )?coef\w*|weights?|values?"
        place = columns.single("column", columns.candidates("time"), usual)
        columns.warn_of_unused(columns.candidates("time"), "column")
    if place != 0 and is_counter(table.cells(0)[:-1]) and re.match(r"[^\W\d]", table.cells(0)[-1]):
        check.warn(f"{table.path}: the row {table.cells(0)[-1][:20]!r} is read as a last tap")
    counts_down = place != 0 and is_counter(table.cells(0)[::-1])
    return columns.read("taps", place)[:: -1 if counts_down else 1], columns.finish()


def _from_file(
    path: PathLike,
    column: Choice,
    variable: str | None,
    encoding: str | None,
    decimal: str | None,
    header: bool | None,
) -> tuple[Any, str]:
    if (suffix := Path(path).suffix.lower()) in (".npy", ".mat"):
        content = read_bytes(path)
        try:
            taps = _from_npy(content) if suffix == ".npy" else _from_mat(content, variable)
        except NotImplementedError:
            raise ValueError(f"{path} is a MATLAB 7.3 file; save it with '-v7'") from None
        except Exception as error:  # these parsers raise many kinds on damaged files
            raise ValueError(f"cannot read taps from {path}: {error}") from None
        return taps, f"{path}: taps from {variable or 'its one vector'}"
    text = read_text(path, encoding)
    if suffix == ".fcf" or re.search(r"(?m)^\s*Numerator:\s*$", text):
        taps, what = _from_fcf(path, text), "the numerator"
    elif suffix == ".coe" or re.search(r"(?im)^ *coefdata *=", text):
        taps, what = _from_coe(path, text)
    elif suffix in (".h", ".c") or re.search(r"\]\s*=\s*\{", text):
        taps, what = _from_c(path, text, variable)
    elif re.search(r"(?m)^restype,iir", text):
        raise ValueError(f"{path} holds an IIR filter; export its response, and use read_response")
    elif re.search(r"(?m)^(restype|ntaps),", text) and (row := re.search(r"(?m)^taps,(.*)", text)):
        taps, what = _from_gnuradio(path, text, row), "the row 'taps'"
    elif column is None and decimal is None and (pasted := _PASTED.fullmatch(text)):
        items = _listed(path, text, *pasted.span(1), _DECIMAL)
        taps, what = [float(item) for item in items], "the list after its label"
    else:
        table = parse_table(path, text, decimal, header=header)
        if decimal is None and column is None and _with_decimal_commas(table):
            table = parse_table(path, text, ",")
        return _from_table(table, column)
    return taps, f"{path}: taps from {what}"


def read_taps(
    path: Source,
    *,
    variable: str | None = None,
    column: Choice = None,
    header: bool | None = None,
    sheet: Choice = None,
    encoding: str | None = None,
    decimal: str | None = None,
) -> Array:
    """Read the coefficients of an FIR filter, for :func:`from_taps`.

    Parameters
    ----------
    path : str, path, DataFrame or xarray object
        A table as for :func:`read_spectrum`, with the taps in one column or one row; a ``.npy``,
        ``.mat``, MATLAB ``.fcf``, Xilinx ``.coe`` or GNU Radio file; or a C array. At most
        200,000 taps.
    variable : str, optional
        Which to take, if a ``.mat`` or a C file holds several vectors.
    column : str or int, optional
        The taps' column, by name or by number from 0, if several could be.
    header, sheet, encoding, decimal : optional
        As for :func:`read_spectrum`.

    Returns
    -------
    ndarray
        The taps, which have no unit. Its ``source`` tells what was read.

    Examples
    --------
    >>> np.savetxt("taps.txt", [0.25, 0.5, 0.25])
    >>> qif.io.read_taps("taps.txt")
    array([0.25, 0.5 , 0.25])
    """
    if is_path(path) and Path(path).suffix.lower() not in (".xlsx", ".xlsm") and sheet is None:
        numbers, source = _from_file(path, column, variable, encoding, decimal, header)
    else:
        numbers, source = _from_table(table_of(path, encoding, decimal, sheet, header), column)
    name = f"taps in {path}" if is_path(path) else "taps"
    taps = check.vector(f"the {name}", np.squeeze(numbers)).copy().view(Taps)
    check.count(f"the number of {name}", taps.size, 1, MAX_TAPS)
    taps.source = source
    return taps

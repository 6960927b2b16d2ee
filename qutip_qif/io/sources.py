"""A table from wherever it is kept: text, a workbook, a Touchstone file, pandas or xarray."""

import importlib
import io
import os
import re
import zipfile
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from .._files import MAX_BYTES, PathLike, read_bytes, read_text
from .header import Header
from .table import Table, parse_table

#: A path, a DataFrame or Series, or a one-dimensional Dataset or DataArray.
Source: TypeAlias = Any
MAX_CELLS = 5_000_000
_MAX_PORTS = 16
TOUCHSTONE = re.compile(r"(?i)\.(s(\d+)p|ts)")


def _extra(module: str, purpose: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"reading {purpose} needs {module.split('.')[0]}: install qutip-qif[files], for "
            "example with pip install '.[files]' in a checkout"
        ) from error


def _require_size(name: Any, cells: int) -> None:
    if cells > MAX_CELLS:
        raise ValueError(f"{name} has more than the limit of {MAX_CELLS:,} cells")


def _cell(value: Any) -> str:
    return "" if value is None else " ".join(str(value).replace('"', "").split())


def _sheet_text(path: PathLike, book: Any, formulas: Any, sheet: str | int | None) -> str:
    sheets = {each.title: each for each in book.worksheets}
    for each in sheets.values():
        each.reset_dimensions()  # what a file declares of its size may be false
    if sheet is None:
        filled = [name for name, each in sheets.items() if next(each.iter_rows(), None) is not None]
        sheet = filled[0] if len(filled) == 1 else None
    elif isinstance(sheet, int) and 0 <= sheet < len(sheets):
        sheet = list(sheets)[sheet]
    if sheet not in sheets:
        raise ValueError(f"{path} has the sheets {list(sheets)}; give sheet=")
    lines: list[str] = []
    cells = size = 0
    formulas[sheet].reset_dimensions()
    for row, typed in zip(*(each[sheet].iter_rows(values_only=True) for each in (book, formulas))):
        # A formula that was never calculated has no value, and must not pass for a blank.
        row = ["#FORMULA!" if v is None and f is not None else v for v, f in zip(row, typed)]
        _require_size(path, cells := cells + max(len(row), 1))
        lines.append("\t".join(map(_cell, row)) or '""' * bool(lines and lines[-1]))
        if (size := size + len(lines[-1])) > MAX_BYTES:  # one long text may fill many cells
            raise ValueError(f"{path} unpacks to more than the limit of {MAX_BYTES // 10**6} MB")
    return "\n".join(lines)


def _workbook(path: PathLike, sheet: str | int | None, header: bool | None) -> Table:
    """Line numbers are the sheet's rows. A formula gives the value last saved, and is not run."""
    content, openpyxl = io.BytesIO(read_bytes(path)), _extra("openpyxl", ".xlsx")
    try:
        if sum(each.file_size for each in zipfile.ZipFile(content).infolist()) > MAX_BYTES:
            raise ValueError(f"{path} unpacks to more than the limit of {MAX_BYTES // 10**6} MB")
        book, formulas = (
            openpyxl.load_workbook(content, read_only=True, data_only=values, keep_links=False)
            for values in (True, False)
        )
        text = _sheet_text(path, book, formulas, sheet)
    except Exception as error:  # the parsers raise many kinds on damaged files
        if str(error).startswith(str(path)):
            raise
        raise ValueError(
            f"{path} is a binary file but no readable workbook ({error}); export it as CSV"
        ) from None
    table = parse_table(path, text, ".", "\t", header)
    return Table(path, table.rows, table.header, table.preamble, ".", padded=True)


def _from_columns(name: str, columns: list[tuple[str, Any]]) -> Table:
    """Each column has a name and an array. A complex one becomes two."""
    real = []
    for label, values in columns:
        if values.dtype.kind == "m":
            real.append((f"{label} (ns)", values / np.timedelta64(1, "ns")))
        elif np.iscomplexobj(values):
            real += [(f"{label} real", values.real), (f"{label} imag", values.imag)]
        else:
            real.append((label, values))
    if not real or not len(real[0][1]):
        raise ValueError(f"{name} holds no rows of numbers")
    cells = zip(*(values.astype(str).tolist() for _, values in real))
    rows = [(n, list(row)) for n, row in enumerate(cells, 1)]
    return Table(name, rows, Header([label for label, _ in real]), [], ".", padded=True)


def _from_pandas(data: Any) -> Table:
    _require_size("the DataFrame", data.size)
    frame = data.to_frame() if data.ndim == 1 else data

    def label(name: Any) -> str:
        if isinstance(name, tuple):  # a name above a unit
            return " ".join([str(name[0]), *(f"({part})" for part in name[1:] if part)])
        return "" if name is None else str(name)

    # The columns keep their numbers; an index that could be data comes after them.
    columns = [(label(name), values.to_numpy()) for name, values in frame.items()]
    for level, name in enumerate(frame.index.names):
        values = frame.index.get_level_values(level).to_numpy()
        columns += [(label(name), values)] * (
            name is not None or not np.array_equal(values, np.arange(values.size))
        )
    return _from_columns("the DataFrame", columns)


def _from_xarray(data: Any) -> Table:
    data = (
        data.to_dataset(name=data.name or "values")
        if hasattr(data, "name") and not hasattr(data, "data_vars")
        else data
    )
    data = data.squeeze(drop=True)
    if len(data.sizes) != 1:
        raise ValueError(
            f"the xarray object must have one dimension, got {dict(data.sizes)}; use .sel()"
        )
    variables = [each for each in (*data.coords.values(), *data.data_vars.values()) if each.ndim]
    _require_size("the xarray object", sum(each.size for each in variables))

    def label(variable: Any) -> str:
        unit = variable.attrs.get("units", variable.attrs.get("unit"))
        sides = re.search(r"(?i)\w+[ -]sided", str(variable.attrs.get("long_name")))
        name = f"{sides[0]} {variable.name}" if sides else str(variable.name)
        return f"{name} ({unit})" if unit else name

    return _from_columns("the xarray object", [(label(each), each.values) for each in variables])


def touchstone(path: PathLike, parameter: Any, encoding: str | None) -> Table:
    """One S parameter of a network analyser's file: the transmission S21, where that is clear."""
    text, suffix = read_text(path, encoding), Path(path).suffix
    declared = re.findall(r"(?im)^\s*\[number of ports\]\s*(\d+)", text) + re.findall(
        r"\d+", suffix
    )
    if max(map(int, declared), default=0) > _MAX_PORTS:
        raise ValueError(f"{path} has more than the limit of {_MAX_PORTS} ports")
    # skrf.Network would first try to unpickle the file, which runs code.
    parser, file = _extra("skrf.io.touchstone", "Touchstone files").Touchstone, io.StringIO(text)
    file.name = f"network{suffix.lower()}"
    if not re.search(r"(?m)^\s*#", text):
        raise ValueError(f"{path} has no option line such as '# MHz S DB R 50' to state its units")
    try:
        hertz, matrix = (network := parser(file)).get_sparameter_arrays()
    except Exception as error:  # the parser raises many kinds on damaged files
        raise ValueError(f"{path} is not a readable Touchstone file: {error}") from None
    # The format takes all that follows a fall in frequency for noise figures, five to a row.
    if network.noise is not None and np.shape(network.noise)[1:] != (5,):
        raise ValueError(f"{path}: its frequencies must rise, and fall after {hertz[-1]:g} Hz")
    ports = range(matrix.shape[1])
    names = {f"S{i + 1}{j + 1}": (i, j) for i in ports for j in ports}
    default = {1: "S11", 2: "S21"}.get(len(ports))
    if (name := default if parameter is None else str(parameter).upper()) not in names:
        raise ValueError(f"{path} holds {', '.join(list(names)[:16])}; give gain= one of those")
    return _from_columns(str(path), [("frequency (Hz)", hertz), (name, matrix[:, *names[name]])])


def trace_name(name: str) -> str:
    """A trace of LTspice as a word, since the brackets of "V(n002)" would pass for a unit's."""
    return re.sub(r"\W+", "_", name.replace("+", "p").replace("-", "n")).strip("_")


def ltspice(path: Source, encoding: str | None) -> Table | None:
    """LTspice's export of an AC sweep, if it is one. Its cells are "(dB,°)" or "real,imaginary"."""
    if not is_path(path) or Path(path).suffix.lower() in (".xlsx", ".xlsm"):
        return None
    first, _, body = read_text(path, encoding).lstrip().partition("\n")
    if not first.startswith("Freq.\t") or not re.search(r"dB,|\de[+-]\d+,", body):
        return None
    if "Step Information" in body.partition("\n")[2]:
        raise ValueError(f"{path} holds several steps of a simulation; export one of them")
    parts = ("{} (dB)", "{} phase (deg)") if "dB," in body else ("{} real", "{} imag")
    traces = [trace_name(name) for name in first.split("\t")[1:]]
    header = ["frequency (Hz)", *(part.format(name) for name in traces for part in parts)]
    cells = re.sub(r"dB|[()°]|Step Information.*", "", body).replace(",", "\t")
    return parse_table(path, "\t".join(header) + "\n" + cells, ".", "\t")


def is_path(source: Source) -> bool:
    """Whether a source is a file."""
    return isinstance(source, str | os.PathLike)


def table_of(
    source: Source,
    encoding: str | None,
    decimal: str | None,
    sheet: str | int | None,
    header: bool | None,
) -> Table:
    """Read any source as a table."""
    workbook = is_path(source) and Path(source).suffix.lower() in (".xlsx", ".xlsm")
    if workbook:
        return _workbook(source, sheet, header)
    if sheet is not None:
        raise ValueError("sheet= applies to .xlsx files only")
    if is_path(source):
        return parse_table(source, read_text(source, encoding), decimal, header=header)
    libraries = {cls.__module__.partition(".")[0] for cls in type(source).__mro__}
    if "pandas" in libraries:
        return _from_pandas(source)
    if "xarray" in libraries:
        return _from_xarray(source)
    raise TypeError(
        f"path must be a path, a DataFrame or an xarray object, got {type(source).__name__}"
    )

"""FIR taps from text, NumPy and MATLAB files."""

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
from .table import read_table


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
            elif re.fullmatch(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", line) and not (
                style and style[1].lower() != "decimal"
            ):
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


def _from_text(path: PathLike, encoding: str | None, decimal: str | None) -> Any:
    text = read_text(path, encoding)
    if Path(path).suffix.lower() == ".fcf" or re.search(r"(?m)^\s*Numerator:\s*$", text):
        return _from_fcf(path, text)
    table = read_table(path, encoding, decimal)
    if len(table.rows) == 1:
        return [table.number(0, i) for i in range(table.width)]
    # One column with decimal commas looks like two columns, which taps cannot be. A running
    # index beside whole-number taps looks the same, but never repeats itself.
    lines = [",".join(cells) for _, cells in table.rows]
    numbers = all(re.fullmatch(r"[+-]?\d+(,\d+)?([eE][+-]?\d+)?", line) for line in lines)
    repeats = len({cells[0] for _, cells in table.rows}) < len(lines)
    if decimal is None and table.width == 2 and numbers and repeats:
        table = read_table(path, encoding, ",")
    for row, (_, cells) in enumerate(table.rows):
        if len(cells) > 1:
            raise table.error(
                row,
                f"taps must be one column or one row, got {len(cells)} cells; "
                "if the commas are decimal marks, give decimal=','",
            )
    return table.column(0)


def read_taps(
    path: PathLike,
    *,
    variable: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
) -> Array:
    """Read the coefficients of an FIR filter, for :func:`from_taps`.

    Parameters
    ----------
    path : str or path
        One column or one row of text, a ``.npy`` or ``.mat`` file, or a MATLAB ``.fcf`` file
        in decimal or hexadecimal. At most 50 MB and 200,000 taps.
    variable : str, optional
        Which variable to take, if a ``.mat`` file holds several vectors.
    encoding, decimal : str, optional
        As for :func:`read_spectrum`.

    Returns
    -------
    ndarray
        The taps, which have no unit.

    Examples
    --------
    >>> np.savetxt("taps.txt", [0.25, 0.5, 0.25])
    >>> qif.io.read_taps("taps.txt")
    array([0.25, 0.5 , 0.25])
    """
    suffix = Path(path).suffix.lower()
    if suffix in (".npy", ".mat"):
        content = read_bytes(path)
        try:
            taps = _from_npy(content) if suffix == ".npy" else _from_mat(content, variable)
        except NotImplementedError:
            raise ValueError(f"{path} is a MATLAB 7.3 file; save it with '-v7'") from None
        except Exception as error:  # these parsers raise many kinds on damaged files
            raise ValueError(f"cannot read taps from {path}: {error}") from None
    else:
        taps = _from_text(path, encoding, decimal)
    taps = check.vector(f"the taps in {path}", np.squeeze(taps))
    check.count(f"the number of taps in {path}", taps.size, 1, MAX_TAPS)
    return taps.copy()

"""Reading files within a size limit, and writing them whole or not at all."""

import codecs
import contextlib
import json
import os
import re
import shutil
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import Any

PathLike = str | os.PathLike[str]
MAX_BYTES = 50_000_000
MAX_JSON_BYTES = 400_000_000  # holds the largest waveform that from_samples makes
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_EXPORT = "export it as CSV"
_LOAD = "load it with {} and pass the DataFrame or the xarray object, or " + _EXPORT
#: How binary files begin, what they are, and what to do.
_BINARY = {
    b"\x89HDF": ("HDF5", _LOAD.format("h5py, pandas or xarray")),
    b"CDF\x01": ("netCDF", _LOAD.format("xarray")),
    b"CDF\x02": ("netCDF", _LOAD.format("xarray")),
    b"PK\x03\x04": ("a zip archive, such as .xlsx or .npz", f"name a workbook .xlsx, or {_EXPORT}"),
    b"\xd0\xcf\x11\xe0": ("an old Excel workbook", f"save it as .xlsx, or {_EXPORT}"),
    b"\x93NUMPY": ("NumPy's .npy", _LOAD.format("numpy.load")),
    b"MATLAB 5": ("MATLAB", _LOAD.format("scipy.io.loadmat")),
    b"MATLAB 7": ("MATLAB", _LOAD.format("h5py")),
    b"TDSm": ("LabVIEW's TDMS", _LOAD.format("npTDMS")),
    b"SQLite format": ("SQLite, as QCoDeS keeps its runs", _LOAD.format("QCoDeS")),
    b"PAR1": ("Parquet", _LOAD.format("pandas")),
    b"\x1f\x8b": ("gzip", "unpack it first"),
    b"\x80\x04": ("a pickle", _EXPORT),
    b"\x80\x05": ("a pickle", _EXPORT),
    b"%PDF": ("PDF", _EXPORT),
    b"\x89PNG": ("a picture", "give the table that it was drawn from"),
}


def read_bytes(path: PathLike, limit: int = MAX_BYTES) -> bytes:
    """Return a file's content, unless it is larger than ``limit``."""
    with open(os.fspath(path), "rb") as file:
        if os.fstat(file.fileno()).st_size > limit or len(content := file.read(limit + 1)) > limit:
            raise ValueError(f"{path} is larger than the limit of {limit // 10**6} MB")
    return content


def read_text(path: PathLike, encoding: str | None = None, limit: int = MAX_BYTES) -> str:
    """Return a file's text, in Unicode with or without a mark, or in a legacy code page."""
    content = read_bytes(path, limit)
    for start, (kind, remedy) in _BINARY.items():
        if content.startswith(start):
            raise ValueError(f"{path} is a binary file ({kind}), not a text file; {remedy}")
    binary = ValueError(f"{path} is a binary file, not a text file; {_EXPORT}")
    encoding = stated = next((name for mark, name in _MARKS if content.startswith(mark)), encoding)
    if encoding is None and 4 * (head := content[:200]).count(0) > len(head):
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        text = content.decode(encoding or "utf-8")
    except LookupError:
        raise ValueError(f"encoding must be one that Python knows, got {encoding!r}") from None
    except UnicodeDecodeError as error:
        if stated:
            raise ValueError(f"{path} is not {stated} text: {error.reason}") from None
        # Digits are the same in every code page; a unit that comes out wrong is refused later.
        text = content.decode("cp1252", errors="replace")
    if "\0" in text or len(re.findall(r"[\x01-\x08\x0e-\x19]", text[:2000])) > 4:
        raise binary
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def require_writable(path: PathLike) -> Path:
    """Return a file's whole path, unless it is plain already that it cannot be written."""
    if not (target := Path(path).resolve()).parent.is_dir():
        raise FileNotFoundError(f"cannot write {path}: its folder does not exist")
    if target.is_dir():
        raise IsADirectoryError(f"cannot write {path}: it is a folder")
    return target


@contextlib.contextmanager
def replacing(*paths: PathLike) -> Iterator[list[Path]]:
    """Yield scratch paths, which replace ``paths`` only if the block succeeds."""
    targets = [require_writable(path) for path in paths]
    scratch = [t.with_name(f".{uuid.uuid4().hex}{t.suffix}") for t in targets]
    try:
        yield scratch
        for source, target in zip(scratch, targets):
            with open(source, "rb+") as file:
                os.fsync(file.fileno())
            if target.exists():
                shutil.copymode(target, source)
        for source, target in zip(scratch, targets):
            os.replace(source, target)
    finally:
        for source in scratch:
            source.unlink(missing_ok=True)


def _unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    if len(members := dict(pairs)) < len(pairs):
        raise ValueError("an object has the same key twice")
    return members


def read_json(path: PathLike, limit: int = MAX_JSON_BYTES) -> Any:
    """Parse a JSON file, with an error that names the file and the line."""
    text = read_text(path, limit=limit)
    try:
        return json.loads(text, object_pairs_hook=_unique)
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{path} is not valid JSON: {error}") from None

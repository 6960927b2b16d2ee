"""What the commands share."""

import contextlib
import os
from argparse import ArgumentParser
from collections.abc import Iterator, Sequence
from pathlib import Path

from .._files import replacing
from .quantities import quantity

_PICTURES = (
    ".png",
    ".pdf",
    ".svg",
    ".eps",
    ".ps",
    ".gif",
    ".jpg",
    ".jpeg",
    ".tif",
    ".tiff",
    ".webp",
)


def number(
    parser: ArgumentParser, flag: str, default: float | None, text: str, kind: str = "number"
) -> None:
    """Add a flag that takes one number, with any unit of its kind. Spellings are parted by |."""
    note = "" if default is None else f" (default {default:g})"
    parser.add_argument(
        *flag.split("|"), type=quantity(kind), default=default, metavar="X", help=text + note
    )


def output(parser: ArgumentParser, default: str, suffixes: str) -> None:
    """Add the flag that names the files to write."""
    text = f"write {suffixes} under this name, replacing any there (default {default})"
    text += "; a name ending in .pdf or .svg sets the picture's format" * (".png" in suffixes)
    parser.add_argument("-o", "--output", default=default, metavar="NAME", help=text)


@contextlib.contextmanager
def writing(stem: str, suffixes: Sequence[str], *inputs: str | None) -> Iterator[list[Path]]:
    """Yield scratch paths for a command's files, which appear only if it succeeds."""
    if (asked := Path(stem).suffix).lower() in _PICTURES:
        suffixes = [asked if suffix == ".png" else suffix for suffix in suffixes]
    if stem.endswith(("/", os.sep)):
        raise ValueError(f"{stem} is a folder; add a name for the files, as in {stem}result")
    stem = next((stem[: -len(s)] for s in suffixes if stem.lower().endswith(s.lower())), stem)
    paths = [stem + suffix for suffix in suffixes]
    for path in paths:
        if any(name and Path(name).resolve() == Path(path).resolve() for name in inputs):
            raise ValueError(f"{path} is an input of this command; choose another --output")
    with replacing(*paths) as scratch:
        yield scratch
    print("wrote", " and ".join(paths))

"""The flags that say what a file's columns are, and reading with them."""

import re
import warnings
from argparse import ArgumentParser, Namespace
from collections.abc import Callable, Sequence
from typing import Any


def column(text: str) -> str | int:
    """A column or a sheet, by its name or by its number."""
    return int(text) if text.isdecimal() else text


#: For each argument of a reader: its flag, the flag's type, and its help.
_FLAGS: dict[str, tuple[str, Callable[[str], Any], str]] = {
    "frequency_unit": ("--frequency-unit", str, "if the file does not say"),
    "psd_unit": ("--psd-unit", str, "if the file does not say"),
    "gain_unit": ("--gain-unit", str, "ratio, power or dB, if the file does not say"),
    "phase_unit": ("--phase-unit", str, "rad or deg, if the file does not say"),
    "sides": ("--sides", int, "2 for a two-sided density"),
    "column": ("--column", column, "of the values, by name or by number from 0"),
    **{
        name: (f"--{name}-column", column, "by name or by number from 0")
        for name in ("frequency", "gain", "phase", "real", "imaginary")
    },
    "variable": ("--variable", str, "of a .mat or C file"),
    "header": (
        "--header",
        lambda text: text.lower() in ("true", "yes"),
        "whether 0, 1 names columns",
    ),
    "sheet": ("--sheet", column, "of a workbook"),
    "encoding": ("--encoding", str, "of a text file"),
    "decimal": ("--decimal", str, "its decimal mark"),
}
ANY_TABLE = ("sheet", "encoding", "decimal")


def add_flags(parser: ArgumentParser, names: Sequence[str]) -> None:
    """Add the flags for these arguments of a reader."""
    group = parser.add_argument_group("reading the file")
    for name in dict.fromkeys(names):
        flag, kind, text = _FLAGS[name]
        group.add_argument(flag, dest=f"read_{name}", type=kind, metavar="X", help=text)


def given(options: Namespace, allowed: Sequence[str], context: str) -> dict[str, Any]:
    """The reader's arguments that were given. Any that is not allowed is refused."""
    values = {name: getattr(options, f"read_{name}", None) for name in _FLAGS}
    values = {name: value for name, value in values.items() if value is not None}
    if unused := [name for name in values if name not in allowed]:
        raise ValueError(f"{_FLAGS[unused[0]][0]} has no effect {context}")
    return values


def _with_flags(message: Any) -> str:
    text = re.sub(rf"\b({'|'.join(_FLAGS)})= ?", lambda m: f"{_FLAGS[m[1]][0]} ", str(message))
    text = re.sub(r"columns=\{'(\w+)': .*?\}", r"--column \1=NAME", text)
    text = re.sub(r"columns\['(\w+)'\]=", r"--column \1=", text)
    return re.sub(r"units\['(\w+)'\]=", r"--unit \1=", text).replace(" ,", ",")


def read(reader: Callable[..., Any], path: str, arguments: dict[str, Any]) -> Any:
    """Call a reader and print what it read. Its advice names flags in place of arguments."""
    try:
        with warnings.catch_warnings(record=True, action="always") as caught:
            result = reader(path, **arguments)
    except ValueError as error:
        raise ValueError(_with_flags(error)) from None
    for each in caught:
        warnings.warn(_with_flags(each.message), each.category, stacklevel=2)
    print(f"read {result.source}")
    return result

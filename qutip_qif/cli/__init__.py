"""The ``qutip-qif`` command. Numbers take units, as in 250kHz; bare, they are µs, MHz, rad/µs."""

import argparse
import io
import re
import sys
import warnings
from collections.abc import Sequence
from typing import Any, NoReturn

from .._version import __version__
from . import compare, design, export, paper, spectrum, versus

__all__ = ["main"]


def _say(kind: str, message: Any) -> None:
    print(f"qutip-qif: {kind}: {' '.join(str(message).split())}", file=sys.stderr)


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # An abbreviation that works today would break when a flag is added.
        super().__init__(allow_abbrev=False, **options)
        self._negative_number_matcher = re.compile(r"-(\.?\d|pi)")  # so that -90deg is no flag

    def error(self, message: str) -> NoReturn:
        _say("error", f"{message} (see {self.prog} --help)")
        sys.exit(2)


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command with these arguments, and return its exit status."""
    parser = _Parser(prog="qutip-qif", description=__doc__.replace("``", ""))
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for module in (versus, design, compare, paper, export, spectrum):
        name, text = module.__name__.rpartition(".")[2], module.__doc__
        command = commands.add_parser(name, help=text, description=text)
        module.configure(command)
        command.set_defaults(run=module.run)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # not every console has σ
    options = parser.parse_args(argv)
    try:
        # Warnings wait, so that a refusal stays one line.
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("default", UserWarning)
            options.run(options)
    except (ValueError, TypeError, OSError, ImportError, MemoryError) as error:
        _say("error", str(error) or "out of memory")
        return 2
    except KeyboardInterrupt:
        _say("error", "interrupted")
        return 130
    relevant = (w.message for w in caught if issubclass(w.category, UserWarning | RuntimeWarning))
    for message in dict.fromkeys(map(str, relevant)):
        _say("warning", message)
    return 0

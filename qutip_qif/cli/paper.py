"""Compute the paper's figures, and save each picture with its data."""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from .. import _checks as check


def configure(parser: ArgumentParser) -> None:
    """Add the flags."""
    parser.add_argument(
        "figures",
        nargs="*",
        metavar="FIGURE",
        help="a page 2, 3 or 4; a panel 2a to 4b; s1 or s2 (default all)",
    )
    parser.add_argument(
        "-o",
        "--output",
        default="paper-figures",
        metavar="FOLDER",
        help="where to write (default paper-figures)",
    )
    parser.add_argument(
        "--format", choices=["png", "pdf", "svg"], default="png", help="of the pictures"
    )


def run(options: Namespace) -> None:
    """Run the command."""
    from ..paper import FIGURES

    names = [name.lower().removeprefix("fig") for name in options.figures or FIGURES]
    for name in names:
        check.choice("FIGURE", name, FIGURES)
    Path(options.output).mkdir(parents=True, exist_ok=True)
    for name in names:
        FIGURES[name]().save(stem := Path(options.output) / f"fig{name}", options.format)
        print(f"wrote {stem}.{options.format} and {stem}.nc", flush=True)

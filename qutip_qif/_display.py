"""How values show in a notebook."""

import html
import sys
from collections.abc import Callable
from typing import Any, ClassVar

_SPELLED = {"σ": "sigma_", "⟨": "<", "⟩": ">", "χ": "chi", "π": "pi", "√": "sqrt", "−": "-"}
_SPELLED |= {"µ": "u", "²": "^2", "±": "+/-", "×": "x", "→": "->", "≥": ">=", "°": " deg"}


def _aligned(rows: list[tuple[str, str]]) -> str:
    return "\n".join(f"{name:<20} {value}" for name, value in rows)


def printable(text: str) -> str:
    """The text, spelled out where the console's encoding lacks a character."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"

    def spelled(letter: str) -> str:
        return letter if letter.encode(encoding, "ignore") else _SPELLED.get(letter, "?")

    return "".join(map(spelled, text))


class Pictured:
    """Shows as a picture. The package sets what draws it, since ``plot`` is a later layer."""

    thumbnail: ClassVar[Callable[[Any], bytes | None]]

    def _repr_png_(self) -> bytes | None:
        return Pictured.thumbnail(self)


class Tabular:
    """Shows as a table, in a terminal and in a notebook."""

    def rows(self) -> list[tuple[str, str]]:
        """Return each figure's name, and its value as text."""
        raise NotImplementedError

    def __str__(self) -> str:
        return printable(_aligned(self.rows()))

    def _repr_html_(self) -> str:
        def cell(tag: str, text: Any) -> str:
            style = "text-align: left; padding-right: 1em"
            return f'<{tag} style="{style}">{html.escape(str(text))}</{tag}>'

        rows = "".join(f"<tr>{cell('th', a)}{cell('td', b)}</tr>" for a, b in self.rows())
        # These classes keep MathJax from taking a label's dollar signs for mathematics.
        return f'<table class="tex2jax_ignore mathjax_ignore">{rows}</table>'


class TextTable(Tabular, str):
    """A report that is a string, and still shows as a table in a notebook."""

    _rows: list[tuple[str, str]]

    def __new__(cls, rows: list[tuple[str, str]]) -> "TextTable":
        text = super().__new__(cls, _aligned(rows))
        text._rows = rows
        return text

    def __getnewargs__(self) -> tuple[Any]:
        return (self._rows,)

    def rows(self) -> list[tuple[str, str]]:
        return self._rows

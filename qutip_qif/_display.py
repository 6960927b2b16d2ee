"""How values show in a notebook."""

import html
import importlib
from typing import Any


class Pictured:
    """Shows as a picture. Matplotlib loads only when a notebook asks for it."""

    def _repr_png_(self) -> bytes | None:
        return importlib.import_module("qutip_qif.plot.pages").thumbnail(self)


class Tabular:
    """Shows as a table, in a terminal and in a notebook."""

    def rows(self) -> list[tuple[str, str]]:
        """Return each figure's name, and its value as text."""
        raise NotImplementedError

    def __str__(self) -> str:
        return "\n".join(f"{name:<21}{value}" for name, value in self.rows())

    def _repr_html_(self) -> str:
        def cell(tag: str, text: Any) -> str:
            return f'<{tag} style="text-align: left">{html.escape(str(text))}</{tag}>'

        rows = "".join(f"<tr>{cell('th', a)}{cell('td', b)}</tr>" for a, b in self.rows())
        # These classes keep MathJax from taking a label's dollar signs for mathematics.
        return f'<table class="tex2jax_ignore mathjax_ignore">{rows}</table>'

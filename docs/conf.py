"""Sphinx settings. Build with ``sphinx-build -W docs docs/_build``."""

import re
from typing import Any

from qutip_qif import __version__

project, release = "qutip_qif", __version__
author = copyright = "the qutip_qif developers"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
exclude_patterns = ["_build"]
myst_heading_anchors = 2
autodoc_typehints = "none"
autodoc_default_options = {"members": True}
napoleon_use_ivar = True
html_theme_options = {"page_width": "1100px"}


def _keep_kets(*arguments: Any) -> None:
    # In prose, reStructuredText would take the bar of a ket for markup.
    lines = arguments[-1]
    for i, line in enumerate(lines):
        if not line.lstrip().startswith((">>>", "...")):
            lines[i] = re.sub(r"``.*?``|\|", lambda m: r"\|" if m[0] == "|" else m[0], line)


def setup(app: Any) -> None:
    """Register the hook."""
    app.connect("autodoc-process-docstring", _keep_kets, priority=100)

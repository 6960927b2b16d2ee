"""Sphinx settings. Build with ``sphinx-build -W -j 2 docs docs/_build``."""

import os
import re
import sys
from pathlib import Path
from typing import Any

from sphinx.util import logging

from qutip_qif import __version__

HERE = Path(__file__).parent
sys.path.insert(0, str(HERE))
os.environ |= {"TQDM_DISABLE": "1", "OPENBLAS_NUM_THREADS": "1"}  # for the kernels
os.environ.pop("MPLBACKEND", None)
os.environ["PYTHONPATH"] = os.pathsep.join(  # the lessons import their checks
    [str(HERE.parent / "tutorials"), *filter(None, [os.environ.get("PYTHONPATH")])]
)

project, release = "qutip_qif", __version__
author = copyright = "the qutip_qif developers"
extensions = [
    "myst_nb",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx.ext.mathjax",
    "sphinx.ext.napoleon",
    "sphinx-mathjax-offline",
    "sphinxcontrib.bibtex",
]
bibtex_bibfiles, bibtex_default_style = ["references.bib"], "plain"
bibtex_reference_style = "author_year"
exclude_patterns = ["_build", "jupyter_execute", "_templates"]
templates_path = ["_templates"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
nb_custom_formats = {".md": "as_notebook.read"}
nb_execution_mode, nb_execution_timeout = "force", 300
nb_execution_in_temp = nb_execution_raise_on_error = nb_merge_streams = True
# For checks that have run the lessons already, as tests.
nb_execution_excludepatterns = ["course/*"] if os.environ.get("QIF_LESSONS") == "skip" else []
nb_ipywidgets_js: dict[str, Any] = {}  # they would come from the network
nb_output_stderr = "error"  # so no example may raise a warning
autodoc_typehints = "none"
napoleon_use_ivar = True
html_theme, html_title = "furo", f"qutip_qif {__version__}"
html_static_path, html_css_files = ["_static"], ["manual.css"]
html_copy_source = False


def _copy_course() -> None:
    """Sphinx reads one folder, and the course has its own. The solutions stay out."""
    (target := HERE / "course").mkdir(exist_ok=True)
    pages = {
        page.name: page.read_text("utf-8") for page in (HERE.parent / "tutorials").glob("*.md")
    }
    lessons = "\n".join(sorted(name for name in pages if name[0].isdigit()))
    pages["README.md"] += f"\n```{{toctree}}\n:hidden:\n\n{lessons}\nteachers.md\n```\n"
    for stale in target.glob("*.md"):
        if stale.name not in pages:
            stale.unlink()
    for name, text in pages.items():
        if not (copy := target / name).exists() or copy.read_text("utf-8") != text:
            copy.write_text(text, "utf-8")


def _keep_kets(*arguments: Any) -> None:
    # In prose, reStructuredText would take the bar of a ket for markup.
    lines = arguments[-1]
    for i, line in enumerate(lines):
        if not line.lstrip().startswith((">>>", "...")):
            lines[i] = re.sub(r"``.*?``|\|", lambda m: r"\|" if m[0] == "|" else m[0], line)


def _require_pictures(app: Any, page: Any) -> None:
    """Fail the build if a cell that plots has given no picture."""
    if any(Path(app.env.docname).match(each) for each in app.config.nb_execution_excludepatterns):
        return
    for cell in page.findall(
        lambda node: getattr(node, "get", {}.get)("nb_element") == "cell_code"
    ):
        plots = re.search(
            r"(?m)^ *(\w+ = )?(qif\.plot\.\w+|plt\.(plot|subplots))\(", cell.children[0].astext()
        )
        if plots and not re.search(r"<image|<img|<script", cell.pformat()):
            logging.getLogger(__name__).warning(
                "this cell plots, but has no picture", location=cell
            )


def setup(app: Any) -> None:
    """Bring in the course, and register the hooks."""
    from glossary_links import link_first_uses

    app.connect("doctree-read", link_first_uses)
    app.connect("doctree-read", _require_pictures)
    _copy_course()
    app.extensions["sphinx-mathjax-offline"].parallel_read_safe = True  # it only copies files
    app.connect("autodoc-process-docstring", _keep_kets, priority=100)

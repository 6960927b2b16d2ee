"""Plain Markdown as a notebook, so that the pages read well without being built."""

import re

from nbformat import NotebookNode, v4

_KERNEL = {"name": "python3", "display_name": "Python 3", "language": "python"}


def read(text: str) -> NotebookNode:
    """Make each Python block a cell that runs, and leave out a lesson's test cells."""
    text = re.sub(r"(?s)\A---\n.*?\n---\n", "", text).partition("\n## About\n")[0]
    parts = re.split(r"(?ms)^```python\n(.*?)^```\n", text.replace("../tutorials/", "course/"))
    cells = []
    for i, part in enumerate(parts):
        if i % 2 == 0:
            cells.append(v4.new_markdown_cell(part))
        elif "explorer()" in part:  # sliders need a running kernel
            cells.append(v4.new_markdown_cell(f"```python\n{part}```\n(This needs a notebook.)"))
        else:
            cells.append(v4.new_code_cell(part.rstrip()))
    execution = {"execution_mode": "force" if len(parts) > 1 else "off"}
    metadata = {"kernelspec": _KERNEL, "language_info": {"name": "python"}, "mystnb": execution}
    return v4.new_notebook(cells=cells, metadata=metadata)

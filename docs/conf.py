"""Sphinx's settings. The README is the first page, and its table of pages is the site's contents."""

import re
import shutil
from pathlib import Path
from typing import Any

project = html_title = "neurosee"
root_doc, include_patterns = "README", ["README.md", "CHANGELOG.md", "docs/*.md"]
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme, html_show_copyright, html_copy_source = "furo", False, False
myst_heading_anchors = 4
autodoc_member_order, autodoc_typehints, napoleon_use_ivar = "bysource", "none", True
default_role = "literal"


def _with_contents(app: Any, name: str, source: list[str]) -> None:
    if name == root_doc:
        pages = re.findall(r"^\| \[.*?\]\(([\w/-]+)\.md\) \|", source[0], re.MULTILINE)
        source[0] += "\n".join(["\n```{toctree}", ":hidden:", *pages, "```\n"])


def _as_index(app: Any, error: Exception | None) -> None:
    if error is None:
        shutil.copy(Path(app.outdir, f"{root_doc}.html"), Path(app.outdir, "index.html"))


def setup(app: Any) -> None:
    app.connect("source-read", _with_contents)
    app.connect("build-finished", _as_index)

"""The site: `python -m sphinx -W docs OUT`. It needs no network, and writes only to OUT."""

import shutil
import sys
from pathlib import Path
from typing import Any

from sphinx.application import Sphinx

DOCS = Path(__file__).parent
sys.dont_write_bytecode = True
sys.path.insert(0, str(DOCS.parent))

project = html_title = "xrsst"
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]

html_theme = "furo"
html_show_copyright = html_copy_source = False
html_static_path = ["_static"]
html_css_files = ["site.css"]

myst_heading_anchors = 3
nb_execution_mode = "off"
smartquotes_action = "D"  # Only dashes: the quotes in docstrings are meant to be copied.

default_role = "py:obj"
autodoc_typehints = "none"
autodoc_member_order = "bysource"
napoleon_google_docstring = napoleon_use_param = napoleon_use_rtype = False
toc_object_entries_show_parents = "hide"


def _gather_sources(app: Sphinx, _: object) -> None:
    """Sphinx reads one folder, so the pages and the notebooks are copied into one."""
    gathered = Path(app.doctreedir, "sources")
    shutil.rmtree(gathered, ignore_errors=True)
    (gathered / "notebooks").mkdir(parents=True)
    for figure in DOCS.glob("*.png"):
        shutil.copy(figure, gathered)
    for files, folder, link, moved in (
        (DOCS.glob("*.md"), gathered, b"](../notebooks/", b"](notebooks/"),
        (DOCS.parent.glob("notebooks/*.ipynb"), gathered / "notebooks", b"](../docs/", b"](../"),
    ):
        for file in files:
            (folder / file.name).write_bytes(file.read_bytes().replace(link, moved))
    app.srcdir = gathered


def _keep_figures_inside(app: Sphinx) -> None:
    """MyST-NB would put the notebooks' figures in a folder beside OUT."""
    figures = Path(app.doctreedir, "figures")
    app.env.mystnb_config = app.env.mystnb_config.copy(output_folder=str(figures))


def _adapt_docstring(_app: Sphinx, kind: str, *details: Any) -> None:
    lines = details[-1]
    if kind == "module":  # The page has its own headings and introductions.
        lines.clear()
    # The docstrings write |x| for a magnitude, which reStructuredText takes for a substitution.
    lines[:] = [
        line if line.startswith((">>>", "...")) else line.replace("|", r"\|") for line in lines
    ]


def setup(app: Sphinx) -> None:
    app.connect("config-inited", _gather_sources)
    app.connect("builder-inited", _keep_figures_inside, priority=900)
    app.connect("autodoc-process-docstring", _adapt_docstring)

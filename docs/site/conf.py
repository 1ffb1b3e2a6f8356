"""Sphinx's settings for `make docs`. Neither the build nor the site uses the network."""

import re
from pathlib import Path

project = "jumpcontrol"
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx.ext.mathjax", "sphinx-mathjax-offline"]

html_theme = "furo"
html_title = project
html_static_path = ["static"]
html_css_files = ["site.css"]
html_show_copyright = False

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
nb_execution_mode = "force"
nb_execution_in_temp = True
nb_execution_raise_on_error = True
nb_execution_timeout = 600
nb_output_stderr = "remove"  # the progress bar

default_role = "code"
autodoc_member_order = "bysource"
autodoc_typehints = "none"  # the docstrings give shapes, which say more
napoleon_use_ivar = True

_DOCS = Path(__file__).parents[1]


def _open_on_the_readme(app, name, source):
    """The front page is the README, with its links as seen from docs/, followed by the contents."""
    if name == "index":
        readme = (_DOCS.parent / "README.md").read_text("utf-8")
        readme = re.sub(r"\]\((?!\w+:|#)", "](../", readme).replace("](../docs/", "](")
        source[0] = f"{readme}\n{source[0]}"


def setup(app):
    app.connect("source-read", _open_on_the_readme)

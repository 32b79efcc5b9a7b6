"""The manual as a site: `make docs`. Building it fetches nothing, and neither do its pages."""

import re
from pathlib import Path

from pygments.lexers.special import TextLexer
from sphinx.application import Sphinx

from poissondet import __version__

README = Path(__file__).parents[1] / "README.md"

project = html_title = "poissondet"
release = __version__
copyright = "the poissondet developers"

extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_heading_anchors = 3
default_role = "code"
highlight_language = "text"
smartquotes = False  # It would turn --option into a dash.

autodoc_member_order = "bysource"
autodoc_typehints = "description"
autodoc_typehints_description_target = "documented_params"
napoleon_use_rtype = False

html_theme = "furo"
html_show_sourcelink = False


def front_page(app: Sphinx, name: str, source: list[str]) -> None:
    """The README is the front page, and its table of the manual is the menu."""
    if name == "index":
        text = README.read_text(encoding="utf-8")
        pages = re.findall(r"\]\(docs/([\w-]+)\.md\)", text.partition("\n## Manual\n")[2])
        # A file that is not in the manual is named, since the site has no copy of it.
        text = re.sub(r"\[([^]]+)\]\((?!docs/|#|\w+://)[^)]+\)", r"`\1`", text)
        text = text.replace("](docs/", "](")
        menu = "\n".join(dict.fromkeys(pages))
        source[0] = f"{text}\n```{{toctree}}\n:hidden:\n\n{menu}\n```\n"


def setup(app: Sphinx) -> None:
    app.add_lexer("csv", TextLexer)
    app.connect("source-read", front_page)

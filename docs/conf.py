"""Sphinx builds the site from the checkout's root, so that every link works on both."""

import re

from docutils import nodes
from latex2mathml.converter import convert

import fmm_backends

project, release = "fmm_backends", fmm_backends.__version__
root_doc = "README"
include_patterns = ["README.md", "CHANGELOG.md", "CONTRIBUTING.md", "docs", "docs/*.md"]
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
default_role = "code"
autodoc_member_order, autodoc_typehints = "bysource", "none"
napoleon_use_ivar = True
html_theme, html_title, html_show_copyright = "furo", f"{project} {release}", False
html_math_renderer = "mathml"  # which a browser draws by itself, even offline


def _add_contents(app, name, source):
    """The README's table of pages is the site's sidebar."""
    if name == root_doc:
        table = source[0].partition("## Documentation")[2]
        pages = "\n".join(re.findall(r"\]\(([\w/]+)\.md\)", table))
        source[0] += f"\n```{{toctree}}\n:hidden:\n\n{pages}\n```\n"


def _as_mathml(display):
    def visit(writer, node):
        writer.body.append(convert(node.astext(), display=display))
        raise nodes.SkipNode

    return visit, None


def setup(app):
    app.connect("source-read", _add_contents)
    app.add_html_math_renderer("mathml", _as_mathml("inline"), _as_mathml("block"))

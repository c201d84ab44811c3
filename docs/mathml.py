"""A Sphinx extension that writes formulas as MathML, which browsers draw without any script."""

import re

from docutils import nodes
from latex2mathml.converter import convert
from sphinx.application import Sphinx
from sphinx.util import logging
from sphinx.writers.html5 import HTML5Translator

_LOG = logging.getLogger(__name__)


def _formula(node: nodes.Element, display: str) -> str:
    formula = convert(node.astext(), display=display)
    if unknown := re.search(r"\\[a-zA-Z]+", formula):
        _LOG.warning("%s has no form in MathML.", unknown[0], location=node)
    # As operators, these get a space on either side.
    return re.sub("<mi>(sin|cos|log)</mi>", r'<mo lspace="0.17em" rspace="0.17em">\1</mo>', formula)


def _inline(writer: HTML5Translator, node: nodes.math) -> None:
    writer.body.append(_formula(node, "inline"))
    raise nodes.SkipNode


def _block(writer: HTML5Translator, node: nodes.math_block) -> None:
    formula = _formula(node, "block")
    writer.body.append(f'<div class="math" style="margin: 1em 0">{formula}</div>')
    raise nodes.SkipNode


def setup(app: Sphinx) -> dict[str, bool]:
    """Add the renderer ``mathml``."""
    app.add_html_math_renderer("mathml", (_inline, None), (_block, None))
    return {"parallel_read_safe": True, "parallel_write_safe": True}

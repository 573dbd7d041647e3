"""Settings of the site that scripts/make_site.py builds. It loads nothing from a network."""

from docutils import nodes
from latex2mathml.converter import convert

import jaxel
from jaxel._base.results import Result

project, release, author, copyright = "jaxel", jaxel.__version__, "", "the jaxel contributors"
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
exclude_patterns = [".cache"]
myst_enable_extensions, myst_heading_anchors = ["dollarmath"], 3
nb_execution_mode = "off"  # the notebooks hold their output, and the tests run them
default_role = "py:obj"
autodoc_typehints, autodoc_member_order = "none", "bysource"
autodoc_inherit_docstrings = napoleon_use_param = napoleon_use_rtype = False
smartquotes_action = "D"  # quotes stay straight, as they are Python's
napoleon_custom_sections = [("Attributes", "params_style")]  # which allows several names a line
html_theme, html_title, html_math_renderer = "furo", f"jaxel {release}", "mathml"
html_show_sourcelink = html_copy_source = False
html_static_path, html_css_files = ["site.css"], ["site.css"]


def mathml(writer, node):
    """Browsers draw MathML themselves."""
    block = isinstance(node, nodes.math_block)
    markup = convert(node.astext(), display="block" if block else "inline")
    writer.body.append(f'<div class="formula">{markup}</div>' if block else markup)
    raise nodes.SkipNode


def signature(app, what, name, item, options, arguments, returned):
    """Users get results, and do not make them."""
    return ("", None) if what == "class" and issubclass(item, Result) else None


def setup(app):
    app.connect("autodoc-process-signature", signature)
    app.add_html_math_renderer("mathml", (mathml, None), (mathml, None))

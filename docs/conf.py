"""Settings for Sphinx. Build with:  sphinx-build -W docs build/html"""

from pygments.lexers.special import TextLexer

import control_maxplus

project, release = "control-maxplus", control_maxplus.__version__
extensions = ["myst_parser", "numpydoc", "sphinx.ext.autodoc", "sphinx.ext.autosummary", "sphinx.ext.mathjax"]
templates_path = ["_templates"]
default_role = "py:obj"

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 2

autosummary_ignore_module_all = False  # the reference lists what each module's __all__ does
autodoc_member_order = "bysource"
autodoc_typehints = "none"  # the docstrings give the types in words
numpydoc_show_class_members = False

html_theme = "sphinx_rtd_theme"
html_show_copyright = False
html_static_path, html_css_files = ["_static"], ["layout.css"]


def setup(app):
    app.add_lexer("output", TextLexer)

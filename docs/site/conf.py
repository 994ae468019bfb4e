"""Sphinx's settings for the manual. build.py runs it."""

import fishpower

project = "fishpower"
release = fishpower.__version__
root_doc = "README"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.autosummary", "numpydoc"]

myst_heading_anchors = 4
default_role = "literal"
autosummary_generate = False
# The docstrings give each type in words.
autodoc_typehints = "none"
autodoc_member_order = "bysource"
numpydoc_show_class_members = False
numpydoc_class_members_toctree = False
python_maximum_signature_line_length = 400

html_theme = "furo"
html_title = f"fishpower {release}"
html_show_copyright = False
html_show_sourcelink = False
html_copy_source = False

"""Sphinx's settings for the manual. build.py runs it."""

import inspect
import re

from sphinx.application import Sphinx

import fishpower
from fishpower._result import Result

project = "fishpower"
release = fishpower.__version__
root_doc = "README"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.autosummary", "numpydoc"]

myst_heading_anchors = 4
default_role = "literal"
# Docstrings quote code and flags, which curled quotes and long dashes would spoil.
smartquotes = False
autosummary_generate = False
# The docstrings give each type in words.
autodoc_typehints = "none"
autodoc_member_order = "bysource"
numpydoc_show_class_members = False
numpydoc_class_members_toctree = False
python_maximum_signature_line_length = 400

html_theme = "furo"
html_static_path = ["manual.css"]
html_css_files = ["manual.css"]
html_title = f"fishpower {release}"
html_show_copyright = False
html_show_sourcelink = False
html_copy_source = False


def has_own_entry(owner: type, name: str) -> bool:
    """Return whether an attribute is a property, cached or not, with a docstring."""
    member = inspect.getattr_static(owner, name, None)
    return hasattr(member, "__get__") and bool(member.__doc__) and not is_tuple_field(member)


def is_tuple_field(member: object) -> bool:
    return (member.__doc__ or "").startswith("Alias for field number")


def skip_tuple_fields(app, what, name, member, skip, options):
    """Leave a named tuple's fields to its section Attributes."""
    return True if is_tuple_field(member) else None


def list_attributes_once(app, what, name, owner, options, lines):
    """Take out of the section Attributes the properties that follow it with their own docstrings."""
    if what != "class" or not options.get("members") or "Attributes" not in lines:
        return
    start = lines.index("Attributes")
    end = lines.index("", start)
    entries = re.split(r"\n(?=\S)", "\n".join(lines[start + 2 : end]))
    kept = [
        entry
        for entry in entries
        if not all(has_own_entry(owner, name) for name in entry.partition(" :")[0].split(", "))
    ]
    lines[start:end] = [*lines[start : start + 2], *"\n".join(kept).splitlines()] if kept else []


def hide_constructors(app, what, name, owner, options, signature, returns):
    """Show no arguments for a result, which only the library makes."""
    return ("", None) if what == "class" and issubclass(owner, (Result, fishpower.Source)) else None


def setup(app: Sphinx) -> None:
    app.connect("autodoc-skip-member", skip_tuple_fields)
    # Both go before numpydoc's own handlers.
    app.connect("autodoc-process-docstring", list_attributes_once, priority=400)
    app.connect("autodoc-process-signature", hide_constructors, priority=400)

"""Sphinx's settings. Its source is the project's root, so a link works as it does in a checkout."""

import logging
import re

import pmglmm

logging.basicConfig()  # before the theme can set it to show PyTensor's chatter

project = "pmglmm"
release = pmglmm.__version__
extensions = ["myst_nb", "numpydoc", "sphinx.ext.autodoc"]

root_doc = "docs/index"
include_patterns = ["README.md", "docs/*.md", "notebooks/*.ipynb"]
exclude_patterns = [".*", "output"]
myst_heading_anchors = 3
myst_enable_extensions = ["dollarmath"]
nb_execution_mode = "off"  # the notebooks are committed with their outputs

default_role = "literal"  # so that backticks mean in a docstring what they mean in Markdown
autodoc_default_options = {
    "members": True,
    "undoc-members": True,
    "inherited-members": "BaseException",  # all but those of this class
}
autodoc_member_order = "bysource"
autodoc_typehints = "none"  # many are `Any`, since PyMC and ArviZ are imported late
add_module_names = False
numpydoc_show_class_members = False  # autodoc lists them
smartquotes = False  # quotation marks are mostly Python's
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"pmglmm {release}"
html_extra_path = ["index.html"]
html_static_path = html_css_files = ["site.css"]
html_show_copyright = False
html_copy_source = False


def add_navigation(app, page, source):
    """The sidebar repeats the entry page: a group for each section, with the links in its table."""
    if page == root_doc:
        for section in source[0].split("\n## ")[1:]:
            caption = section.partition("\n")[0]
            links = re.findall(r"^\|.*?\[(.+?)\]\((.+?)\.\w+\)", section, re.M)
            entries = "\n".join(f"{title} <{path}>" for title, path in links)
            source[0] += f"\n```{{toctree}}\n:hidden:\n:caption: {caption}\n\n{entries}\n```\n"


def skip_fields(app, what, name, member, skip, options):
    """A dataclass's fields are described in its own docstring."""
    return skip or not (callable(member) or isinstance(member, property))


def setup(app):
    app.connect("autodoc-skip-member", skip_fields)
    app.connect("source-read", add_navigation)

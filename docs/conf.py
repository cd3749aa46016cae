"""Build the manual: ``sphinx-build -W docs build/manual``."""

from importlib.metadata import version as installed_version

project = "satpy-relgain"
release = installed_version(project)
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_heading_anchors = 3
autodoc_typehints = "none"
html_theme = "sphinx_rtd_theme"
html_show_copyright = False
html_static_path = ["_static"]
html_css_files = ["tables.css"]

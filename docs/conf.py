"""Sphinx settings. The pages' code runs while they build, and pytest checks what it prints."""

import gcmr

project, release = "gcmr", gcmr.__version__
author = copyright = "The gcmr developers"
extensions = ["sphinx.ext.autodoc", "numpydoc", "matplotlib.sphinxext.plot_directive"]
exclude_patterns = ["_build"]
default_role = "py:obj"

autodoc_default_options = {"members": True, "member-order": "bysource"}
autodoc_typehints = "none"
numpydoc_show_class_members = False

plot_include_source = True
plot_formats = [("png", 80)]
plot_html_show_formats = plot_html_show_source_link = False

html_theme_options = {"page_width": "1100px", "description": "Gaussian copula marginal regression"}

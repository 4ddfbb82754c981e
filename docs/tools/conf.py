"""Sphinx's settings. site.py prepares the pages and runs it."""

from cce import __version__

project, release = "cce", __version__
html_title, html_theme = f"cce {release}", "furo"
html_show_copyright = html_copy_source = False
# MathJax is copied into the site, so that it reads offline.
extensions = ["myst_nb", "sphinx-mathjax-offline"]
exclude_patterns = ["notebooks"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 4
nb_execution_mode = "off"
smartquotes = False  # it would turn 0-10% and --check into dashes
html_static_path, html_css_files = ["static"], ["frames.css"]

"""Sphinx's settings. build.py gathers the pages."""

import calver

project = "calver"
release = calver.__version__
author = "the calver maintainers"
extensions = ["myst_nb", "sphinx.ext.githubpages", "sphinx-mathjax-offline"]
nb_execution_mode = "off"
nb_merge_streams = True
myst_enable_extensions = ["amsmath", "dollarmath"]
myst_heading_anchors = 3

html_title = "calver"
html_theme = "sphinx_book_theme"
html_static_path = ["static"]
html_css_files = ["book.css"]
html_copy_source = False  # a notebook's source would be its altered copy
html_show_copyright = False
html_use_index = False  # the reference is in alphabetical order already
html_context = {"default_mode": "light"}  # the figures are drawn for a white page
html_theme_options = {
    "use_download_button": False,
    "article_header_end": ["search-button"],  # a phone hides the sidebar's
    "navbar_persistent": [],  # a second search box, beside the sidebar's
}

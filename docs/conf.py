"""The site's settings. `make docs` builds it into build/site, and neither that nor reading it needs a network."""

import sys
from pathlib import Path

HERE = Path(__file__).parent
sys.path.insert(0, str(HERE.parent))

from pymc_quantile import __version__  # noqa: E402

project = "pymc-quantile"
version = release = __version__

extensions = [
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "matplotlib.sphinxext.plot_directive",
    "numpydoc",
    "myst_nb",
    "sphinx_copybutton",
    "docs.extensions.api",
    "docs.extensions.contents",
    "docs.extensions.gallery",
    "docs.extensions.mathml",
]

# The source folder is the repository, so that one relative link works both there and in the site.
root_doc = "docs/index"
include_patterns = ["docs/*.md", "docs/api.rst", "docs/generated/*.rst", "notebooks/[0-9]*.ipynb"]
exclude_patterns = [".*", "build"]
nitpicky = True

myst_enable_extensions = ["dollarmath"]
myst_fence_as_directive = ["math"]
myst_heading_anchors = 4
nb_execution_mode = "off"
highlight_language = "none"

# Docstrings put arguments and public names alike in single backticks. The `api` extension links the latter.
default_role = "literal"
autodoc_typehints = "none"
numpydoc_show_class_members = False
toc_object_entries_show_parents = "hide"
copybutton_exclude = ".linenos, .gp, .go"

# A docstring's `.. plot:: name.py` draws the script of that name.
plot_basedir = str(HERE / "plots")
plot_formats = [("png", 100)]
plot_html_show_formats = plot_html_show_source_link = False
plot_rcparams = {"figure.figsize": (7.5, 2.8), "figure.constrained_layout.use": True}

html_theme = "pymc_sphinx_theme"
html_title = project
html_math_renderer = "mathml"
html_copy_source = False
html_show_copyright = False
html_use_index = False
html_domain_indices = False
templates_path = [str(HERE / "theme/templates")]
html_static_path = ["theme/static"]
html_extra_path = ["theme/root"]
html_css_files = ["manual.css"]
html_sidebars = {"**": ["contents.html"]}
# Figures have white grounds.
html_context = {"default_mode": "light"}
# The theme's defaults lead to the PyMC project's own accounts and search.
html_theme_options = {
    "navbar_center": [],
    "navbar_end": [],
    "navbar_persistent": ["search-button-field"],
    "article_header_start": [],
    "secondary_sidebar_items": ["page-toc"],
    "show_prev_next": True,
    "use_search_override": False,
}

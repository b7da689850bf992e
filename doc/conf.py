"""Sphinx settings. The build needs no network."""

import sksignal

project = "sksignal"
release = sksignal.__version__
copyright = "2026, the sksignal developers"
extensions = [
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "numpydoc",
    "sphinx_gallery.gen_gallery",
    "sphinxcontrib.bibtex",
]
bibtex_bibfiles = ["references.bib"]
bibtex_default_style = "plain"
exclude_patterns = ["_build", "_templates"]
templates_path = ["_templates"]
html_theme = "pydata_sphinx_theme"
html_title = "sksignal"
html_theme_options = {"header_links_before_dropdown": 6}
html_static_path = ["_static"]
html_css_files = ["gallery.css"]
# These two names would share one file on a disk that ignores case.
autosummary_filename_map = {"sksignal.Bootstrap": "sksignal.Bootstrap-class"}
autodoc_typehints = "none"
numpydoc_show_class_members = False
sphinx_gallery_conf = {
    "examples_dirs": "../examples",
    "gallery_dirs": "gallery",
    "ignore_pattern": r"__init__\.py|benchmarks",
    "within_subsection_order": "FileNameSortKey",
    "capture_repr": (),
    "abort_on_example_error": True,
    "download_all_examples": False,
}
RESULTS = {
    "Bootstrap",
    "Estimation",
    "Forecast",
    "ParameterDraws",
    "Posterior",
    "Residuals",
    "Stability",
    "Stream",
}


def skip_routing(app, what, name, obj, skip, options):
    """Leave out scikit-learn's metadata routing and R2 score, which nothing here uses."""
    inherited = getattr(obj, "__qualname__", "") == "RegressorMixin.score"
    return skip or inherited or name.endswith(("_request", "_routing"))


def hide_constructor(app, what, name, obj, options, signature, annotation):
    """Show no arguments for a result, which users receive and never construct."""
    if what == "class" and name.rpartition(".")[2] in RESULTS:
        return "", None
    return None


def setup(app):
    """Register the two hooks above."""
    app.connect("autodoc-process-signature", hide_constructor)
    app.connect("autodoc-skip-member", skip_routing)

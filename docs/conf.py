"""The manual as a site. From the project's folder: sphinx-build -W docs build/site"""

import re

import opinf_dask

project = "opinf-dask"
author = copyright = "The opinf-dask developers"
release = opinf_dask.__version__

extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.autosummary", "sphinx.ext.napoleon"]
html_theme = "furo"
html_title = project
html_copy_source = False
templates_path = ["site/templates"]
myst_heading_anchors = 3
# Smart quotes would turn the command line's --flags into dashes.
smartquotes = False

default_role = "py:obj"
autodoc_typehints = "none"
# Otherwise a description that several arguments share is repeated for each.
napoleon_use_param = False
napoleon_use_ivar = True
napoleon_use_rtype = False

# The public methods and properties of each class. The others serve the package itself.
PROBLEM = "solve shape layout"
autosummary_context = {
    # Functions return these classes, so their constructors' arguments are not shown.
    "returned": ["Solution", "Snapshots", "Basis", "Model"],
    "public": {
        "Lyapunov": f"controllability observability {PROBLEM}",
        "DiscreteLyapunov": f"controllability observability {PROBLEM}",
        "CoupledLyapunov": PROBLEM,
        "StochasticLyapunov": PROBLEM,
        "Riccati": f"kalman closed_loop {PROBLEM}",
        "DiscreteRiccati": f"kalman closed_loop {PROBLEM}",
        "Solution": "factors trace norm to_xarray shape core frame residual error_estimate",
        "Snapshots": "points failures to_xarray layout",
        "Basis": "mode truncate rank",
        "Model": "predict truncate save rank shape basis parameters converged held_out_error "
        "projection_error cross_validation diagnostics",
    },
}


def show_code(app, page, source):
    """Unfold the files that a paragraph of the gallery links to, after "The code is in".

    A link whose text is a plain name stands for that function of the file.
    """

    def listing(text, path):
        only = f":pyobject: {text}\n" if text.isidentifier() else ""
        code = f"```{{literalinclude}} {path}\n:language: {path.rpartition('.')[2]}\n{only}```"
        return f"\n\n<details><summary>{text}</summary>\n\n{code}\n\n</details>"

    def unfolded(paragraph):
        links = re.findall(r"\[`([^`]+)`\]\((\.\./[^)]+)\)", paragraph[0])
        return paragraph[0] + "".join(listing(*link) for link in links)

    if page == "gallery":
        source[0] = re.sub(r"^The code is in.*(\n.+)*", unfolded, source[0], flags=re.M)


def find_public_name(app, environment, reference, text):
    """Let a docstring in any module link to `Lyapunov`, `Poles` or `outputs.Poles`."""
    if reference.get("refdomain") != "py":
        return None
    python = environment.get_domain("py")
    for module in ("opinf_dask", "opinf_dask.outputs"):
        name = f"{module}.{reference['reftarget']}"
        if name in python.objects:
            page = reference["refdoc"]
            return python.resolve_xref(environment, page, app.builder, "obj", name, reference, text)
    return None


def setup(app):
    app.connect("source-read", show_code)
    app.connect("missing-reference", find_public_name)

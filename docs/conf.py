"""Sphinx's settings for the manual: `sphinx-build -W docs build/site`."""

import dataclasses
import inspect
import os
import pkgutil
import re
import shutil
from pathlib import Path
from typing import Any

from docutils import nodes
from sphinx.application import Sphinx

import jfda

HERE = Path(__file__).parent

project = "jfda"
version = release = jfda.__version__
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.autosummary", "sphinx.ext.napoleon"]
templates_path = ["_templates"]
exclude_patterns = ["_templates"]

html_theme = "furo"
html_title = f"jfda {version}"
html_show_copyright = False
html_copy_source = False
smartquotes = False  # docstrings quote strings that are meant to be typed
myst_heading_anchors = 3
myst_enable_extensions = ["dollarmath"]

os.environ.pop("MPLBACKEND", None)  # any backend but the kernel's own leaves the figures out
nb_merge_streams = True
nb_execution_mode = "force"
nb_execution_in_temp = True  # the walk-throughs write files
nb_execution_timeout = 300
nb_execution_show_tb = True
nb_output_stderr = "warn"  # so that a FitWarning in a notebook fails the build

default_role = "code"
add_module_names = False
toc_object_entries_show_parents = "hide"
napoleon_use_ivar = True
napoleon_use_rtype = False


def public_base(name: str) -> str | None:
    """The nearest class that this one extends and that has a page of its own."""
    bases = pkgutil.resolve_name(name).__mro__[1:]
    return next((base.__name__ for base in bases if base.__name__ in jfda.__all__), None)


def own_members(name: str) -> list[str]:
    """A class's public members, but for those that its docstring or its base's page describes."""
    kind, base = pkgutil.resolve_name(name), public_base(name)
    ours = [k for k in kind.__mro__ if k.__module__.startswith("jfda")]
    owners = [k for k in ours if base is None or k not in getattr(jfda, base).__mro__]
    names = [n for k in owners for n in (*inspect.get_annotations(k), *vars(k))]
    described = ", ".join(re.findall(r"(?m)^    ([\w, ]+):", inspect.getdoc(kind))).split(", ")
    public = [n for n in dict.fromkeys(names) if n == "__call__" or not n.startswith("_")]
    return [n for n in public if n not in described and not re.fullmatch(r"set_\w+_request", n)]


autosummary_context = {"public_base": public_base, "own_members": own_members}
suppress_warnings = ["config.cache"]  # those functions cannot be pickled


def plain_signature(*event: Any) -> tuple[str, str] | None:
    """Leave out the parameters' types, which are long unions, and the constructors of results."""
    _, what, _, item, _, signature, returned = event
    if signature is None or not callable(item):
        return None
    if what == "class":
        code = getattr(item.__init__, "__code__", None)
        generated = dataclasses.is_dataclass(item) and not code.co_filename.endswith(".py")
        if code is None or generated:
            return "", ""
    given = inspect.signature(item).parameters.values()
    parameters = [p.replace(annotation=p.empty) for p in given if p.name != "self"]
    return str(inspect.Signature(parameters)), returned or ""


def plain_formulas(*event: Any) -> None:
    """Docstrings write formulas as plain text, in which `*` and `|` are not markup."""
    lines = event[-1]
    paragraphs = "\n".join(lines).split("\n\n")
    for i, text in enumerate(paragraphs):
        if text.startswith(" "):
            paragraphs[i] = f"::\n\n{text}"
        elif not text.startswith(">>>"):
            paragraphs[i] = re.sub(r"(`[^`]*`)|([*|])", lambda m: m[1] or "\\" + m[2], text)
    lines[:] = "\n\n".join(paragraphs).split("\n")


def plain_types(app: Sphinx, tree: nodes.document, page: str) -> None:
    """Name types without their modules, which are mostly private."""
    modules = r"~?\b(jaxtyping|jaxlib\.\w+|collections\.abc|jfda[\w.]*\._[\w.]+)\.(?=[A-Z])"
    for text in list(tree.findall(nodes.Text)) if page.startswith("reference/") else ():
        if re.search(modules, text):
            text.parent.replace(text, nodes.Text(re.sub(modules, "", text)))


def relink(app: Sphinx, page: str, source: list[str]) -> None:
    """Links are written for the repository, where the notebooks are beside docs/ and not in it."""
    source[0] = source[0].replace("](../notebooks/", "](notebooks/").replace("](../docs/", "](../")


def setup(app: Sphinx) -> None:
    for generated in ("notebooks", "reference"):
        shutil.rmtree(HERE / generated, ignore_errors=True)
    hidden = shutil.ignore_patterns(".*", "*.md")
    shutil.copytree(HERE.parent / "notebooks", HERE / "notebooks", ignore=hidden)
    app.connect("source-read", relink)
    app.connect("doctree-resolved", plain_types)
    app.connect("autodoc-process-signature", plain_signature)
    app.connect("autodoc-process-docstring", plain_formulas, priority=400)  # before napoleon

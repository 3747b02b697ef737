"""Every Python example in the manual runs."""

import importlib
import inspect
import pkgutil
import re
import typing

import pytest

from jfda._core.results.fit import Fit

from conftest import ROOT
from released.listing import MODULES

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)


@pytest.mark.parametrize(
    "page", [p for p in PAGES if BLOCK.search(p.read_text("utf-8"))], ids=lambda page: page.name
)
def test_examples_run(page, tmp_path, monkeypatch, x32):
    monkeypatch.chdir(tmp_path)
    names = {}
    for block in BLOCK.findall(page.read_text("utf-8")):
        exec(compile(block, page.name, "exec"), names)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files(page):
    prose = re.sub(r"(?s)```.*?```|`[^`]*`", "", page.read_text("utf-8"))
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)", prose):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)", linked.read_text("utf-8"))
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


def public_members(kind):
    return [getattr(m, "fget", m) for n, m in inspect.getmembers_static(kind) if n[0] != "_"]


def given_by(item):
    """The annotations of what a function returns, or of a class's fields, methods and properties."""
    if not inspect.isclass(item):
        return [inspect.get_annotations(item).get("return")]
    fields = [h for k in item.__mro__ for n, h in inspect.get_annotations(k).items() if n[0] != "_"]
    methods = [*public_members(item), inspect.getattr_static(item, "__call__", None)]
    return fields + [h for m in filter(inspect.isfunction, methods) for h in given_by(m)]


def reachable(items):
    """These, and each of jfda's types that they give, however indirectly."""
    found = list(items)
    for item in found:  # it grows, as `hints` does
        hints = given_by(item)
        for hint in hints:
            hints += typing.get_args(hint)
            if isinstance(hint, str | typing.ForwardRef):
                name = getattr(hint, "__forward_arg__", hint)
                hint = vars(inspect.getmodule(item)).get(name)
            if inspect.isclass(hint) and hint.__module__.startswith("jfda") and hint not in found:
                found.append(hint)
    return set(found)


def test_the_reference_has_every_public_name_and_every_type_that_is_returned():
    modules = [importlib.import_module(name) for name in MODULES if name != "jfda.cli"]
    public = {getattr(module, name) for module in modules for name in module.__all__}
    public = set(filter(callable, public))
    names = re.findall(r"(?m)^   ~?(jfda\.\S+)$", (ROOT / "docs" / "api.md").read_text("utf-8"))
    listed = set(map(pkgutil.resolve_name, names))
    needed = reachable(public) - {Fit}  # `load` returns any fit, and each is listed
    assert len(needed - public) > 10
    assert not needed - listed, "list these in docs/api.md"


def test_the_readme_lists_every_page():
    readme = PAGES[0].read_text("utf-8")
    assert not [page.name for page in PAGES[1:] if f"(docs/{page.name}" not in readme]

"""Every Python example in the manual runs."""

import importlib
import inspect
import pkgutil
import re
import subprocess
import sys
import types
import typing
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest

import jfda
from jfda._core.results.fit import Fit

from conftest import ROOT
from released.listing import MODULES

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
#: Each page compiles its own fits, so the others are left to `pytest -m slow`.
MAIN = "README", "inputs", "files", "fpca"
BLOCK = re.compile(r"^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)
#: The walk-throughs have cells, whose output the site shows.
CELL = re.compile(r"^```\{code-cell\} python\n(?::tags:.*?\n)?(.*?)^```", re.MULTILINE | re.DOTALL)


@pytest.fixture
def run(tmp_path, monkeypatch, x32):
    """Run a page's code in an empty folder, and give its variables."""

    def run(page, pattern=BLOCK):
        names = {}
        for block in pattern.findall(page.read_text("utf-8")):
            exec(compile(block, page.name, "exec"), names)
        return types.SimpleNamespace(**names)

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(plt, "show", lambda: None)
    yield run
    plt.close("all")


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.name, marks=[pytest.mark.slow] * (page.stem not in MAIN))
        for page in PAGES
        if BLOCK.search(page.read_text("utf-8"))
    ],
)
def test_examples_run(page, run):
    run(page)


def follow(name, run):
    """Run a walk-through, and then its commands on the files that it wrote."""
    page = ROOT / "docs" / name
    variables = run(page, CELL)
    commands = [line.split() for line in re.findall(r"(?m)^jfda .*", page.read_text("utf-8"))]
    assert commands
    for command in commands:
        done = subprocess.run([sys.executable, "-m", *command], capture_output=True, text=True)
        assert (done.returncode, done.stderr) == (0, "")
        assert Path(command[command.index("--figure") + 1]).exists()
    return variables


@pytest.mark.slow
def test_the_gait_study_finds_the_swing_and_nothing_else(run):
    page = follow("gait-study.md", run)
    assert page.y.shape == (96, 101) and len(set(page.subject)) == 12
    assert page.parts.reliability > 0.5
    ((start, end),) = page.fit.significant_intervals("group")
    assert 55 < start < 75 < end < 95
    assert Path("knee.png").exists()


@pytest.mark.slow
def test_the_spectra_show_the_contaminated_sample_and_predict_protein(run):
    page = follow("spectra.md", run)
    assert list(page.data.ids[page.odd]) == ["g17"]
    assert page.held_out.score < 0.3**2  # protein itself is measured to 0.2
    assert abs(page.data.t[page.fit.coefficients["spectrum"](page.data.t).argmax()] - 1500) < 50
    assert Path("protein.png").exists()


@pytest.mark.slow
def test_the_sparse_cohort_recovers_the_noise_and_the_effect(run):
    page = follow("sparse-cohort.md", run)
    assert page.courses.noise_variance == pytest.approx(1.5**2, rel=0.2)
    months = np.array([2.0, 12.0, 22.0])
    lower, upper = page.fit.band("arm", months)
    assert np.all((lower < months / 3) & (months / 3 < upper))
    assert lower[0, 0] < 0 < lower[0, -1]
    assert Path("treatment.png").exists()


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
    """The annotations of what a function returns, or of a class's fields and methods."""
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
    assert {jfda.GLMFit, jfda.regression.Significance} < reachable([jfda.glm])
    assert not [item.__qualname__ for item in needed - listed], "list these in docs/api.md"


def test_the_readme_lists_every_page():
    readme = PAGES[0].read_text("utf-8")
    assert not [page.name for page in PAGES[1:] if f"(docs/{page.name}" not in readme]

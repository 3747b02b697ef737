"""Rules of the source that no linter checks. docs/architecture.md gives their reasons."""

import ast
import dataclasses
import importlib
import inspect
import typing
from collections import Counter
from pathlib import Path

import pytest

import jfda
from jfda.basis._internal import MEMBERS

from released.listing import MODULES

PACKAGE = Path(jfda.__file__).parent
TREES = {path: ast.parse(path.read_text("utf-8")) for path in sorted(PACKAGE.rglob("*.py"))}


def nodes(kind, within=""):
    for path, tree in TREES.items():
        if path.is_relative_to(PACKAGE / within):
            yield from ((path, node) for node in ast.walk(tree) if isinstance(node, kind))


def place(path, node):
    return f"{path.relative_to(PACKAGE)}:{node.lineno}"


def test_no_folder_holds_more_than_18_files():
    assert max(Counter(path.parent for path in TREES).values()) <= 18


def test_records_take_at_most_two_fields_by_position():
    def is_record(path, name):
        parts = path.relative_to(PACKAGE.parent).with_suffix("").parts
        kind = getattr(importlib.import_module(".".join(parts)), name, None)
        return dataclasses.is_dataclass(kind) or hasattr(kind, "_fields")

    calls = [
        (p, n) for p, n in nodes(ast.Call) if isinstance(n.func, ast.Name) and p.stem[:2] != "__"
    ]
    built = [(path, call) for path, call in calls if is_record(path, call.func.id)]
    assert len(built) > 100
    assert not [place(path, call) for path, call in built if len(call.args) > 2]


def test_no_private_function_is_imported_by_another_module():
    names = [
        (path, name)
        for path, node in nodes(ast.ImportFrom)
        for name in node.names
        if node.module.startswith("jfda") and name.name.startswith("_") and name.name[1] != "_"
    ]
    modules = {path.stem for path in TREES}
    assert not [place(path, name) for path, name in names if name.name not in modules]


def test_estimators_use_the_declared_members_of_basis_and_no_others():
    private = {
        member.name if isinstance(member, ast.FunctionDef) else member.target.id
        for _, kind in nodes(ast.ClassDef, "basis")
        for member in kind.body
        if isinstance(member, ast.FunctionDef | ast.AnnAssign)
    }
    used = {
        node.attr
        for path, node in nodes(ast.Attribute)
        if path.parent.name != "basis" and ast.unparse(node.value) not in ("self", "super()")
    }
    assert {name for name in private & used if name[0] == "_" and name[1] != "_"} == set(MEMBERS)


@pytest.mark.parametrize("part", ["parameters", "results"])
def test_nine_in_ten_public_types_say_more_than_any(part):
    public = {
        item
        for module in map(importlib.import_module, MODULES)
        for item in (getattr(module, name) for name in module.__all__)
    }
    members = [
        getattr(member, "fget", member)
        for kind in filter(inspect.isclass, public)
        for name, member in vars(kind).items()
        if name in ("__init__", "__call__") or not name.startswith("_")
    ]
    types = [
        kind
        for function in filter(inspect.isfunction, [*public, *members])
        for name, kind in function.__annotations__.items()
        if (name == "return") == (part == "results") and not name.startswith("_")
    ]
    assert sum(kind in (typing.Any, "Any") for kind in types) < len(types) / 10

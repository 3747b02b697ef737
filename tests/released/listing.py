"""The public names, their parameters, and the command's flags.

At a release, run `python tests/released/listing.py` to add what is new to public.json.
"""

import contextlib
import dataclasses
import importlib
import inspect
import io
import json
import re
from pathlib import Path

import jfda.cli

LISTING = Path(__file__).with_name("public.json")
MODULES = (
    "jfda",
    *(f"jfda.{name}" for name in ("basis", "smoothing", "decomposition", "regression", "kernels")),
    *(f"jfda.{name}" for name in ("registration", "exploratory")),
    *(f"jfda.{name}" for name in ("streaming", "io", "plot", "sklearn", "datasets", "cli")),
)


def parameters(function):
    """Each as it is written, with "=" alone for a default and "*" before those by keyword."""
    marks, written = {"VAR_POSITIONAL": "*", "VAR_KEYWORD": "**"}, []
    for p in inspect.signature(function).parameters.values():
        if p.kind is p.KEYWORD_ONLY and "*" not in written:
            written.append("*")
        if p.name != "self" and not p.name.startswith("_"):
            written.append(marks.get(p.kind.name, "") + p.name + "=" * (p.default is not p.empty))
    return " ".join(written)


def members(kind):
    """The public methods with their parameters, and the attributes with None."""
    fields = [f.name for f in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else []
    found = dict.fromkeys([*fields, *getattr(kind, "__members__", ())])
    for base in reversed([b for b in kind.__mro__ if b.__module__.startswith("jfda")]):
        for name, member in vars(base).items():
            if inspect.isfunction(member) or isinstance(member, property):
                found[name] = parameters(member) if inspect.isfunction(member) else None
        found |= dict.fromkeys(vars(base).get("_fields", ()))
    special = "__call__", "__getitem__", "__len__", "__add__", "__mul__", "__sub__"
    # Users build bases, penalties, kernels and estimators. Results come from the fits.
    special += () if hasattr(kind, "_lines") else ("__init__",)
    return {n: m for n, m in found.items() if n in special or not n.startswith("_")}


def flags(command):
    with contextlib.redirect_stdout(io.StringIO()) as text, contextlib.suppress(SystemExit):
        jfda.cli.main([command, "--help"])
    return sorted(set(re.findall(r"(?<![\w-])--[a-z][\w-]*", text.getvalue())))


def listing():
    found, seen = {}, set()
    for module in map(importlib.import_module, MODULES):
        for name in module.__all__:
            item, path = getattr(module, name), f"{module.__name__}.{name}"
            new = id(item) not in seen
            seen.add(id(item))
            found[path] = parameters(item) if new and inspect.isfunction(item) else None
            if new and inspect.isclass(item):
                found |= {f"{path}.{n}": member for n, member in members(item).items()}
    for command in ("fpca", "smooth", "score", "register", "outliers", "regress"):
        found |= {f"jfda {command} {flag}": None for flag in flags(command)}
    return found


if __name__ == "__main__":
    known = json.loads(LISTING.read_text()) if LISTING.exists() else {}
    LISTING.write_text(json.dumps(known | listing(), indent=0, sort_keys=True) + "\n")

"""Write api.md from the docstrings: `python docs/api.py`. A test checks that it is current."""

import importlib
import inspect
import re
import typing
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from jfda._core.results.fit import Fit
from jfda.basis._internal import Surface

MODULES = ("", ".streaming", ".kernels", ".io", ".plot", ".sklearn", ".datasets")


def signature(function: Any) -> str:
    """The parameters and their defaults, without annotations."""
    whole = inspect.signature(function)
    parameters = [
        p.replace(annotation=p.empty) for p in whole.parameters.values() if p.name != "self"
    ]
    return str(whole.replace(parameters=parameters, return_annotation=whole.empty))


def markdown(docstring: str) -> str:
    """Turn a docstring's sections into lists, and fence its examples."""
    text = re.sub(r"(?ms)^>>> .*?(?=\n\n|\Z)", lambda m: f"```pycon\n{m[0]}\n```", docstring)

    def section(match: re.Match[str]) -> str:
        items = re.sub(r"\n {8,}", " ", match[2])
        return f"{match[1]}:\n" + re.sub(r"\n {4}([^:\n]+):", r"\n- `\1`:", items)

    return re.sub(r"(?m)^(Args|Attributes|Returns):((?:\n {4}.*)+)", section, text)


def members(kind: type) -> Iterator[str]:
    """Public methods and properties, but for those that a listed class already documents."""
    for base in kind.__mro__:
        listed = base is not kind and hasattr(importlib.import_module("jfda"), base.__name__)
        if listed or not base.__module__.startswith("jfda"):
            continue
        for name, member in vars(base).items():
            public = name == "__call__" or not name.startswith("_")
            function = getattr(member, "fget", member)
            ours = inspect.isfunction(function) and function.__module__.startswith("jfda")
            if (
                public
                and ours
                and function.__doc__
                and inspect.getattr_static(kind, name) is member
            ):
                call = signature(member) if function is member else ""
                yield f"**`.{name}{call}`**\n\n{markdown(inspect.getdoc(function))}"


def is_built_by_users(kind: type) -> bool:
    """Whether it has a constructor of its own, which results do not."""
    code = getattr(vars(kind).get("__init__"), "__code__", None)
    return code is not None and code.co_filename.endswith(".py")


def returned(public: list[Any]) -> dict[str, type]:
    """The types that public methods and fields give, but that no module exports."""
    kinds = [kind for kind in public if inspect.isclass(kind)]
    parts = [getattr(m, "fget", m) for k in kinds for n, m in vars(k).items() if n[0] != "_"]
    hints = [f.__annotations__.get("return") for f in public + parts if inspect.isfunction(f)]
    hints += [h for k in kinds for n, h in inspect.get_annotations(k).items() if n[0] != "_"]
    for hint in hints:  # it grows, by the members of unions and containers
        hints += typing.get_args(hint)
    ours = [h for h in hints if inspect.isclass(h) and h.__module__.startswith("jfda")]
    return {h.__name__: h for h in [*ours, Surface] if h not in [*kinds, Fit]}


def entries(objects: dict[str, Any]) -> Iterator[str]:
    for name, item in sorted(objects.items(), key=lambda pair: inspect.isclass(pair[1])):
        if inspect.ismodule(item):
            continue
        yield f"### {name}"
        if not inspect.isclass(item):
            yield f"`{name}{signature(item)}`"
        elif is_built_by_users(item):
            yield f"`{name}{signature(item.__init__)}`"
        yield markdown(inspect.getdoc(item))
        if inspect.isclass(item):
            yield from members(item)


def page() -> str:
    parts = ["# API reference", "Built from the docstrings by `python docs/api.py`."]
    public: list[Any] = []
    for module in (importlib.import_module(f"jfda{suffix}") for suffix in MODULES):
        objects = {name: getattr(module, name) for name in module.__all__}
        parts += [f"## {module.__name__}", *entries(objects)]
        public += objects.values()
    parts += ["## Other results", *entries(dict(sorted(returned(public).items())))]
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    Path(__file__).with_suffix(".md").write_text(page(), "utf-8")

"""Write api.md from the docstrings: `python docs/api.py`. A test checks that it is current."""

import importlib
import inspect
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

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


def entries(module: Any) -> Iterator[str]:
    objects = {name: getattr(module, name) for name in module.__all__}
    for name, item in sorted(objects.items(), key=lambda pair: inspect.isclass(pair[1])):
        if inspect.ismodule(item):
            continue
        yield f"### {name}"
        if not inspect.isclass(item):
            yield f"`{name}{signature(item)}`"
        elif "Args:" in item.__doc__ or "sklearn" in item.__module__:
            yield f"`{name}{signature(item.__init__)}`"
        yield markdown(inspect.getdoc(item))
        if inspect.isclass(item):
            yield from members(item)


def page() -> str:
    parts = ["# API reference", "Built from the docstrings by `python docs/api.py`."]
    for suffix in MODULES:
        parts += [f"## jfda{suffix}", *entries(importlib.import_module(f"jfda{suffix}"))]
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    Path(__file__).with_suffix(".md").write_text(page(), "utf-8")

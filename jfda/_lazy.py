"""Import a package's public names when they are first used, so that a script pays for no others."""

import importlib
import sys
from collections.abc import Callable
from typing import Any


def on_first_use(
    package: str, sources: dict[str, str], modules: str = ""
) -> tuple[Callable[[str], Any], Callable[[], list[str]]]:
    """A package's `__getattr__` and `__dir__`.

    `sources` lists the names that each of its modules defines, and `modules` are public themselves.
    """
    homes = {name: module for module, names in sources.items() for name in names.split()}

    def find(name: str) -> Any:
        if name in modules.split():
            return importlib.import_module(f"{package}.{name}")
        if name not in homes:
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        found = getattr(importlib.import_module(f"{package}.{homes[name]}"), name)
        setattr(sys.modules[package], name, found)
        return found

    def names() -> list[str]:
        return sorted({*vars(sys.modules[package]), *sys.modules[package].__all__})

    return find, names

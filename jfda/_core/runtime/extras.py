"""Optional dependencies, imported when they are first needed."""

import importlib
from typing import Any


def require(module: str, extra: str) -> Any:
    """The module, or an error that names the extra which installs it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"this needs {module.split('.')[0]}, from jfda's {extra} extra. "
            f'In a clone of jfda, run: pip install ".[{extra}]"'
        ) from error

"""The options that a streamed fit shares with the ordinary one."""

import inspect
from collections.abc import Callable
from typing import Any


def options_of(fit: Callable[..., Any], given: dict[str, Any], *without: str) -> dict[str, Any]:
    """The fit's keyword arguments, with its own defaults."""
    defaults = {
        name: parameter.default
        for name, parameter in inspect.signature(fit).parameters.items()
        if parameter.kind is parameter.KEYWORD_ONLY and name not in ("mask", *without)
    }
    if unknown := [name for name in given if name not in defaults]:
        raise TypeError(
            f"a streamed {fit.__name__} takes no {unknown[0]!r}; it takes {', '.join(defaults)}"
        )
    return defaults | given

"""The rows of a regression's arguments: matched by their pandas labels, or missing."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jfda._core.inputs import checks
from jfda._core.inputs.labels import matching_rows, taken
from jfda._core.runtime.precision import is_traced


def in_order_of(x: Mapping[str, Any], **others: Any) -> tuple[Any, ...]:
    """Each of `others`, such as `y=y`, with its rows in the order of the named predictors."""

    def matched(value: Any, label: str) -> Any:
        if isinstance(value, Mapping):
            return {key: matched(one, f"{label}[{key!r}]") for key, one in value.items()}
        return taken(value, row_order(x, value, label))

    return tuple(matched(value, label) for label, value in others.items())


def row_order(x: Mapping[str, Any], value: Any, label: str) -> np.ndarray | None:
    """The rows of `value` that match those of the first labelled predictor. None keeps them."""
    if not hasattr(value, "iloc") and not hasattr(value, "ids"):  # x may hold hundreds
        return None
    return matching_rows({f"x[{name!r}]": one for name, one in x.items()}, value, label)


def missing_rows(value: Any) -> Any:
    """Where a column on the host has no value. False for anything else."""
    traced = isinstance(value, list | tuple) and is_traced(value)
    if traced or isinstance(value, jax.Array) or value is None:
        return np.False_
    return checks.missing(value)


def require_present(value: Any, label: str) -> None:
    if (missing := missing_rows(value)).any():
        kind = "NaN" if np.asarray(value).dtype.kind == "f" else "missing"
        raise ValueError(
            f"{label}{checks.position(missing)} is {kind}: it has no value in {missing.sum():,} of "
            f"the {missing.size:,} rows. Drop those rows, or in glm give them weights of 0"
        )

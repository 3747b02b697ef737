"""The `inputs` and `similarity` of a mixed model."""

from collections.abc import Mapping
from typing import Any, TypeAlias

from numpy.typing import ArrayLike

from jfda._core.inputs import checks
from jfda._core.results.status import holds
from jfda._core.runtime.precision import HostArray, namespace

#: What a subject's effect depends on: (n,), (n, h), or columns by name.
Inputs: TypeAlias = ArrayLike | Mapping[Any, ArrayLike]


def input_names(inputs: Any) -> tuple[Any, ...] | None:
    """The names of the inputs, if they come as a mapping or a data frame."""
    names = inputs if isinstance(inputs, Mapping) else getattr(inputs, "columns", None)
    return None if names is None else tuple(names)


def count_rows(inputs: Any) -> int:
    names = input_names(inputs)
    return len(inputs[names[0]] if names else inputs)


def read_inputs(inputs: Any, n: int, names: tuple[Any, ...] | None) -> HostArray:
    """The inputs in float64, (n, h). Named ones are put in the order of `names`."""
    if (given := input_names(inputs)) is None:
        values = checks.times(inputs, "inputs")
    else:
        if missing := [name for name in names or () if name not in given]:
            raise ValueError(f"inputs lacks the {checks.listing(map(repr, missing), 'column')}")
        columns = [checks.times(inputs[name], f"inputs[{name!r}]") for name in names or given]
        if len(shapes := {column.shape for column in columns}) != 1:
            raise ValueError(f"inputs needs columns of one length, got shapes {sorted(shapes)}")
        values = namespace(columns).stack(columns, axis=-1)
    if values.ndim not in (1, 2) or len(values) != n or 0 in values.shape[1:]:
        raise ValueError(f"inputs must have shape ({n},) or ({n}, inputs), got {values.shape}")
    checks.finite(values, "inputs")
    return values if values.ndim == 2 else values[:, None]


def read_similarity(similarity: Any, subjects: tuple[Any, ...], n: int) -> Any:
    """Weights for the known subjects: one set, or a set for each row."""
    if isinstance(similarity, Mapping):
        if unknown := set(similarity) - set(subjects):
            raise ValueError(f"similarity names the unknown {checks.listing(unknown, 'subject')}")
        similarity = [similarity.get(label, 0.0) for label in subjects]
    weights, count = checks.numeric(similarity, "similarity"), len(subjects)
    if weights.shape not in ((count,), (n, count)):
        raise ValueError(
            f"similarity needs a weight for each of fit.subjects, with shape ({count},) or "
            f"({n}, {count}); got {weights.shape}"
        )
    checks.finite(weights, "similarity")
    if holds(weights < 0) or holds(~weights.any(axis=-1)):
        raise ValueError("similarity must be zero or positive, and not all zero in any row")
    return weights

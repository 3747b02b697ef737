"""A regression's response, weights and offset, and whether its rows determine it."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from jfda._core.inputs import checks
from jfda._core.results.status import holds
from jfda._core.runtime.padding import in_host_memory
from jfda._core.runtime.precision import on_host
from jfda.regression._engine.estimate import GLMRows
from jfda.regression._engine.families import Family
from jfda.regression._terms.base import Term
from jfda.regression._terms.predictors import spans


def read_rows(y: Any, weights: Any, offset: Any, family: Family, dtype: np.dtype) -> GLMRows:
    """The response, weights and offset. A Gaussian response loses its first value in float64."""

    def each(value: Any, name: str) -> Any:
        if value is None:
            return None
        values = in_host_memory(checks.numeric(value, name))
        if values.shape not in ((), y.shape):
            raise ValueError(f"{name} has shape {values.shape}, but y has shape {y.shape}")
        checks.finite(values, name)
        return values.astype(dtype)

    weights, offset = each(weights, "weights"), each(offset, "offset")
    if weights is not None and (holds(weights < 0) or holds(~weights.any())):
        raise ValueError("weights must be zero or positive, and not all zero")
    origin = on_host(y[0]) if family.gaussian and isinstance(y, np.ndarray) else np.zeros(())
    y = y - origin if origin else in_host_memory(y)
    return GLMRows(y=y.astype(dtype), origin=origin.astype(dtype), weights=weights, offset=offset)


def require_identified(terms: tuple[Term, ...], aliased: Any, weights: Array) -> None:
    if lone := [term for term in terms if term.width == 0]:
        raise ValueError(f"{lone[0].label} is constant: it has only one level. Drop it")
    if not holds(aliased):
        return
    aliased = jax.device_get(aliased)
    first = int(np.argmax(aliased))
    where, n = spans(terms), int(jax.device_get((weights > 0).sum()))
    term = next(term for term in terms if first < where[term.name].stop)
    if len(aliased) > n and np.sum(~aliased) >= n:
        cause = f"there are more unpenalised coefficients than the {n} rows"
    else:
        cause = "it is constant, or duplicates a combination of the predictors before it"
    raise ValueError(
        f"{term.label} cannot be estimated: {cause}. Drop predictors, select among them with "
        "flars, or for a curve use lam > 0 or a smaller basis"
    )

"""A regression's response, weights and offset, and whether its rows determine it."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from jfda._core.inputs import checks
from jfda._core.inputs.families import Family
from jfda._core.inputs.labels import taken
from jfda._core.inputs.resolution import require_digits
from jfda._core.results.status import holds, warn
from jfda._core.runtime.padding import in_host_memory
from jfda._core.runtime.precision import on_host
from jfda._core.runtime.pytree import Pytree
from jfda.regression._engine.estimate import GLMRows
from jfda.regression._terms.base import Term
from jfda.regression._terms.labels import in_order_of, missing_rows, require_present
from jfda.regression._terms.predictors import rank_of, spans

#: Exposures do not differ by a factor of exp(30), so such offsets are the exposures themselves.
_WIDEST_OFFSET = 30


def read_rows(y: Any, weights: Any, offset: Any, family: Family, dtype: np.dtype) -> GLMRows:
    """The response, weights and offset. A Gaussian response loses its first value in float64."""

    def each(value: Any, name: str) -> Any:
        if value is None:
            return None
        values = in_host_memory(checks.numeric(value, name))
        if values.shape not in ((), y.shape):
            raise ValueError(f"{name} has shape {values.shape}, but y has shape {y.shape}")
        require_present(values, name)
        checks.finite(values, name)
        return values

    weights, offset = each(weights, "weights"), each(offset, "offset")
    if weights is not None and (holds(weights < 0) or holds(~weights.any())):
        raise ValueError("weights must be zero or positive, and not all zero")
    if not family.gaussian and isinstance(offset, np.ndarray) and np.ptp(offset) > _WIDEST_OFFSET:
        warn(
            f"offset ranges over {np.ptp(offset):.3g}, but it is on the scale of the "
            f"{family.link} link. For an exposure, pass its logarithm"
        )
    if family.gaussian and isinstance(y, np.ndarray) and dtype == np.float32:
        _require_digits(y, offset)
    weights, offset = (None if x is None else x.astype(dtype) for x in (weights, offset))
    origin = on_host(y[0]) if family.gaussian and isinstance(y, np.ndarray) else np.zeros(())
    y = y - origin if origin else in_host_memory(y)
    return GLMRows(y=y.astype(dtype), origin=origin.astype(dtype), weights=weights, offset=offset)


def _require_digits(y: np.ndarray, offset: Any) -> None:
    """What has to be resolved is y less the offset, at the level of the larger of them."""
    if isinstance(offset, np.ndarray):
        rest = y - offset
        y = max(abs(y).max(), abs(offset).max()) + (rest - rest[0])
    require_digits(y[:, None], "y")


class Missing(Pytree):
    """The rows of no weight that lack their response, and those that lack a predictor."""

    response: Any
    predictor: Any


def without_missing(
    x: dict[str, Any], y: Any, weights: Any, offset: Any
) -> tuple[dict[str, Any], Any, Any, Missing | None]:
    """x, y and the offset, with a stand-in for each value that a row of no weight lacks."""
    weights = None if weights is None else in_host_memory(checks.numeric(weights, "weights"))
    if (
        not isinstance(weights, np.ndarray)
        or weights.ndim != 1
        or weights.all()
        or not weights.any()
    ):
        return x, y, offset, None

    def filled(value: Any, label: str) -> tuple[Any, Any]:
        value = in_host_memory(value)
        if value is None or rank_of(value) != 1 or not missing_rows(value).any():
            return value, False
        if len(value) != len(weights):
            return value, False
        (value,) = in_order_of(x, **{label: value})
        idle = missing_rows(value) & (weights == 0)
        rows = np.where(idle, np.argmax(weights != 0), np.arange(len(weights)))
        return taken(getattr(value, "array", value), rows), idle

    (y, no_response), (offset, no_offset) = filled(y, "y"), filled(offset, "offset")
    found = {name: filled(value, f"x[{name!r}]") for name, value in x.items()}
    none = np.zeros(len(weights), bool)
    no_predictor = sum((idle for _, idle in found.values()), none | no_offset) > 0
    missing = Missing(response=none | no_response, predictor=no_predictor)
    x = {name: value if np.any(idle) else x[name] for name, (value, idle) in found.items()}
    return x, y, offset, missing if np.any(no_response | no_predictor) else None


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

"""The response of a regression, read for its family."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jfda._core.inputs import checks
from jfda._core.inputs.families import Family
from jfda._core.results.status import holds
from jfda._core.runtime.compile import kernel
from jfda._core.runtime.padding import in_host_memory
from jfda._core.runtime.precision import is_traced
from jfda.regression._terms.labels import require_present


def read_response(y: Any, family: Family) -> tuple[Any, tuple[Any, ...] | None]:
    """The response as numbers, and the labels of failure and success if it is binary."""
    classes = None
    if family.name == "binomial" and getattr(y, "shape", ())[1:] == (2,):
        raise ValueError(
            "y has two columns. If they count successes and failures, pass the share of successes "
            "as y, and the numbers of trials as weights"
        )
    if family.name == "binomial" and not is_traced(y):
        y, classes = _read_labels(y)
    y = checks.numeric(y, "y")
    if y.ndim != 1 or len(y) == 0:
        raise ValueError(f"y must hold one response for each row, with shape (n,); got {y.shape}")
    if is_traced(y) or not getattr(y, "is_fully_addressable", True):
        return y, classes
    values = in_host_memory(y)
    require_present(values, "y")
    checks.finite(values, "y")
    if holds((bad := family.refuses(values)).any()):
        y, bad = jax.device_get((y, bad))
        wanted = "two classes, or shares from 0 to 1" if family.name == "binomial" else "counts"
        raise ValueError(
            f"y{checks.position(bad)} is {y[bad][0]}, but {family.name} y must hold {wanted}"
        )
    if family.name == "poisson" and holds(~values.any()):
        raise ValueError("y is zero in every row, so its log mean has no finite estimate")
    return y, classes


@kernel(brief=True)
def _extremes(y: Array) -> tuple[Array, ...]:
    """The least and the greatest, whether there are just those two, and whether any is a share."""
    low, high = y.min(), y.max()
    return low, high, (low < high) & jnp.all((y == low) | (y == high)), jnp.any((y > 0) & (y < 1))


def _read_labels(y: Any) -> tuple[Any, tuple[Any, ...] | None]:
    if not getattr(y, "is_fully_addressable", True):
        return y, None
    if isinstance(in_host_memory(y), jax.Array):
        low, high, two, shares = jax.device_get(_extremes(y))
        if shares:
            return y, None
        if two:
            return y if (low, high) == (0, 1) else y == high, (low.item(), high.item())
        y = jax.device_get(y)  # to say what is wrong with it
    require_present(y, "y")
    labels = checks.labels(y, "y")
    numeric = labels.dtype.kind in "biuf"
    classes = np.unique(labels)
    if numeric and ((classes > 0) & (classes < 1)).any():
        return y, None
    if len(classes) == 1:
        raise ValueError(
            f"y has only one class, {classes[0].item()!r}, so there is nothing to tell apart"
        )
    if len(classes) > 2:
        raise ValueError(
            f"binomial y needs two classes, but has {checks.listing(classes, 'value')}"
        )
    coded = y if numeric and classes.tolist() == [0, 1] else labels == classes[1]
    return coded, tuple(classes.tolist())

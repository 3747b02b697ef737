"""The choice among several bases for a regression."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jfda._core.runtime.precision import is_traced
from jfda.regression._glm.result import GLMFit
from jfda.regression._terms.predictors import basis_candidates

AnyGLMFit = TypeVar("AnyGLMFit", bound=GLMFit)


def with_best_basis(fit: Callable[[Any], AnyGLMFit], basis: Any) -> AnyGLMFit:
    """`fit(basis)`; or where `basis` lists several, the fit that cross-validates best."""
    bases = basis_candidates(basis)
    if bases is None:
        return fit(basis)
    fits = [fit(one) for one in bases]
    if is_traced(fits):
        raise ValueError("a list of bases chooses a shape, which a JAX transform cannot do")
    scores = jnp.stack([one._basis_score() for one in fits])
    return fits[int(np.argmin(jax.device_get(scores)))]._replace(basis_scores=scores)

"""The rougher fit from which a band is built.

A criterion often picks a nearly straight coefficient curve where the data cannot rule out a bend or
a bump, and a band that takes that lambda as known then misses. So each curve's band uses the least
lambda that REML finds plausible, and at most a fraction of the chosen one. `python -m
benchmarks.glm_coverage` measures what that covers.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool

from jfda._core.algebra import linalg
from jfda._core.results.bands import stderr
from jfda._core.runtime.compile import kernel
from jfda._core.runtime.host import anywhere
from jfda._core.runtime.precision import T, namespace, safe_sqrt
from jfda.regression._engine.criteria import log_determinant
from jfda.regression._engine.estimate import Estimate
from jfda.regression._engine.working import WorkingModel
from jfda.regression._terms.base import Term
from jfda.regression._terms.functional import Functional
from jfda.regression._terms.predictors import spans

#: How far -2 log REML may rise above its best, and the least factor by which lambda falls. With 4
#: and 10, simultaneous bands covered faint narrow bumps in under half of the samples.
_PLAUSIBLE, _LEAST_FALL = 12, 30
#: The factors that are tried, which span any criterion's whole range.
_FACTORS = np.exp(-np.arange(0, 48, 0.5))
#: A bias of this many standard errors makes a 5% test reject 7%.
_HARMLESS_BIAS = 0.4


def chosen_columns(
    terms: Sequence[Term], fixed: Sequence[str], size: int
) -> Bool[Array, "curves d"] | None:
    """The columns that each chosen lambda acts on, or None if every curve's is `fixed`."""
    where = spans(terms)
    curves = [t for t in terms if isinstance(t, Functional) and t.name not in fixed]
    if not curves:
        return None
    starts = tuple(where[term.name].start for term in curves)
    return _penalised_columns([term.roughness for term in curves], starts=starts, size=size)


@anywhere
def _penalised_columns(roughness: list[Array], *, starts: tuple[int, ...], size: int) -> Array:
    xp, pairs = namespace(roughness), zip(roughness, starts, strict=True)
    return xp.stack([xp.pad(each > 0, (start, size - start - len(each))) for each, start in pairs])


@kernel(brief=True)
def undersmoothed(found: Estimate, chosen: Bool[Array, "curves d"]) -> tuple[Array, Array]:
    """The coefficients and their loadings. `chosen` marks the columns that each lambda acts on."""
    solved, dispersion = found.solved, found.dispersion / found.unit / found.unit
    model = WorkingModel.about(found.problem, solved.theta, solved.eta, expected=True)
    fixed, stiffness, scale = lax.stop_gradient((model, found.stiffness, dispersion))
    factors = jnp.asarray(_FACTORS, stiffness.dtype)

    def lowered(columns: Array) -> Array:
        def reml(factor: Array) -> Array:
            penalty = jnp.where(columns, factor, 1) * stiffness
            _, misfit, triangle = fixed.fit(penalty)
            return misfit / scale + log_determinant(triangle, penalty, stiffness > 0)

        scores = jnp.nan_to_num(lax.map(reml, factors), nan=jnp.inf)
        least = jnp.min(factors, where=scores <= scores.min() + _PLAUSIBLE, initial=1 / _LEAST_FALL)
        return jnp.where(columns & (scale > 0), least, 1)

    move, _, triangle = model.fit(lax.map(lowered, chosen).prod(axis=0) * found.stiffness)
    inverse = linalg.solve_triangular(triangle, jnp.eye(len(move), dtype=move.dtype))
    return found.theta + found.unit * move, safe_sqrt(found.dispersion) * inverse


@kernel(brief=True)
def if_biased(estimate: Array, loadings: Array, moved: Array, rough: T, plain: T) -> T:
    """`rough` if undersmoothing has `moved` some of a scalar's estimates by enough to matter."""
    biased = jnp.any(abs(moved - estimate) > _HARMLESS_BIAS * stderr(loadings))
    return jax.tree.map(lambda a, b: jnp.where(biased, a, b), rough, plain)

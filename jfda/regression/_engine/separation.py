"""REML for outcomes that a rough enough coefficient curve would separate.

Laplace's approximation fails there: the information vanishes with the deviance, so the criterion
falls without end as lambda goes to zero. The search then stops short of such fits, and takes the
smoothest local minimum.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.tree_util import Partial
from jaxtyping import Array, Bool, Float

from jfda._core.optimise.many import ChosenLambdas, Lambdas, ScanPoint, select_many
from jfda._core.optimise.search import Path
from jfda.regression._engine.solve import GLMProblem, GLMSolution

#: A fit is near separation once it leaves less deviance than this for each degree of freedom.
_DEVIANCE_PER_DF = 1.5
#: A local minimum further above the best is only the plateau of a straight coefficient curve.
_PLAUSIBLE = 10


class Scanned(NamedTuple):
    """A warm start for the next fit, and whether this one was near separation."""

    theta: Float[Array, " d"]
    separating: Bool[Array, ""]

    @classmethod
    def at(cls, theta: Array) -> "Scanned":
        return cls(theta, jnp.bool(False))


def nearly_separated(problem: GLMProblem, solved: GLMSolution) -> Bool[Array, ""]:
    """Only outcomes of 0 and 1 can be: a good fit to shares also leaves little deviance."""
    if problem.family.name != "binomial":
        return jnp.bool(False)
    weights, y = problem.weights, problem.y
    binary = jnp.all((y == 0) | (y == 1) | (weights == 0))
    deviance = solved.deviance * problem.count / weights.sum()
    return binary & (deviance < _DEVIANCE_PER_DF * solved.df.sum())


def short_of_separation(criterion: Partial, lambdas: Lambdas, start: Scanned) -> ChosenLambdas:
    """As `select_many` from a warm scan, which it equals if the best fit is not near separation."""
    fixed, (lams, logs) = lax.stop_gradient(criterion), lambdas.grid()

    def visit(warm: Scanned, lam: Array) -> tuple[Scanned, tuple[Array, Scanned]]:
        score, warm = fixed(lam, warm)
        return warm, (score, warm)

    scores, fits = lax.scan(visit, start, lax.stop_gradient(lams), reverse=True)[1]
    index, best = jnp.arange(len(scores)), jnp.argmin(scores)
    roughest = jnp.minimum(jnp.max((index + 1) * fits.separating), len(scores) - 1)
    allowed = jnp.where(index >= roughest, scores, jnp.inf)
    dips = allowed < jnp.append(jnp.inf, allowed[:-1]).astype(scores.dtype)
    smoothest = jnp.max(index * (dips & (allowed <= allowed.min() + _PLAUSIBLE)))

    near = fits.separating[best] & (allowed.min() < jnp.inf)
    points = ScanPoint(lam=lams, logs=logs, value=scores, warm=fits)
    first = jax.tree.map(lambda x: x[jnp.where(near, smoothest, best)], points)
    bounds = lambdas.bounds.at[0].set(logs[near * roughest])
    found = first, Path(lams, scores)
    chosen = select_many(criterion, lambdas._replace(bounds=bounds), scan=lambda *_: found)
    return chosen._replace(settled=chosen.settled & jnp.isfinite(scores.min()))

"""The search for several lambdas at once: a coarse scan, since a criterion may have several dips,
and then descent from the best point of it.

A criterion is a `jax.tree_util.Partial` of its data, so that the scan can run without derivatives.
It maps the lambdas and a warm start to a value, and to the warm start for lambdas nearby. The value
is a score, infinite where there is no fit, or an array of errors whose squares add up to the score.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.tree_util import Partial
from jaxtyping import Array, Bool, Float

from jfda._core.optimise.descent import descend
from jfda._core.optimise.search import Path

#: Points from bound to bound. A scan has only to reach the right dip, and each point costs a fit.
_DIAGONAL_POINTS, _AXIS_POINTS = 20, 10


class Lambdas(NamedTuple):
    """Where to search: among `candidates`, or if some lambdas are `free`, along those."""

    #: Combinations to choose from. With free lambdas there is one, which holds the fixed ones.
    candidates: Float[Array, "grid m"]
    #: The free lambdas' positions, and the bounds of their logs.
    free: np.ndarray
    bounds: Float[Array, "2 free"]

    def at(self, logs: Float[Array, " free"]) -> Float[Array, " m"]:
        return self.candidates[0].at[self.free].set(jnp.exp(logs))

    def grid(self) -> tuple[Float[Array, "grid m"], Float[Array, "grid free"]]:
        """The candidates, or the diagonal of the bounds; and the free logs at each point."""
        if not len(self.free):
            return self.candidates, self.candidates[:, :0]
        logs = jnp.linspace(self.bounds[0], self.bounds[1], _DIAGONAL_POINTS)
        return jax.vmap(self.at)(logs), logs


class ScanPoint(NamedTuple):
    """The lambdas, the logs of the free ones, and what the criterion returned for them."""

    lam: Float[Array, " m"]
    logs: Float[Array, " free"]
    value: Array
    warm: Any


class ChosenLambdas(NamedTuple):
    """The lambdas, a warm start for their fit, the scan's path, and whether the descent settled."""

    lam: Float[Array, " m"]
    warm: Any
    path: Path
    settled: Bool[Array, ""]


#: From a criterion, where to search and a first warm start, to the best point and the path.
Scan = Callable[[Partial, Lambdas, Any], tuple[ScanPoint, Path]]


def select_many(
    criterion: Partial, lambdas: Lambdas, *, scan: Scan, start: Any = None, rows: Any = None
) -> ChosenLambdas:
    """The lambdas that minimise `criterion`, with implicit derivatives where they are free.

    The descent's tolerances suit a score on the scale of a log likelihood. One that is a sum over
    `rows` rows, in the data's units, is brought there by dividing by its least mean.
    """
    best, path = scan(lax.stop_gradient(criterion), lambdas, start)
    best, path = lax.stop_gradient(best), Path(path.lams, lax.stop_gradient(path.scores))
    if not len(lambdas.free):
        return ChosenLambdas(lam=best.lam, warm=best.warm, path=path, settled=jnp.bool(True))
    least = jnp.nanmin(path.scores)
    size = 1 if rows is None else jnp.where(least > 0, least / rows, 1)

    def objective(logs: Array, warm: Any) -> tuple[Array, Any]:
        value, warm = criterion(lambdas.at(logs), warm)
        if value.ndim:  # the change in the sum of squares, which float32 would blur in the sum
            value = jnp.sum((value - best.value) * (value + best.value))
        return value / size, warm

    logs, warm, settled = descend(objective, best.logs, best.warm, lambdas.bounds)
    return ChosenLambdas(lam=lambdas.at(logs), warm=warm, path=path, settled=settled)


def warm_scan(criterion: Partial, lambdas: Lambdas, start: Any) -> tuple[ScanPoint, Path]:
    """Along the grid from its last and smoothest fit, each starting where the one before ended."""
    lams, logs = lambdas.grid()

    def visit(warm: Any, lam: Array) -> tuple[Any, tuple[Array, Any]]:
        value, warm = criterion(lam, warm)
        return warm, (value, warm)

    values, warms = lax.scan(visit, start, lax.stop_gradient(lams), reverse=True)[1]
    points, scores = ScanPoint(lam=lams, logs=logs, value=values, warm=warms), _scores(values)
    return _pick(points, jnp.argmin(scores)), Path(lams, scores)


def fresh_scan(criterion: Partial, lambdas: Lambdas, start: Any) -> tuple[ScanPoint, Path]:
    """Along the grid with every fit from `start`, for a model in which one can trap the next."""
    lams, logs = lambdas.grid()
    values, warms = lax.map(lambda lam: criterion(lam, start), lax.stop_gradient(lams))
    points, scores = ScanPoint(lam=lams, logs=logs, value=values, warm=warms), _scores(values)
    # If there is no fit at all, the smoothest is the least harmful.
    best = jnp.where(jnp.isfinite(scores).any(), jnp.argmin(scores), jnp.argmax(lams.sum(axis=1)))
    return _pick(points, best), Path(lams, scores)


def coordinate_scan(criterion: Partial, lambdas: Lambdas, start: Any) -> tuple[ScanPoint, Path]:
    """Along each free lambda in turn, and then along all but the last again.

    It costs more than the diagonal, and suits lambdas whose best values lie far apart.
    """
    lambdas = lambdas._replace(candidates=lax.stop_gradient(lambdas.candidates))
    (low, high), count = lax.stop_gradient(lambdas.bounds), len(lambdas.free)

    def visit(state: tuple[ScanPoint, Array], step: Array) -> Any:
        best, least = state
        axis, position = step // _AXIS_POINTS % count, step % _AXIS_POINTS
        share = (position + 0.5).astype(low.dtype) / _AXIS_POINTS
        logs = best.logs.at[axis].set((high + share * (low - high))[axis])
        lam = lambdas.at(logs)
        value, warm = criterion(lam, best.warm)
        trial, score = ScanPoint(lam=lam, logs=logs, value=value, warm=warm), _score(value)
        state = jax.tree.map(lambda a, b: jnp.where(score < least, a, b), (trial, score), state)
        return state, Path(lam, score)

    middle = (low + high) / 2
    blank = jnp.zeros_like(jax.eval_shape(criterion, lambdas.at(middle), start)[0])
    first = ScanPoint(lam=lambdas.at(middle), logs=middle, value=blank, warm=start)
    steps = jnp.arange(_AXIS_POINTS * (2 * count - 1))
    (best, _), path = lax.scan(visit, (first, jnp.array(jnp.inf, low.dtype)), steps)
    return best, path


def _score(value: Array) -> Array:
    return jnp.sum(value**2) if value.ndim else value


def _scores(values: Array) -> Float[Array, " grid"]:
    return jax.vmap(_score)(values)


def _pick(points: ScanPoint, index: Array) -> ScanPoint:
    return jax.tree.map(lambda x: x[index], points)

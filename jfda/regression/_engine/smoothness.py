"""The lambdas of a regression: one for each curve, fixed or chosen together."""

import itertools
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jfda._core.inputs.choice import Choice, read_choice, to_user_units
from jfda._core.optimise.descent import descend
from jfda._core.optimise.search import Path
from jfda._core.runtime.precision import HostArray, epsilon, namespace, ratio
from jfda._core.runtime.pytree import Pytree, static
from jfda.regression._engine.leave_one_out import exact, one_step
from jfda.regression._engine.solve import GLMProblem, GLMSolution, dependent, solve
from jfda.regression._terms.base import Term
from jfda.regression._terms.functional import Functional
from jfda.regression._terms.predictors import by_name, spans

CRITERIA = ("reml", "gcv", "loo", "alo")
_POINTS, _MOST_CANDIDATES = 20, 10_000


class Smoothness(Pytree):
    """The penalties, and how their lambdas are set, in a kernel's units."""

    method: str = static()
    #: Which lambdas are searched continuously.
    free: tuple[bool, ...] = static()
    #: Each curve's first and last column, and its roughness among all the design's columns.
    blocks: tuple[tuple[int, int], ...] = static()
    roughness: Float[HostArray, "m d"]
    #: The combinations to choose from: just one, unless there is a grid.
    candidates: Float[HostArray, "grid m"]
    #: A small penalty that `anchored` adds, whatever the lambdas.
    ridge: Any = 0.0

    def anchored(self, problem: GLMProblem) -> "Smoothness":
        """Send to zero any free function along which no curve varies.

        That is the constant when every curve has the same integral. A curve that does not vary at
        all gets no such help, and so is found to be aliased.
        """
        held, ridge = jnp.any(self.roughness > 0, axis=0), jnp.zeros_like(problem.root[0])
        for block in (slice(*ends) for ends in self.blocks):
            varies = jnp.any(problem.whitened[:, block] != 0)
            loose = dependent(problem, held, block) & varies
            ridge = ridge.at[block].set(loose & ~held[block])
        size = epsilon(ridge) ** 0.8 * lax.stop_gradient(problem.weights.sum())
        return self._replace(ridge=size * ridge)

    def diagonal(self, lam: Float[Array, " m"]) -> Float[Array, " d"]:
        """The diagonal of the whole penalty."""
        return jnp.minimum(lam @ self.roughness, 1e30) + self.ridge


def read_smoothness(
    terms: Sequence[Term], lam: Any, lam_grid: Any, dtype: np.dtype, criteria: Any = CRITERIA
) -> tuple[Smoothness, dict[str, Choice]]:
    """The kernel's view, and each curve's choice in the user's units."""
    names, curves = [t.name for t in terms], [t for t in terms if isinstance(t, Functional)]
    named = [x for x in (lam.values() if hasattr(lam, "values") else [lam]) if isinstance(x, str)]
    lams = by_name(lam, "lam", names, named[0] if named else criteria[0])
    grids = by_name(lam_grid, "lam_grid", names)
    read_choice(named[0] if named else 0, criteria)
    shared = lam_grid is not None and not hasattr(lam_grid, "values") and named
    choices = {
        t.name: read_choice(
            lams[t.name],
            criteria,
            grids[t.name] if isinstance(lams[t.name], str) or not shared else None,
        )
        for t in curves
    }
    methods = {choice.method for choice in choices.values()} - {"fixed"}
    if len(methods) > 1:
        raise ValueError(
            f"lambdas are chosen together, so lam must name one criterion, not {sorted(methods)}"
        )
    free = tuple(choice.values is None for choice in choices.values())
    if any(free) and any(c.searches and c.values is not None for c in choices.values()):
        raise ValueError(
            "lam_grid must give a grid for every curve whose lambda is chosen, or for none"
        )

    scaled = [choices[t.name].scaled(t.log_unit, dtype).values for t in curves]
    options = [np.ones(1, dtype) if v is None else v.reshape(-1) for v in scaled]
    if np.prod([len(values) for values in options]) > _MOST_CANDIDATES:
        raise ValueError(
            f"lam_grid has over {_MOST_CANDIDATES:,} combinations. Leave it out, or shorten it"
        )
    picks = np.array(list(itertools.product(*(range(len(values)) for values in options))))
    columns = [values[picks[:, j]] for j, values in enumerate(options)]
    where, size = spans(terms), 1 + sum(t.width for t in terms)
    blocks = tuple((where[t.name].start, where[t.name].stop) for t in curves)
    rows = [
        namespace(t.roughness).pad(t.roughness, (a, size - b))
        for t, (a, b) in zip(curves, blocks, strict=True)
    ]
    roughness = namespace(rows).stack(rows) if rows else np.zeros((0, size), dtype)
    candidates = namespace(columns).stack(columns, axis=1) if rows else np.zeros((1, 0), dtype)
    return Smoothness(
        method=methods.pop() if methods else "fixed",
        free=free,
        blocks=blocks,
        roughness=roughness,
        candidates=candidates,
    ), choices


def report(
    terms: Sequence[Term],
    choices: dict[str, Choice],
    lam: Sequence[Array],
    lams: Sequence[Array],
    scores: Array,
) -> tuple[dict[str, Array], Path]:
    """Each curve's lambda and the path, in the user's units, from a kernel's for each curve."""
    curves = [t for t in terms if isinstance(t, Functional)]
    sizes = [1 if c.values is None else c.values.size for c in choices.values()]
    picks = np.array(list(itertools.product(*map(range, sizes))))
    chosen, tried = {}, []
    for j, term in enumerate(curves):
        choice = choices[term.name]
        if choice.values is None:
            found = (
                to_user_units(lam[j], term.log_unit),
                Path(to_user_units(lams[j], term.log_unit), scores),
            )
        else:
            values = choice.values.reshape(-1)[
                picks[:, j] if len(picks) > 1 else np.zeros(len(scores), int)
            ]
            found = Choice("grid", values).report(lam[j], Path(lams[j], scores), term.log_unit)
        chosen[term.name] = found[0]
        tried.append(found[1].lams)
    if len(tried) == 1:
        return chosen, Path(tried[0], scores)
    stacked: Any = namespace(tried).stack(tried, axis=-1) if tried else np.zeros((1, 0))
    return chosen, Path(stacked, scores)


def criterion(
    method: str, problem: GLMProblem, solved: GLMSolution, stiffness: Array, penalised: Array
) -> Array:
    """A fit's score, or infinity if it did not converge. Gaussian data have variance 1."""
    n, settled = problem.count, solved.converged
    if method == "reml":
        total = solved.deviance + stiffness @ solved.theta**2
        shares = jnp.diagonal(solved.factor) ** 2 / jnp.where(penalised, stiffness, 1)
        if problem.family.gaussian:
            contrasts = n - jnp.sum(~penalised)
            total = contrasts * jnp.log(total / n + epsilon(total) ** 2)
        score = total + jnp.log(shares).sum()
    elif method in ("loo", "alo"):
        if method == "alo":
            eta = one_step(problem, solved)
        else:
            eta, refitted = exact(problem, solved, stiffness)
            settled = settled & refitted
        score = problem.deviance(eta)
    else:
        left = n - solved.df.sum()
        score, settled = (
            n * ratio(solved.deviance, left**2),
            settled & (left > 1e3 * n * epsilon(n)),
        )
    return jnp.where(settled & ~jnp.isnan(score), score, jnp.inf)


def choose(problem: GLMProblem, smoothness: Smoothness) -> tuple[Array, Array, Path, Array]:
    """The lambdas, coefficients near their fit, the path, and whether the search settled."""
    free, candidates = np.flatnonzero(smoothness.free), smoothness.candidates
    start, method = problem.start(), smoothness.method
    if method == "fixed":
        return candidates[0], start, Path(candidates, jnp.zeros(1, start.dtype)), jnp.bool(True)

    def score(lam: Array, warm: Array) -> tuple[Array, Array]:
        stiffness = smoothness.diagonal(lam)
        solved = solve(problem, stiffness, warm)
        found = criterion(method, problem, solved, stiffness, lam @ smoothness.roughness > 0)
        return found, lax.stop_gradient(jnp.where(solved.converged, solved.theta, warm))

    def with_logs(logs: Array) -> Array:
        return candidates[0].at[free].set(jnp.exp(logs))

    tried = candidates
    if len(free):
        bounds = log_lam_bounds(problem, smoothness.roughness[free])
        logs = jnp.linspace(bounds[0], bounds[1], _POINTS)
        tried = (
            jnp.broadcast_to(candidates, (_POINTS, candidates.shape[1]))
            .at[:, free]
            .set(jnp.exp(logs))
        )

    def visit(warm: Array, lam: Array) -> Any:
        found, warm = score(lam, warm)
        return warm, (found, warm)

    # From the smoothest fit down, each starting where the last ended.
    scores, warms = lax.stop_gradient(lax.scan(visit, start, tried, reverse=True)[1])
    best, path = jnp.argmin(scores), Path(tried, scores)
    if not len(free):
        return lax.stop_gradient(tried[best]), warms[best], path, jnp.isfinite(scores[best])
    size = jnp.where((method == "reml") | (scores[best] <= 0), 1, scores[best] / problem.count)

    def objective(logs: Array, warm: Array) -> tuple[Array, Array]:
        found, warm = score(with_logs(logs), warm)
        return found / size, warm

    found, warm, settled = descend(objective, logs[best], warms[best], bounds)
    return with_logs(found), warm, path, settled & jnp.isfinite(scores[best])


def log_lam_bounds(problem: GLMProblem, roughness: Float[Array, "m d"]) -> Float[Array, "2 m"]:
    """From well below where the penalty touches any column to well above where it holds all."""
    sizes = jnp.sum(problem.root**2, axis=0) * problem.family.information(
        problem.start()[0] + problem.offset.mean()
    )
    sizes = sizes + 1e-8 * jnp.max(sizes * (roughness > 0), axis=1, keepdims=True) + 1e-20
    logs = jnp.log(sizes) - jnp.log(jnp.where(roughness > 0, roughness, jnp.nan))
    ends = jnp.stack([jnp.nanmin(logs, axis=1) - 7, jnp.nanmax(logs, axis=1) + 11])
    return lax.stop_gradient(jnp.nan_to_num(ends))

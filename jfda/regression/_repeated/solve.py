"""The kernels of a repeated-stimulus model: its fit, its cross-validation and its test."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jfda._core.optimise.descent import descend
from jfda._core.optimise.search import Path
from jfda._core.results.status import Status
from jfda._core.results.tails import Significance
from jfda._core.runtime.compile import kernel
from jfda._core.runtime.precision import ratio
from jfda._core.runtime.pytree import Pytree
from jfda.regression._engine import estimate as _estimate
from jfda.regression._engine import solve as _solver
from jfda.regression._engine.estimate import Estimate, GLMRows
from jfda.regression._engine.families import Family
from jfda.regression._engine.smoothness import _POINTS, Smoothness, criterion, log_lam_bounds
from jfda.regression._engine.solve import GLMProblem, GLMSolution, penalised
from jfda.regression._inference.curve_test import penalised_test
from jfda.regression._repeated.bilinear import (
    Bilinear,
    Point,
    contrasts,
    left_out,
    orthogonal_to,
    solve,
)
from jfda.regression._terms.predictors import joined

#: The most products of a pattern of weights and a function that the test looks along.
_TESTED = 64


class StimulusSolution(Pytree):
    """What a fit needs beyond the `Estimate` of the model linearised at its solution."""

    model: Bilinear
    stiffness: Float[Array, " d"]
    gamma: Float[Array, " q"]
    #: Each stimulus's mean columns, which `model.curves` has lost.
    centres: Float[Array, "q K"]
    #: The change in the weights for each of the linearised design's last q - 1 coefficients.
    turns: Float[Array, "q q-1"]


@kernel("position")
def estimate(
    blocks: list[Array], position: int, rows: GLMRows, family: Family, smoothness: Smoothness
) -> tuple[Estimate, StimulusSolution, tuple[Any, ...], Array]:
    """As `glm`'s kernel, where the block at `position` has a row for each subject and stimulus."""
    before, after = blocks[:position], blocks[position + 1 :]
    curves = blocks[position].reshape(len(rows.y), -1, blocks[position].shape[1])
    centres = curves.mean(axis=0)
    curves = curves - centres
    design = joined([*before, curves.sum(axis=1), *after], rows.y)
    equal, _, unit = _estimate.scaled_problem(design, rows, family)
    first = 1 + sum(block.shape[1] for block in before)
    model = Bilinear(equal=equal, others=joined(before + after, rows.y), curves=curves, first=first)

    smoothness = smoothness.anchored(equal)
    lam, warm, path, settled = _choose(model, smoothness)
    stiffness = smoothness.diagonal(lam)
    at, converged = solve(model, stiffness, warm)
    at = model.rescaled(at, jnp.where(at.gamma.sum() < 0, -1, 1))

    turns = _unit_turns(model, at)
    roughness = jnp.pad(smoothness.roughness, ((0, 0), (0, turns.shape[1])))
    given = Smoothness(
        method="fixed",
        free=(False,) * len(lam),
        blocks=smoothness.blocks,
        roughness=roughness,
        candidates=lam[None],
    )
    linear = [model.jacobian(at, turns)[:, 1:]]
    found, (_, _, scores), aliased = _estimate.estimate(linear, rows, family, given)
    unsettled = (found.status == Status.OK) & ~(converged & settled)
    status = jnp.where(unsettled, jnp.int32(Status.NOT_CONVERGED), found.status)
    status = jnp.where(jnp.any(smoothness.candidates < 0), jnp.int32(Status.INVALID), status)
    if smoothness.method != "fixed":
        scores = path.scores * (1 if smoothness.method == "reml" else unit**2)
    solution = StimulusSolution(
        model=model, stiffness=stiffness, gamma=at.gamma, centres=centres, turns=turns
    )
    return found._replace(status=status), solution, (list(lam), list(path.lams.T), scores), aliased


def _unit_turns(model: Bilinear, at: Point) -> Float[Array, "q q-1"]:
    """Changes of the weights, scaled so that their columns have size about 1."""
    size = lax.stop_gradient(jnp.sqrt(jnp.mean(model.by_stimulus(at.theta) ** 2)))
    return orthogonal_to(at.gamma) / jnp.where(size > 0, size, 1)


def _score(
    model: Bilinear, smoothness: Smoothness, lam: Array, start: Point | None
) -> tuple[Array, Point]:
    """The criterion at these lambdas, and their fit."""
    stiffness, method, rows = smoothness.diagonal(lam), smoothness.method, model.equal
    at, converged = solve(model, stiffness, start)
    if method == "loo":
        found = left_out(model, stiffness, at)
        return jnp.where(converged & ~jnp.isnan(found), found, jnp.inf), lax.stop_gradient(at)
    design, eta, d = model.jacobian(at, _unit_turns(model, at)), model.eta(at), len(stiffness)
    linear = GLMProblem.of(rows.family, design, rows.y, rows.weights, rows.offset)
    stiffness, theta, held = (
        jnp.pad(x, (0, design.shape[1] - d))
        for x in (stiffness, at.theta, lam @ smoothness.roughness > 0)
    )
    q, factor = penalised(linear.information_root(eta), stiffness)
    if method == "reml":
        # The weights are profiled out. Integrating them would reward b = 0, where they are flat.
        factor = jnp.diag(jnp.diagonal(factor).at[d:].set(1))
    df = 1 - jnp.sum(q[len(factor) :] ** 2, axis=1)
    solved = GLMSolution(
        theta=theta,
        eta=eta,
        deviance=linear.deviance(eta),
        factor=factor,
        df=df,
        converged=converged,
    )
    return criterion(method, linear, solved, stiffness, held), lax.stop_gradient(at)


def _choose(model: Bilinear, smoothness: Smoothness) -> tuple[Array, Point | None, Path, Any]:
    """The lambdas, a point near their fit, the path, and whether the search settled.

    Every point of the path starts afresh, since weights that suit one lambda can trap the next.
    """
    free, tried = np.flatnonzero(smoothness.free), smoothness.candidates
    if smoothness.method == "fixed":
        return tried[0], None, Path(tried, jnp.zeros(1, tried.dtype)), True

    def filled(logs: Array) -> Array:
        return smoothness.candidates[0].at[free].set(jnp.exp(logs))

    if len(free):
        bounds = log_lam_bounds(model.equal, smoothness.roughness[free])
        tried = jax.vmap(filled)(jnp.linspace(bounds[0], bounds[1], _POINTS))
    constants, grid = lax.stop_gradient(((model, smoothness), tried))
    scores, points = lax.map(lambda lam: _score(*constants, lam, None), grid)
    # If no fit settles, the smoothest is the least harmful.
    best = jnp.where(jnp.isfinite(scores).any(), jnp.argmin(scores), jnp.argmax(grid.sum(axis=1)))
    lam, least, warm = jax.tree.map(lambda x: x[best], (grid, scores, points))
    settled = jnp.isfinite(least)
    if len(free):
        size = 1 if smoothness.method == "reml" else jnp.maximum(least, 1e-30) / model.equal.count

        def objective(logs: Array, start: Point) -> tuple[Array, Point]:
            found, at = _score(model, smoothness, filled(logs), start)
            return found / size, at

        logs, warm, refined = descend(objective, jnp.log(lam[free]), warm, bounds)
        lam, settled = filled(logs), settled & refined
    return lam, warm, Path(tried, scores), settled


@kernel()
def loo_deviance(solution: StimulusSolution, unit: Array) -> Array:
    """From refits that start afresh, so that the full fit cannot choose their minimum."""
    return unit**2 * left_out(solution.model, solution.stiffness)


@kernel()
def stimulated_test(found: Estimate, solution: StimulusSolution, roughness: Array) -> Significance:
    """Test the curves along products of a pattern of weights and a function, smoothest first.

    The fitted weights are not used: if the curves have no effect, the weights only fit noise.
    """
    model = solution.model
    rows, (n, q, _) = model.equal, model.curves.shape
    least = jnp.min(roughness, where=roughness > 0, initial=roughness.max() + 1e-30)
    # The functions that the penalty leaves free come first, but not under every pattern at once.
    order = jnp.outer(np.arange(1, q + 1) ** 2, jnp.maximum(roughness / least, 0.2)).reshape(-1)
    kept = jnp.argsort(order)[:_TESTED]
    products = (contrasts(q).astype(order.dtype) @ model.curves).reshape(n, -1)[:, kept] / q
    design = jnp.concatenate([model.others, products], axis=1)
    others = np.delete(np.arange(len(rows.root)), model.block)
    stiffness = jnp.append(solution.stiffness[others], jnp.ones_like(order[kept]))
    y, weights = _working_response(model, solution.stiffness[others])
    problem = GLMProblem.of(Family("gaussian", "identity"), design, y, weights, jnp.zeros_like(y))
    widened = found._replace(problem=problem, stiffness=stiffness, theta=stiffness * 0)
    return penalised_test(widened, slice(len(others), len(stiffness)), order[kept])


def _working_response(model: Bilinear, stiffness: Array) -> tuple[Array, Array]:
    """The weighted least squares problem that the model without the curves ends at.

    Its F tests are score tests that allow for the residuals' total size. A binary response all but
    fixes that total, which makes plain chi-square scores reject too seldom.
    """
    rows, family = model.equal, model.equal.family
    if family.gaussian:
        return rows.y, rows.weights
    null = GLMProblem.of(family, model.others, rows.y, rows.weights, rows.offset)
    eta = _solver.solve(null, stiffness, null.start()).eta
    information = family.information(eta)
    working = eta - rows.offset - ratio(family.slope(rows.y, eta), information)
    return working, rows.weights * information

"""The kernels of a repeated-stimulus model: its fit, its cross-validation and its test."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.tree_util import Partial
from jaxtyping import Array, Float

from jfda._core.inputs.families import Family
from jfda._core.optimise.many import fresh_scan
from jfda._core.results.status import Status
from jfda._core.results.tails import Significance
from jfda._core.runtime import precision
from jfda._core.runtime.compile import kernel, outside_transforms
from jfda._core.runtime.padding import first_rows, in_host_memory, pad_rows
from jfda._core.runtime.pytree import Pytree
from jfda.regression._engine.criteria import criterion
from jfda.regression._engine.estimate import Estimate, GLMRows, scaled_problem
from jfda.regression._engine.estimate import estimate as estimate_glm
from jfda.regression._engine.smoothness import Smoothness
from jfda.regression._engine.solve import GLMProblem, GLMSolution, df_shares, penalised
from jfda.regression._inference.curve_test import penalised_test
from jfda.regression._inference.dispersion import working_response
from jfda.regression._repeated.bilinear import (
    Bilinear,
    BilinearPoint,
    contrasts,
    left_out,
    orthogonal_to,
    refitted,
    solve,
)
from jfda.regression._terms.predictors import joined
from jfda.regression._terms.steps import training_size

#: The most products of a pattern of weights and a function that the test looks along.
_TESTED = 64
#: The roughness that the test gives a free function, as a share of the least other. It comes
#: first, but not under every pattern of weights at once.
_FREE_ROUGHNESS = 0.2
#: A subject costs hundreds of Newton steps, and a refit of its own, so few are added as padding.
_SUBJECT_COST = 2**12


class StimulusSolution(Pytree):
    """What a fit needs beyond the `Estimate` of the model linearised at its solution."""

    model: Bilinear
    #: The diagonal of lambda S.
    stiffness: Float[Array, " d"]
    gamma: Float[Array, " q"]
    #: Each stimulus's mean columns, which `model.curves` has lost.
    centres: Float[Array, "q K"]
    #: The change in the weights for each of the linearised design's last q - 1 coefficients.
    turns: Float[Array, "q q-1"]

    def first_rows(self, n: int) -> "StimulusSolution":
        """The same without the later subjects, who must have no weight."""
        return self._with_rows(lambda rows, _: first_rows(rows, n))

    def padded(self) -> "StimulusSolution":
        size = training_size(self.model.curves, _SUBJECT_COST)
        return self._with_rows(lambda rows, fill: pad_rows(rows, size, fill))

    def _with_rows(self, change: Callable[[Array, Any], Array]) -> "StimulusSolution":
        model = self.model
        others, curves = change(model.others, None), change(model.curves, None)
        equal = model.equal.with_rows(change)
        return self._replace(model=model._replace(equal=equal, others=others, curves=curves))


def estimate(
    blocks: list[Array], position: int, rows: GLMRows, family: Family, smoothness: Smoothness
) -> tuple[Estimate, StimulusSolution, tuple[Any, ...], Array]:
    """As for `glm`, where the block at `position` has a row for each subject and stimulus."""
    n, blocks = len(rows.y), list(blocks)
    blocks[position] = in_host_memory(blocks[position]).reshape(n, -1, blocks[position].shape[1])
    if outside_transforms():
        size = training_size([blocks, rows.y], _SUBJECT_COST)
        blocks, rows = pad_rows(blocks, size), rows.padded(size)
    found, solution, *rest = _estimate(blocks, position, n, rows, family, smoothness)
    return found.first_rows(n), solution.first_rows(n), *rest  # type: ignore[return-value]


@kernel("position")
def _estimate(
    blocks: list[Array],
    position: int,
    n: Any,
    rows: GLMRows,
    family: Family,
    smoothness: Smoothness,
) -> tuple[Estimate, StimulusSolution, tuple[Any, ...], Array]:
    before, curves, after = blocks[:position], blocks[position], blocks[position + 1 :]
    centres = curves.mean(axis=0, where=(jnp.arange(len(curves)) < n)[:, None, None])
    curves = curves - centres
    design = joined([*before, curves.sum(axis=1), *after], rows.y)
    equal, _, unit = scaled_problem(design, rows, family)
    first = 1 + sum(block.shape[1] for block in before)
    model = Bilinear(equal=equal, others=joined(before + after, rows.y), curves=curves, first=first)

    smoothness = smoothness.anchored(equal)
    # Every point of the path starts afresh, since weights that suit one lambda can trap the next.
    score = Partial(_scored_fit, model, smoothness)
    lam, warm, path, settled = smoothness.select(score, equal, fresh_scan, None)
    penalty = smoothness.diagonal(lam)
    at, converged = solve(model, penalty, warm)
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
    found, (_, _, scores), aliased = estimate_glm(linear, rows, family, given)
    unsettled = (found.status == Status.OK) & ~(converged & settled)
    status = jnp.where(unsettled, jnp.int32(Status.NOT_CONVERGED), found.status)
    status = jnp.where(jnp.any(smoothness.candidates < 0), jnp.int32(Status.INVALID), status)
    if smoothness.method != "fixed":
        scores = smoothness.in_units(path.scores, unit)
    solution = StimulusSolution(
        model=model, stiffness=penalty, gamma=at.gamma, centres=centres, turns=turns
    )
    return found._replace(status=status), solution, (list(lam), list(path.lams.T), scores), aliased


def _unit_turns(model: Bilinear, at: BilinearPoint) -> Float[Array, "q q-1"]:
    """Changes of the weights, scaled so that their columns have size about 1."""
    size = lax.stop_gradient(jnp.sqrt(jnp.mean(model.by_stimulus(at.theta) ** 2)))
    return orthogonal_to(at.gamma) / precision.unit(size)


def _scored_fit(
    model: Bilinear, smoothness: Smoothness, lam: Array, start: BilinearPoint | None
) -> tuple[Array, BilinearPoint]:
    """The criterion at these lambdas, and their fit."""
    penalty, method, rows = smoothness.diagonal(lam), smoothness.method, model.equal
    at, converged = solve(model, penalty, start)
    if method == "loo":
        found = left_out(model, penalty, at)
        return jnp.where(converged & ~jnp.isnan(found), found, jnp.inf), lax.stop_gradient(at)
    design, eta, d = model.jacobian(at, _unit_turns(model, at)), model.eta(at), len(penalty)
    linear = GLMProblem.of(rows.family, design, rows.y, rows.weights, rows.offset)
    penalty, theta, held = (
        jnp.pad(x, (0, design.shape[1] - d)) for x in (penalty, at.theta, smoothness.penalises(lam))
    )
    q, factor = penalised(linear.information_root(eta), penalty)
    if method == "reml":
        # The weights are profiled out. Integrating them would reward b = 0, where they are flat.
        factor = jnp.diag(jnp.diagonal(factor).at[d:].set(1))
    solved = GLMSolution(
        theta=theta,
        eta=eta,
        deviance=linear.deviance(eta),
        factor=factor,
        df=df_shares(q),
        converged=converged,
    )
    return criterion(method, linear, solved, penalty, held), lax.stop_gradient(at)


@kernel()
def without_each(found: Estimate, solution: StimulusSolution) -> tuple[Array, Array, Array]:
    """Each subject's eta from the refit without it, whether they all settled, and their deviance.

    The refits start afresh, so that the full fit cannot choose their minimum.
    """
    eta, settled = refitted(solution.model, solution.stiffness)
    deviance = jnp.where(settled, found.unit**2 * solution.model.equal.deviance(eta), jnp.inf)
    return found.eta + found.unit * (eta - found.solved.eta), settled, deviance


@kernel()
def stimulated_test(found: Estimate, solution: StimulusSolution, roughness: Array) -> Significance:
    """Test the curves along products of a pattern of weights and a function, smoothest first.

    The fitted weights are not used: if the curves have no effect, the weights only fit noise.
    """
    model = solution.model
    rows, (n, q, _) = model.equal, model.curves.shape
    least = jnp.min(roughness, where=roughness > 0, initial=roughness.max() + 1e-30)
    relative = jnp.maximum(roughness / least, _FREE_ROUGHNESS)
    order = jnp.outer(np.arange(1, q + 1) ** 2, relative).reshape(-1)
    kept = jnp.argsort(order)[:_TESTED]
    products = (contrasts(q).astype(order.dtype) @ model.curves).reshape(n, -1)[:, kept] / q
    design = jnp.concatenate([model.others, products], axis=1)
    others = np.delete(np.arange(len(rows.root)), model.block)
    penalty = jnp.append(solution.stiffness[others], jnp.ones_like(order[kept]))
    y, weights = rows.y, rows.weights
    # A binary response all but fixes its residuals' size, so chi-square scores reject too seldom.
    if not rows.family.gaussian:
        null = GLMProblem.of(rows.family, model.others, y, weights, rows.offset)
        y, weights = working_response(null, solution.stiffness[others])
    problem = GLMProblem.of(Family("gaussian", "identity"), design, y, weights, jnp.zeros_like(y))
    widened = found._replace(problem=problem, stiffness=penalty, theta=penalty * 0)
    return penalised_test(widened, slice(len(others), len(penalty)), order[kept])

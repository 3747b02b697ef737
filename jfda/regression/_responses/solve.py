"""Penalised regression of curves on a design, with lambdas chosen by deleting whole curves.

In coordinates that make the penalty along t diagonal, the Kronecker system falls apart. Each
coordinate k of the centred response is a ridge regression of its own, on the same centred design:

    (X'X / n + S_k) theta_k = X'z_k / n        S_k = lam_s diag(r_s) + lam_t r_k C

where C is a scalar's or a category's covariance, and the identity for a curve. Deleting a curve
deletes one row from each regression, so its error is residual / (1 - leverage) in each. The mean
is orthogonal to the design. It counts as unpenalised here, and is then smoothed by itself.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jfda._core.algebra import linalg
from jfda._core.inputs.choice import Choice
from jfda._core.optimise.descent import descend
from jfda._core.results.bands import compressed
from jfda._core.results.status import Status, first_failure, nonfinite
from jfda._core.runtime.compile import kernel
from jfda._core.runtime.precision import epsilon, safe_sqrt
from jfda._core.runtime.pytree import Pytree
from jfda.regression._responses.setup import Responses
from jfda.smoothing._mean import solve as _mean_complete

_SCAN = 10


class ResponseSolution(Pytree):
    """A fit in the kernel's units. The first of the D columns is the mean's."""

    #: The mean's, then each term's along t, after its one along s if it is a curve.
    lams: Float[Array, " m"]
    #: Each column's coefficient curve, in the response's basis.
    coefficients: Float[Array, "D K"]
    df: Float[Array, " D"]
    #: (X'X / n + S_k)^-1 for each coordinate.
    inverses: Float[Array, "K D D"]
    design: Float[Array, "n D"]
    centred: Float[Array, "n K"]
    #: The columns that repeat earlier ones where no penalty tells them apart.
    dependent: Bool[Array, " D"]
    status: Array


@kernel()
def solve(
    responses: Responses, blocks: list[Array], roughness: list[Any], choices: list[Choice]
) -> ResponseSolution:
    """Fit the blocks of columns. Only a curve's block has a `roughness`, and a second choice."""
    spectrum, x = responses.spectrum, jnp.concatenate(blocks, axis=1)
    (n, d), eps = x.shape, epsilon(x)
    size = _mean_complete.unit(abs(responses.z).max())
    z, offset = responses.z / size, responses.offset / size
    mean = _mean_complete.solve(z, 0 * size, offset, responses.one, spectrum, choices[0])
    z = z - z[0]
    z = z - z.mean(axis=0)
    scaled = x / n**0.5
    root = compressed(scaled, jnp.array(True))
    across, held, along_s, along_t, bounds = _penalties(root, blocks, roughness, spectrum.bounds)

    free = along_s.sum(axis=0) == 0
    pivots = linalg.qr_triangle(lax.stop_gradient(jnp.vstack([root * free, held, jnp.diag(~free)])))
    constant = jnp.concatenate([jnp.full(b.shape[1], ~b.any()) for b in blocks])
    dependent = constant | (abs(jnp.diagonal(pivots)) < eps**0.6)

    def factors(lams: Array) -> Float[Array, "K d d"]:
        """Each F_k with F_k F_k' = (X'X / n + S_k)^-1, by QR so that nothing is squared."""
        stiffness = lams @ along_s + spectrum.roughness[:, None] * (lams @ along_t)
        priors = safe_sqrt(jnp.minimum(stiffness, 1e18))[..., None] * across + held
        triangles = jax.vmap(lambda prior: linalg.qr_triangle(jnp.vstack([root, prior])))(priors)
        return jax.vmap(lambda r: linalg.solve_triangular(r, jnp.eye(d, dtype=x.dtype)))(triangles)

    def regress(parts: tuple[Array, Array]) -> tuple[Array, Array, Array]:
        factor, response = parts
        whitened = scaled @ factor
        effects = response @ whitened
        slack = 1 - 1 / n - jnp.sum(whitened**2, axis=1)
        return factor @ effects / n**0.5, response - whitened @ effects, slack

    lams = jnp.stack([jnp.zeros((), x.dtype) if c.searches else c.values for c in choices[1:]])
    searched, settled = np.flatnonzero([c.searches for c in choices[1:]]), jnp.array(True)
    if len(searched):
        given = lams

        def residuals(logs: Array) -> tuple[Array, Array]:
            return lax.map(regress, (factors(given.at[searched].set(jnp.exp(logs))), z.T))[1:]

        logs, settled = _search(residuals, bounds[:, searched])
        lams = given.at[searched].set(jnp.exp(logs))

    final = factors(lams)
    theta = lax.map(regress, (final, z.T))[0]
    inverses, mean_shares = final @ final.mT, 1 / (1 + mean.lam * spectrum.roughness)
    df = jnp.einsum("k,kij,kij->i", spectrum.seen, final, root.T @ (root @ final))
    coefficients = size * jnp.vstack([mean.coefficients, (spectrum.transform @ theta).T])
    lost = ~(abs(final).max() < eps**-0.85)
    status = first_failure(
        INVALID=jnp.any(jnp.array([choice.invalid() for choice in choices])),
        NONFINITE=nonfinite(x, z),
        UNIDENTIFIED=dependent.any() | lost | (mean.status == Status.UNIDENTIFIED),
        NOT_CONVERGED=~settled,
    )
    return ResponseSolution(
        lams=jnp.append(mean.lam, lams),
        coefficients=coefficients,
        df=jnp.append(mean.df, df),
        inverses=jax.vmap(_block_diagonal)(mean_shares[:, None, None], inverses),
        design=jnp.column_stack([jnp.ones_like(x[:, 0]), x]),
        centred=size * z,
        dependent=jnp.append(False, dependent),
        status=jnp.where(
            status == Status.OK, first_failure(NONFINITE=nonfinite(coefficients)), status
        ),
    )


def _penalties(
    root: Array, blocks: list[Array], roughness: list[Any], t_bounds: Array
) -> tuple[Array, ...]:
    """A root of C, what is held at zero, each lambda's weights along s and t, and its log range."""
    across, held, along_s, along_t, bounds = [], [], [], [], []
    ends, nothing = np.cumsum([0, *(b.shape[1] for b in blocks)]), jnp.zeros_like(root[0])
    for start, stop, rough in zip(ends[:-1], ends[1:], roughness, strict=True):
        columns = root[:, start:stop]
        if rough is None:
            across.append(linalg.qr_triangle(columns))
            held.append(jnp.zeros_like(across[-1]))
        else:
            across.append(jnp.eye(len(rough), dtype=root.dtype))
            held.append(_invisible(columns, rough == 0))
            along_s.append(nothing.at[start:stop].set(rough))
            along_t.append(nothing)
            positive = jnp.where(rough > 0, rough, 1)
            bounds.append(jnp.log(jnp.stack([1e-8 / positive.max(), 1e4 / positive.min()])))
        along_s.append(nothing)
        along_t.append(nothing.at[start:stop].set(1))
        # A curve's columns share a variance of 1, so most of them need a far smaller lambda.
        bounds.append(t_bounds if rough is None else t_bounds.at[0].add(-10))
    weights = jnp.stack(along_s), jnp.stack(along_t)
    return _block_diagonal(*across), _block_diagonal(*held), *weights, jnp.stack(bounds, axis=1)


def _block_diagonal(*squares: Array) -> Array:
    ends = np.cumsum([len(square) for square in squares])
    margins = [(end - len(a), ends[-1] - end) for a, end in zip(squares, ends, strict=True)]
    return jnp.vstack([jnp.pad(a, ((0, 0), m)) for a, m in zip(squares, margins, strict=True)])


def _invisible(columns: Array, free: Bool[Array, " width"]) -> Float[Array, "width width"]:
    """The projector on unpenalised functions that no curve varies along, such as the constant
    when every curve has the same integral. They change no fitted value."""
    _, lengths, directions = linalg.svd(jnp.vstack([columns * free, jnp.diag(~free)]))
    return directions.T @ ((lengths < epsilon(columns) ** 0.6)[:, None] * directions)


def _search(
    residuals: Callable[[Array], tuple[Array, Array]], bounds: Float[Array, "2 m"]
) -> tuple[Float[Array, " m"], Array]:
    """The log lambdas with the least error of prediction, and whether the search settled."""
    bounds = lax.stop_gradient(bounds)
    (low, high), count, floor = bounds, bounds.shape[1], epsilon(bounds) ** 0.5
    # No lambda lets the others predict a curve that is alone in its level.
    counted = residuals(high)[1] > 2 * floor

    def errors(logs: Array) -> Array:
        residual, slack = residuals(logs)
        error = jnp.where(slack > floor, residual / jnp.maximum(slack, floor), jnp.inf)
        return jnp.where(counted, error, 0)

    def scan(state: tuple[Array, ...], step: Array) -> Any:
        """Try one of a coarse grid for one lambda, since the score may have several dips."""
        which, share = step // _SCAN % count, (step % _SCAN + 0.5).astype(low.dtype) / _SCAN
        trial = state[0].at[which].set((high + share * (low - high))[which])
        error = lax.stop_gradient(errors(trial))
        found = trial, error, jnp.sum(error**2)
        return jax.tree.map(lambda a, b: jnp.where(found[2] < state[2], a, b), found, state), None

    start = (low + high) / 2, jnp.zeros(counted.shape, low.dtype), jnp.array(jnp.inf, low.dtype)
    (logs, best, total), _ = lax.scan(scan, start, jnp.arange(_SCAN * (2 * count - 1)))
    unit = _mean_complete.unit(total) / counted.shape[1]

    def objective(logs: Array, _: None) -> tuple[Array, None]:
        # Differences from the start, since float32 would blur small changes in a large sum.
        error = errors(logs)
        return jnp.sum((error - best) * (error + best)) / unit, None

    logs, _, settled = descend(objective, logs, None, bounds)
    return logs, settled

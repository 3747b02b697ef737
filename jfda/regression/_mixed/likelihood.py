"""The likelihood of a mixed model, as a function of its hyperparameters.

With covariance noise (I + K) = noise C and a penalty S, the data enter through log |C| and the
cross-product of [Z, y] under C^-1. Profiling out the coefficients and the noise leaves

    -2 log L = r (1 + log(2 pi D / r)) + log |C| + log |Z'C^-1 Z + S| - log |S|+

where D is the penalised residual sum of squares. REML integrates over every coefficient, and r is
n less the number that are unpenalised. ML integrates over the penalised ones only: r is n, and the
second determinant keeps only their columns.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jfda._core.algebra import linalg
from jfda._core.optimise import lbfgs
from jfda._core.runtime.precision import epsilon
from jfda._core.runtime.pytree import Pytree, static
from jfda.kernels._covariances import Kernel, Scales
from jfda.regression._engine.smoothness import Smoothness, log_lam_bounds
from jfda.regression._engine.solve import GLMProblem, penalised
from jfda.regression._mixed import blocks

_LAMBDAS = 20


class Likelihood(Pytree):
    """[Z, y] as `columns @ mixing`, where the columns are about orthonormal."""

    columns: Float[Array, "n q"]
    mixing: Float[Array, "q q"]
    smoothness: Smoothness
    #: The range of the logs of the lambdas that are searched.
    bounds: Float[Array, "2 free"]
    method: str = static()

    @classmethod
    def of(cls, problem: GLMProblem, smoothness: Smoothness, method: str) -> "Likelihood":
        along = lax.stop_gradient(problem.y @ problem.whitened)
        rest = problem.y - problem.whitened @ along
        size = lax.stop_gradient(jnp.linalg.norm(rest)) + epsilon(rest)
        last = jnp.append(along, size)
        mixing = jnp.column_stack([jnp.pad(problem.whitener, [(0, 1), (0, 0)]), last])
        free = np.flatnonzero(smoothness.free)
        bounds = log_lam_bounds(problem, smoothness.roughness[free])
        columns = jnp.column_stack([problem.whitened, rest / size])
        # Correlation leaves the columns less information, which a smaller lambda matches.
        return cls(columns, mixing, smoothness, bounds.at[0].add(-5), method)

    def lam(self, logs: Array) -> Array:
        """Every curve's lambda, from the logs of those that are searched."""
        free = np.flatnonzero(self.smoothness.free)
        return self.smoothness.candidates[0].at[free].set(jnp.exp(logs))

    def deviance(self, gram: Array, log_determinant: Array, logs: Array) -> tuple[Array, Array]:
        """-2 log L, and the noise variance."""
        stiffness, sizes = self.smoothness.diagonal(self.lam(logs)), jnp.diagonal(gram)
        held, eps = stiffness > 0, epsilon(gram)
        floor = 4 * len(gram) ** 0.5 * eps * (sizes + eps * sizes.max()) + 1e-30
        root = linalg.cholesky(gram + jnp.diag(floor)).T @ self.mixing
        pivots = jnp.diagonal(penalised(root, jnp.append(stiffness, 0))[1])
        total, count = pivots[-1] ** 2, jnp.asarray(len(self.columns), gram.dtype)
        prior = jnp.where(held, stiffness, 1)
        if self.method == "reml":
            pivots, count = pivots[:-1], count - jnp.sum(~held, dtype=gram.dtype)
        else:
            pivots = jnp.diagonal(penalised(root[:-1, :-1] * held, prior)[1])
        noise = total / count + eps**2
        fit = count * (1 + jnp.log(2 * jnp.pi * noise))
        return fit + log_determinant + jnp.log(pivots**2 / prior).sum(), noise

    def path(self, gram: Array, log_determinant: Array) -> tuple[Array, Array]:
        """The logs of lambdas across their range, and the deviance at each."""
        low, high = self.bounds
        logs = jnp.linspace(low, high, _LAMBDAS if len(low) else 1)
        return logs, lax.map(lambda logs: self.deviance(gram, log_determinant, logs)[0], logs)


def maximise(
    likelihood: Likelihood,
    kernel: Kernel,
    layout: blocks.Layout,
    inputs: Array,
    origin: Array,
    unit: Array,
) -> tuple[Kernel, Array, Array]:
    """The kernel in units of the noise, the logs of the lambdas, and whether they settled."""
    points, n = layout.spread(inputs), len(inputs)
    buckets = list(zip(layout.buckets, points, layout.spread(likelihood.columns), strict=True))
    noise = (unit * likelihood.mixing[-1, -1]) ** 2 / (2 * n)
    scales = _scales(layout, points, inputs + origin, noise)
    leaves, tree = jax.tree.flatten(lax.stop_gradient(kernel._plan(scales)))
    plan = jnp.concatenate([leaf.reshape(-1, leaf.shape[-1]) for leaf in leaves]).T
    ends = np.cumsum([leaf[..., 0].size for leaf in leaves])
    k = int(ends[-1])

    def kernel_at(logs: Array) -> Kernel:
        parts = zip(jnp.split(jnp.exp(logs), ends[:-1]), leaves, strict=True)
        return jax.tree.unflatten(tree, [part.reshape(leaf.shape[:-1]) for part, leaf in parts])

    def moments(logs: Array, with_slopes: bool) -> Any:
        """The cross-product and log |C|, and if asked their derivatives along a first axis."""

        def one(chunk: Any) -> Any:
            def covariance(logs: Array) -> Array:
                return blocks.covariance(kernel_at(logs), origin, *chunk[:2])

            matrix, linear = jax.linearize(covariance, logs)
            root = blocks.whitener(matrix)
            white = blocks.times(chunk[2], root)
            found = blocks.gram(white, white), blocks.log_determinant(root)
            if not with_slopes:
                return found
            # To first order both are linear in C, which spares differentiating the factorisation.
            solved, inverse = (blocks.times(a, root.swapaxes(0, 1)) for a in (white, root))

            def slope(direction: Array) -> tuple[Array, Array]:
                change = linear(direction)
                return -blocks.gram(blocks.times(solved, change), solved), jnp.vdot(inverse, change)

            # Unrolled, each direction is a constant, and most of its arithmetic folds away.
            directions = jnp.eye(k, dtype=logs.dtype)
            return found, lax.scan(lambda _, d: (0, slope(d)), 0, directions, unroll=k <= 3)[1]

        each = [lax.map(one, bucket) for bucket in buckets]
        return jax.tree.map(lambda *parts: jnp.concatenate(parts).sum(axis=0), *each)

    def objective(x: Array) -> tuple[Array, Array]:
        found, slopes = moments(x[:k], True)
        deviance = jax.value_and_grad(likelihood.deviance, (0, 1, 2), has_aux=True)
        (value, _), (by_gram, by_log, by_lam) = deviance(*found, x[k:])
        by_kernel = jnp.tensordot(slopes[0], by_gram, 2) + by_log * slopes[1]
        return value, jnp.concatenate([by_kernel, by_lam])

    def survey(logs: Array) -> tuple[Array, Array]:
        tried, scores = lax.stop_gradient(likelihood.path(*moments(logs, False)))
        scores = jnp.nan_to_num(scores, nan=jnp.inf)
        return jnp.concatenate([logs, tried[jnp.argmin(scores)]]), scores.min()

    starts, scores = lax.map(survey, plan[2:])
    bounds = jnp.concatenate([plan[:2], likelihood.bounds], axis=1)
    # Every subject informs the kernel, but only a few coefficients inform a lambda.
    scale = jnp.ones_like(bounds[0]).at[:k].set((1 + n / 8) ** 0.5)
    start, rounding = starts[jnp.argmin(scores)], 300 * n * epsilon(inputs)
    x, settled = lbfgs.minimise(objective, start, bounds, scale, rounding)
    return kernel_at(x[:k]), x[k:], settled


def _scales(layout: blocks.Layout, points: list[Array], inputs: Array, noise: Array) -> Scales:
    within: Any = 0
    for rows, cells in zip(layout.buckets, points, strict=True):
        real, cells = (rows >= 0)[:, None], cells - cells[:, :, :1]
        counts = jnp.maximum(real.sum(axis=2, keepdims=True, dtype=cells.dtype), 1)
        centred = (cells - (real * cells).sum(axis=2, keepdims=True) / counts) * real
        within = within + jnp.sum(centred**2, axis=(0, 2, 3)) / len(inputs)
    sizes = lax.stop_gradient((within, jnp.mean(inputs**2, axis=0)))
    within, square = (jnp.where(size > 0, size, 1) for size in sizes)
    shape = () if len(within) == 1 else within.shape
    return Scales(spread=jnp.sqrt(within).reshape(shape), square=square.reshape(shape), noise=noise)

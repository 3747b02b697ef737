"""The likelihood of a mixed model, as a function of its hyperparameters.

With covariance noise (I + K) = noise C and a penalty S, the data enter through log |C| and the
cross-product of [Z, y] under C^-1. Profiling out the coefficients and the noise leaves

    -2 log L = r (1 + log(2 pi D / r)) + log |C| + log |Z'C^-1 Z + S| - log |S|+

where D is the penalised residual sum of squares. REML integrates over every coefficient, and r is
n less the number that are unpenalised. ML integrates over the penalised ones only: r is n, and the
second determinant keeps only their columns.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jfda._core.algebra import linalg
from jfda._core.optimise import lbfgs
from jfda._core.runtime.precision import epsilon, unit
from jfda._core.runtime.pytree import Pytree, static
from jfda.kernels._covariances import Kernel, KernelScales
from jfda.regression._engine.smoothness import Smoothness, log_lam_bounds
from jfda.regression._engine.solve import GLMProblem, penalised
from jfda.regression._mixed import blocks

#: The lambdas that are tried across their range, for a start and for the fit's path.
_LAMBDAS = 20
#: Correlation leaves the columns less information, so log lambda may go this far below a GLM's.
_LOWER_BY = 5
#: Units in the last place: of a cross-product's entries, and of the deviance for each visit.
_GRAM_ROUNDING, _DEVIANCE_ROUNDING = 4, 300
#: Keeps a cross-product of zeros positive definite, in float32 too.
_LEAST_DIAGONAL = 1e-30
#: About this many visits give a log hyperparameter of the kernel a curvature of 1.
_VISITS_PER_CURVATURE = 8
#: Up to this many hyperparameters the loop over them is unrolled. Beyond it compiling costs more.
_MOST_UNROLLED = 3


class Likelihood(Pytree):
    """[Z, y] as `columns @ mixing`, where the columns are about orthonormal."""

    columns: Float[Array, "n q"]
    mixing: Float[Array, "q q"]
    smoothness: Smoothness
    #: The range of the logs of the lambdas that are searched.
    bounds: Float[Array, "2 free"]
    #: 0 for the rows that only pad, and 1 for the visits.
    real: Float[Array, " n"]
    method: str = static()

    @classmethod
    def of(cls, problem: GLMProblem, smoothness: Smoothness, method: str) -> "Likelihood":
        along = lax.stop_gradient(problem.weights * problem.y @ problem.whitened)
        rest = problem.weights * (problem.y - problem.whitened @ along)
        size = lax.stop_gradient(jnp.linalg.norm(rest)) + epsilon(rest)
        last = jnp.append(along, size)
        mixing = jnp.column_stack([jnp.pad(problem.whitener, [(0, 1), (0, 0)]), last])
        free = np.flatnonzero(smoothness.free)
        bounds = log_lam_bounds(problem, smoothness.roughness[free])
        columns = jnp.column_stack([problem.whitened, rest / size])
        return cls(
            columns=columns,
            mixing=mixing,
            smoothness=smoothness,
            bounds=bounds.at[0].add(-_LOWER_BY),
            real=problem.weights,
            method=method,
        )

    def lam(self, logs: Array) -> Array:
        """Every curve's lambda, from the logs of those that are searched."""
        free = np.flatnonzero(self.smoothness.free)
        return self.smoothness.candidates[0].at[free].set(jnp.exp(logs))

    def deviance(self, gram: Array, log_determinant: Array, logs: Array) -> tuple[Array, Array]:
        """-2 log L, and the noise variance."""
        penalty = self.smoothness.diagonal(self.lam(logs))
        is_penalised = penalty > 0
        prior = jnp.where(is_penalised, penalty, 1)  # its product is |S|+
        root = linalg.cholesky(_definite(gram)).T @ self.mixing
        pivots = jnp.diagonal(penalised(root, jnp.append(penalty, 0))[1])
        penalised_rss, r = pivots[-1] ** 2, self.real.sum()
        if self.method == "reml":
            pivots, r = pivots[:-1], r - jnp.sum(~is_penalised, dtype=gram.dtype)
        else:
            pivots = jnp.diagonal(penalised(root[:-1, :-1] * is_penalised, prior)[1])
        noise = penalised_rss / r + epsilon(gram) ** 2
        log_ratio = jnp.log(pivots**2 / prior).sum()  # log |Z'C^-1 Z + S| - log |S|+
        return r * (1 + jnp.log(2 * jnp.pi * noise)) + log_determinant + log_ratio, noise

    def path(self, gram: Array, log_determinant: Array) -> tuple[Array, Array]:
        """The logs of lambdas across their range, and the deviance at each, with no gradient."""
        fixed, moments = lax.stop_gradient((self, (gram, log_determinant)))
        low, high = self.bounds
        logs = jnp.linspace(low, high, _LAMBDAS if len(low) else 1)
        return logs, lax.map(lambda logs: fixed.deviance(*moments, logs)[0], logs)


def _definite(gram: Array) -> Array:
    """A cross-product, with enough on its diagonal to outweigh rounding."""
    sizes, eps = jnp.diagonal(gram), epsilon(gram)
    floor = _GRAM_ROUNDING * len(gram) ** 0.5 * eps * (sizes + eps * sizes.max())
    return gram + jnp.diag(floor + _LEAST_DIAGONAL)


class _KernelSearch(NamedTuple):
    """The logs of a kernel's k hyperparameters as a vector, and the visits that inform them."""

    #: The kernel, with a last axis on each leaf: its two bounds and its starts.
    ranges: Kernel
    buckets: list[blocks.Cells]
    origin: Array

    def bounds_and_starts(self) -> tuple[Float[Array, "2 k"], Float[Array, "starts k"]]:
        leaves = jax.tree.leaves(self.ranges)
        table = jnp.concatenate([leaf.reshape(-1, leaf.shape[-1]) for leaf in leaves]).T
        return table[:2], table[2:]

    def kernel(self, logs: Float[Array, " k"]) -> Kernel:
        leaves, tree = jax.tree.flatten(self.ranges)
        ends = np.cumsum([math.prod(leaf.shape[:-1]) for leaf in leaves])
        parts = zip(jnp.split(jnp.exp(logs), ends[:-1]), leaves, strict=True)
        return jax.tree.unflatten(tree, [part.reshape(leaf.shape[:-1]) for part, leaf in parts])

    def moments(self, logs: Float[Array, " k"], with_slopes: bool) -> Any:
        """The cross-product and log |C|, and if asked their derivatives along a first axis."""

        def one(chunk: blocks.Cells) -> Any:
            def covariance(logs: Array) -> Array:
                return blocks.covariance(self.kernel(logs), self.origin, chunk)

            matrix, linear = jax.linearize(covariance, logs)
            root = blocks.whitener(matrix)
            white = blocks.times(chunk.columns, root)
            found = blocks.gram(white, white), blocks.log_determinant(root)
            if not with_slopes:
                return found
            # To first order both are linear in C, which spares differentiating the factorisation.
            solved, inverse = (blocks.times(a, root.swapaxes(0, 1)) for a in (white, root))

            def slope(_: Any, direction: Array) -> tuple[Any, tuple[Array, Array]]:
                change = linear(direction)
                of_gram = -blocks.gram(blocks.times(solved, change), solved)  # -Z'C^-1 dC C^-1 Z
                of_log_determinant = jnp.vdot(inverse, change)  # tr(C^-1 dC)
                return 0, (of_gram, of_log_determinant)

            # Unrolled, each direction is a constant, and most of its arithmetic folds away.
            directions = jnp.eye(len(logs), dtype=logs.dtype)
            return found, lax.scan(slope, 0, directions, unroll=len(logs) <= _MOST_UNROLLED)[1]

        each = [lax.map(one, bucket) for bucket in self.buckets]
        return jax.tree.map(lambda *parts: jnp.concatenate(parts).sum(axis=0), *each)


def maximise(
    likelihood: Likelihood,
    kernel: Kernel,
    layout: blocks.Layout,
    inputs: Array,
    origin: Array,
    unit_of_y: Array,
) -> tuple[Kernel, Array, Array]:
    """The kernel in units of the noise, the logs of the lambdas, and whether they settled."""
    buckets, n = layout.spread(inputs, likelihood.columns), likelihood.real.sum()
    noise = (unit_of_y * likelihood.mixing[-1, -1]) ** 2 / (2 * n)  # half of what Z leaves
    scales = _scales(buckets, likelihood.real[:, None] * (inputs + origin), n, noise)
    ranges = lax.stop_gradient(kernel._search_ranges(scales))
    search = _KernelSearch(ranges=ranges, buckets=buckets, origin=origin)
    kernel_bounds, kernel_starts = search.bounds_and_starts()
    k = kernel_bounds.shape[1]

    def objective(x: Array) -> tuple[Array, Array]:
        found, (of_gram, of_log_determinant) = search.moments(x[:k], with_slopes=True)
        deviance = jax.value_and_grad(likelihood.deviance, (0, 1, 2), has_aux=True)
        (value, _), (by_gram, by_log_determinant, by_lam) = deviance(*found, x[k:])
        by_kernel = jnp.tensordot(of_gram, by_gram, 2) + by_log_determinant * of_log_determinant
        return value, jnp.concatenate([by_kernel, by_lam])

    def with_best_lambdas(logs: Array) -> tuple[Array, Array]:
        tried, scores = likelihood.path(*lax.stop_gradient(search).moments(logs, with_slopes=False))
        scores = jnp.nan_to_num(scores, nan=jnp.inf)
        return jnp.concatenate([logs, tried[jnp.argmin(scores)]]), scores.min()

    starts, scores = lax.map(with_best_lambdas, kernel_starts)
    bounds = jnp.concatenate([kernel_bounds, likelihood.bounds], axis=1)
    # Every subject informs the kernel, but only a few coefficients inform a lambda.
    scale = jnp.ones_like(bounds[0]).at[:k].set((1 + n / _VISITS_PER_CURVATURE) ** 0.5)
    start = starts[jnp.argmin(scores)]
    rounding: Any = _DEVIANCE_ROUNDING * n * epsilon(inputs)
    x, settled = lbfgs.minimise(objective, start, bounds, scale, rounding)
    return search.kernel(x[:k]), x[k:], settled


def _scales(buckets: list[blocks.Cells], inputs: Array, n: Array, noise: Array) -> KernelScales:
    within: Any = 0
    for bucket in buckets:
        real, cells = (bucket.rows >= 0)[:, None], bucket.inputs - bucket.inputs[:, :, :1]
        counts = jnp.maximum(real.sum(axis=2, keepdims=True, dtype=cells.dtype), 1)
        centred = (cells - (real * cells).sum(axis=2, keepdims=True) / counts) * real
        within = within + jnp.sum(centred**2, axis=(0, 2, 3)) / n
    within, square = map(unit, lax.stop_gradient((within, jnp.sum(inputs**2, axis=0) / n)))
    shape = () if len(within) == 1 else within.shape
    return KernelScales(
        spread=jnp.sqrt(within).reshape(shape), square=square.reshape(shape), noise=noise
    )

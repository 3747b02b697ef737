"""Penalised least squares on each candidate alone, and on the active ones together.

Blocks hold their columns as rows, Z, and the penalty is lam |theta|^2. With ZZ' = V diag(s) V' and
A = V'Z, the smoother is A' diag(1 / (s + lam)) A. Its eigenvalues are h = s / (s + lam), and its
quadratic forms need only A times a vector. So no n x n matrix is formed.
"""

import functools
from typing import Any, Literal, NamedTuple, get_args

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jfda._core.algebra import linalg
from jfda._core.inputs import checks
from jfda._core.runtime.compile import beyond_gradients
from jfda._core.runtime.precision import epsilon, precise, ratio, safe_sqrt
from jfda._core.runtime.pytree import Pytree

Normalization = Literal["norm", "trace", "identity"]
NORMALIZATIONS = get_args(Normalization)
#: What GCV chooses from, for blocks of size 1. The smoothest is first, so that it wins a tie.
LAMS = np.logspace(1, -9, 21)
#: GCV counts each degree of freedom this many times, against its habit of undersmoothing.
DISCOUNT = 1.4
#: Units in the last place: more than the rounding in a cross-product of unit columns.
JITTER_UNITS = 16
#: The middle of `LAMS`. float32 resolves seven decades below the largest eigenvalue, and the
#: inverse of a matrix with this ridge resolves as many on each side of it.
FLOAT32_SHIFT = 1e-4
#: The numbers of active curves for which a solve is compiled. Most paths stop among the first.
SOLVE_SIZES = 1, 2, 3, 4, 5, 6, 9, 13, 20, 30
#: Blocks wider than this are mostly padding for the other candidates, or outnumber the rows.
_WIDE = 40
#: Copies differ by about epsilon^2 in squared distance. Up to this power of it counts as rounding.
COPY_EXPONENT = 1.2


class Forms(NamedTuple):
    """r'Sr, r'Su and u'Su, for a residual r, a direction u and a normalised smoother S."""

    rr: Array
    ru: Array
    uu: Array


def read_lams(lam: Any, dtype: np.dtype) -> Any:
    """The values to choose from."""
    if isinstance(lam, str):
        checks.option(lam, "lam", ["gcv"])
        return LAMS.astype(dtype)
    return checks.positive(lam, "lam").astype(dtype)[None]


def jitter(x: Array) -> float:
    """A relative ridge that keeps collinear columns solvable."""
    return JITTER_UNITS * epsilon(x)


def _ridged(gram: Array, lam: Any) -> Array:
    return gram + jnp.eye(len(gram), dtype=gram.dtype) * (lam + jitter(gram) * jnp.diagonal(gram))


def ridge_solve(gram: Array, lam: Any, right: Array) -> Array:
    """(gram + diag(lam))^-1 right."""
    return linalg.cho_solve(linalg.cholesky(_ridged(gram, lam)), right)


def _spectrum(gram: Array) -> tuple[Array, Array]:
    """Eigenvalues and vectors that are accurate over the whole range of `LAMS`."""
    if len(gram) == 1:
        return gram[0], jnp.ones_like(gram)
    if gram.dtype != jnp.float32:
        values, vectors = linalg.eigh(gram)
        return jnp.maximum(values, 0), vectors
    vectors = linalg.eigh(linalg.inverse(_ridged(gram, FLOAT32_SHIFT)))[1]
    return jnp.maximum(jnp.sum(vectors * (gram @ vectors), axis=0), 0), vectors


def _gcv(rss: Array, df: Array, count: Array) -> Array:
    residual_df = count - 1 - DISCOUNT * df
    return jnp.where(residual_df > 0, jnp.maximum(rss, 0) / residual_df**2, jnp.inf)


def _size(normalization: Any, trace: Array, squares: Array) -> Array:
    """`normalization` is an index into `NORMALIZATIONS`, so that one program serves them all."""
    return jnp.stack([safe_sqrt(squares), trace, jnp.ones_like(trace)])[normalization]


class Smoothers(Pytree):
    """Every candidate of a stack, diagonalised. They guide choices, so they carry no gradient."""

    axes: Float[Array, "J K n"]
    lams: Float[Array, " L"]
    #: 1 / (s + lam), and what a squared coordinate takes off the residual sum of squares.
    gains: Float[Array, "J L K"]
    savings: Float[Array, "J L K"]
    df: Float[Array, "J L"]
    #: What normalises each smoother.
    sizes: Float[Array, "J L"]

    def forms(self, pair: Float[Array, "2 n"], count: Array) -> tuple[Forms, Array]:
        """Each candidate's forms in the pair (r, u), and the lam that GCV chose for r."""
        pair = lax.stop_gradient(pair)
        flat = self.axes.reshape(-1, pair.shape[1])
        r, u = ((flat @ vector).reshape(self.axes.shape[:2]) for vector in pair)
        rss = pair[0] @ pair[0] - jnp.einsum("jlk,jk->jl", self.savings, r**2)
        best = jnp.argmin(_gcv(rss, self.df, count), axis=1)
        rows = jnp.arange(len(best))
        gain = ratio(self.gains[rows, best], self.sizes[rows, best, None])
        rr, ru, uu = jnp.sum(gain * jnp.stack([r * r, r * u, u * u]), axis=-1)
        return Forms(rr=rr, ru=ru, uu=uu), self.lams[best]


def smoothers(stack: Float[Array, "J K n"], lams: Array, normalization: Any) -> Smoothers:
    stack, lams = lax.stop_gradient((stack, lams))
    values, vectors = jax.vmap(_spectrum)(stack @ stack.mT)
    gains = 1 / (values[:, None] + lams[:, None])
    shrinkage = values[:, None] * gains
    df = shrinkage.sum(axis=-1)
    sizes = _size(normalization, df, jnp.sum(shrinkage**2, axis=-1))
    return Smoothers(
        axes=vectors.mT @ stack,
        lams=lams,
        gains=gains,
        savings=gains * (2 - shrinkage),
        df=df,
        sizes=sizes,
    )


def exact_forms(block: Array, lam: Array, pair: Array, normalization: Any) -> Forms:
    """`Smoothers.forms` for one candidate, by a solve, which has a gradient."""
    gram, seen = block @ block.T, block @ pair.T
    solved = ridge_solve(gram, lam, jnp.concatenate([seen, gram], axis=1))
    forms, hat = seen.T @ solved[:, :2], solved[:, 2:]
    size = _size(normalization, jnp.trace(hat), jnp.sum(hat * hat.T))
    forms = ratio(forms, size)
    return Forms(rr=forms[0, 0], ru=forms[0, 1], uu=forms[1, 1])


def _penalised(
    rows: Array, r: Array, lams: Array, count: Array, scalar_df: Array
) -> tuple[Array, Array]:
    """Ridge coefficients, and the lam that GCV chooses once the scalars have had their df."""
    gram, right, lam = rows @ rows.T, rows @ r, lams[0]
    if len(lams) > 1:
        values, vectors = _spectrum(lax.stop_gradient(gram))
        gains = 1 / (values + lams[:, None])
        rss = r @ r - (gains * (2 - values * gains)) @ (right @ vectors) ** 2
        lam = lams[jnp.argmin(_gcv(rss, scalar_df + gains @ values, count))]
    return ridge_solve(gram, lam, right), lam


def _on_filled(filled: Array, width: int, rows: Array, r: Array, *rest: Any) -> tuple[Array, Array]:
    """`_penalised`, if only the first `filled` blocks of rows are not zero.

    This is the dearest part of a step, so it runs at one of a few sizes rather than the padded one.
    """
    blocks = len(rows) // width
    counts = sorted({min(count, blocks) for count in (*SOLVE_SIZES, blocks)})

    def leading(size: int, rows: Array, *others: Any) -> tuple[Array, Array]:
        rows, total = rows[:size], len(rows)
        if width > _WIDE and size > 2 * rows.shape[1]:  # the answer lies in the span of the n rows
            span, rows = linalg.qr(rows)
            theta, lam = _penalised(rows, *others)
            theta = span @ theta
        else:
            theta, lam = _penalised(rows, *others)
        return jnp.pad(theta, (0, total - size)), lam

    @jax.custom_batching.sequential_vmap  # a batched switch would run every branch
    @precise
    def chosen(filled: Array, *arrays: Any) -> Any:
        branches = [functools.partial(leading, count * width) for count in counts]
        return lax.switch(jnp.sum(filled > np.array(counts)), branches, *arrays)

    theta, lam = chosen(filled, *lax.stop_gradient((rows, r, *rest)))
    # That loop over a batch has no reverse derivative, so under a transform solve once more.
    return theta if beyond_gradients() else ridge_solve(rows @ rows.T, lam, rows @ r), lam


def joint_fit(
    scalars: Float[Array, "m Q n"],
    curves: Float[Array, "j K n"],
    filled: Any,
    r: Float[Array, " n"],
    lams: Array,
    count: Any,
) -> tuple[tuple[Array, Array], Array, Array]:
    """Regress on all the blocks, of which the curves past `filled`, if it is given, are zero.

    Scalars are not penalised, and GCV chooses one lam for the curves. Returns both stacks'
    coefficients, the fitted values and lam.
    """
    free, smooth = scalars.reshape(-1, len(r)), curves.reshape(-1, len(r))
    # Frisch-Waugh: take the scalars out of the curves and of r, and solve for the curves first.
    gram, others = free @ free.T, jnp.concatenate([smooth, r[None]])
    slopes = ridge_solve(gram, jitter(r), jnp.concatenate([free @ others.T, gram], axis=1))
    slopes, scalar_df = slopes[:, : len(others)], jnp.trace(slopes[:, len(others) :])
    others = others - slopes.T @ free
    problem = others[:-1], others[-1], lams, count, scalar_df
    if filled is None or (len(lams) == 1 and not beyond_gradients()):
        theta, lam = _penalised(*problem)
    else:
        theta, lam = _on_filled(filled, curves.shape[1], *problem)
    gamma = slopes[:, -1] - slopes[:, :-1] @ theta
    coefficients = gamma.reshape(scalars.shape[:2]), theta.reshape(curves.shape[:2])
    return coefficients, gamma @ free + theta @ smooth, lam


def fingerprints(stacks: Any) -> Float[Array, "C n"]:
    """A unit vector for each candidate, which a copy in other units shares up to its sign."""
    mixed = [
        jnp.einsum("jkn,k->jn", stack, np.sqrt(np.arange(stack.shape[1]) + 2).astype(stack.dtype))
        for stack in lax.stop_gradient(stacks)
    ]
    prints = jnp.concatenate(mixed)
    return ratio(prints, jnp.linalg.norm(prints, axis=1, keepdims=True))


def copies(prints: Float[Array, "C n"], of: Array) -> Array:
    """Which candidates repeat this one. Differences are formed, as 1 - cosine would cancel."""
    differences = prints - jnp.sign(prints @ prints[of])[:, None] * prints[of]
    return jnp.sum(differences**2, axis=1) < epsilon(prints) ** COPY_EXPONENT

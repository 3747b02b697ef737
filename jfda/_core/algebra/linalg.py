"""Matrix factorisations: in NumPy if concrete, and in JAX one matrix at a time on a CPU.

jaxlib 0.10 spreads a batch of LAPACK calls over XLA's thread pool, and waits for them on a thread
of that same pool. Two such batches at once hang a two-core machine for ever, and JAX's derivative
rules make many at once. So under `vmap` these loop on a CPU, and their derivative rules use only
each other. An accelerator gets the whole batch.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jfda._core.runtime.precision import is_traced, precise


def _serial(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function(matrix, ...)`, which loops where `vmap` batches the matrix."""
    wrapped = jax.custom_batching.custom_vmap(precise(function))

    @wrapped.def_vmap
    def rule(size: int, batched: list[bool], *args: Any) -> Any:
        together = jax.vmap(precise(function), [0 if b else None for b in batched])

        def one(rows: list[Any]) -> Any:
            return wrapped(*(x if row is None else row for x, row in zip(args, rows, strict=True)))

        if batched[0]:
            rows = [x if b else None for x, b in zip(args, batched, strict=True)]
            out = lax.platform_dependent(
                cpu=lambda: lax.map(one, rows), default=lambda: together(*args)
            )
        else:
            out = _serial(together)(*args)
        return out, jax.tree.map(lambda _: True, out)

    return wrapped


def _stacked(on_host: Callable[..., Any]) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Give a function of one matrix leading axes, and a NumPy twin for concrete values."""

    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        @functools.wraps(function)
        def call(*arrays: Any, **options: Any) -> Any:
            if not is_traced(arrays):
                return on_host(*arrays, **options)
            mapped = functools.partial(precise(function), **options)
            for _ in arrays[0].shape[:-2]:
                mapped = jax.vmap(mapped)
            return mapped(*map(jnp.asarray, arrays))

        return call

    return decorate


def _host_triangular(matrix: Any, right: Any, lower: bool = False) -> Any:
    from scipy.linalg import solve_triangular  # it takes a while, and few set-ups need it

    return solve_triangular(matrix, right, lower=lower, check_finite=False)


@_stacked(_host_triangular)
def solve_triangular(matrix: Any, right: Any, lower: bool = False) -> Any:
    """`matrix^-1 right`, for an upper or a lower triangle and a vector or a matrix."""

    def solver(triangle: Any, lower: bool) -> Any:
        run = _serial(lambda a, b: jax.scipy.linalg.solve_triangular(a, b, lower=lower))
        return lambda _, b: run(triangle, b)

    product = precise(lambda x: (jnp.tril if lower else jnp.triu)(matrix) @ x)
    return lax.custom_linear_solve(
        product, right, solver(matrix, lower), solver(matrix.T, not lower)
    )


def cho_solve(lower: Any, right: Any) -> Any:
    """`(LL')^-1 right`, from the lower triangle L."""
    return solve_triangular(lower.T, solve_triangular(lower, right, lower=True))


@_stacked(np.linalg.solve)
def solve(matrix: Any, right: Any) -> Any:
    """`matrix^-1 right`, for a vector or a matrix."""
    run, product = _serial(jnp.linalg.solve), precise(lambda x: matrix @ x)
    return lax.custom_linear_solve(
        product, right, lambda _, b: run(matrix, b), lambda _, b: run(matrix.T, b)
    )


@_stacked(np.linalg.inv)
def inverse(matrix: Any) -> Any:
    return solve(matrix, jnp.eye(len(matrix), dtype=matrix.dtype))


@jax.custom_jvp
def _cholesky(matrix: Any) -> Any:
    return _serial(lambda x: jnp.linalg.cholesky(x))(matrix)


@_cholesky.defjvp
@precise
def _cholesky_jvp(primals: Any, tangents: Any) -> Any:
    lower, change = _cholesky(*primals), (tangents[0] + tangents[0].T) / 2
    inner = solve_triangular(lower, solve_triangular(lower, change, lower=True).T, lower=True)
    return lower, lower @ (jnp.tril(inner, -1) + jnp.diag(jnp.diagonal(inner)) / 2)


@_stacked(np.linalg.cholesky)
def cholesky(matrix: Any) -> Any:
    """The lower triangle L with LL' = `matrix`."""
    return _cholesky(matrix)


@jax.custom_jvp
def _qr(matrix: Any) -> tuple[Any, Any]:
    return _serial(lambda x: tuple(jnp.linalg.qr(x)))(matrix)


@_qr.defjvp
@precise
def _qr_jvp(primals: Any, tangents: Any) -> Any:
    q, r = _qr(*primals)
    moved = solve_triangular(r.T, tangents[0].T, lower=True).T
    inside = q.T @ moved
    upper = jnp.triu(inside) + jnp.tril(inside, -1).T
    return (q, r), (moved - q @ upper, upper @ r)


@_stacked(np.linalg.qr)
def qr(matrix: Any) -> tuple[Any, Any]:
    """The reduced QR factorisation. Its derivative needs independent columns."""
    return _qr(matrix)


@_stacked(functools.partial(np.linalg.qr, mode="r"))
def qr_triangle(matrix: Any) -> Any:
    """R alone."""
    return _qr(matrix)[1]


@_stacked(functools.partial(np.linalg.svd, full_matrices=False))
def svd(matrix: Any) -> tuple[Any, Any, Any]:
    """The reduced singular value decomposition, with no gradient."""
    return _serial(lambda x: tuple(jnp.linalg.svd(x, full_matrices=False)))(
        lax.stop_gradient(matrix)
    )


@_stacked(np.linalg.eigh)
def eigh(matrix: Any) -> tuple[Any, Any]:
    """Ascending eigenvalues and their vectors, with no gradient. `leading_eigh` has one."""
    return _serial(lambda x: tuple(jnp.linalg.eigh(x)))(lax.stop_gradient(matrix))


def swept(matrices: Any) -> tuple[Any, Any]:
    """The inverses and log determinants of many small positive definite matrices, (n, r, r).

    Each Gauss-Jordan sweep is one operation on all n, which is far quicker than n calls to LAPACK.
    """
    index = jnp.arange(matrices.shape[1])

    def sweep(a: Any, k: Any) -> tuple[Any, Any]:
        here = (index == k)[:, None]
        pivot, row = a[k, k], jnp.where(here, -1, a[k])
        return jnp.where(here[:, None] | here, 0, a) - row[:, None] * (row / pivot), pivot

    negated, pivots = lax.scan(sweep, jnp.moveaxis(matrices, 0, -1), index)
    return -jnp.moveaxis(negated, -1, 0), jnp.log(pivots).sum(axis=0)


@jax.custom_jvp
def small_inverses(matrices: Any) -> Any:
    """Those inverses, with a derivative that does not pass through the sweeps."""
    return swept(matrices)[0]


@small_inverses.defjvp
@precise
def _small_inverses_jvp(primals: Any, tangents: Any) -> Any:
    inverses = small_inverses(*primals)
    return inverses, -inverses @ tangents[0] @ inverses

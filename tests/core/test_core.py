"""The numerical primitives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads

import jfda
from jfda._core.algebra import linalg
from jfda._core.algebra.diagonalise import diagonalise
from jfda._core.algebra.eigen import leading_eigh
from jfda._core.optimise.search import minimise

from common import T, close


@pytest.mark.parametrize("size", [10, 32, 60])
def test_both_forms_become_diagonal_and_the_null_space_is_exact(size):
    basis = jfda.BSplineBasis((0, 1), size)
    design, root = np.asarray(basis(T)), jfda.Derivative(2)._root(basis)
    spectrum = diagonalise(design, root)
    columns, rough = design @ spectrum.transform, root.matrix @ spectrum.transform
    close(columns.T @ columns, np.diag(spectrum.seen), 1e-7)
    close(rough.T @ rough * np.exp(-spectrum.log_unit), np.diag(spectrum.roughness))
    assert np.sum(spectrum.roughness == 0) == 2


def test_the_leading_eigenvector_has_a_gradient_when_the_rest_tie():
    x, weights = np.array([3.0, 0, 4, 0, 0]), np.arange(5.0)
    found = jax.grad(lambda x: (weights @ leading_eigh(jnp.outer(x, x), 1)[1][:, 0]) ** 2)(x)
    close(found, jax.grad(lambda x: (weights @ x) ** 2 / (x @ x))(x))


def test_a_minimum_has_its_implicit_gradient_and_none_at_a_bound():
    @jax.jit
    @jax.value_and_grad
    def best(a):
        return minimise(lambda lam: lam + a / lam, jnp.array([-5.0, 5.0]))[0]

    close(best(9.0), (3, 1 / 6))
    close(best(1e9), (np.exp(5), 0))


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        (lambda a: linalg.qr(a[..., :3]), lambda a: tuple(np.linalg.qr(a[..., :3]))),
        (lambda a: linalg.cholesky(a @ a.mT), lambda a: np.linalg.cholesky(a @ a.mT)),
        (linalg.inverse, np.linalg.inv),
        (lambda a: linalg.solve_triangular(a, a), lambda a: np.linalg.solve(np.triu(a), a)),
    ],
    ids=["qr", "cholesky", "inverse", "triangular"],
)
def test_factorisations_in_a_loop_have_the_right_values_and_derivatives(ours, theirs):
    matrices = np.random.default_rng(0).normal(size=(2, 3, 4, 4)) + 4 * np.eye(4)
    jax.tree.map(close, jax.jit(ours)(matrices), theirs(matrices))
    check_grads(jax.jit(ours), (matrices,), 2, modes=["rev"], eps=1e-5)

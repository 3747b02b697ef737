"""The numerical primitives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jfda
from jfda._core.diagonalise import diagonalise
from jfda._core.eigen import leading_eigh
from jfda._core.search import minimise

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

"""The banded product against the dense one."""

import jax
import numpy as np
import pytest

import jfda
from jfda._core.algebra.panels import Panels
from jfda._core.algebra.projection import project
from jfda.smoothing._linear.grid import set_up

from common import close

N, P, K = 160, 1003, 100
T = np.linspace(0, 1, P)
RNG = np.random.default_rng(0)
Y = 3 + RNG.normal(size=(N, 3)) @ np.sin(np.outer([2, 5, 9], T)) + RNG.normal(0, 0.5, (N, P))
WEIGHTS = RNG.lognormal(0, 2, P) * (RNG.uniform(size=P) > 0.1)
SHUFFLE = RNG.permutation(P)
BASIS = jfda.BSplineBasis((0, 1), K)


def grid_of(t=T, weights=None, dtype=np.float64, basis=BASIS):
    return set_up(t, basis, jfda.Derivative(2), weights, np.dtype(dtype))[0]


@pytest.mark.parametrize("dtype, tolerance", [(np.float64, 1e-10), (np.float32, 1e-5)])
@pytest.mark.parametrize("weights", [None, WEIGHTS], ids=["plain", "weighted"])
@pytest.mark.parametrize(
    "t",
    [T, T[::-1], T**3, np.where(T < 0.5, 0.7 * T, 0.3 + 0.7 * T)],
    ids=["sorted", "reversed", "uneven", "cut"],
)
def test_panels_give_the_dense_projection(t, weights, dtype, tolerance):
    exact, grid, y = grid_of(t, weights), grid_of(t, weights, dtype), Y.astype(dtype)
    assert grid.panels is not None
    each = np.ones(P) if weights is None else weights
    z, outside, _ = jax.jit(project)(y, y[:1], grid.columns, grid.weights, panels=grid.panels)
    expected = (Y - Y[0]) * each @ exact.columns
    assert z.dtype == dtype
    close(z, expected, tolerance)
    close(outside, (Y - Y[0] - expected @ exact.columns.T) ** 2 @ each, 10 * tolerance)


def test_curves_inside_the_span_leave_nothing_outside_it():
    grid = grid_of(dtype=np.float32)
    y = (Y @ grid.columns @ grid.columns.T).astype(np.float32)
    outside = jax.jit(project)(y, y[:, :1], grid.columns, panels=grid.panels)[1]
    assert outside.max() < 1e-10 * np.sum(Y**2, axis=1).max()


def test_gradients_are_those_of_the_dense_product():
    grid = grid_of()

    def loss(y, panels):
        parts = project(y, y[:1], grid.columns, summed=np.ones(N), panels=panels)
        return sum((part**2).mean() for part in parts)

    gradient = jax.jit(jax.grad(loss))
    close(gradient(Y, grid.panels), gradient(Y, None))


def test_the_dense_product_stays_where_panels_would_not_pay(monkeypatch):
    assert grid_of(T[SHUFFLE]).panels is None
    assert grid_of(T[::10]).panels is None
    assert grid_of(basis=jfda.BSplineBasis((0, 1), 38)).panels is None
    assert grid_of(basis=jfda.FourierBasis((0, 1), 101)).panels is None
    assert grid_of(weights=np.eye(P)).panels is None
    assert jax.eval_shape(grid_of, T).panels is None
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    assert grid_of(T[1:]).panels is None


@pytest.mark.parametrize(
    "fit",
    [
        lambda y, t: jfda.smooth(y, t, basis=BASIS).curves(T),
        lambda y, t: jfda.fpca(y, t, 3, basis=BASIS, lam="gcv").scores,
    ],
    ids=["smooth", "fpca"],
)
def test_fits_use_panels_and_agree_with_those_on_shuffled_times(fit, monkeypatch):
    dense = fit(Y[:, SHUFFLE], T[SHUFFLE])
    close(fit(Y, T), dense, 1e-6)
    calls, product = [], Panels.product
    monkeypatch.setattr(Panels, "product", lambda *given: calls.append(1) or product(*given))
    jax.eval_shape(lambda y: fit(y, T), Y[1:])
    assert calls

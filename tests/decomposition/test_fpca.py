"""FACE against the p x p sandwich smoother that it avoids."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jfda

import textbook
from common import K, N, P, T, aligned, close, curves, signal

Y = curves()
BASIS = jfda.PSplineBasis((0, 1), K)
B, R = np.asarray(BASIS(T)), np.asarray(jfda.Difference(2).matrix(BASIS))
FINE = np.linspace(0, 1, 1001)


def fit(y=Y, t=T, k=2, **options):
    return jfda.fpca(y, t, k, **{"basis": K} | options)


def test_the_covariance_is_the_sample_covariance_smoothed_on_both_sides():
    found, centred = fit(lam="gcv"), Y - Y.mean(axis=0)
    close(found.lam, textbook.argmin(lambda x: textbook.gcv(centred, B, R, x).mean(), 0.1), 1e-5)
    hat = B @ textbook.smoother(B, R, found.lam)
    close(found.covariance(T, T), hat @ np.cov(Y.T, bias=True) @ hat.T)
    outside = centred - centred @ np.linalg.pinv(B).T @ B.T
    close(found.noise_variance, np.sum(outside**2) / (N - 1) / (P - K))


def test_components_are_those_of_the_covariance_operator():
    found = fit()
    values, functions = textbook.operator_eigenpairs(found.covariance(FINE), FINE)
    close(found.eigenvalues, values[:2], 1e-4)
    close(found.explained_variance_ratio, values[:2] / values.sum(), 1e-4)
    close(found.eigenfunctions(FINE), aligned(functions[:2], found.eigenfunctions(FINE)), 1e-4)
    close(found.eigenfunctions.inner(found.eigenfunctions), np.eye(2))


def test_the_sign_is_positive_where_half_the_largest_size_is_first_reached():
    for y in (Y, -Y):
        for values in np.asarray(fit(y).eigenfunctions(FINE)):
            assert values[np.argmax(abs(values) > 0.5 * abs(values).max())] > 0


def test_scores_are_conditional_expectations():
    found = fit()
    total = found.covariance(T) + found.noise_variance * np.eye(P)
    crossed = found.eigenvalues[:, None] * found.eigenfunctions(T)
    close(found.scores, (Y - found.mean(T)) @ np.linalg.solve(total, crossed.T))
    close(found.transform(Y), found.scores)


def test_curves_on_another_grid_get_nearly_the_same_scores():
    other = np.linspace(0, 1, 77)
    found = fit()
    close(found.transform(signal(t=other), other), found.transform(signal()), 0.03)


def test_reconstruction_removes_most_of_the_noise():
    found = fit(k=3)
    assert np.std(found.inverse_transform(found.scores)(T) - signal()) < 0.5 * 0.3


def test_pve_keeps_the_fewest_components_that_reach_it():
    shares = np.cumsum(fit(k=3).explained_variance_ratio)
    assert fit(k=None, pve=float(shares[1]) - 1e-3).n_components == 2
    assert fit(k=None, pve=float(shares[1]) + 1e-3).n_components == 3
    with pytest.raises(ValueError, match="Pass n_components"):
        jax.jit(lambda y: fit(y, k=None))(Y)


def test_debiasing_subtracts_the_noise():
    found = fit(debias=True, lam=0.05)
    hat = B @ textbook.smoother(B, R, 0.05)
    noise = found.noise_variance * (N - 1) / N
    values, vectors = np.linalg.eigh(hat @ (np.cov(Y.T, bias=True) - noise * np.eye(P)) @ hat)
    close(found.covariance(T), vectors * np.maximum(values, 0) @ vectors.T)


@pytest.mark.parametrize("noise", [0.3, 1e-7])
@pytest.mark.parametrize("place", [np.asarray, jnp.asarray])
def test_large_data_give_the_same_fit(place, noise):
    t, rng = np.linspace(0, 1, 150), np.random.default_rng(0)
    design = np.asarray(BASIS(t))
    y = 50 + rng.normal(size=(8000, K)) @ design.T + noise * rng.normal(size=(8000, 150))
    found, hat = fit(place(y), t, lam=0.0), design @ np.linalg.pinv(design)
    close(found.covariance(t), hat @ np.cov(y.T, bias=True) @ hat)
    close(found.mean(t), hat @ y.mean(axis=0))
    close(found.noise_variance, noise**2, 1e-2)
    close(found.transform(place(y)), found.scores, 1e-8)


def test_memory_beyond_the_input_does_not_grow_with_the_points():
    def temporary_bytes(function, p):
        t, y = np.linspace(0, 1, p), jax.ShapeDtypeStruct((20_000, p), float)
        return (
            jax.jit(lambda y: function(y, t))
            .lower(y)
            .compile()
            .memory_analysis()
            .temp_size_in_bytes
        )

    for function in (fit, lambda y, t: jfda.smooth(y, t, basis=K).curves):
        few, many = temporary_bytes(function, 1_000), temporary_bytes(function, 4_000)
        assert many < 1.1 * few
        assert many < 20_000 * 4_000 * 8 / 10


@pytest.mark.parametrize(
    "y",
    [np.ones((N, P)), np.tile(Y[0], (N, 1)), np.outer(Y[:, 0], T)],
    ids=["constant", "identical", "rank 1"],
)
def test_degenerate_data_have_finite_values_and_gradients(y):
    found = fit(y)
    assert found.eigenvalues[1] <= 1e-12
    assert found.noise_variance <= 1e-12
    assert np.isfinite(_gradient(y)).all()


@jax.jit
@jax.grad
def _gradient(y):
    found = fit(y)
    return (
        found.eigenvalues.sum()
        + found.scores[0, 0]
        + found.eigenfunctions(0.3)[0]
        + found.mean(0.3)
    )


def test_too_many_components_gives_the_largest_possible_number():
    with pytest.raises(ValueError, match="largest possible is 10"):
        fit(k=11)
    with pytest.raises(ValueError, match="largest possible is 2"):
        fit(Y[:3], k=3)


def test_one_component_keeps_its_axis():
    found = fit(k=1)
    assert (found.scores.shape, found.eigenfunctions(T).shape) == ((N, 1), (1, P))
    assert "component  eigenvalue" in str(found)


def test_a_time_that_no_curve_has_carries_no_weight():
    y = np.where(np.arange(P) == 12, np.nan, Y)
    found = jfda.derivative_fpca(y, T, 2, basis=K, scores="mme")
    expected = jfda.derivative_fpca(np.delete(Y, 12, 1), np.delete(T, 12), 2, basis=K, scores="mme")
    close(found.scores, expected.scores)
    close(found.transform(y), found.scores)

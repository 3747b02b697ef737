"""FACE with gaps, against EM done curve by curve, and against the complete data."""

import jax
import numpy as np
import pytest

import jfda
from jfda import streaming
from jfda._core.algebra.linalg import small_inverses
from jfda._core.optimise.fixed_point import fixed_point
from jfda.decomposition._face import gaps as em
from jfda.streaming import _source

from common import K, N, P, T, aligned, close, curves, gaps, signal

Y, MASK = curves(), gaps() | (np.arange(N) < 4)[:, None]
HOLED = np.where(MASK, Y, np.nan)


def fit(y=HOLED, **options):
    return jfda.fpca(y, T, 2, **{"basis": K} | options)


def same(found, expected, tolerance):
    for name in ("eigenvalues", "scores", "noise_variance", "score_covariance"):
        close(getattr(found, name), getattr(expected, name), tolerance)
    close(found.mean(T), expected.mean(T), tolerance)
    close(found.covariance(T), expected.covariance(T), tolerance)


@pytest.mark.parametrize("n", [6, N], ids=["by curve", "by table"])
def test_the_e_step_gives_the_gaussian_conditional_moments(n):
    rng = np.random.default_rng(0)
    columns = np.linalg.qr(rng.normal(size=(P, K)))[0]
    loadings, offset, v = np.linalg.qr(rng.normal(size=(K, 3)))[0] * [3, 2, 1], np.sin(T), 0.2
    model = em.WorkingModel(offset, loadings, np.array([9.0, 4, 1]), np.array(v))
    found = jax.jit(em.expected)((Y * MASK)[:n], MASK[:n], np.ones(n), model, columns)

    covariance = columns @ loadings @ loadings.T @ columns.T + v * np.eye(P)
    first, second = 0, 0
    for y, seen in zip(Y[:n], MASK, strict=False):
        weights = np.linalg.solve(covariance[np.ix_(seen, seen)], covariance[seen]).T
        filled = offset + weights @ (y - offset)[seen]
        first = first + filled
        second = second + np.outer(filled, filled) + covariance - weights @ covariance[seen]
    close(found.values, first)
    close(found.scatter, columns.T @ second @ columns)
    close(found.outside, np.trace(second) - np.trace(columns.T @ second @ columns))


def test_small_inverses_and_fixed_points():
    roots = np.random.default_rng(0).normal(size=(5, 4, 6))
    close(small_inverses(roots @ roots.mT), np.linalg.inv(roots @ roots.mT))
    value, slope = jax.value_and_grad(
        lambda a: fixed_point(lambda x: a * jax.numpy.cos(x), np.zeros(1), 1e-12, 30)[0][0]
    )(1.0)
    close(value, np.cos(value))
    close(slope, value / (1 + np.sin(value)))


def test_one_missing_cell_changes_almost_nothing():
    y = Y.copy()
    y[5, 7] = np.nan
    found, complete = fit(y), fit(Y)
    assert found.method == "face"
    close(found.covariance(T), complete.covariance(T), 2e-3)
    close(found.scores, complete.scores, 5e-3)
    close(found.noise_variance, complete.noise_variance, 5e-3)


def test_scores_are_conditional_expectations_and_transform_returns_them():
    found = fit()
    total = np.asarray(found.covariance(T)) + float(found.noise_variance) * np.eye(P)
    crossed = np.asarray(found.eigenvalues[:, None] * found.eigenfunctions(T))
    for i, seen in enumerate(MASK):
        weights = np.linalg.solve(total[np.ix_(seen, seen)], crossed[:, seen].T).T
        close(found.scores[i], weights @ (Y[i] - np.asarray(found.mean(T)))[seen], 1e-5)
        unknown = np.diag(found.eigenvalues) - weights @ crossed[:, seen].T
        close(found.score_covariance[i], unknown, 1e-5)
    close(found.transform(HOLED), found.scores)


@pytest.mark.parametrize("kind", ["scattered", "dropout"])
def test_many_curves_give_the_complete_datas_covariance(kind, x32):
    y, rng = curves(n=2000), np.random.default_rng(1)
    mask = gaps(shape=y.shape) if kind == "scattered" else rng.uniform(0.4, 1.4, (2000, 1)) > T
    found, complete = jfda.fpca(y, T, 3, mask=mask), jfda.fpca(y, T, 3)
    close(found.covariance(T), complete.covariance(T), 0.02)
    close(found.mean(T), complete.mean(T), 0.02)
    close(found.noise_variance, 0.09, 0.03)
    lower, upper = found.band(T)
    assert 0.93 < np.mean((lower < signal(n=2000)) & (signal(n=2000) < upper)) < 0.98


def test_a_traced_mask_gives_the_same_fit_and_bridges_a_time_without_data():
    traced = jax.jit(lambda mask: fit(Y, mask=mask))
    same(traced(MASK), fit(), 1e-5)
    mask = MASK & (np.arange(P) != 12)
    close(traced(mask).mean(T), fit(Y, mask=mask).mean(T), 0.01)
    close(traced(mask).covariance(T), fit(Y, mask=mask).covariance(T), 0.01)


@pytest.mark.parametrize(
    "y",
    [signal(), Y[:, :1] + 0 * Y, signal()[:1] + 0 * Y, 3 + 0 * Y],
    ids=["noise-free", "constant", "identical", "flat"],
)
def test_curves_without_noise_are_reproduced(y):
    found = jfda.fpca(y, T, 3, mask=MASK)
    assert found.noise_variance < 1e-3
    close(found.inverse_transform(found.scores)(T), y, 0.01)


def test_derivatives_and_several_variables_stay_with_face():
    for estimator, wrap in (
        (jfda.derivative_fpca, lambda y: y),
        (jfda.multivariate_fpca, lambda y: [y]),
    ):
        found, complete = (estimator(wrap(y), T, 2, basis=K) for y in (HOLED, Y))
        assert found.method == "face"
        close(found.eigenvalues, complete.eigenvalues, 0.05)
        close(aligned(found.scores.T, complete.scores.T), complete.scores.T, 0.1)


def test_only_sparse_curves_go_to_the_likelihood():
    assert fit(Y, mask=gaps(share=0.75)).method == "likelihood"
    assert fit(Y, method="likelihood").method == "likelihood"
    with pytest.raises(ValueError, match='method="face" needs curves on one grid'):
        jfda.fpca(Y, T * np.linspace(0.9, 1, N)[:, None], method="face")
    with pytest.raises(ValueError, match="method must be one of"):
        fit(method="em")


@pytest.mark.parametrize("held", [0, 2**26], ids=["read again", "held"])
def test_streamed_curves_give_the_same_fit(held, monkeypatch):
    monkeypatch.setattr(_source, "_HELD_BYTES", held)
    for y in HOLED, np.where(np.arange(P) == 12, np.nan, HOLED):
        found = streaming.fpca(lambda y=y: (y[:3], y[3:]), T, 2, basis=K, batch_size=7)
        same(found, fit(y), 1e-5)
        close(found.transform(y), found.scores)


def test_a_streamed_curve_without_values_is_named():
    with pytest.raises(ValueError, match="row 9 of source: no value"):
        streaming.fpca(np.where(np.arange(N)[:, None] == 9, np.nan, Y), T, 2, basis=K, batch_size=7)

"""`robust_smooth`, against known curves and plain least squares without the spikes."""

import numpy as np
import pytest

import jfda

import textbook
from common import K, N, P, T, close, curves, gaps, signal

FINE = np.linspace(0, 1, 100)


def error(fit, truth):
    return np.sqrt(np.mean((np.asarray(fit.fitted) - truth) ** 2))


def spikes(kind, rng):
    where = np.zeros((N, 100), bool)
    if kind == "scattered":
        where = rng.random(where.shape) < 0.08
    elif kind == "runs":
        where[np.arange(N)[:, None], rng.integers(5, 90, (N, 1)) + np.arange(3)] = True
    elif kind == "ends":
        where[:, [0, -1]] = True
    signs = rng.choice([-1, 1], (N, 1) if kind == "runs" else where.shape)
    return where * signs * rng.uniform(3, 6, where.shape)


@pytest.mark.parametrize("kind", ["none", "scattered", "runs", "ends"])
def test_spikes_are_marked_and_cost_little(kind, x32):
    clean, truth = curves(4, t=FINE), signal(4, t=FINE)
    added = spikes(kind, np.random.default_rng(4))
    fit = jfda.robust_smooth(clean + added, FINE)
    limit = 1.1 if kind == "none" else 1.3
    assert error(fit, truth) < limit * error(jfda.smooth(clean, FINE), truth)
    assert np.mean(np.asarray(fit.outliers) != (added != 0)) < 0.003
    np.testing.assert_array_equal(fit.robust_weights, ~fit.outliers)


def test_a_narrow_peak_that_the_curves_share_stays(x32):
    heights = np.random.default_rng(0).normal(5, 1, (N, 1))
    y = curves(t=FINE, noise=0.1) + heights * np.exp(-(((FINE - FINE[40]) / 0.012) ** 2))
    fit = jfda.robust_smooth(y, FINE)
    assert not fit.outliers[:, 37:44].any()
    close(fit.fitted[:, 40], jfda.smooth(y, FINE).fitted[:, 40], 0.01)


def test_data_without_noise_have_no_outliers(x32):
    y = signal(t=FINE)
    y[0], y[1] = 0, 7
    assert not jfda.robust_smooth(y, FINE, lam=1e-8).outliers.any()


@pytest.mark.parametrize("own_times", [False, True])
def test_it_is_least_squares_on_the_other_cells(own_times):
    rng = np.random.default_rng(1)
    order, weights, lam = (
        rng.permutation(P),
        rng.uniform(0.7, 1.4, (N, P)),
        np.geomspace(1e-5, 1e-3, N),
    )
    y = np.where(gaps(share=0.1), curves(), np.nan)
    y[2, 0], y[5, 11] = 1e6, -40
    t = np.broadcast_to(T * (rng.uniform(0.97, 1, (N, P)) if own_times else 1), y.shape)[:, order]
    y = y[:, order]
    fit = jfda.robust_smooth(y, t, basis=K, lam=lam, per_curve=True, weights=weights)
    assert fit.outliers[abs(y) > 30].all() and fit.outliers.sum() < 6
    basis, kept = fit.curves.basis, ~np.isnan(y) & ~np.asarray(fit.outliers)
    for i in (2, 5, 9):
        matrix = textbook.smoother(
            basis(t[i]), jfda.Derivative(2).matrix(basis), lam[i], weights[i] * kept[i]
        )
        close(fit.curves.coefficients[i], matrix @ np.nan_to_num(y[i]), 1e-8)


def test_very_many_curves_take_the_lambda_of_a_few(monkeypatch, x32):
    monkeypatch.setattr("jfda.smoothing._robust.api._SEARCHED_WHOLE", N - 1)
    monkeypatch.setattr("jfda.smoothing._robust.api._SEARCHED", 2)
    y = curves(t=FINE)
    fit = jfda.robust_smooth(y, FINE)
    assert "(gcv)" in str(fit) and len(fit.curves) == N
    close(fit.lam, jfda.smooth(y[[0, -1]], FINE, weights=fit.robust_weights[::23]).lam, 1e-3)


def test_a_weight_matrix_is_refused():
    with pytest.raises(ValueError, match="not a matrix"):
        jfda.robust_smooth(curves(), T, weights=np.eye(P))

import numpy as np
import pytest

import jfda

from common import K, N, T, aligned, close, curves, gaps

S = 10 + 5 * T[::-1] ** 1.5
YS = [curves(), 5 * curves()[:, ::-1] + 3 * curves(5)]


def fit(ys=YS, ts=(T, S), k=2, **options):
    return jfda.multivariate_fpca(ys, ts, k, **{"basis": K} | options)


@pytest.mark.parametrize("derivative", [0, 1])
def test_curves_without_noise_give_the_pca_of_the_weighted_curves_side_by_side(derivative):
    rng, weights = np.random.default_rng(0), [2.0, 0.3]
    shared = rng.normal(size=(N, 4))
    bases = jfda.PSplineBasis((0, 1), K), jfda.PSplineBasis((10, 15), K)
    truths = [jfda.Curves(basis, shared @ rng.normal(size=(4, K))) for basis in bases]
    found = fit([truths[0](T), truths[1](S)], derivative=derivative, weights=weights, lam=0.0)

    grids = np.linspace(0, 1, 1001), np.linspace(10, 15, 1001)
    w = np.hstack([c * np.trapezoid(np.eye(1001), g) for c, g in zip(weights, grids, strict=True)])
    x = np.hstack([truth(g, derivative) for truth, g in zip(truths, grids, strict=True)])
    x = x - x.mean(axis=0)
    _, singular, axes = np.linalg.svd(x * np.sqrt(w), full_matrices=False)
    functions = np.hstack([f(g) for f, g in zip(found.eigenfunctions, grids, strict=True)])
    close(found.eigenvalues, singular[:2] ** 2 / N, 1e-4)
    close(functions, aligned(axes[:2] / np.sqrt(w), functions), 1e-4)
    close(found.scores, x * w @ functions.T, 1e-4)
    close(found.covariance(grids)[0][1], x[:, :1001].T @ x[:, 1001:] / N, 1e-6)


@pytest.mark.parametrize("scores", ["mme", "conditional"])
def test_truncated_variables_are_joined_through_their_scores(scores):
    options = {"basis": K, "lam": "gcv", "omega": 0.1, "scores": scores}
    found = fit(derivative=1, truncate=[2, 3], **options)
    alone = [jfda.derivative_fpca(*own, **options) for own in zip(YS, (T, S), (2, 3), strict=True)]
    joined = np.hstack([one.scores for one in alone])
    values, vectors = np.linalg.eigh(np.cov(joined.T, bias=True))
    vectors = aligned(vectors.T[:-3:-1], found.scores.T @ joined)
    close(found.eigenvalues, values[:-3:-1])
    close(found.scores, joined @ vectors.T)
    close(found.eigenfunctions[1](S), vectors[:, 2:] @ alone[1].eigenfunctions(S))
    close(found.transform(YS), found.scores)


def test_arguments_without_effect_are_warned_of():
    with pytest.warns(jfda.FitWarning, match="pve has no effect"):
        fit(pve=0.5)
    with pytest.warns(jfda.FitWarning, match="debias=False has no effect on the likelihood"):
        jfda.fpca(YS[0], T, 2, basis=K, method="likelihood", debias=False, mask=gaps())
    with pytest.warns(jfda.FitWarning, match="'reml' has no effect"):
        jfda.smooth(YS[0], T, basis=K, lam="reml", df=5)


def test_one_variable_is_fpca():
    alone, found = jfda.fpca(YS[0], T, 2, basis=K, lam="risk", debias=True), fit(YS[:1], [T])
    close(found.eigenvalues, alone.eigenvalues)
    close(found.scores, alone.scores, 1e-7)
    close(found.band(T)[0], alone.band(T), 1e-6)


def test_weights_by_variance_make_the_units_irrelevant():
    found = fit(weights="variance")
    other = fit([YS[0], 1e6 * YS[1]], [1e3 * T, S], weights="variance")
    close(other.scores, found.scores, 1e-6)
    close(found.eigenvalues / found.explained_variance_ratio, [2, 2], 1e-2)


def test_transform_returns_the_scores_and_takes_gaps():
    found = fit()
    close(found.transform(YS), found.scores)
    close(found.transform([np.where(gaps(), YS[0], np.nan), YS[1]]), found.scores, 0.05)
    assert [c.shape for c in found.inverse_transform(found.scores)] == [(N,), (N,)]
    assert "component" in str(found)


def test_bad_arguments_are_named():
    with pytest.raises(ValueError, match=r"\[24, 23\] rows"):
        fit([YS[0], YS[1][1:]])
    with pytest.raises(ValueError, match="2 positive numbers"):
        fit(weights=[1, -1])
    with pytest.raises(TypeError, match="a list with an entry for each variable"):
        fit(YS[0])
    with pytest.raises(ValueError, match="largest possible is 20"):
        fit(k=21)

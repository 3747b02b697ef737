"""FPCA of curves with gaps or their own times."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize
from scipy.stats import multivariate_normal

import jfda
from benchmarks.scoring import errors
from jfda.decomposition._sparse import likelihood

from common import K, N, T, aligned, close, curves, gaps, signal

Y, MASK = curves(), gaps()


def fitted(y=Y, mask=MASK, **options):
    return jfda.fpca(y, T, 2, basis=K, mask=mask, method="likelihood", **options)


def minus_log_likelihood(design, mean, factor, noise):
    total = 0
    for y, seen in zip(Y, MASK, strict=True):
        modes = design[seen] @ factor
        covariance = modes @ modes.T + noise * np.eye(seen.sum())
        total -= multivariate_normal.logpdf(y[seen], design[seen] @ mean, covariance)
    return total


def test_the_fit_is_scipys_penalised_optimum_with_the_scores_moments_moved_in():
    lam = 0.5
    fit = fitted(lam=lam)
    design, second = np.asarray(fit.mean.basis(T)), np.diff(np.eye(K), 2, axis=0)
    same = MASK[:, :, None] & MASK[:, None]

    def dense(x):
        columns, noise = x[:-1].reshape(K, -1), np.exp(x[-1])
        modes, residual = design @ columns[:, 1:], MASK * (Y - design @ columns[:, 0])
        covariance = np.where(same, modes @ modes.T + noise * np.eye(len(T)), np.eye(len(T)))
        inverse = np.linalg.inv(covariance) * same
        return columns, noise, modes, residual, covariance, inverse

    def objective(x):
        columns, noise, modes, residual, covariance, inverse = dense(x)
        a, rough = np.einsum("npq,nq->np", inverse, residual), second @ columns
        penalty, excess = lam * np.sum(rough**2) / noise, inverse.sum(axis=0) - a.T @ a
        half = design.T @ np.column_stack([-a.sum(axis=0), excess @ modes])
        half += lam * second.T @ rough / noise
        value = np.linalg.slogdet(covariance)[1].sum() + np.sum(a * residual) + penalty
        return value, np.append(2 * half, noise * np.trace(excess) - penalty)

    start = 0.3 * np.random.default_rng(0).normal(size=7 * K + 1)
    columns, noise, modes, residual, _, inverse = dense(minimize(objective, start, jac=True).x)
    z = np.einsum("pr,npq,nq->nr", modes, inverse, residual)
    spread = np.cov(z.T, bias=True) + np.eye(6) - modes.T @ inverse.mean(axis=0) @ modes
    close(fit.noise_variance, noise, 1e-5)
    close(fit.mean(T), design @ columns[:, 0] + modes @ z.mean(axis=0), 1e-5)
    close(fit.covariance(T), modes @ spread @ modes.T, 1e-5)
    assert fit.lam == lam


def test_the_likelihood_and_its_derivatives_in_uneven_chunks(monkeypatch):
    monkeypatch.setattr(likelihood, "chunk_size", lambda _: 5)
    rng, design = np.random.default_rng(0), np.vander(T, 4)
    rough = rng.normal(size=(N, 4))
    residual = MASK * (Y - rough @ design.T)
    gram = np.einsum("np,pk,pl->nkl", MASK, design, design)
    data = likelihood.CurveStatistics(
        gram, rough, residual @ design, np.sum(residual**2, axis=1), MASK.sum(axis=1) * 1.0
    )
    expand = jax.jit(lambda x: likelihood.second_order(data, x))
    x, step = rng.normal(size=13), 1e-5 * rng.normal(size=13)
    at, up, down, columns = expand(x), expand(x + step), expand(x - step), x[:-1].reshape(4, 3)
    expected = minus_log_likelihood(design, columns[:, 0], columns[:, 1:], np.exp(x[-1]))
    close(at.value + MASK.sum() * np.log(2 * np.pi) / 2, expected)
    close(2 * at.gradient @ step, up.value - down.value, 1e-6)
    close(2 * at.hessian @ step, up.gradient - down.gradient, 1e-6)


def test_scores_are_conditional_expectations_even_from_one_point():
    mask = MASK.copy()
    mask[0] = np.arange(len(T)) == 7
    fit = fitted(mask=mask)
    for i, seen in enumerate(mask):
        t = T[seen]
        observed = np.asarray(fit.covariance(T))[np.ix_(seen, seen)]
        observed = observed + float(fit.noise_variance) * np.eye(len(t))
        crossed = np.asarray(fit.eigenvalues[:, None] * fit.eigenfunctions(T))[:, seen]
        weights = np.linalg.solve(observed, crossed.T).T
        close(fit.scores[i], weights @ (Y[i] - np.asarray(fit.mean(T)))[seen], 1e-7)
        close(fit.score_covariance[i], np.diag(fit.eigenvalues) - weights @ crossed.T, 1e-7)
    close(fit.transform(Y, mask=mask), fit.scores)
    assert (
        abs(fitted(Y + 3 * (np.arange(N) == 0)[:, None], mask).mean(T) - fit.mean(T)).max() > 0.01
    )


def test_the_chosen_lambda_can_be_given_back_or_found_in_a_grid():
    fit = fitted()
    close(fitted(lam=float(fit.lam)).scores, fit.scores, 1e-6)
    grid = float(fit.lam) * np.array([1e3, 1, 1e-3])
    chosen = fitted(lam_grid=grid)
    assert chosen.lam == grid[1]
    close(chosen.path.lams, grid)
    close(chosen.scores, fit.scores, 1e-6)


def test_without_centring_the_mean_is_zero():
    # The mean takes a component.
    fit = jfda.fpca(Y + 5, T, 4, basis=K, mask=MASK, center=False, method="likelihood")
    assert not np.any(fit.mean(T))
    close(fit.inverse_transform(fit.scores)(T), signal() + 5, 0.15)


@pytest.mark.parametrize("x64", [True, False])
@pytest.mark.parametrize(
    "y",
    [signal(), Y[:, :1] + 0 * Y, signal()[:1] + 0 * Y, 3 + 0 * Y],
    ids=["noise-free", "constant", "identical", "flat"],
)
def test_curves_without_noise_are_reproduced(y, x64):
    with jax.enable_x64(x64):
        fit = fitted(y)
    assert fit.noise_variance < 1e-3
    assert np.isfinite(fit.score_covariance).all()
    close(fit.mean(T), y.mean(axis=0), 0.05)
    close(np.diagonal(fit.covariance(T)) + 1, y.var(axis=0) + 1, 0.05)


def test_what_cannot_be_fitted_is_named():
    with pytest.raises(ValueError, match="needs complete curves"):
        jfda.derivative_fpca(Y, T, 2, mask=MASK, scores="mme")
    with pytest.raises(ValueError, match="every curve of y has one point"):
        fitted(mask=np.eye(*Y.shape, dtype=bool))
    with pytest.raises(ValueError, match="10 basis functions the largest possible is 10"):
        jfda.fpca(Y, T, 11, basis=K, mask=MASK, method="likelihood")


def test_own_times_recover_the_truth_and_bands_cover_it():
    rng, at = np.random.default_rng(0), np.linspace(0.02, 0.98, 25)
    t, scores = rng.uniform(size=(1000, 6)), rng.normal(size=(1000, 2)) * [2, 1]

    def truth(t):
        modes = np.sqrt(2) * np.sin([np.pi * t, 2 * np.pi * t])
        return np.sin(5 * t) + scores[:, :1] * modes[0] + scores[:, 1:] * modes[1]

    fit = jfda.fpca(truth(t) + 0.3 * rng.normal(size=t.shape), t)
    close(fit.eigenvalues, scores.var(axis=0), 0.03)
    close(fit.noise_variance, 0.09, 0.1)
    lower, upper = fit.band(at)
    assert 0.93 < np.mean((lower < truth(at)) & (truth(at) < upper)) < 0.97


@pytest.mark.parametrize("method", ["face", "likelihood"])
def test_derivatives_of_the_sparse_simulation(method):
    runs = [jfda.datasets.simulate_derivatives(sparse=True, seed=seed) for seed in range(5)]
    fits = [jfda.derivative_fpca(run.y[0], run.t, 3, method=method) for run in runs]
    rmise = [errors(f, [r.derivatives[0]], r.t)[-1] for f, r in zip(fits, runs, strict=True)]
    assert np.mean(rmise) < 0.06


def test_of_several_blends_the_one_nearest_to_a_hundredth_is_fitted():
    def blended(omega):
        return jfda.derivative_fpca(Y, T, 2, basis=K, mask=MASK, omega=omega, method="likelihood")

    with pytest.warns(jfda.FitWarning, match="does not search a list of omega"):
        fit = blended([0.9, 0.015, 0.001])
    assert fit.omega == 0.015
    close(fit.scores, blended(0.015).scores)
    assert abs(fit.scores - blended(0.9).scores).max() > 0.01 * abs(fit.scores).max()


def test_the_last_cd4_visit_is_predicted_better_than_by_fdapace(shared, reference):
    visits = pd.read_csv(shared / "data" / "cd4_long.csv").sort_values(["id", "month"])
    visits["y"], people = np.log(visits["count"]), visits.groupby("id")
    held = (people.cumcount(ascending=False) == 0) & (people["id"].transform("size") > 2)
    kept, last = visits[~held].groupby("id"), visits[held]
    fit = jfda.fpca([v.to_numpy() for _, v in kept["y"]], [v.to_numpy() for _, v in kept["month"]])
    rows = np.searchsorted(visits["id"].unique(), last["id"])
    predicted = np.diagonal(fit.inverse_transform(fit.scores[rows])(last["month"].to_numpy()))
    assert len(last) == reference["sparse_cd4"]["last_visit_rows"]
    assert np.sqrt(np.mean((predicted - last["y"]) ** 2)) < 0.525


def test_profiles_with_gaps_agree_with_face_on_the_complete_ones(wide):
    y, t, _ = wide("dti_cca")
    fit = jfda.fpca(y, t, method="likelihood")
    face = jfda.fpca(y[np.isfinite(y).all(axis=1)], t, lam="gcv")
    close(fit.mean(t), face.mean(t), 0.01)
    close(fit.covariance(t), face.covariance(t), 0.06)
    close(
        aligned(fit.eigenfunctions(t)[0], face.eigenfunctions(t)[0]),
        face.eigenfunctions(t)[0],
        0.05,
    )


@pytest.mark.parametrize("seed", [97, 105])
def test_lambda_settles_where_a_column_is_about_to_vanish(seed):
    data = jfda.datasets.simulate_derivatives(seed=seed, sparse=True)
    fit = jfda.derivative_fpca(data.y[0], data.t, 3, method="likelihood")
    assert fit.status == jfda.Status.OK
    # As near to the truth as ordinary seeds are: 0 to 4 have an RMISE of 0.025 to 0.028.
    assert errors(fit, [data.derivatives[0]], data.t)[-1] < 0.035
    close(fit.noise_variance, 0.25**2, 0.05)
    # With lambda given there is nothing to circle, so this fit meets the strict tolerance.
    strict = jfda.derivative_fpca(data.y[0], data.t, 3, lam=float(fit.lam), method="likelihood")
    assert strict.status == jfda.Status.OK
    close(fit.scores, strict.scores, 1e-3)


def five_points(mean, times=lambda u: u):
    rng = np.random.default_rng(0)
    u, scores = rng.uniform(size=(1000, 6)), rng.normal(size=(1000, 1))
    y = mean(u) + scores * np.sin(np.pi * u) + 0.2 * rng.normal(size=u.shape)
    return np.where(np.arange(6) < 5, y, np.nan), times(u)


def test_a_peaked_mean_is_recovered_from_five_points_a_curve():
    def mean(u):
        return 5 * np.exp(-0.5 * ((u - 0.4) / 0.01) ** 2)

    (y, t), at = five_points(mean), np.linspace(0.01, 0.99, 491)
    fit = jfda.fpca(y, t, 1)
    assert (fit.method, bool(fit.basis_limited)) == ("likelihood", False)
    close(fit.mean(at), mean(at), 0.05)
    close(fit.noise_variance, 0.04, 0.1)
    close(fit.transform(y, t), fit.scores)
    with pytest.warns(jfda.FitWarning, match='too coarse.*lam="auto"'):
        assert jfda.fpca(y, t, 1, lam="gcv").mean(0.4) < 4


def test_knots_follow_crowded_times():
    (y, t), u = five_points(lambda u: np.sin(9 * u), lambda u: 1e4**u), np.linspace(0.02, 0.98, 50)
    fit = jfda.fpca(y, t, 1)
    close(fit.mean(1e4**u), np.sin(9 * u), 0.1)
    close(fit.covariance(1e4**u), np.outer(*[np.sin(np.pi * u)] * 2), 0.15)

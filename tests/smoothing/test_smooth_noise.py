"""Noise that is correlated or changes in size: the fits, and the warnings without them."""

import jax
import numpy as np
import pytest
from scipy.optimize import minimize

import jfda
from jfda import FitWarning

from common import K, N, P, T, close, curves, gaps, signal

BASIS = jfda.BSplineBasis((0, 1), K)
DESIGN, ROUGHNESS = np.asarray(BASIS(T)), np.asarray(jfda.Derivative(2).matrix(BASIS))
STEPS = abs(T[:, None] - T) / np.median(np.diff(T))
SD = 0.1 * 6**T
LONG = np.linspace(0, 1, 100)


def correlated(rho=0.6, seed=0):
    noise = np.random.default_rng([seed, 3]).normal(size=(N, P))
    return (
        np.outer(np.linspace(0.5, 1.5, N), np.sin(4 * T))
        + 0.3 * noise @ np.linalg.cholesky(rho**STEPS).T
    )


def generalised(y, seen, weights, rho, lam):
    """One curve's filter to the coefficients, its system, and its terms of the REML criterion."""
    covariance = (rho**STEPS / np.sqrt(np.outer(weights, weights)))[np.ix_(seen, seen)]
    precision, design = np.linalg.inv(covariance), DESIGN[seen]
    system = design.T @ precision @ design + lam * ROUGHNESS
    mapping = np.linalg.solve(system, design.T @ precision)
    sse = y[seen] @ precision @ (y[seen] - design @ mapping @ y[seen])
    log_det = sum(np.linalg.slogdet(x)[1] for x in (system, covariance)) - (K - 2) * np.log(lam)
    return mapping, system, sse, log_det


@pytest.mark.parametrize(
    "mask",
    [np.ones((N, P), bool), gaps(), gaps() | (np.arange(N) > 2)[:, None]],
    ids=["complete", "gaps", "a few gaps"],
)
def test_ar1_equals_dense_generalised_least_squares_at_the_reml_optimum(mask):
    y, weights, order = correlated(), 1 + T, np.random.default_rng(0).permutation(P)
    given = np.where(mask, y, np.nan)[:, order]
    fit = jfda.smooth(given, T[order], basis=BASIS, weights=weights[order], noise="ar1")

    def deviance(rho, log_lam):
        terms = [generalised(*x, weights, rho, np.exp(log_lam))[2:] for x in zip(y, mask)]  # noqa: B905
        sse, log_det = np.sum(terms, axis=0)
        return (mask.sum() - 2 * N) * np.log(sse) + log_det

    best = minimize(lambda x: deviance(*x), [0.5, -9], bounds=[(0.01, 0.99), (-20, 0)])
    assert abs(fit.noise_correlation - best.x[0]) < 0.011
    rho, log_lam = float(fit.noise_correlation), np.log(fit.lam)
    assert deviance(rho, log_lam) < min(deviance(rho, log_lam + step) for step in (-0.01, 0.01))
    mapping, system, *_ = generalised(y[1], mask[1], weights, rho, float(fit.lam))
    close(fit.curves.coefficients[1], mapping @ y[1, mask[1]], 1e-7)
    close(fit.linear_filter(T, curve=1)[:, np.argsort(order)][:, mask[1]], DESIGN @ mapping, 1e-7)
    variance = fit.noise_variance * np.diag(DESIGN @ np.linalg.solve(system, DESIGN.T))
    close(fit.stderr(T)[1], np.sqrt(variance), 1e-7)
    assert f"correlation {rho}" in repr(fit)


def test_a_drift_is_not_passed_off_as_noise():
    y = np.random.default_rng(0).normal(size=(16, 100)).cumsum(axis=1)
    with pytest.warns(FitWarning, match="slow drift"):
        jfda.smooth(y, LONG, noise="ar1")


def test_own_times_and_replicates_under_ar1():
    y, seen = np.where(gaps(), correlated(), np.nan), gaps()
    tied = np.where(np.arange(P) == 8, T[9], T)
    shared = jfda.smooth(y, tied, basis=BASIS, noise="ar1")
    own = jfda.smooth(y, np.where(seen, tied, np.nan), basis=BASIS, noise="ar1")
    assert shared.noise_correlation > 0.3
    close(own.curves(T), shared.curves(T), 1e-2)


@pytest.mark.parametrize("mask", [None, gaps()], ids=["complete", "gaps"])
def test_a_varying_noise_is_found_and_weighs_the_fit(mask):
    y = signal() + SD * np.random.default_rng(1).normal(size=(N, P))
    fit = jfda.smooth(y, T, basis=BASIS, noise="varying", mask=mask)
    assert abs(np.log(np.sqrt(fit.noise_variance * fit.relative_variance) / SD)).max() < 0.3
    weights = 1 / np.asarray(fit.relative_variance)
    same = jfda.smooth(y, T, basis=BASIS, lam="reml", weights=weights, mask=mask)
    close(fit.stderr(T), same.stderr(T), 1e-6)


def long_curves(kind, seed):
    rng, truth = np.random.default_rng(seed), np.sin(6 * LONG) + np.exp(-200 * (LONG - 0.6) ** 2)
    noise = rng.normal(size=(16, 100))
    if kind == "ar1":
        noise = noise @ np.linalg.cholesky(0.7 ** abs(np.subtract.outer(*[np.arange(100)] * 2))).T
    scale = {"varying": 5 ** (LONG - 0.5), "by curve": np.geomspace(0.4, 2, 16)[:, None]}
    return truth + 0.2 * scale.get(kind, 1) * noise, truth


@pytest.mark.parametrize(
    ("kind", "remedy"),
    [
        ("ar1", {"noise": "ar1"}),
        ("varying", {"noise": "varying"}),
        ("by curve", {"per_curve": True}),
    ],
)
def test_bands_name_a_remedy_that_makes_them_cover(kind, remedy):
    ((name, value),) = remedy.items()
    covered = []
    for y, truth in (long_curves(kind, seed) for seed in range(5)):
        with pytest.warns(FitWarning, match=f'{name}="?{value}'):
            jfda.smooth(y, LONG).band(LONG)
        lower, upper = jfda.smooth(y, LONG, **remedy).band(LONG)
        covered.append((lower <= truth) & (truth <= upper))
    assert np.mean(covered) > 0.9  # five runs of a sharp bump; benchmarks/noise.py has the study
    assert np.mean(covered, axis=(0, 1))[-20:].mean() > 0.9


@pytest.mark.slow
def test_white_noise_and_exact_data_get_no_warning():
    for seed in range(30):
        jfda.smooth(long_curves("white", seed)[0], LONG).stderr(LONG)
    jfda.smooth(np.tile(3 + T, (N, 1)), T, basis=K, lam=1e-3).stderr(T)


def test_a_fit_from_jit_and_one_with_gaps_warn_too():
    y = long_curves("ar1", 0)[0]
    with pytest.warns(FitWarning, match="ar1"):
        jax.jit(lambda y: jfda.smooth(y, LONG, basis=20, lam=1e-4))(y).stderr(LONG)
    with pytest.warns(FitWarning, match="varying"):
        y = signal() + SD * np.random.default_rng(1).normal(size=(N, P))
        jfda.smooth(y, T, basis=K, mask=gaps(share=0.1)).stderr(T)


def test_arguments_that_conflict_or_do_nothing_are_named():
    for options, message in [
        ({"noise": "pink"}, "noise must be"),
        ({"noise": "ar1", "lam": "loo"}, "independent errors"),
        ({"noise": "varying", "weights": np.eye(P)}, "already describes"),
    ]:
        with pytest.raises(ValueError, match=message):
            jfda.smooth(curves(), T, basis=K, **options)
    for options in {"df": 5}, {"df_discount": 1.4}:
        with pytest.warns(FitWarning, match="no effect"):
            jfda.smooth(curves(), T, basis=K, lam="reml", **options)

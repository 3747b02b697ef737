"""`generalized_smooth`, against Fisher scoring in NumPy and known rates."""

import numpy as np
import pytest
from scipy.special import expit

import jfda

from common import K, N, P, T, close, gaps, signal

ETA, SIZE = signal() / 2, np.random.default_rng(0).integers(1, 12, (N, P))


def draw(family, seed=0, eta=ETA):
    rng = np.random.default_rng(seed)
    if family == "poisson":
        return rng.poisson(SIZE * np.exp(eta)), {"family": family, "exposure": SIZE}
    return rng.binomial(SIZE, expit(eta)), {"family": family, "trials": SIZE}


def scoring(y, size, weights, basis, lam, family, t=T):
    """One curve's coefficients, their covariance, df and penalty."""
    design, penalty = np.asarray(basis(t)), lam * np.asarray(jfda.Derivative(2).matrix(basis))
    c = np.full(K, np.log((y.sum() + 1) / size.sum()))
    for _ in range(50):
        mean = (np.exp if family == "poisson" else expit)(design @ c)
        variance = size * mean * (1 if family == "poisson" else 1 - mean)
        information = design.T @ ((weights * variance)[:, None] * design)
        covariance = np.linalg.inv(information + penalty)
        c = c + covariance @ (design.T @ (weights * (y - size * mean)) - penalty @ c)
    return c, covariance, np.trace(covariance @ information), c @ penalty @ c


@pytest.mark.parametrize("family", ["poisson", "binomial"])
def test_it_equals_fisher_scoring(family):
    (y, options), lam = draw(family), np.geomspace(1e-5, 1e-2, N)
    weights = np.random.default_rng(1).uniform(0.5, 1, (N, P))
    options |= {"basis": K, "lam": lam, "per_curve": True, "weights": weights}
    fit = jfda.generalized_smooth(np.where(gaps(), y, np.nan), T, **options)
    design, errors = np.asarray(fit.curves.basis(T)), fit.stderr(T)
    for i in range(N):
        given = y[i], SIZE[i], weights[i] * gaps()[i]
        c, covariance, df, _ = scoring(*given, fit.curves.basis, lam[i], family)
        close(fit.curves.coefficients[i], c, 1e-6)
        close(fit.df[i], df, 1e-6)
        close(errors[i], np.sqrt(np.diag(design @ covariance @ design.T)), 1e-6)
    at, step = np.array([0.3, 0.6]), 1e-5
    for m in (0, 1):
        slope = (fit.mean(at + step, m) - fit.mean(at - step, m)) / (2 * step)
        close(fit.mean(at, m + 1), slope, 1e-6)
    lower, upper = fit.band(T)
    assert np.all((lower >= 0) & (lower < fit.fitted) & (fit.fitted < upper))
    assert family == "poisson" or upper.max() <= 1


def test_lambda_solves_the_reml_equation_and_bands_cover(x32):
    covered = []
    for seed in range(5):
        y, options = draw("poisson", seed)
        fit = jfda.generalized_smooth(y, T, basis=K, **options)
        lower, upper = fit.band(T)
        covered.append((lower < np.exp(ETA)) & (np.exp(ETA) < upper))
    assert 0.92 < np.mean(covered) < 0.98
    each = [
        scoring(y[i], SIZE[i], 1, fit.curves.basis, float(fit.lam), "poisson") for i in range(N)
    ]
    close(sum(x[3] for x in each), sum(x[2] - 2 for x in each), 2e-3)


def test_each_curve_meets_a_df_target(x32):
    y, options = draw("poisson")
    fit = jfda.generalized_smooth(y, T, basis=K, df=7, per_curve=True, **options)
    for i in (0, N - 1):
        close(scoring(y[i], SIZE[i], 1, fit.curves.basis, float(fit.lam[i]), "poisson")[2], 7, 1e-3)


def test_zeros_end_cleanly(x32):
    y, options = draw("poisson")
    y[0], y[1, :20], y[2, :-1] = 0, 0, 0
    fit = jfda.generalized_smooth(y, T, basis=K, **options)
    assert fit.status == jfda.Status.OK and fit.fitted[0].max() < 1e-6
    close((fit.fitted * SIZE).sum(axis=1), y.sum(axis=1), 1e-4)
    upper = fit.band(T)[1]
    # With no event, the rule of three bounds a constant rate.
    assert np.isfinite(upper).all() and np.all(abs(np.log(upper[0] * SIZE[0].sum() / 3)) < 2.5)


def test_overdispersion_is_named(x32):
    y, options = draw("poisson", eta=ETA + np.random.default_rng(2).normal(0, 0.5, ETA.shape))
    with pytest.warns(jfda.FitWarning, match="overdispersed.*quasipoisson"):
        jfda.generalized_smooth(y, T, basis=K, **options)


def clustered(family, seed=0):
    """Counts that come in threes, so that they vary three times as much as their family's."""
    y, _ = draw(family, seed)
    size = "exposure" if family == "poisson" else "trials"
    return 3 * y, {"family": f"quasi{family}", size: 3 * SIZE}


@pytest.mark.slow
@pytest.mark.parametrize("family", ["poisson", "binomial"])
def test_a_quasi_family_finds_the_dispersion_and_allows_for_it(family, x32):
    found = []
    for seed in range(5):
        y, options = draw(family, seed)
        plain = jfda.generalized_smooth(y, T, basis=K, **options)
        y, options = clustered(family, seed)
        fit = jfda.generalized_smooth(y, T, basis=K, **options)
        # Three copies of each event say no more than the event does.
        close(np.diff(fit.band(T), axis=0), np.diff(plain.band(T), axis=0), 0.07)
        found.append(fit.dispersion)
    close(np.mean(found), 3, 0.07)  # three standard errors
    basis, dispersion = fit.curves.basis, float(fit.dispersion)
    each = [scoring(y[i], 3 * SIZE[i], 1, basis, float(fit.lam), family) for i in range(N)]
    coefficients, covariances, dfs, penalties = map(np.array, zip(*each, strict=True))
    close(fit.curves.coefficients, coefficients, 1e-3)
    close(penalties.sum() / dispersion, np.sum(dfs - 2), 2e-3)
    variances = np.einsum("pj,njk,pk->np", basis(T), covariances, basis(T))
    close(fit.stderr(T), np.sqrt(dispersion * variances), 1e-3)


@pytest.mark.slow
def test_quasi_counts_may_be_fractions(x32):
    y, _ = draw("poisson")
    whole, parts = (
        jfda.generalized_smooth(y / k, T, family="quasipoisson", exposure=SIZE / k, basis=K)
        for k in (1, 2.5)
    )
    close(parts.fitted, whole.fitted, 0.01)
    close(2.5 * parts.dispersion, whole.dispersion, 0.03)


@pytest.mark.slow
@pytest.mark.parametrize("family", ["poisson", "binomial"])
def test_curves_on_their_own_times_equal_fisher_scoring(family):
    rng, lengths = np.random.default_rng(3), P - np.arange(N) % 7
    t = rng.uniform(size=(N, P))  # in no order
    y, options = draw(family, eta=np.sin(5 * t) + rng.normal(size=(N, 1)) * np.cos(3 * t) / 2)
    name = "exposure" if family == "poisson" else "trials"
    y, t, sizes = ([row[:p] for row, p in zip(x, lengths, strict=True)] for x in (y, t, SIZE))
    fit = jfda.generalized_smooth(y, t, basis=K, **options | {name: sizes})
    basis, at = fit.curves.basis, T[1:-1]
    each = [scoring(y[i], sizes[i], 1, basis, float(fit.lam), family, t[i]) for i in range(N)]
    coefficients, covariances, dfs, penalties = map(np.array, zip(*each, strict=True))
    close(fit.curves.coefficients, coefficients, 1e-6)
    close(penalties.sum(), np.sum(dfs - 2), 2e-3)
    variances = np.einsum("pj,njk,pk->np", basis(at), covariances, basis(at))
    close(fit.stderr(at), np.sqrt(variances), 1e-6)
    for i in (0, 6):
        close(fit.fitted[i, : lengths[i]], fit.mean(t[i])[i], 1e-9)
        assert np.isnan(fit.fitted[i, lengths[i] :]).all()


@pytest.mark.parametrize(
    ("value", "options", "message"),
    [
        (-1, {"family": "poisson"}, r"y\[3, 4\] is -1, but it cannot be negative"),
        (0.5, {"family": "poisson"}, "fractional count"),
        (4, {"family": "binomial", "trials": 3}, "more successes than trials"),
        (1, {"family": "poisson", "exposure": 0}, "need exposure"),
        (1, {"family": "poisson", "trials": 2}, "have no trials"),
        (1, {"family": "poisson", "exposure": np.ones(3)}, "exposure must be a number or"),
        (1, {"family": "gaussian"}, "family must be one of"),
    ],
)
def test_errors_name_the_cause(value, options, message):
    y = np.zeros((N, P))
    y[3, 4] = value
    with pytest.raises(ValueError, match=message):
        jfda.generalized_smooth(y, T, **options)

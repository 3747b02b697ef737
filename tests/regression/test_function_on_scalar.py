import jax
import numpy as np
import pytest
import scipy.stats

import jfda
from jfda import FitWarning, function_on_scalar
from jfda.regression._responses.inference import student

from common import K, N, P, T, close, gaps
from table.responses import GROUP, on_scalars

BASIS = jfda.BSplineBasis((0, 1), K)
B, R = np.asarray(BASIS(T)), np.asarray(BASIS.gram(2))
DOSE, Y = on_scalars(0)
X = {"dose": DOSE, "group": GROUP}
RAW = np.column_stack([DOSE, GROUP == "b", GROUP == "c"])
NOISE = np.linalg.cholesky(0.1 * np.exp(-abs(T[:, None] - T) / 0.3) * np.outer(1 + T, 1 + T))


def fit(x=X, y=Y, t=T, **options):
    return function_on_scalar(x, y, t, basis=K, **options)


def dense(lam, rows=slice(None)):
    """Coefficients of the mean and of the centred columns, from the whole Kronecker system."""
    design = np.column_stack([np.ones(N), RAW - RAW.mean(axis=0)])
    term = np.array([0, 1, 2, 2])
    weights = design.T @ design * (term[:, None] == term) * np.array(lam)[term]
    big = np.kron(design[rows], B)
    solution = np.linalg.solve(big.T @ big + np.kron(weights, R), big.T @ Y[rows].ravel())
    return design, solution.reshape(4, K) @ B.T


def correlated(seed, dose_effect=1.0):
    errors = np.random.default_rng([seed, 7]).normal(size=(N, P)) @ NOISE.T
    dose = DOSE + (GROUP == "b")
    y = np.cos(3 * T) + dose_effect * np.outer(dose, np.sin(6 * T)) + np.outer(GROUP == "b", T**2)
    return {"dose": dose, "group": GROUP}, y + errors


def test_equals_the_dense_solve():
    result = fit(lam={"intercept": 1e-4, "dose": 1e-3, "group": 1e-2})
    design, curves = dense([1e-4, 1e-3, 1e-2])
    close(result.coefficients["dose"](T), curves[1])
    close(result.coefficients["group"](T), curves[2:])
    close(result.intercept(T), curves[0] - RAW.mean(axis=0) @ curves[1:])
    close(result.fitted(T), design @ curves)
    close(result.predict({"dose": DOSE[:2], "group": ["a", "b"]})(T), design[:2] @ curves)
    assert result.levels == {"group": ("a", "b", "c")}


def test_lambdas_minimise_the_error_of_real_refits():
    def score(lam):
        fits = (dense([0, *lam], np.arange(N) != i) for i in range(N))
        return sum(np.sum((Y[i] - x[i] @ curves) ** 2) for i, (x, curves) in enumerate(fits))

    result = fit()
    best = np.array([result.lam["dose"], result.lam["group"]])
    for step in np.exp(0.02 * np.vstack([np.eye(2), -np.eye(2)])):
        assert score(best) < score(best * step)
    close(result.lam["intercept"], jfda.smooth_mean(Y, T, basis=K).lam, 1e-6)


def test_without_a_penalty_errors_and_f_are_those_of_least_squares():
    result, projected = fit(lam=0), Y @ B @ np.linalg.pinv(B)
    design = np.column_stack([np.ones(N), RAW])

    def squares(columns):
        return np.sum((projected - columns @ np.linalg.pinv(columns) @ projected) ** 2, axis=0)

    errors = np.sqrt(np.outer(np.diag(np.linalg.inv(design.T @ design)), squares(design) / (N - 4)))
    close(result.stderr("intercept", T), errors[0], 1e-7)
    close(result.stderr("group", T), errors[2:], 1e-7)
    lower, upper = result.band("dose", T)
    close((upper - lower) / 2, scipy.stats.t.ppf(0.975, N - 4) * errors[1], 1e-5)
    ratio = squares(design[:, :2]).sum() / squares(design).sum()
    close(result.permutation_test("group").statistic, (ratio - 1) * (N - 4) / 2)
    close(student(scipy.stats.norm.ppf(0.975), 3), scipy.stats.t.ppf(0.975, 3), 2e-3)


def test_bands_cover_a_known_truth_under_correlated_errors():
    truth, each, whole = np.sin(6 * T), [], []
    for seed in range(300):
        result = fit(*correlated(seed))
        lower, upper = np.array(result.band("dose", T))
        each.append((lower < truth) & (truth < upper))
        lower, upper = np.array(result.band("dose", T, simultaneous=True))
        whole.append(np.all((lower < truth) & (truth < upper)))
    assert 0.93 < np.mean(each) < 0.98
    assert 0.92 < np.mean(whole) < 0.99


def test_the_permutation_test_keeps_its_level_beside_a_correlated_predictor():
    fits = (fit(*correlated(seed, 0), lam=0) for seed in range(1000))
    tests = [f.permutation_test("dose", n_permutations=99, seed=i) for i, f in enumerate(fits)]
    assert 0.03 <= np.mean(np.array([test.p_value for test in tests]) < 0.0501) <= 0.07


def test_the_permutation_test_is_seeded_and_finds_an_effect():
    seeds = 1, jax.random.key(1), 2
    first, again, other = (fit().permutation_test(seed=seed) for seed in seeds)
    close(first.p_value, 0.001)
    close(first.null, again.null, 0)
    assert not np.allclose(first.null, other.null)


@pytest.mark.parametrize(("x64", "tolerance"), [(True, 1e-6), (False, 1e-3)])
def test_units_and_the_baseline_change_nothing(x64, tolerance):
    expected, t = fit(), 2.45e6 + 365 * T
    curves, errors = np.array(expected.fitted(T)), np.array(expected.stderr("dose", T))
    with jax.enable_x64(x64):
        x = {"dose": 1e9 + 1e3 * DOSE, "group": np.where(GROUP == "a", "z", GROUP)}
        result = fit(x, 1e-20 * Y, t)
        close(1e20 * result.fitted(t), curves, tolerance)
        close(1e23 * result.stderr("dose", t), errors, tolerance)


def test_gaps_own_times_and_curves_are_responses():
    mask, expected = gaps(share=0.15), fit().coefficients["dose"](T)
    filled = np.where(mask, Y, jfda.smooth(Y, T, mask=mask).curves(T))
    close(fit(y=np.where(mask, Y, np.nan)).fitted(T), fit(y=filled).fitted(T))
    own = fit(y=[row[m] for row, m in zip(Y, mask, strict=True)], t=[T[m] for m in mask])
    close(own.coefficients["dose"](T), expected, 0.15)
    curves = jfda.smooth(Y, T, basis=K, lam=0).curves
    close(function_on_scalar(X, curves, lam=0).fitted(T), fit(lam=0).fitted(T))
    mask[3, 12:] = False
    with pytest.warns(FitWarning, match="curve 3 of y: over a third"):
        fit(mask=mask)


def test_a_level_with_one_curve_does_not_spoil_the_choice():
    group = np.where(GROUP == "c", "a", GROUP)
    group[2] = "c"
    close(fit({"dose": DOSE, "group": group}).coefficients["dose"](T), np.sin(6 * T), 0.25)


@pytest.mark.parametrize(
    ("x", "message"),
    [
        ({"dose": np.full(N, 0.1), "group": GROUP}, r"x\['dose'\] is constant"),
        ({"group": ["a"] * N}, r"x\['group'\] is constant"),
        ({"b": 3.0 * (GROUP == "b"), "group": GROUP}, r"x\['group'\] duplicates the predictor 'b'"),
        (RAW, "mapping"),
        (DOSE[1:], "y has 24 rows"),
        ({}, "smooth_mean"),
        ({"intercept": DOSE}, "the fit adds one"),
    ],
)
def test_bad_predictors_are_named(x, message):
    with pytest.raises(ValueError, match=message):
        fit(x)


def test_regions_differ_in_temperature(wide):
    y, t, columns = wide("weather_temperature")
    result = function_on_scalar({"region": columns["region"]}, y, t)
    regions = result.levels["region"]
    means = np.array([y[columns["region"] == region].mean(axis=0) for region in regions])
    assert np.std(result.predict({"region": regions})(t) - means) < 0.5
    assert result.permutation_test().p_value < 0.01

import warnings

import jax
import numpy as np
import pytest
import scipy.stats

import jfda
from jfda import FitWarning, function_on_scalar
from jfda._core.results.bands import student

from common import K, N, P, T, all_close, close, compilations, gaps
from table.responses import GROUP, on_scalars

BASIS = jfda.BSplineBasis((0, 1), K)
B, R = np.asarray(BASIS(T)), np.asarray(BASIS.gram(2))
DOSE, Y = on_scalars(0)
X = {"dose": DOSE, "group": GROUP}
METHODS = "robust", "pooled"
RAW = np.column_stack([DOSE, GROUP == "b", GROUP == "c"])
NOISE = np.linalg.cholesky(0.1 * np.exp(-abs(T[:, None] - T) / 0.3) * np.outer(1 + T, 1 + T))


def fit(x=X, y=Y, t=T, **options):
    return function_on_scalar(x, y, t, basis=K, **options)


def dense(lam, rows=slice(None), mask=True):
    """Coefficients of the mean and of the centred columns, from the whole Kronecker system."""
    design = np.column_stack([np.ones(N), RAW - RAW.mean(axis=0)])
    term = np.array([0, 1, 2, 2])
    weights = design.T @ design * (term[:, None] == term) * np.array(lam)[term]
    big = np.kron(design[rows], B) * np.reshape(mask, (-1, 1))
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
    close(result.stderr("intercept", T, method="pooled"), errors[0], 1e-7)
    close(result.stderr("group", T, method="pooled"), errors[2:], 1e-7)
    lower, upper = result.band("dose", T, method="pooled")
    close((upper - lower) / 2, scipy.stats.t.ppf(0.975, N - 4) * errors[1], 1e-5)
    ratio = squares(design[:, :2]).sum() / squares(design).sum()
    for method in METHODS:
        close(result.permutation_test("group", method=method).statistic, (ratio - 1) * (N - 4) / 2)
    close(student(scipy.stats.norm.ppf(0.975), 3), scipy.stats.t.ppf(0.975, 3), 2e-3)


def test_without_a_penalty_robust_errors_are_those_of_statsmodels():
    ols, projected = pytest.importorskip("statsmodels.api").OLS, Y @ B @ np.linalg.pinv(B)
    expected = np.array([ols(y, np.c_[np.ones(N), RAW]).fit().HC2_se for y in projected.T]).T
    result = fit(lam=0)
    close(result.stderr("intercept", T), expected[0], 1e-7)
    close(result.stderr("group", T), expected[2:], 1e-7)


@pytest.mark.slow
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


@jax.jit
def false_alarms(dose, y):
    """The share of these data sets in which each method rejects at 5%."""

    def p_values(data):
        result = fit({"dose": dose, "group": GROUP}, data[0], lam=0)
        options = {"n_permutations": 99, "seed": data[1]}
        return [result.permutation_test("dose", method=m, **options).p_value for m in METHODS]

    keys = jax.vmap(jax.random.key)(np.arange(len(y)))
    return [(p < 0.0501).mean() for p in jax.lax.map(p_values, (y, keys))]


def test_the_permutation_test_keeps_its_level_beside_a_correlated_predictor():
    y = np.array([correlated(seed, 0)[1] for seed in range(1000)])
    assert all(0.03 <= share <= 0.07 for share in false_alarms(DOSE + (GROUP == "b"), y))


@pytest.mark.parametrize("size", [3, 6])
def test_the_test_keeps_its_level_for_a_small_group_with_a_large_spread(size):
    small = 1.0 * (np.arange(N) < size)
    y = np.random.default_rng(0).normal(size=(1000, N, P)) @ NOISE.T * np.c_[1 + 2 * small]
    robust, pooled = false_alarms(small, y)
    assert robust <= 0.08 < pooled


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
        result = fit(x, 1e-12 * Y, t)
        close(1e12 * result.fitted(t), curves, tolerance)
        close(1e15 * result.stderr("dose", t), errors, tolerance)


@pytest.mark.parametrize("mask", [None, gaps()], ids=["complete", "gaps"])
@pytest.mark.parametrize(("level", "size"), [(5.5e6, 0.01), (0, 1e-26), (0, 1e20)])
def test_responses_that_float32_cannot_hold(level, size, mask):
    expected = fit(mask=mask)
    expected = expected.coefficients["dose"](T), expected.lam["dose"], expected.stderr("dose", T)
    with jax.enable_x64(False), pytest.warns(FitWarning, match="float32 cannot hold"):
        result = fit(y=level + size * Y, mask=mask)
    with jax.enable_x64(False):
        effect, error = result.coefficients["dose"](T) / size, result.stderr("dose", T) / size
    all_close((effect, result.lam["dose"], error), expected, 1e-4)


def test_rows_are_matched_by_label_and_idle_times_warn():
    pd = pytest.importorskip("pandas")
    labels, curves = [f"s{i}" for i in range(N)], jfda.Curves(BASIS, Y @ np.linalg.pinv(B).T)
    with pytest.warns(FitWarning, match="different orders"):
        result = fit(pd.DataFrame(X, labels), pd.DataFrame(Y, labels, T)[::-1], None)
    close(result.fitted(T), fit().fitted(T))
    with pytest.warns(FitWarning, match="t has no effect on y"):
        fit(y=curves)


def test_bands_hold_for_a_weak_effect_in_a_small_group_with_a_large_spread():
    small, truth, covered = 1.0 * (np.arange(N) < 6), 0.3 * np.sin(9 * T), []
    for seed in range(100):
        y = np.random.default_rng(seed).normal(size=(N, P)) @ NOISE.T * np.c_[1 + 2 * small]
        result = fit({"dose": small, "group": GROUP}, y + np.outer(small, truth))
        lower, upper = np.array(result.band("dose", T, simultaneous=True))
        covered.append(np.all((lower < truth) & (truth < upper)))
    assert np.mean(covered) >= 0.88


def test_gaps_equal_the_dense_solve_on_the_observed_cells():
    mask, lam = gaps(), {"intercept": 0, "dose": 1e-3, "group": 1e-2}
    design, curves = dense(list(lam.values()), mask=mask)
    close(fit(y=np.where(mask, Y, np.nan), lam=lam).fitted(T), design @ curves)


def test_a_mask_without_gaps_changes_nothing():
    def outputs(mask):
        result = fit(mask=mask)
        return result.fitted(T), result.lam["dose"], result.permutation_test("group").statistic

    whole = outputs(None)
    all_close(jax.jit(lambda mask: fit(mask=mask).fitted(T))(np.ones((N, P), bool)), whole[0], 1e-6)
    all_close(outputs(np.arange(N * P).reshape(N, P) != 45), whole, 0.05)


def test_own_times_equal_gaps_and_curves_equal_their_values():
    mask = gaps()
    padded = fit(mask=mask)
    own = fit(y=[row[m] for row, m in zip(Y, mask, strict=True)], t=[T[m] for m in mask])
    close(own.fitted(T), padded.fitted(T), 1e-6)
    close(own.stderr("group", T), padded.stderr("group", T), 1e-6)
    curves = jfda.smooth(Y, T, basis=K, lam=0).curves
    close(function_on_scalar(X, curves, lam=0).fitted(T), fit(lam=0).fitted(T))


def test_gaps_can_be_filled_instead():
    mask = gaps(share=0.15)
    filled = np.where(mask, Y, jfda.smooth(Y, T, mask=mask).curves(T))
    close(fit(mask=mask, gaps="fill").fitted(T), fit(y=filled).fitted(T))
    with pytest.raises(ValueError, match="complete curves"):
        fit(mask=mask).band("dose", T, method="pooled")
    mask[3, 12:] = False
    with pytest.warns(FitWarning, match="curve 3 of y: over a third"):
        fit(mask=mask, gaps="fill")


def test_dropout_in_one_group_invents_no_effect():
    mask, covered, alarms = ~np.outer(GROUP == "c", T > 0.7), [], []
    for seed in range(60):
        y = 3 * np.sin(6 * T) + np.random.default_rng(seed).normal(size=(N, P)) @ NOISE.T
        with pytest.warns(FitWarning, match=r"from t = 0.71\d* to 1, .* x\['group'\]"):
            result = fit(y=y, mask=mask)
        lower, upper = np.array(result.band("group", T, simultaneous=True))[:, 1]
        covered.append(np.all((lower < 0) & (upper > 0)))
        alarms.append(result.permutation_test("group", seed=seed).p_value < 0.05)
    assert np.mean(covered) >= 0.88 and np.mean(alarms) <= 0.08
    seen, unseen = result.stderr("group", T)[:, -1]
    assert unseen > 2 * seen


def test_the_test_keeps_its_level_when_most_cells_are_missing():
    small, p_values = 1.0 * (np.arange(N) < 8), []
    for seed in range(150):
        y = np.random.default_rng(seed).normal(size=(N, P)) * np.c_[1 + 2 * small]
        mask = gaps(seed, share=0.8) | (np.arange(P) == np.c_[:N])
        with warnings.catch_warnings(action="ignore"):  # a level may miss a stretch
            result = fit({"dose": small, "group": GROUP}, y, mask=mask)
        p_values.append(result.permutation_test("group", seed=seed).p_value)
    assert np.mean(np.array(p_values) < 0.05) <= 0.08


@pytest.mark.parametrize("mask", [None, gaps()], ids=["complete", "gaps"])
def test_one_curve_fewer_compiles_nothing(mask):
    def use(n):
        x = {"dose": DOSE[:n], "group": GROUP[:n]}
        result = fit(x, Y[:n], mask=None if mask is None else mask[:n])
        return result.band("group", T, simultaneous=True), result.permutation_test("group")

    use(N)
    with compilations() as seen:
        use(N - 1)
    assert not seen


def test_a_fit_with_gaps_is_differentiable_and_saves(tmp_path):
    def total(y):
        return fit(y=y, mask=gaps()).coefficients["dose"](T).sum()

    step = 1e-4 * np.cos(np.arange(N * P)).reshape(N, P)
    slope = jax.jit(lambda y: jax.jvp(total, (y,), (step,))[1])(Y)
    close(slope, (total(Y + step) - total(Y - step)) / 2, 1e-4)
    jfda.save(tmp_path / "fit.npz", result := fit(mask=gaps()))
    close(jfda.load(tmp_path / "fit.npz").stderr("dose", T), result.stderr("dose", T), 0)


def test_padding_changes_no_test():
    def test(y):
        return fit(y=y, lam=0).permutation_test("dose", n_permutations=99)

    y = correlated(0, 0)[1]
    all_close(jax.jit(test)(y), test(y), 1e-9)


def test_a_level_with_one_curve_does_not_spoil_the_choice():
    group = np.where(GROUP == "c", "a", GROUP)
    group[2] = "c"
    result = fit({"dose": DOSE, "group": group})
    close(result.coefficients["dose"](T), np.sin(6 * T), 0.25)
    many, alone = result.stderr("group", T).mean(axis=1)
    assert alone > 1.5 * many  # its residual is zero, but its error is that of any one curve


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

"""The tests and diagnostics of `glm`, against statsmodels, scikit-learn and simulation."""

import jax
import numpy as np
import pytest
import statsmodels.api as sm
from scipy import stats
from scipy.special import expit
from sklearn import metrics

import jfda
from jfda._core.results.tails import log_tail

from common import P, T, close, curves

N, K = 120, 8
RNG = np.random.default_rng(0)
X, AGE, GROUP = curves(n=N, noise=1.0), RNG.normal(40, 9, N), RNG.choice(["b", "a", "c"], N)
W = np.trapezoid(np.eye(P), T)
COLUMNS = X * W @ np.asarray(jfda.BSplineBasis((0, 1), K)(T))
DESIGN = np.column_stack([np.ones(N), AGE, GROUP == "b", GROUP == "c", COLUMNS])
ETA = (X - X.mean(axis=0)) * W @ np.cos(3 * np.pi * T)
RESPONSES = {
    "gaussian": 5 + ETA + RNG.normal(size=N),
    "binomial": 1.0 * (RNG.uniform(size=N) < expit(ETA)),
}
LABELS = np.where(RESPONSES["binomial"], "ill", "fit")
WEIGHTS, OFFSET = 1.0 + np.arange(N) % 3, np.sin(np.arange(N)) / 3
SCALARS = {"age": AGE, "group": GROUP}
FULL = SCALARS | {"curve": X}


def fit(family, x=FULL, y=None, **options):
    defaults = {"basis": K, "lam": 0.0, "weights": WEIGHTS, "offset": OFFSET}
    y = RESPONSES[family] if y is None else y
    return jfda.glm(x, y, T, family=family, **defaults | options)


def theirs(family, design=DESIGN):
    law = getattr(sm.families, family.title())()
    return sm.GLM(RESPONSES[family], design, law, offset=OFFSET, var_weights=WEIGHTS).fit(tol=1e-13)


def matches(test, expected):
    np.testing.assert_allclose(np.array(test), np.hstack(expected), rtol=1e-6)


@pytest.mark.parametrize("family", RESPONSES)
def test_residuals_and_deviances_equal_statsmodels(family):
    found, expected, null = fit(family), theirs(family), theirs(family, DESIGN[:, :1])
    for kind in ("deviance", "pearson", "response"):
        close(found.residuals(kind), getattr(expected, f"resid_{kind}"), 1e-7)
    close(found.null_deviance, null.deviance)
    close(found.r_squared, 1 - expected.deviance / null.deviance)
    close(found.dispersion, expected.scale)
    assert hasattr(found, "noise_variance") == (family == "gaussian") != hasattr(found, "auc")


def test_gaussian_tests_equal_statsmodels():
    found, y = fit("gaussian"), RESPONSES["gaussian"] - OFFSET
    full, small = (sm.WLS(y, design, WEIGHTS).fit() for design in (DESIGN, DESIGN[:, :4]))
    for j, name in enumerate(["intercept", "age"]):
        matches(found.test(name), [full.tvalues[j] ** 2, 1, full.pvalues[j]])
    joint = full.f_test(np.eye(K + 4)[2:4])
    matches(found.test("group"), [joint.fvalue, 2, joint.pvalue])
    statistic, p_value, df = full.compare_f_test(small)
    matches(found.test("curve"), [statistic, df, p_value])
    matches(found.compare(fit("gaussian", SCALARS)), [statistic, df, p_value])


def test_logistic_tests_equal_statsmodels():
    found, full, small = fit("binomial"), theirs("binomial"), theirs("binomial", DESIGN[:, :4])
    matches(found.test("age"), [full.tvalues[1] ** 2, 1, full.pvalues[1]])
    joint = full.wald_test(np.eye(K + 4)[2:4], scalar=True)
    matches(found.test("group"), [joint.statistic, 2, joint.pvalue])
    drop = 2 * (full.llf - small.llf)
    matches(found.compare(fit("binomial", SCALARS)), [drop, K, stats.chi2.sf(drop, K)])
    mean = small.fittedvalues
    slope = DESIGN.T @ (WEIGHTS * (RESPONSES["binomial"] - mean))
    score = slope @ np.linalg.solve(DESIGN.T * (WEIGHTS * mean * (1 - mean)) @ DESIGN, slope)
    matches(found.test("curve"), [score, K, stats.chi2.sf(score, K)])


def test_the_curve_test_ignores_lambda_and_survives_jit():
    smooth, rough = fit("gaussian", lam=10.0), fit("gaussian", lam=1e-7)
    matches(smooth.test("curve"), rough.test("curve"))
    matches(jax.jit(lambda found: found.test("curve"))(smooth), rough.test("curve"))


def test_tails_hold_in_float32_for_any_number_of_rows(x32):
    df, left = (a.ravel() for a in np.meshgrid([1, 6, 30], [3, 90, 300, 2e3, 1e5, 1e7]))
    drop = df * stats.f.isf(0.01, df, left)
    close(np.exp(log_tail(*np.float32([drop, df, left]))), np.full(df.shape, 0.01), 5e-3)
    close(log_tail(*np.float32([400, 3])), stats.chi2.logsf(400, 3), 1e-4)


@pytest.mark.parametrize("family", RESPONSES)
@pytest.mark.slow
def test_tests_keep_their_level_and_have_power(family, x32):
    rng = np.random.default_rng(1)
    x = np.cumsum(rng.normal(size=(N, P)), axis=1)
    z = rng.normal(size=N) + x[:, P // 2] / 5
    smooth, rough = (x * W @ np.cos(k * np.pi * T) for k in (1, 7))
    cheap = np.linalg.qr(np.column_stack([np.ones(N), z, x * W @ np.vander(T, 4)]))[0]
    rough -= cheap @ (cheap.T @ rough)
    size = 0.5 if family == "gaussian" else 1.3
    effects = size * np.stack([0 * z, smooth / smooth.std(), 1.3 * rough / rough.std(), z])
    eta = np.repeat(effects, [1000, 200, 100, 100], axis=0)
    y = eta + rng.normal(size=eta.shape)
    y = y if family == "gaussian" else 1.0 * (rng.uniform(size=eta.shape) < expit(eta))

    def p_values(y):
        found = jfda.glm({"z": z, "x": x}, y, T, family=family, basis=12)
        return found.test("z").p_value, found.test("x").p_value

    run = jax.jit(jax.vmap(p_values))
    p = np.hstack([run(part) for part in y.reshape(-1, 100, N)])
    null, smooth, rough, scalar = (
        part.mean(axis=1) for part in np.split(p < 0.05, [1000, 1200, 1300], axis=1)
    )
    print(f"{family}: null rejections of the scalar and the curve {null}")
    assert np.isfinite(p).all()
    assert np.all((null > 0.03) & (null < 0.07))
    assert min(smooth[1], rough[1], scalar[0]) > 0.85


def test_classification_equals_scikit_learn():
    found = fit("binomial", y=LABELS)
    tied = {name: value[np.arange(N) % 17] for name, value in FULL.items()}
    new = {"x": tied, "y": LABELS, "weights": WEIGHTS[::-1], "offset": 0}
    for rows, chances, weights in (
        ({}, found.fitted, WEIGHTS),
        ({"loo": True}, found.loo_predictions, WEIGHTS),
        (new, found.predict(tied, offset=0), WEIGHTS[::-1]),
    ):
        curve, options = found.roc(**rows), {"sample_weight": weights}
        expected = metrics.roc_curve(LABELS == "ill", chances, drop_intermediate=False, **options)
        distinct = np.unique(-curve.thresholds, return_index=True)[1]
        np.testing.assert_allclose(np.array(curve)[:, distinct], expected)
        close(curve.auc, metrics.roc_auc_score(LABELS, chances, **options))
        table, predicted = found.classification_table(0.4, **rows), np.array(LABELS)
        predicted[:] = np.where(chances > 0.4, "ill", "fit")
        close(table.counts, metrics.confusion_matrix(LABELS, predicted, **options))
        close(table.accuracy, metrics.accuracy_score(LABELS, predicted, **options))
        close(
            table.sensitivity, metrics.recall_score(LABELS, predicted, pos_label="ill", **options)
        )
        assert "predicted ill" in repr(table)
    close(jax.jit(lambda found: found.auc)(found), found.roc().auc)


def test_the_summary_shows_the_numbers_of_test():
    found = fit("gaussian", lam=1e-3)
    text = found.summary()
    rows = {line.split()[0]: line.split() for line in text.splitlines() if line}
    for name in ("intercept", *FULL):
        close([float(cell) for cell in rows[name][-3:-1]], found.test(name)[:2], 1e-3)
    close(float(rows["age"][-1]), found.test("age").p_value, 1e-2)
    close(float(rows["c"][2]), found.stderr("group")[1], 1e-3)
    close(float(rows["curve"][1]), found.df - 4, 1e-3)
    assert repr(text) == str(text)
    assert text.startswith(repr(found))


def test_bad_requests_are_named():
    gaussian, logistic = fit("gaussian"), fit("binomial", y=LABELS)
    for other, message in (
        (logistic, "differ in family"),
        (fit("gaussian", SCALARS, y=AGE), "different data"),
        (fit("gaussian", SCALARS, weights=WEIGHTS[::-1]), "different data"),
        (fit("gaussian", SCALARS | {"age": AGE**2}), r"x\['age'\] is not the same"),
        (gaussian, "no more degrees of freedom"),
    ):
        with pytest.raises(ValueError, match=message):
            gaussian.compare(other)
    for call, message in (
        (lambda: fit("gaussian", SCALARS).compare(gaussian), "not nested"),
        (lambda: gaussian.test("height"), "name must be one of"),
        (lambda: gaussian.residuals("raw"), "kind must be one of"),
        (gaussian.roc, "needs family='binomial'"),
        (lambda: logistic.roc(FULL), "both x and y"),
        (lambda: logistic.roc(FULL, LABELS[1:], offset=0), "x has 120 rows"),
        (lambda: logistic.roc(FULL, np.full(N, "ill"), offset=0), "both classes"),
        (lambda: logistic.roc(FULL, np.ones(N), offset=0), "must be 'fit' or 'ill'"),
        (lambda: logistic.classification_table(50), "cutoff must be"),
    ):
        with pytest.raises(ValueError, match=message):
            call()

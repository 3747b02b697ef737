"""`glm` against statsmodels, mgcv, and Newton's method in NumPy."""

import jax
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy.optimize import minimize
from scipy.special import expit

import jfda

from common import P, T, close, curves, gaps

N, K = 120, 8
RNG = np.random.default_rng(0)
X, AGE, GROUP = curves(n=N, noise=1.0), RNG.normal(40, 9, N), RNG.choice(["b", "a", "c"], N)
BASIS = jfda.BSplineBasis((0, 1), K)
R = np.asarray(jfda.Derivative(2).matrix(BASIS))
W = np.trapezoid(np.eye(P), T)
COLUMNS = X * W @ np.asarray(BASIS(T))
DESIGN = np.column_stack([np.ones(N), COLUMNS])
ETA = (X - X.mean(axis=0)) * W @ (3 * np.cos(3 * np.pi * T))
RESPONSES = {
    "gaussian": 5 + ETA + RNG.normal(size=N),
    "binomial": 1.0 * (RNG.uniform(size=N) < expit(ETA)),
    "poisson": 1.0 * RNG.poisson(np.exp(ETA / 2)),
}
Y, LABELS = RESPONSES["gaussian"], RESPONSES["binomial"]


def fit(x=X, y=Y, t=T, **options):
    return jfda.glm(x, y, t, **{"basis": K} | options)


def logistic(design, y, lam):
    penalty, theta = lam * np.pad(R, (1, 0)), np.zeros(K + 1)
    for _ in range(40):
        mean = expit(design @ theta)
        hessian = design.T * (mean * (1 - mean)) @ design + penalty
        theta = theta + np.linalg.solve(hessian, design.T @ (y - mean) - penalty @ theta)
    return theta


def refitted_deviance(design, y, lam):
    eta = np.array(
        [design[i] @ logistic(np.delete(design, i, 0), np.delete(y, i), lam) for i in range(N)]
    )
    return 2 * np.sum(np.logaddexp(0, eta) - y * eta)


@pytest.mark.parametrize(
    ("family", "link", "theirs"),
    [
        ("gaussian", None, sm.families.Gaussian()),
        ("binomial", "logit", sm.families.Binomial()),
        ("binomial", "probit", sm.families.Binomial(sm.families.links.Probit())),
        ("binomial", "cloglog", sm.families.Binomial(sm.families.links.CLogLog())),
        ("poisson", None, sm.families.Poisson()),
    ],
    ids=lambda x: x if isinstance(x, str) else "",
)
def test_unpenalised_fits_equal_statsmodels(family, link, theirs):
    y, weights, offset = RESPONSES[family], 1.0 + np.arange(N) % 3, np.sin(np.arange(N)) / 3
    x = {"age": AGE, "group": GROUP, "curve": X}
    found = fit(x, y, family=family, link=link, lam=0.0, weights=weights, offset=offset)
    design = np.column_stack([np.ones(N), AGE, GROUP == "b", GROUP == "c", COLUMNS])
    expected = sm.GLM(y, design, theirs, offset=offset, var_weights=weights).fit(
        tol=1e-14, maxiter=500
    )
    ours = found.coefficients
    flat = np.hstack([found.intercept, ours["age"], ours["group"], ours["curve"].coefficients])
    close(flat, expected.params, 1e-7)
    close(
        np.hstack([found.stderr(name) for name in ("intercept", "age", "group")]),
        expected.bse[:4],
        1e-7,
    )
    values = np.asarray(BASIS(T))
    close(
        found.stderr("curve") ** 2, np.diag(values @ expected.cov_params()[4:, 4:] @ values.T), 1e-7
    )
    close(found.deviance, expected.deviance)
    close(found.df, K + 4)
    close(found.fitted, expected.fittedvalues, 1e-7)
    close(found.predict(x, offset=offset), found.fitted)


@pytest.mark.parametrize("leverage", [1, 25])
def test_leave_one_out_equals_refits(leverage):
    x, y, lams = X.copy(), LABELS.copy(), np.array([1e-7, 1e-4, 1e-1])
    x[0], y[0] = leverage * (x[0] - X.mean(axis=0)), float(ETA[0] < 0)
    design = np.column_stack([np.ones(N), x * W @ np.asarray(BASIS(T))])
    found = fit(x, y, family="binomial", lam="loo", lam_grid=lams)
    expected = np.array([refitted_deviance(design, y, lam) for lam in lams])
    close(found.path.scores, expected, 1e-8)
    assert found.lam["x"] == lams[expected.argmin()]
    close(
        found.coefficients["x"].coefficients, logistic(design, y, float(found.lam["x"]))[1:], 1e-8
    )


def test_leave_one_out_is_refined_to_its_minimum_and_one_step_is_close():
    found = fit(y=LABELS, family="binomial", lam="loo")
    lam = float(found.lam["x"])
    below, at, above = (refitted_deviance(DESIGN, LABELS, lam * f) for f in (0.99, 1, 1.01))
    assert at < min(below, above)
    close(found.loo_deviance, at, 1e-8)
    close(fit(y=LABELS, family="binomial", lam="alo").df, found.df, 0.05)


@pytest.mark.parametrize("method", ["reml", "gcv", "loo"])
def test_two_lambdas_are_at_the_joint_minimum(method):
    other = curves(1, N, noise=1.0)
    y = Y + other * W @ (4 * np.sin(4 * T))
    design = np.column_stack([DESIGN, other * W @ np.asarray(BASIS(T))])

    def score(logs):
        penalty = np.pad(np.kron(np.diag(np.exp(logs)), R), (1, 0))
        hessian = design.T @ design + penalty
        hat = design @ np.linalg.solve(hessian, design.T)
        residual = y - hat @ y
        if method == "reml":
            return (
                (N - 5) * np.log(y @ residual) + np.linalg.slogdet(hessian)[1] - (K - 2) * sum(logs)
            )
        return N * np.log(
            np.sum((residual / (1 - (np.diag(hat) if method == "loo" else np.trace(hat) / N))) ** 2)
        )

    found = fit({"a": X, "b": other}, y, lam=method)
    logs = np.log([found.lam["a"], found.lam["b"]])
    close(logs, minimize(score, logs + 0.5, method="Nelder-Mead", options={"xatol": 1e-6}).x, 1e-5)
    swapped = fit(
        {"b": other[:, ::-1], "a": X},
        y,
        {"a": T, "b": T[::-1]},
        lam={"a": found.lam["a"], "b": method},
    )
    close(swapped.fitted, found.fitted, 1e-6)


@pytest.mark.parametrize(
    ("key", "name"), [("linear_gasoline", "gasoline"), ("logistic_phoneme", "phoneme")]
)
def test_agrees_with_mgcv(key, name, wide, reference):
    (x, t, others), expected = wide(name), reference[key]
    if name == "phoneme":
        train = others["split"] == "train"
        x, y, family = x[train], others["is_ao"][train], "binomial"
    else:
        y, family = others["octane"].astype(float), "gaussian"
    fixed, options = expected["fixed"], {"family": family, "basis": expected["n_basis"]}
    found = jfda.glm(x, y, t, lam=fixed["lam"], **options)
    close(found.coefficients["x"](expected["at"]), fixed["beta"], 1e-6)
    close(found.stderr("x", expected["at"]), fixed["beta_stderr"], 1e-6)
    for figure in ("intercept", "df", "deviance", "loo_deviance"):
        close(getattr(found, figure), fixed[figure], 1e-6)
    close(jfda.glm(x, y, t, **options).df, expected["reml"]["df"], 1e-3)
    with jax.enable_x64(False):
        close(jfda.glm(x, y, t, **options).df, expected["reml"]["df"], 1e-3)


def test_float32_holds_on_collinear_spectra(wide):
    x, t, others = wide("tecator")
    expected = jfda.glm(x, others["fat"].astype(float), t)
    with jax.enable_x64(False):
        found = jfda.glm(x, others["fat"].astype(float), t)
    close(found.fitted, expected.fitted, 1e-3)
    close(found.coefficients["x"](t), expected.coefficients["x"](t), 1e-2)


def test_cross_validation_chooses_the_basis():
    found = fit(basis=[4, K], lam=0.0)
    hat = DESIGN @ np.linalg.pinv(DESIGN)
    close(found.basis_scores[1], np.sum(((Y - hat @ Y) / (1 - np.diag(hat))) ** 2))
    assert found.coefficients["x"].basis.n_basis == (4, K)[np.argmin(found.basis_scores)]


def test_the_coefficient_curve_is_recovered_inside_its_band():
    t, rng = np.linspace(0, 1, 60), np.random.default_rng(1)
    x, truth = np.cumsum(rng.normal(size=(1000, 60)), axis=1), np.sin(2 * np.pi * t)
    found = jfda.glm(x, np.trapezoid(x * truth, t) + 0.05 * rng.normal(size=1000), t)
    lower, upper = found.band("x", simultaneous=True)
    assert np.all((lower < truth) & (truth < upper))
    assert np.std(found.coefficients["x"](t) - truth) < 0.06


def test_curves_are_integrated_exactly():
    smoothed = jfda.smooth(X, T, basis=10, lam=1e-4).curves
    found = fit(smoothed, t=None, lam=1e-4)
    design = np.column_stack([np.ones(N), smoothed.inner(jfda.Curves(BASIS, np.eye(K)))])
    theta = np.linalg.solve(design.T @ design + 1e-4 * np.pad(R, (1, 0)), design.T @ Y)
    close(np.hstack([found.intercept, found.coefficients["x"].coefficients]), theta, 1e-8)
    close(found.predict(smoothed), design @ theta)
    fine = np.linspace(0, 1, 300)
    close(found.predict(smoothed(fine), fine), design @ theta, 1e-3)


def test_gaps_are_filled_about_the_mean():
    mask = gaps(shape=X.shape)
    gappy = np.where(mask, X, np.nan)
    mean = np.nanmean(gappy, axis=0)
    filled = np.array(
        [mean + np.interp(T, T[m], (x - mean)[m]) for x, m in zip(X, mask, strict=True)]
    )
    found = fit(gappy)
    close(found.fitted, fit(filled).fitted, 1e-7)
    close(found.predict(gappy), found.fitted)
    lists = [x[m] for x, m in zip(X, mask, strict=True)], [T[m] for m in mask]
    close(found.predict(*lists), found.fitted)
    close(fit(lists[0], t=lists[1]).fitted, found.fitted, 0.03)
    with pytest.raises(ValueError, match="outside the domain"):
        found.predict(X, 2 * T)


@pytest.mark.parametrize("x64", [True, False])
def test_units_change_nothing(x64):
    expected = fit({"curve": X, "age": AGE})
    with jax.enable_x64(x64):
        found = fit({"curve": 1e8 * X + 1e10, "age": 1.7e9 + AGE}, 1e-8 * Y, 1.7e9 + 1e3 * T)
    close(1e8 * found.fitted, expected.fitted, 1e-6 if x64 else 1e-3)
    close(1e8 * found.coefficients["age"], expected.coefficients["age"], 1e-6 if x64 else 1e-3)


def test_labels_may_be_booleans_text_or_one_and_two():
    expected = fit(y=LABELS, family="binomial").fitted
    for y in (
        LABELS > 0,
        np.where(LABELS, "yes", "no"),
        LABELS + 1,
        pd.Series(LABELS).astype("category"),
    ):
        close(fit(y=y, family="binomial").fitted, expected)


def test_curves_that_all_integrate_to_zero_can_be_fitted():
    found = fit(X - (X @ W)[:, None])
    assert found.status == jfda.Status.OK
    assert abs(found.coefficients["x"](T)).max() < 10


def test_a_response_without_noise_is_reproduced():
    y = 1 + X * W @ (2 - T)
    close(fit(y=y).fitted, y, 1e-7)
    close(fit(y=np.full(N, 3.0)).fitted, np.full(N, 3.0))


@pytest.mark.parametrize("x64", [True, False])
@pytest.mark.parametrize(
    "extra", [LABELS + 0.01 * AGE, 1.0 * (np.arange(N) < 9) * LABELS], ids=["all", "some"]
)
def test_separation_is_named(extra, x64):
    with jax.enable_x64(x64), pytest.warns(jfda.FitWarning, match="separate"):
        found = fit({"curve": X, "extra": extra}, LABELS, family="binomial", lam=1e-3)
    assert found.status == jfda.Status.SEPARATED


@pytest.mark.parametrize("x64", [True, False])
@pytest.mark.parametrize(
    ("x", "message"),
    [
        (
            {"age": AGE, "other": np.full(N, 0.1)},
            r"x\['other'\] cannot be estimated: it is constant",
        ),
        ({"age": AGE, "other": 12 * AGE + 1}, r"x\['other'\] cannot be estimated.*duplicates"),
        ({"curve": X, "other": X}, r"x\['other'\] cannot be estimated.*duplicates"),
        ({"curve": X, "other": np.tile(X[0], (N, 1))}, r"x\['other'\] cannot be estimated"),
    ],
    ids=["constant", "duplicate", "duplicate curve", "constant curve"],
)
def test_predictors_that_cannot_be_estimated_are_named(x, message, x64):
    with jax.enable_x64(x64), pytest.raises(ValueError, match=message):
        fit(x, lam=1e-3)


def test_bad_input_is_named():
    with pytest.raises(ValueError, match="more unpenalised coefficients than the 5 rows"):
        fit(X[:5], Y[:5], lam=0.0)
    with pytest.raises(ValueError, match="only one class"):
        fit(y=np.ones(N), family="binomial")
    with pytest.raises(ValueError, match="try its transpose"):
        fit(X.T)
    with pytest.raises(ValueError, match=r"x\['x'\]\[0, 0\] is infinite"):
        fit(np.where(np.eye(N, P), np.inf, X))
    with pytest.raises(ValueError, match=r"y\[0\] is -1.0"):
        fit(y=-np.ones(N), family="poisson")
    with pytest.raises(ValueError, match="lam names 'z'"):
        fit(lam={"z": 1.0})
    with pytest.raises(ValueError, match="has not seen"):
        fit({"group": GROUP}).predict({"group": ["a", "d"]})


def test_nothing_is_n_by_n():
    x = jax.ShapeDtypeStruct((1_000_000, P), float)
    program = jax.jit(lambda x, y: fit(x, y, family="binomial").df).lower(
        x, jax.ShapeDtypeStruct(x.shape[:1], float)
    )
    assert f"1000000x{P}x" in program.as_text()
    assert "1000000x1000000" not in program.as_text()

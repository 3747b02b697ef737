"""`repeated_stimulus_glm` against SciPy's optimum, real refits, and simulation."""

import functools

import jax
import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.special import expit

import jfda
from jfda import Status

from common import P, T, close, compilations, curves, gaps

N, Q, K, LAM = 80, 4, 8, 1e-4
RNG = np.random.default_rng(0)
X, AGE = curves(n=N * Q, noise=1.0).reshape(N, Q, P), RNG.normal(40, 9, N)
BASIS = jfda.BSplineBasis((0, 1), K)
R, W = np.asarray(jfda.Derivative(2).matrix(BASIS)), np.trapezoid(np.eye(P), T)
COLUMNS = X * W @ np.asarray(BASIS(T))
BETA, GAMMA = 3 * np.cos(3 * np.pi * T), np.array([1.5, 1.0, 0.5, -(0.5**0.5)])
ETA = X * W @ BETA @ GAMMA
RESPONSES = {
    "gaussian": 5 + 0.1 * AGE + ETA + 0.5 * RNG.normal(size=N),
    "binomial": 1.0 * (RNG.uniform(size=N) < expit((ETA - ETA.mean()) / 2)),
}
Y = RESPONSES["gaussian"]
families = pytest.mark.parametrize("family", RESPONSES)


def fit(x=X, y=Y, age=AGE, **options):
    options = {"basis": K, "lam": LAM} | options
    return jfda.repeated_stimulus_glm({"x": x, "age": age}, y, T, **options)


def deviance(family, y, eta):
    each = (y - eta) ** 2 if family == "gaussian" else 2 * (np.logaddexp(0, eta) - y * eta)
    return each.sum()


def predictor(v):
    return v[0] + v[1] * AGE + COLUMNS @ v[2:-Q] @ v[-Q:]


@functools.cache
def optimum(family, without=None):
    """The intercept, the slope of age, b and gamma, by a general optimiser."""
    y, kept = RESPONSES[family], np.arange(N) != without

    def objective(v):
        b, gamma, eta = v[2:-Q], v[-Q:], predictor(v)
        size, rough = np.mean(gamma**2), LAM * b @ R @ b
        slope = 2 * kept * ((eta if family == "gaussian" else expit(eta)) - y)
        of_b = slope @ (gamma @ COLUMNS) + 2 * LAM * size * R @ b
        of_gamma = slope @ (COLUMNS @ b) + (2 * rough + 4 * (size - 1)) * gamma / Q
        value = deviance(family, y[kept], eta[kept]) + rough * size + (size - 1) ** 2
        return value, np.r_[slope.sum(), slope @ AGE, of_b, of_gamma]

    start = np.r_[np.zeros(2 + K), np.ones(Q)] if without is None else optimum(family)
    v = minimize(objective, start, jac=True, method="BFGS", options={"gtol": 1e-9}).x
    size = np.sqrt(np.mean(v[-Q:] ** 2)) * np.sign(v[-Q:].sum())
    return np.r_[v[:2], v[2:-Q] * size, v[-Q:] / size]


@families
def test_the_fit_is_scipys_optimum(family):
    found, v = fit(y=RESPONSES[family], family=family), optimum(family)
    close(found.intercept, v[0], 1e-5)
    close(found.coefficients["age"], v[1], 1e-5)
    close(found.coefficients["x"].coefficients, v[2:-Q], 1e-5)
    close(found.stimulus_weights, v[-Q:], 1e-5)
    close(found.deviance, deviance(family, RESPONSES[family], predictor(v)), 1e-6)
    mean = predictor(v) if family == "gaussian" else expit(predictor(v))
    close(found.predict({"x": X[:5], "age": AGE[:5]}), mean[:5], 1e-5)


@families
def test_errors_invert_the_joint_information_under_the_constraint(family):
    found, v = fit(y=RESPONSES[family], family=family), optimum(family)
    jacobian = np.column_stack([np.ones(N), AGE, v[-Q:] @ COLUMNS, COLUMNS @ v[2:-Q]])
    mean = expit(predictor(v))
    information = jacobian.T * (1 if family == "gaussian" else mean * (1 - mean)) @ jacobian
    normal = np.r_[np.zeros(2 + K), v[-Q:]][:, None]
    bordered = np.block([[information + LAM * np.pad(R, (2, Q)), normal], [normal.T, 0]])
    inverse = np.linalg.inv(bordered)[:-1, :-1]
    df = np.trace(inverse @ information)
    covariance = inverse * (found.deviance / (N - df) if family == "gaussian" else 1)
    close(found.df, df, 1e-6)
    close(found.stderr("intercept"), covariance[0, 0] ** 0.5, 1e-5)
    close(found.stderr("stimulus_weights"), np.diag(covariance)[-Q:] ** 0.5, 1e-5)
    close(found.stderr("x"), np.diag(BASIS(T) @ covariance[2:-Q, 2:-Q] @ BASIS(T).T) ** 0.5, 1e-5)


def test_errors_match_the_spread_over_simulations():
    def one(y):
        found = fit(y=y, lam=1e-6)
        at = T[3::6]
        estimates = found.stimulus_weights, found.coefficients["x"](at)
        return estimates, (found.stderr("stimulus_weights"), found.stderr("x", at))

    estimates, errors = jax.jit(jax.vmap(one))(
        ETA + 0.3 * np.random.default_rng(1).normal(size=(400, N))
    )
    for estimate, error in zip(estimates, errors, strict=True):
        np.testing.assert_allclose(error.mean(axis=0), estimate.std(axis=0), rtol=0.12)


@families
def test_the_curves_test_keeps_its_level_and_has_power(family):
    rng = np.random.default_rng(2)
    noise = (rng.normal if family == "gaussian" else rng.logistic)(size=(1100, N))
    y = 0.05 * (AGE - 40) + noise + (np.arange(1100) >= 1000)[:, None] * (ETA - ETA.mean())
    y = y if family == "gaussian" else 1.0 * (y > 0)
    p_values = jax.jit(jax.vmap(lambda y: fit(y=y, family=family).test("x").p_value))(y)
    assert 0.03 <= np.mean(p_values[:1000] < 0.05) <= 0.07
    assert np.mean(p_values[1000:] < 0.05) > 0.9


@families
def test_loo_deviance_equals_refits(family):
    eta = np.array([predictor(optimum(family, row))[row] for row in range(N)])
    found = fit(y=RESPONSES[family], family=family)
    close(found.loo_deviance, deviance(family, RESPONSES[family], eta), 1e-5)
    close(found.loo_predictions, eta if family == "gaussian" else expit(eta), 1e-5)


def test_each_fold_is_a_plain_refit_and_unequal_folds_compile_nothing_more():
    x, folds = {"x": X, "age": AGE}, np.digitize(np.arange(N), [5, 35])
    fit()
    with compilations() as seen:
        found = jfda.cross_validate(
            jfda.repeated_stimulus_glm, x, Y, T, folds=folds, basis=K, lam=LAM
        )
    assert len(seen) <= 1  # the score
    close(found.predictions[:5], fit(X[5:], Y[5:], AGE[5:]).predict({"x": X[:5], "age": AGE[:5]}))


def test_loo_chooses_the_least_loo_deviance():
    found = fit(lam="loo")
    scores = [fit(lam=factor * found.lam["x"]).loo_deviance for factor in (0.9, 1, 1.1)]
    assert np.argmin(scores) == 1
    close(found.path.scores[8], fit(lam=found.path.lams[8]).loo_deviance, 1e-7)


def test_gcv_and_a_grid_choose_the_least_score():
    def gcv(found):
        return N * found.deviance / (N - found.df) ** 2

    grid = np.logspace(-6, -1, 6)
    found, scores = fit(lam="gcv", lam_grid=grid), [gcv(fit(lam=lam)) for lam in grid]
    close(found.path.scores, scores, 1e-6)
    close(found.lam["x"], grid[np.argmin(scores)])


def test_a_weight_counts_a_subject_that_many_times():
    counts = 1 + np.arange(N) % 2
    rows = np.repeat(np.arange(N), counts)
    weighted, repeated = fit(weights=counts), fit(X[rows], Y[rows], AGE[rows])
    close(weighted.stimulus_weights, repeated.stimulus_weights, 1e-6)
    close(weighted.fitted[rows], repeated.fitted, 1e-6)


def test_reml_finds_and_covers_the_effect_on_a_binary_response():
    found = fit(y=RESPONSES["binomial"], family="binomial", lam="reml")
    lower, upper = found.band("x", T, simultaneous=True)
    assert ((lower < BETA / 2) & (upper > BETA / 2)).all()
    lower, upper = found.band("x", T, simultaneous=True, undersmooth=False)
    assert ((lower > 0) | (upper < 0)).any()
    assert (abs(found.stimulus_weights - GAMMA) < 3 * found.stderr("stimulus_weights")).all()


def test_recovers_the_simulated_study_in_float32(x32):
    study = jfda.datasets.simulate_heart_rate()
    assert study.x["heart_rate"].shape == (63, 19, 301)
    np.testing.assert_array_equal(study.y, jfda.datasets.simulate_heart_rate().y)
    found = jfda.repeated_stimulus_glm(study.x, study.y, study.t)
    close(found.coefficients["heart_rate"](study.t), study.coefficient, 0.2)
    assert np.sqrt(np.mean((found.stimulus_weights - study.stimulus_weights) ** 2)) < 0.2
    assert found.levels == {"sex": ("female", "male")}


def test_the_summary_lists_the_weights():
    found = fit()
    last = found.summary().splitlines()[-1].split()
    expected = [Q - 1, found.stimulus_weights[-1], found.stderr("stimulus_weights")[-1]]
    close([float(cell) for cell in last], expected, 1e-3)


def test_curves_and_gaps():
    smooth = jfda.Curves(BASIS, np.linalg.solve(BASIS.gram(), COLUMNS[..., None])[..., 0])
    exact = fit(smooth)
    close(exact.stimulus_weights, fit().stimulus_weights, 1e-7)
    close(exact.predict({"x": smooth, "age": AGE}), fit().fitted, 1e-7)
    seen = gaps(shape=X.shape, share=0.05)
    gappy = fit(np.where(seen, X, np.nan))
    close(gappy.stimulus_weights, fit().stimulus_weights, 0.05)
    close(fit(np.where(seen, X, 99), mask=seen).fitted, gappy.fitted)
    close(gappy.predict({"x": np.where(seen, X, np.nan), "age": AGE}), gappy.fitted, 1e-7)


def test_separation_is_named():
    with pytest.warns(jfda.FitWarning, match="separate the outcomes"):
        found = fit(y=1.0 * (AGE > 40), family="binomial")
    assert found.status == Status.SEPARATED


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fit(X[:, 0]), "exactly one predictor .* none"),
        (lambda: fit(age=X), "exactly one predictor .* 'x', 'age'"),
        (lambda: fit(X[:, :1]), "one stimulus"),
        (lambda: fit(X.swapaxes(0, 1)), "has 4 subjects, but y has 80"),
        (lambda: fit(X.swapaxes(1, 2)), "subjects, stimuli and times"),
        (lambda: fit(np.where(np.arange(Q)[:, None] == 2, np.nan, X)), r"\[0, 2\] has no observed"),
        (lambda: fit(X + np.inf), r"\[0, 0, 0\] is infinite"),
        (lambda: fit(X[:, [0, 1, 2, 2]]), "stimulus weights .* cannot be estimated"),
        (lambda: fit(y=np.ones(N)), "y is constant"),
        (lambda: fit(age=np.ones(N)), "'age'.* cannot be estimated"),
        (lambda: fit().predict({"x": X[:, :2], "age": AGE}), "has 2 stimuli, but the fit has 4"),
        (lambda: fit().test("stimulus_weights"), "cannot be zero"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()

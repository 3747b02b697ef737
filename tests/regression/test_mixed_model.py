import functools

import jax
import numpy as np
import pytest
from scipy import linalg, optimize, special, stats

import jfda
from jfda import Status
from jfda.kernels import Constant, Linear, Matern, SquaredExponential
from jfda.regression._mixed import blocks

from common import close, compilations

DATA = jfda.datasets.simulate_longitudinal(40, 6)
# Subjects keep from one visit to five. The visits left out are the new rows.
KEPT = np.tile(np.arange(6), 40) <= DATA.groups % 5
BASIS = jfda.BSplineBasis((0, 1), 8)


def rows(which, data=DATA):
    x = {name: data.x[name][which] for name in data.relevant}
    return x, data.y[which], data.groups[which], data.inputs[which]


X, Y, GROUPS, TIMES = rows(KEPT)
NEW_X, NEW_Y, NEW_GROUPS, NEW_TIMES = rows(~KEPT)
SCALAR = {"scalar0": X["scalar0"]}


def model(x=X, y=Y, groups=GROUPS, inputs=TIMES, **options):
    return jfda.mixed_model(x, y, DATA.t, groups=groups, inputs=inputs, basis=BASIS, **options)


@functools.cache
def fitted(method="reml"):
    return model(method=method)


def design(x):
    """The intercept, the scalar and the curve's two free columns, and then its ridge columns."""
    columns = x["curve0"] * np.trapezoid(np.eye(40), DATA.t) @ np.asarray(BASIS(DATA.t))
    roughness, axes = linalg.eigh(jfda.Derivative(2).matrix(BASIS), BASIS.gram())
    axes[:, 2:] /= np.sqrt(roughness[2:])
    return np.column_stack([np.ones(len(columns)), x["scalar0"], columns @ axes])


def between(fit, a, b):
    """The dense covariance of two sets of (groups, times)."""
    squares = (np.subtract.outer(a[1], b[1]) / float(fit.kernel.length_scale)) ** 2
    return float(fit.kernel.variance) * np.exp(-squares / 2) * np.equal.outer(a[0], b[0])


def dense_likelihood(covariance, free, y, method):
    information = free.T @ np.linalg.solve(covariance, free)
    mean = free @ np.linalg.solve(information, free.T @ np.linalg.solve(covariance, y))
    restriction = np.linalg.slogdet(information / (2 * np.pi))[1] / 2
    return stats.multivariate_normal(mean, covariance).logpdf(y) - (method == "reml") * restriction


def dense_solution(fit):
    """The design, the rows' covariance, the coefficients and their covariance."""
    z, noise = design(X), float(fit.noise_variance)
    covariance = between(fit, (GROUPS, TIMES), (GROUPS, TIMES)) + noise * np.eye(len(Y))
    prior = np.diag(np.arange(10) >= 4) * float(fit.lam["curve0"]) / noise
    errors = np.linalg.inv(z.T @ np.linalg.solve(covariance, z) + prior)
    return z, covariance, errors @ z.T @ np.linalg.solve(covariance, Y), errors


@pytest.mark.parametrize("method", ["reml", "ml"])
def test_hyperparameters_maximise_the_dense_likelihood(method):
    fit, z = fitted(method), design(X)
    z[:, 4:] -= z[:, 4:].mean(axis=0)  # ML integrates over the coefficients of centred curves

    def loss(logs):
        variance, length, noise, lam = np.exp(logs)
        own = np.exp(-((np.subtract.outer(TIMES, TIMES) / length) ** 2) / 2)
        own = variance * own * np.equal.outer(GROUPS, GROUPS)
        covariance = own + noise * (np.eye(len(Y)) + z[:, 4:] @ z[:, 4:].T / lam)
        return -dense_likelihood(covariance, z[:, :4], Y, method)

    best = optimize.minimize(loss, np.log([1, 1, 0.1, 1e-4]), jac="3-point")
    found = fit.kernel.variance, fit.kernel.length_scale, fit.noise_variance, fit.lam["curve0"]
    np.testing.assert_allclose(np.log(found), best.x, atol=1e-4)
    assert fit.path.scores.min() >= -2 * fit.log_likelihood
    if method == "ml":  # REML's constant depends on the basis of the curve's free columns
        close(fit.log_likelihood, -best.fun, 1e-8)


def test_posteriors_equal_a_dense_solve():
    fit, groups = fitted(), np.where(NEW_GROUPS % 7 == 0, 99, NEW_GROUPS)
    (z, covariance, theta, errors), new = dense_solution(fit), design(NEW_X)
    cross = between(fit, (groups, NEW_TIMES), (GROUPS, TIMES))
    gain = np.linalg.solve(covariance, cross.T).T
    variance = fit.kernel.variance + fit.noise_variance - np.sum(gain * cross, axis=1)
    close(fit.predict(NEW_X), new @ theta)
    close(fit.predict(NEW_X, groups, NEW_TIMES), new @ theta + gain @ (Y - z @ theta))
    close(fit.predictive_variance(NEW_X, groups, NEW_TIMES), variance)
    lever = new - gain @ z
    whole = fit.predictive_variance(NEW_X, groups, NEW_TIMES, coefficient_error=True)
    close(whole, variance + np.sum(lever @ errors * lever, axis=1))
    close(fit.fitted, fit.predict(X, GROUPS, TIMES))
    close(fit.residuals(), Y - fit.fitted)


def test_errors_and_tests_are_those_of_generalised_least_squares():
    fit = fitted()
    z, covariance, theta, errors = dense_solution(fit)
    close(fit.intercept, theta[0])
    close(fit.stderr("scalar0"), errors[1, 1] ** 0.5)
    close(fit.test("scalar0").statistic, theta[1] ** 2 / errors[1, 1])
    precision, residuals = np.linalg.inv(covariance), Y - z @ theta
    close(fit.df, np.trace(errors @ z.T @ precision @ z))
    close(fit.deviance, fit.noise_variance * residuals @ precision @ residuals)
    projection = precision - precision @ z @ errors @ z.T @ precision
    close(fit.loo_deviance, np.sum((precision @ residuals / np.diag(projection)) ** 2))
    close(fit.loo_predictions, Y - precision @ residuals / np.diag(projection))
    text = fit.summary()
    assert "120 visits of 40 subjects" in text
    assert all(word in text for word in ("length_scale", "scalar0", "curve0"))


def test_a_new_subject_borrows_from_similar_ones():
    fit, weights = fitted(), np.zeros((len(NEW_Y), 40))
    weights[:, [3, 9]] = 1, 3
    own = [fit.predict(NEW_X, subject, NEW_TIMES) for subject in (3, 9)]
    for similarity in ({3: 1, 9: 3}, weights):
        mixed = fit.predict(NEW_X, inputs=NEW_TIMES, similarity=similarity)
        close(mixed, 0.25 * own[0] + 0.75 * own[1])
    close(fit.predict(NEW_X, 3, NEW_TIMES, similarity={9: 1}), own[0])


def test_update_conditions_on_more_visits_without_refitting():
    fit, groups = fitted(), np.where(NEW_GROUPS == 0, -5, NEW_GROUPS)
    later = fit.update(NEW_X, NEW_Y, groups=groups, inputs=NEW_TIMES)
    assert later.subjects == (*fit.subjects, -5)
    close(later.predict(X), fit.predict(X), 0)
    known = np.r_[GROUPS, groups], np.r_[TIMES, NEW_TIMES]
    covariance = between(fit, known, known) + float(fit.noise_variance) * np.eye(240)
    residuals = np.r_[Y - fit.predict(X), NEW_Y - fit.predict(NEW_X)]
    effect = between(fit, (groups, NEW_TIMES + 0.3), known) @ np.linalg.solve(covariance, residuals)
    close(later.predict(NEW_X, groups, NEW_TIMES + 0.3), fit.predict(NEW_X) + effect)


def test_order_ids_and_units_do_not_matter():
    fit, order = fitted(), np.random.default_rng(0).permutation(len(Y))
    x, ids = {name: v[order] for name, v in X.items()}, [f"p{g}" for g in GROUPS[order]]
    with compilations() as seen:
        other = model(x, 1e6 * Y[order] + 1e9, ids, {"seconds": 1.7e9 + 3e7 * TIMES[order]})
    assert not seen
    close(other.kernel.length_scale / 3e7, fit.kernel.length_scale, 1e-6)
    close(other.kernel.variance / 1e12, fit.kernel.variance, 1e-6)
    close((other.fitted - 1e9) / 1e6, fit.fitted[order], 1e-6)


def test_intervals_cover_new_visits():
    covered = []
    for seed in range(1, 41):
        data = jfda.datasets.simulate_longitudinal(40, 6, seed=seed)
        fit, (x, y, *where) = model(*rows(KEPT, data)), rows(~KEPT, data)
        variance = fit.predictive_variance(x, *where, coefficient_error=True)
        covered.append(abs(y - fit.predict(x, *where)) < 1.96 * np.sqrt(variance))
    assert 0.93 < np.mean(covered) < 0.97


@pytest.mark.slow
def test_selecting_and_then_fitting_beats_the_fixed_part():
    known, new = slice(0, None, 2), slice(1, None, 2)  # every other visit
    (_, *seen), (_, y, *where) = rows(known), rows(new)
    selected = jfda.flars({name: v[known] for name, v in DATA.x.items()}, seen[0], DATA.t).selected
    assert set(DATA.relevant) <= set(selected)
    fit = model({name: DATA.x[name][known] for name in selected}, *seen)
    x = {name: v[new] for name, v in DATA.x.items()}
    assert np.mean((y - fit.predict(x, *where)) ** 2) < 0.85 * np.mean((y - fit.predict(x)) ** 2)


def test_boundaries_end_cleanly():
    """A random intercept has an infinite length scale, and plain noise has no variance at all."""
    for seed in range(10):
        rng = np.random.default_rng(seed)
        y = (seed % 2) * rng.normal(size=40)[GROUPS] + rng.normal(size=len(Y))
        fit, z = model(y=y, method="ml"), design(X)[:, :4]
        own = np.equal.outer(GROUPS, GROUPS) * (seed % 2)
        assert fit.status == Status.OK
        assert fit.log_likelihood >= dense_likelihood(own + np.eye(len(Y)), z, y, "ml")


def test_dti_matches_nlme(wide, reference):
    (profiles, _, columns), expected = wide("dti_cca"), reference["gp_dti"]
    kept = (columns["case"] == "1") & ~np.isnan(profiles).any(axis=1)
    y, days = (columns[name][kept].astype(float) for name in ("pasat", "days"))
    options = {"groups": columns["id"][kept], "inputs": days / 365.25, "method": "ml"}
    fit = jfda.mixed_model(profiles[kept].mean(axis=1), y, **options)
    assert abs(fit.log_likelihood - expected["log_likelihood"]) < 1e-5
    assert fit.kernel.length_scale > 1000
    found = fit.intercept, fit.coefficients["x"], fit.kernel.variance, fit.noise_variance
    names = "intercept", "slope", "kernel_variance", "noise_variance"
    np.testing.assert_allclose(found, [expected[name] for name in names], 1e-4)


def test_kernels_follow_their_formulas():
    a, b = np.random.default_rng(0).normal(size=(2, 5, 2))
    r = np.linalg.norm((a[:, None] - b) / [0.5, 2], axis=-1)
    for nu in (0.5, 1.5, 2.5):
        s = np.sqrt(2 * nu) * r
        expected = 3 * 2 ** (1 - nu) / special.gamma(nu) * s**nu * special.kv(nu, s)
        close(Matern(nu, 3, [0.5, 2])(a, b), expected)
    both = Constant(4) + SquaredExponential(3, [0.5, 2]) * Linear([1, 2])
    close(both(a, b), 4 + 3 * np.exp(-(r**2) / 2) * (a * [1, 2] @ b.T))


@pytest.mark.slow
def test_a_composed_kernel_on_two_inputs_with_one_long_subject():
    rng, groups = np.random.default_rng(0), np.r_[np.zeros(60, int), 1 + np.arange(160) // 4]
    inputs, z, same = (
        rng.uniform(1, 4, (220, 2)),
        rng.normal(size=220),
        np.equal.outer(groups, groups),
    )

    def covariance(logs):
        v = np.exp(logs)
        r = 3**0.5 * np.linalg.norm((inputs[:, None] - inputs) / v[1:3], axis=-1)
        own = v[0] * (1 + r) * np.exp(-r) + inputs * v[3:5] @ inputs.T
        return same * own + v[5] * np.eye(220)

    def loss(logs):
        return -dense_likelihood(covariance(logs), np.c_[np.ones(220), z], y, "reml")

    truth = np.log([2, 0.7, 2, 0.5, 0.5, 0.1])
    y = 3 * z + np.linalg.cholesky(covariance(truth)) @ rng.normal(size=220)
    assert len(blocks.lay_out(groups).buckets) == 2
    kernel = Matern(1.5) * Constant() + Linear()
    fit = jfda.mixed_model(z, y, groups=groups, inputs=inputs, kernel=kernel)
    parts = fit.kernel.left.variance, fit.kernel.length_scale, fit.kernel.right.variance
    logs = np.log(np.hstack([*parts, fit.noise_variance]))
    close(fit.log_likelihood, -loss(logs))
    assert loss(logs) <= optimize.minimize(loss, truth).fun + 1e-6
    residuals = np.linalg.solve(covariance(logs), y - fit.predict(z))
    close(fit.predict(z, groups, inputs), y - fit.noise_variance * residuals)


def test_one_long_subject_does_not_pad_the_others():
    sizes = np.r_[500, 40, 33, 1 + np.arange(3000) % 8]
    layout = blocks.lay_out(np.repeat(np.arange(len(sizes)), sizes))
    assert [bucket.shape[1] for bucket in layout.buckets] == [500, 40, 8]
    assert sum(b.size * b.shape[1] ** 2 for b in layout.buckets) < 1.02 * np.sum(sizes**3)
    cells = np.concatenate([bucket.ravel() for bucket in layout.buckets])
    assert np.array_equal(cells[layout.places], np.arange(sizes.sum()))


def test_nested_fits_are_compared_by_their_likelihoods():
    larger, smaller = fitted("ml"), model(SCALAR, method="ml")
    test, gain = larger.compare(smaller), 2 * (larger.log_likelihood - smaller.log_likelihood)
    close(test.statistic, gain)
    close(test.df, larger.df - 2)
    with pytest.raises(ValueError, match="not nested"):
        smaller.compare(larger)
    with pytest.raises(ValueError, match="method='ml'"):
        fitted().compare(smaller)


def test_a_fit_predicts_under_jit():
    predict = jax.jit(lambda fit, times: fit.predict(NEW_X, NEW_GROUPS, times))
    close(predict(fitted(), NEW_TIMES), fitted().predict(NEW_X, NEW_GROUPS, NEW_TIMES))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: model(method="gcv"), "method must be one of"),
        (lambda: model(y=0 * Y), "the same in every row"),
        (lambda: model(lam="gcv"), "reml"),
        (lambda: model(kernel=Matern), "kernel must be one such as"),
        (lambda: model(kernel=Matern(length_scale=[1, 2])), "values for 2 inputs"),
        (lambda: model(groups=GROUPS[1:]), "an id for each of 120 rows"),
        (lambda: model(groups=np.where(GROUPS == 1, np.nan, GROUPS)), r"groups\[1\] is missing"),
        (lambda: model(groups=np.arange(120)), "no subject has a second visit"),
        (lambda: model(inputs=TIMES[1:]), "inputs must have shape"),
        (lambda: model(inputs=TIMES * np.nan), "is NaN"),
        (lambda: model(X | {"scalar0": np.ones(120)}), "cannot be estimated"),
        (lambda: jax.jit(lambda g: model(groups=g))(GROUPS), "cannot be traced"),
        (lambda: fitted().predict(X, GROUPS), "pass inputs"),
        (lambda: fitted().predict(X, GROUPS.astype(str), TIMES), "no subject would be recognised"),
        (lambda: fitted().predict(X, GROUPS, np.c_[TIMES, TIMES]), "the fit has 1 input"),
        (lambda: fitted().predict(X, None, TIMES, similarity={77: 1}), "unknown subject 77"),
        (lambda: fitted().predict(X, None, TIMES, similarity=np.zeros(40)), "not all zero"),
        (lambda: fitted().update(X, Y[1:], groups=GROUPS, inputs=TIMES), "y has 119 rows"),
        (lambda: Matern(2), "nu must be"),
        (lambda: SquaredExponential(length_scale=0), "positive"),
        (lambda: Constant()(TIMES), "lacks values"),
    ],
)
def test_bad_input_is_explained(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


def test_the_random_effect_is_the_dense_posterior():
    fit = fitted()
    z, covariance, theta, _ = dense_solution(fit)
    groups = np.where(np.arange(len(NEW_GROUPS)) == 0, 99, NEW_GROUPS)  # one is unknown
    cross = between(fit, (groups, NEW_TIMES), (GROUPS, TIMES))
    effect = fit.random_effect(groups, NEW_TIMES)
    close(effect.mean, cross @ np.linalg.solve(covariance, Y - z @ theta), 1e-7)
    explained = np.sum(cross * np.linalg.solve(covariance, cross.T).T, axis=1)
    close(effect.variance, fit.kernel.variance - explained, 1e-7)


def test_each_fold_is_a_plain_refit_and_unequal_folds_compile_once():
    def validate(folds):
        options = {"groups": GROUPS, "inputs": TIMES, "basis": BASIS, "folds": folds}
        return jfda.cross_validate(jfda.mixed_model, X, Y, DATA.t, **options)

    fitted()
    with compilations() as seen:
        found = validate(5)  # the subjects of each fold have their own number of visits
    assert len(seen) <= 2
    held = GROUPS % 5 == 0
    x, new = ({name: value[rows] for name, value in X.items()} for rows in (~held, held))
    close(
        found.predictions[held], model(x, Y[~held], GROUPS[~held], TIMES[~held]).predict(new), 1e-6
    )
    with pytest.raises(ValueError, match="splits a subject"):
        validate(np.arange(len(Y)) % 2)


def test_few_subjects_leave_a_predictor_between_them_few_degrees_of_freedom():
    rng, groups = np.random.default_rng(0), np.arange(40) // 5
    dose = rng.normal(size=8)
    y = (dose + 3 * rng.normal(size=8))[groups] + 0.1 * rng.normal(size=40)
    fit = jfda.mixed_model(
        {"dose": dose[groups]}, y, groups=groups, inputs=groups, kernel=Constant()
    )
    means = stats.linregress(dose, y.reshape(8, 5).mean(axis=1))
    close(fit.test("dose").p_value, means.pvalue, 2e-3)
    close(fit.band("dose"), stats.t.interval(0.95, 6, means.slope, means.stderr), 2e-3)
    expected = stats.f.sf((means.slope / means.stderr) ** 2, 1, 38)
    close(fit.test("dose", satterthwaite=False).p_value, expected, 1e-3)


def test_copied_responses_warn():
    with pytest.warns(jfda.FitWarning, match="never changes within a subject"):
        model(y=np.sin(GROUPS))
    copies = np.where(GROUPS % 5 == 4, np.searchsorted(GROUPS, GROUPS), np.arange(len(Y)))
    with pytest.warns(jfda.FitWarning, match="32 rows repeat another's"):
        model(y=Y[copies], inputs=TIMES[copies])

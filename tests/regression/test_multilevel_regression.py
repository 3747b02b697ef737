import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import scipy.optimize

import jfda
from benchmarks import multilevel_levels

from common import K, N, P, T, close, gaps, repeated

GROUPS, DOSE = np.arange(N) // 4, 3 + np.random.default_rng(0).normal(size=N)
X = {"dose": DOSE, "arm": np.where(GROUPS % 2, "b", "a")}
Y = repeated()[np.arange(N) // 4 * 3] + repeated(1) / 3 + np.outer(DOSE * (1 + GROUPS / 4), T)


def fit_of(x=X, y=Y, **options):
    options = {"groups": GROUPS, "random_slopes": ["dose"], "basis": K} | options
    return jfda.multilevel_regression(x, y, T, **options)


def textbook(y, seen):
    """REML with n x n matrices."""
    x = np.c_[np.ones(N), DOSE, GROUPS % 2][seen]
    same, df = (GROUPS[:, None] == GROUPS)[np.ix_(seen, seen)], seen.sum() - 3

    def at(entries):
        factor = np.array([[entries[0], 0], entries[1:]])
        v = np.eye(len(x)) + same * (x[:, :2] @ factor @ factor.T @ x[:, :2].T)
        information = x.T @ np.linalg.solve(v, x)
        beta = np.linalg.solve(information, x.T @ np.linalg.solve(v, y[seen]))
        noise = (y[seen] - x @ beta) @ np.linalg.solve(v, y[seen] - x @ beta) / df
        deviance = np.linalg.slogdet(v)[1] + np.linalg.slogdet(information)[1]
        errors = np.sqrt(noise * np.diag(np.linalg.inv(information)))
        return (
            deviance + df * (1 + np.log(2 * np.pi * noise)),
            beta,
            errors,
            noise * factor @ factor.T,
        )

    found = (scipy.optimize.minimize(lambda e: at(e)[0], [1, s, 1], tol=1e-9) for s in (-1, 1))
    return at(min(found, key=lambda result: result.fun).x)


@pytest.mark.parametrize("mask", [None, gaps(share=0.15)], ids=["complete", "gaps"])
def test_the_fit_at_each_time_is_reml(mask):
    found = fit_of(mask=mask).pointwise
    for j in 0, 11, P - 1:
        deviance, *rest = textbook(Y[:, j], np.ones(N, bool) if mask is None else mask[:, j])
        assert found.reml_deviance[j] == pytest.approx(deviance, abs=1e-6)
        for ours, theirs in zip(
            (found.fixed, found.stderr, found.random_covariance), rest, strict=True
        ):
            close(ours[j], theirs, 1e-3)


@pytest.mark.parametrize("slopes", [[], ["lick_rate"]], ids=["intercept", "slope"])
def test_the_photometry_data_agree_with_lme4(wide, reference, slopes):
    y, t, others = wide("photometry")
    x = {"lick_rate": others["lick_rate"].astype(float)}
    found = jfda.multilevel_regression(x, y, t, groups=others["id"], random_slopes=slopes).pointwise
    for theirs in reference["photometry_slope" if slopes else "photometry_intercept"]:
        assert found.reml_deviance[theirs["column"]] < theirs["reml_deviance"] + 1e-4
        np.testing.assert_allclose(found.fixed[theirs["column"]], theirs["fixed"], rtol=1e-3)
        np.testing.assert_allclose(found.stderr[theirs["column"]], theirs["stderr"], rtol=1e-3)


def test_predictions_add_the_random_effects_of_known_subjects():
    fit, new = fit_of(), {"dose": [2.0, 2.0], "arm": ["b", "b"]}
    everybody = fit.intercept + 2 * fit.coefficients["dose"] + fit.coefficients["arm"][0]
    own = fit.random_effects["intercept"][1] + 2 * fit.random_effects["dose"][1]
    close(fit.predict(new, groups=[1, 99])(T), [(everybody + own)(T), everybody(T)])
    close(fit.predict(new)(T)[0], everybody(T))
    close(fit.predict(X, GROUPS)(T), fit.fitted(T))
    assert np.mean((fit.fitted(T) - Y) ** 2) < 0.3 * np.mean((fit.predict(X)(T) - Y) ** 2)
    assert "24 curves of 6 subjects" in str(fit)


@pytest.mark.usefixtures("x32")
@pytest.mark.slow
def test_levels_hold_with_six_subjects_and_trials_clustered_by_day():
    found = np.mean([multilevel_levels.multilevel(seed, 6, True, 0) for seed in range(100)], axis=0)
    assert found[:, 0].max() <= 0.08
    assert found[:, 2].min() >= 0.92
    assert found[:, 3].min() >= 0.88
    fit = jfda.multilevel_regression(
        t=multilevel_levels.T, **multilevel_levels.trials(0, 6, False, 10)
    )
    ((start, end),) = fit.significant_intervals("condition")
    assert 0.15 < start < 0.4 < end < 0.65
    assert fit.test("condition").p_value < 0.01


def test_an_effect_that_is_not_observed_is_named_and_has_no_band():
    ended = (GROUPS % 2 == 0)[:, None] | (T < 0.7)
    with pytest.warns(jfda.FitWarning, match="to 1, the observed curves do not determine 'arm'"):
        fit = fit_of(mask=ended)
    assert np.array_equal(np.isinf(fit.band("arm", T)[1][0]), T > 0.7)
    assert np.isfinite(fit.band("dose", T)[1]).all()
    with pytest.warns(jfda.FitWarning, match="'arm' rests on a single subject"):
        fit = fit_of(X | {"arm": np.where(GROUPS == 0, "b", "a")})
    assert fit.test("arm").p_value == 1


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"groups": np.zeros(N)}, "one subject"),
        ({"groups": np.arange(N)}, "no subject in groups has two"),
        ({"groups": GROUPS[1:]}, "an id for each of 24 rows"),
        ({"groups": pd.Series([None, *GROUPS[1:]])}, r"groups\[0\] is missing"),
        ({"random_slopes": ["arm"]}, "never varies within a subject"),
        ({"random_slopes": ["age"]}, "random_slopes must be one of"),
        ({"x": X | {"twice": 2 * DOSE}}, "'twice'.* repeats a combination"),
    ],
)
def test_bad_input(change, message):
    with pytest.raises(ValueError, match=message):
        fit_of(**change)


def test_plots():
    fit = fit_of()
    close(jfda.plot.coefficient(fit, "dose").lines[-1].get_ydata()[0], fit.coefficients["dose"](0))
    level = jfda.multilevel_fpca(Y, T, 2, groups=GROUPS, basis=K).within
    close(jfda.plot.modes(level).lines[1].get_ydata()[0], level.mean(0))
    for plot in jfda.plot.scree, jfda.plot.scores, jfda.plot.covariance:
        assert plot(level).has_data()
    plt.close("all")

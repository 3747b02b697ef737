import numpy as np
import pytest
import statsmodels.api as sm

import jfda
from benchmarks import multilevel_levels

from common import K, N, P, T, close, curves, gaps

X = {"x": curves(1) + 40 * T, "age": 50 + np.random.default_rng(0).normal(size=N)}
Y = curves() / 3 + np.cos(3 * T) * X["x"] + np.outer(X["age"], T)
EVERY_TIME = jfda.BSplineBasis((0, 1), breaks=T, order=2)


@pytest.mark.parametrize("mask", [None, gaps(share=0.15)], ids=["complete", "gaps"])
def test_without_smoothing_it_is_least_squares_at_each_time(mask):
    x = X if mask is None else X | {"x": np.where(mask, X["x"], np.nan)}
    fit = jfda.concurrent_regression(x, Y, T, basis=EVERY_TIME, penalty=1, lam=0)
    for j in 0, 13, P - 1:
        design = np.c_[np.ones(N), x["x"][:, j], X["age"]]
        theirs = sm.OLS(Y[:, j], design, missing="drop").fit(cov_type="HC2")
        close(
            [f(T[j]) for f in (fit.intercept, *map(fit.coefficients.get, X))], theirs.params, 1e-7
        )
        close([fit.stderr(name, T)[j] for name in ("intercept", *X)], theirs.bse, 1e-7)
        close(fit.predict(X)[:, j], np.c_[np.ones(N), X["x"][:, j], X["age"]] @ theirs.params, 1e-7)


def test_a_time_at_which_the_predictor_is_fixed_is_bridged():
    x = X["x"] - X["x"][:, :1]
    fit = jfda.concurrent_regression({"x": x}, np.cos(3 * T) * x + curves() / 30, T, basis=K)
    close(fit.coefficients["x"](T), np.cos(3 * T), 0.15)


@pytest.mark.usefixtures("x32")
@pytest.mark.slow
def test_bands_cover_and_the_test_holds_its_level():
    null, bump = (
        np.mean([multilevel_levels.concurrent(seed, 30, effect) for seed in range(100)], axis=0)
        for effect in (0, 1)
    )
    assert null[0] <= 0.08 < 0.5 < bump[0]
    assert bump[1] >= 0.92
    assert bump[2] >= 0.88


def test_bad_input():
    with pytest.raises(ValueError, match=r"x\['x'\] has shape \(23, 30\)"):
        jfda.concurrent_regression(X["x"][1:], Y, T)

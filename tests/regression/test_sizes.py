"""Padding and the search on many rows change no result, and a nearby size compiles nothing."""

import jax
import numpy as np
import pytest
from scipy.special import expit

import jfda
from jfda._core.runtime import padding
from jfda.regression._engine import estimate

from common import T, close, compilations, curves

N = 121
RNG = np.random.default_rng(0)
X, AGE = curves(n=N, noise=1.0), RNG.normal(40, 9, N)
GAPPY = np.where(RNG.uniform(size=X.shape) < 0.05, np.nan, X)
ETA = np.trapezoid((X - X.mean(axis=0)) * 3 * np.cos(3 * np.pi * T), T)
RESPONSES = {"gaussian": ETA + RNG.normal(size=N), "binomial": RNG.uniform(size=N) < expit(ETA)}
WEIGHTS, OFFSET = RNG.uniform(0.5, 2, N), RNG.normal(size=N)


def everything(family, x, n, convert=np.asarray):
    x = {"curve": convert(x[:n]), "age": convert(AGE[:n])}
    y, weights, offset = (convert(v[:n]) for v in (RESPONSES[family], WEIGHTS, OFFSET))
    fit = jfda.glm(x, y, T, family=family, basis=8, weights=weights, offset=offset)
    rows = fit.fitted, fit.residuals(), fit.predict(x, offset=offset)
    assert {len(each) for each in rows} == {n}
    tests = fit.test("curve"), fit.test("age")
    return rows, tests, fit.lam, fit.path, fit.r_squared, fit.loo_deviance, fit.band("curve")


@pytest.mark.parametrize("family", RESPONSES)
@pytest.mark.parametrize("x", [X, GAPPY], ids=["complete", "gaps"])
def test_a_nearby_number_of_rows_compiles_nothing(family, x):
    everything(family, x, N)
    with compilations() as seen:
        everything(family, x, N - 3)
        everything(family, x, 128 - 15, jax.device_put)
    assert not seen


@pytest.mark.parametrize("family", RESPONSES)
def test_padding_changes_nothing(family, monkeypatch):
    padded = everything(family, GAPPY, N)
    monkeypatch.setattr(padding, "size_for", lambda n, cost: n)
    plain = everything(family, GAPPY, N)
    for a, b in zip(jax.tree.leaves(padded), jax.tree.leaves(plain), strict=True):
        np.testing.assert_allclose(a, b, rtol=1e-6, atol=1e-8)


def test_padding_changes_no_regression_of_curves(monkeypatch):
    def fit():
        found = jfda.function_on_scalar({"age": AGE, "eta": ETA}, X, T, basis=8)
        return found.fitted(T), found.lam, found.df, found.stderr("age", T)

    padded = fit()
    monkeypatch.setattr(padding, "size_for", lambda n, cost: n)
    for a, b in zip(jax.tree.leaves(padded), jax.tree.leaves(fit()), strict=True):
        np.testing.assert_allclose(a, b, rtol=1e-6, atol=1e-8)


@pytest.mark.parametrize(
    ("family", "link", "level"),
    [("binomial", "probit", -1.5), ("poisson", "log", 0)],
)
def test_reml_on_many_rows_agrees_with_the_exact_search(family, link, level, monkeypatch):
    rng, x = np.random.default_rng(1), curves(n=4000, noise=1.0)
    eta = level + np.trapezoid((x - x.mean(axis=0)) * 2 * np.cos(3 * np.pi * T), T)
    y = rng.poisson(np.exp(eta)) if family == "poisson" else rng.uniform(size=4000) < expit(eta)
    exact = jfda.glm(x, y, T, family=family, link=link, basis=8)
    monkeypatch.setattr(estimate, "MANY_ROWS", 4000)
    monkeypatch.setattr(estimate, "_quick", None)  # so that it cannot fall back on the other
    monkeypatch.setattr(estimate, "_FEW_VALUES", np.inf)
    working = jfda.glm(x, y, T, family=family, link=link, basis=8)
    np.testing.assert_allclose(working.lam["x"], exact.lam["x"], rtol=1e-3)
    close(working.fitted, exact.fitted, 1e-4)

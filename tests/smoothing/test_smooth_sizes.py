"""Padding, summing the complete curves and searching a subsample change no answer."""

import jax
import numpy as np
import pytest

import jfda
from jfda.smoothing._spline import gaps as shares

from common import K, P, T, close, compilations, curves

WEIGHTS = np.random.default_rng(3).uniform(0.2, 3, P)


def gappy(n, incomplete):
    y, lost = curves(n=n).copy(), np.random.default_rng(1).uniform(size=(incomplete, P)) < 0.2
    lost[:, 3] = True
    y[:incomplete][lost] = np.nan
    return y


def same(found, expected, tolerance=1e-7):
    for name in ("lam", "df", "gcv", "noise_variance", "fitted"):
        close(getattr(found, name), getattr(expected, name), tolerance)
    assert found.basis_limited == expected.basis_limited


@pytest.mark.parametrize(
    ("incomplete", "options"),
    [
        (3, {}),
        (3, {"lam": "reml", "weights": WEIGHTS, "basis": jfda.FourierBasis((0, 1.5), K)}),
        (3, {"lam": "loo", "weights": WEIGHTS}),
        (3, {"df": 5.0}),
        (20, {"lam": "reml", "basis": P + 2}),
        (20, {"lam": np.logspace(-5, -2, 41), "per_curve": True}),
        (0, {"per_curve": True}),
    ],
)
def test_an_eager_fit_equals_one_with_its_rows_as_they_came(incomplete, options):
    y = gappy(41, incomplete)

    def fit(values):
        return jfda.smooth(values, T, mask=~np.isnan(y), **{"basis": K} | options)

    found, expected = fit(y), jax.jit(fit)(y)
    same(found, expected)
    close(found.path.lams, expected.path.lams)
    close(found.path.scores, expected.path.scores, 1e-6)


def test_an_undetermined_curve_among_complete_ones_is_named():
    y = gappy(41, 3)
    y[7, 1:] = np.nan
    with pytest.raises(ValueError, match="curve 7: too few"):
        jfda.smooth(y, T, basis=K, lam=1e-3)


@pytest.mark.parametrize("wild", [1, 1e3], ids=["alike", "one curve outweighs the subsample"])
def test_a_search_of_a_subsample_agrees_with_the_full_one(monkeypatch, wild):
    y = gappy(2200, 2100)
    y[1] += (wild - 1) * np.sin(9 * T) * (1 + 0.02 * (-1) ** np.arange(P))
    found = jfda.smooth(y, T, basis=K)
    monkeypatch.setattr(shares, "_SURVEY_FROM", np.inf)
    expected = jfda.smooth(y, T, basis=K)
    same(found, expected, 1e-5)
    assert np.array_equal(found.path.scores, expected.path.scores) == (wild > 1)


@pytest.mark.parametrize("per_curve", [False, True])
@pytest.mark.parametrize("incomplete", [0, 3])
def test_a_nearby_number_of_rows_compiles_nothing(incomplete, per_curve):
    def use(n):
        fit = jfda.smooth(gappy(n, incomplete), T, basis=K, per_curve=per_curve)
        return fit.fitted, fit.stderr(T), fit.band(T), fit.linear_filter(T, curve=2)

    use(41)
    with compilations() as compiled:
        use(43)
    assert not compiled

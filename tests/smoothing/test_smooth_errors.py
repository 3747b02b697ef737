"""Standard errors, bands, probes and filters of smoothed curves."""

import numpy as np
import pytest
from scipy.integrate import quad

import jfda

import textbook
from common import K, N, P, T, close, curves, gaps

Y, AT = curves(), np.array([0.0, 0.33, 0.9])
BASIS = jfda.BSplineBasis((0, 1), K)
B, R = np.asarray(BASIS(T)), np.asarray(jfda.Derivative(2).matrix(BASIS))
WEIGHTS = np.random.default_rng(3).uniform(0.2, 3, P)
SIGMA = 0.1 * 0.6 ** abs(np.arange(P) - np.arange(P)[:, None])


@pytest.mark.parametrize("form", ["pooled", "per curve", "gaps"])
def test_errors_equal_the_textbook_formulas(form):
    mask = gaps() if form == "gaps" else None
    lam = 1e-3 if form == "pooled" else np.logspace(-5, -2, N)
    fit = jfda.smooth(
        Y, T, basis=BASIS, lam=lam, per_curve=form != "pooled", weights=WEIGHTS, mask=mask
    )
    i, slope = 7, np.asarray(BASIS(AT, 1))
    lam, noise = (np.broadcast_to(x, N)[i] for x in (lam, fit.noise_variance))
    w = WEIGHTS * (1 if mask is None else mask[i])
    filtered = slope @ textbook.smoother(B, R, lam, w)
    close(fit.linear_filter(AT, 1, curve=i), filtered)
    posterior = noise * np.linalg.inv(B.T * w @ B + lam * R)
    close(fit.stderr(AT, 1)[i] ** 2, np.diag(slope @ posterior @ slope.T))
    close(fit.stderr(AT, 1, kind="sampling")[i] ** 2, noise * filtered**2 @ (1 / WEIGHTS))
    close(fit.stderr(AT, 1, error_covariance=SIGMA)[i] ** 2, np.diag(filtered @ SIGMA @ filtered.T))
    lower, upper = fit.band(AT, 0.9, 1)
    close((upper - lower) / 2, 1.6448536269514722 * fit.stderr(AT, 1))


def test_a_probe_is_an_integral_with_its_error():
    fit = jfda.smooth(Y[0], T, basis=BASIS, lam=1e-3)
    box = np.array(
        [quad(lambda t, k=k: BASIS(t)[k], 0.25, 0.5, points=[2 / 7, 3 / 7])[0] for k in range(K)]
    )
    value, stderr = fit.probe(lambda t: (t > 0.25) & (t < 0.5))
    close(value, box @ fit.curves.coefficients, 1e-7)
    close(stderr**2, fit.noise_variance * box @ np.linalg.solve(B.T @ B + 1e-3 * R, box), 1e-7)
    line = jfda.Curves(jfda.LegendreBasis((0, 1), 2), [0.5, 0.5])
    close(fit.probe(line), fit.probe(lambda t: t))
    close(fit.probe(T), fit.probe(line))


@pytest.mark.parametrize("lam", ["gcv", "reml"])
def test_bands_cover_the_truth(lam):
    t = np.linspace(0, 1, 100)
    truth = np.sin(2 * np.pi * t) + 2 * np.exp(-40 * (t - 0.6) ** 2)
    y = truth + 0.3 * np.random.default_rng(0).normal(size=(1000, 100))
    fit = jfda.smooth(y, t, basis=30, lam=lam, per_curve=True)
    lower, upper = fit.band(t)
    assert 0.93 <= np.mean((lower < truth) & (truth < upper)) <= 0.97
    lower, upper = fit.band(t, simultaneous=True)
    assert np.mean(((lower < truth) & (truth < upper)).all(axis=1)) >= 0.92


def test_errors_of_an_interpolant_come_with_a_warning():
    with pytest.warns(jfda.FitWarning, match="interpolates"):
        jfda.smooth(Y, T, lam=1e-14).stderr(AT)


def test_bad_arguments_are_named():
    fit = jfda.smooth(Y, T, basis=BASIS)
    with pytest.raises(ValueError, match="level must lie between"):
        fit.band(AT, 95)
    with pytest.raises(ValueError, match="no negative variance"):
        fit.stderr(AT, error_covariance=-SIGMA)
    with pytest.raises(ValueError, match="xi must be"):
        fit.probe(AT)

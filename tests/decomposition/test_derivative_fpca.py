"""Derivative FPCA against the paper's steps, done with p x p matrices."""

import numpy as np
import pytest

import jfda
from benchmarks import accuracy

import textbook
from common import K, N, P, T, aligned, close, curves

Y = curves()
CENTRED = Y - Y.mean(axis=0)
BASIS = jfda.PSplineBasis((0, 1), K)
B, FINE = np.asarray(BASIS(T)), np.linspace(0, 1, 1001)
SECOND, THIRD = (np.asarray(jfda.Difference(m).matrix(BASIS)) for m in (2, 3))


def blend(omega):
    return omega * SECOND + (1 - omega) * THIRD


def test_the_papers_estimator():
    """As it is printed. Its authors' code also debiases."""
    omegas, printed = [0.0, 0.3, 1.0], accuracy.PAPERS | {"debias": False}
    fit = jfda.derivative_fpca(Y, T, 2, basis=K, omega=omegas, **printed)
    penalty = blend(float(fit.omega))
    tried = [
        textbook.gcv(CENTRED, B, blend(w), x).mean() for w in omegas for x in np.logspace(-5, 2, 80)
    ]
    assert textbook.gcv(CENTRED, B, penalty, fit.lam).mean() <= min(tried)

    smoother = textbook.smoother(B, penalty, fit.lam)
    slope = np.asarray(BASIS(FINE, 1)) @ smoother
    surface = slope @ np.cov(Y.T, bias=True) @ slope.T
    close(fit.covariance(FINE), surface)
    values, functions = textbook.operator_eigenpairs(surface, FINE)
    close(fit.eigenvalues, values[:2], 1e-4)
    close(fit.eigenfunctions(FINE), aligned(functions[:2], fit.eigenfunctions(FINE)), 1e-4)

    slope, phi = np.asarray(BASIS(T, 1)) @ smoother, np.asarray(fit.eigenfunctions(T))
    level = fit.mean.coefficients @ np.linalg.pinv(BASIS._differentiate(1)[1]).T @ B.T
    residual = Y - level - np.mean(Y - level)
    tau = fit.noise_variance * np.sum(slope**2) / P
    system = phi @ phi.T + np.diag(tau / fit.eigenvalues)
    close(fit.scores, np.linalg.solve(system, phi @ slope @ residual.T).T)
    close(fit.transform(Y), fit.scores)


def test_the_risk_is_at_the_minimum_of_its_formula():
    fit = jfda.fpca(Y, T, 2, basis=K, lam="risk", debias=True)
    root = np.linalg.inv(np.linalg.cholesky(B.T @ B))
    roughness, axes = np.linalg.eigh(root @ SECOND @ root.T)
    z, v = CENTRED @ B @ root.T @ axes, float(fit.noise_variance) * (N - 1) / N
    c = z.T @ z / N - v * np.eye(K)
    d = np.maximum(np.diag(c), 0)
    variance = (v * (d + d[:, None]) + v**2) * (1 + np.eye(K)) / N

    def risk(lam):
        m = np.outer(*[1 / (1 + lam * roughness)] * 2)
        return np.sum((1 - m) ** 2 * (c**2 - variance) + m**2 * variance)

    close(fit.lam, textbook.argmin(risk, 0.01), 1e-5)


def test_the_simulated_derivatives_are_those_of_the_curves():
    data = jfda.datasets.simulate_derivatives(sparse=True)
    slopes = np.gradient(data.curves, data.t, axis=-1, edge_order=2)
    close(slopes, data.derivatives, 0.01)
    assert set(np.sum(~np.isnan(data.y), axis=-1).flat) == set(range(50, 61))


@pytest.mark.slow
def test_the_default_beats_the_published_errors():
    run, published = accuracy.CASES["dense"]
    found = np.mean([run(seed) for seed in range(100)], axis=0)
    assert np.all(found < published)
    assert found[-1] <= 0.022


@pytest.mark.parametrize("case", ["waves-1", "waves-2"])
@pytest.mark.slow
def test_the_default_beats_the_papers_estimator_on_another_design(case):
    ours, theirs = (
        np.mean([accuracy.CASES[name][0](seed) for seed in range(30)], axis=0)
        for name in (case, f"{case}-paper")
    )
    assert ours[-1] < theirs[-1]
    assert ours[2:4].sum() < theirs[2:4].sum()


def test_bands_cover_the_true_derivatives():
    data = jfda.datasets.simulate_derivatives(2000)
    lower, upper = jfda.derivative_fpca(data.y[0], data.t, 3).band(data.t)
    assert 0.92 < np.mean((lower < data.derivatives[0]) & (data.derivatives[0] < upper)) < 0.98


def test_bad_options_are_named():
    with pytest.raises(ValueError, match="omega must be"):
        jfda.derivative_fpca(Y, T, omega=2)
    with pytest.raises(ValueError, match="must be a pair"):
        jfda.derivative_fpca(Y, T, omega=0.5, penalty=2)
    with pytest.raises(ValueError, match="order above 4"):
        jfda.derivative_fpca(Y, T, derivative=4, basis=BASIS)


def test_default_growth_velocities_do_not_swing_between_yearly_measurements():
    growth, ages = jfda.datasets.growth(), np.linspace(3.5, 7.5, 101)
    yearly = np.diff(growth.y[:, 5:11])  # the velocities at 3.5, 4.5, ..., 7.5, with their noise

    def excess_variation(**options):
        fit = jfda.derivative_fpca(growth.y, growth.t, 5, **options)
        velocities = np.asarray(fit.inverse_transform(fit.scores)(ages))
        return abs(np.diff(velocities)).sum(axis=1).mean() / abs(np.diff(yearly)).sum(axis=1).mean()

    assert excess_variation() < 1 < excess_variation(basis=23)  # as many knots, equally spaced

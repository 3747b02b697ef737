"""`constrained_smooth`, against SciPy's solvers."""

import numpy as np
import pytest
from scipy.interpolate import BSpline
from scipy.optimize import lsq_linear, nnls

import jfda

from common import K, N, P, T, close, curves, gaps

LAM, FINE = 1e-4, np.linspace(0, 1, 501)
SIGNS = {"nonnegative": (0, 1), "increasing": (1, 1), "decreasing": (1, -1)}
SIGNS |= {"convex": (2, 1), "concave": (2, -1)}


def least_squares(basis, y, weights, lam):
    """The penalised problem as a plain one."""
    values, vectors = np.linalg.eigh(jfda.Derivative(2).matrix(basis))
    root = np.sqrt(lam * values.clip(0))[:, None] * vectors.T
    design = np.vstack([np.sqrt(weights)[:, None] * np.asarray(basis(T)), root])
    return design, np.r_[np.sqrt(weights) * np.nan_to_num(y), np.zeros(K)]


@pytest.mark.parametrize(
    "names",
    [
        ("convex",),
        ("increasing", "concave", "nonnegative"),
        ("convex", "nonnegative"),
        ("decreasing", "nonnegative"),
    ],
    ids="-".join,
)
def test_it_solves_the_problem_with_every_inequality(names):
    y = curves() - 1
    fit = jfda.constrained_smooth(y, T, constraint=names, basis=K, lam=LAM)
    splines = BSpline(np.r_[[0] * 3, fit.curves.basis.breaks, [1] * 3], np.eye(K), 3)
    signs = [SIGNS[name] for name in names]
    rows = np.vstack([s * (splines.derivative(m) if m else splines).c[: K - m] for m, s in signs])
    for i in range(N):
        design, target = least_squares(fit.curves.basis, y[i], np.ones(P), LAM)
        q, r = np.linalg.qr(design)
        polar = np.linalg.solve(r.T, rows.T)  # project on a cone by way of its polar cone
        best = np.linalg.solve(r, q.T @ target + polar @ nnls(polar, -q.T @ target, maxiter=999)[0])
        np.testing.assert_allclose(fit.curves.coefficients[i], best, atol=1e-7)
    for m, sign in signs:
        assert (sign * fit.curves(FINE, m)).min() > -1e-9


def test_gaps_weights_and_own_lambdas_equal_bounded_least_squares(x32):
    y, lam = np.where(gaps(), curves() + 4 * T, np.nan), np.geomspace(1e-5, 1e-2, N)
    weights = np.random.default_rng(0).uniform(0.5, 2, (N, P))
    options = {"basis": K, "lam": lam, "per_curve": True, "weights": weights}
    fit = jfda.constrained_smooth(y, T, constraint="increasing", **options)
    sums, lower = np.tril(np.ones((K, K))), np.r_[-np.inf, np.zeros(K - 1)]
    for i in range(N):
        design, target = least_squares(fit.curves.basis, y[i], weights[i] * gaps()[i], lam[i])
        steps = lsq_linear(design @ sums, target, (lower, np.inf), method="bvls").x
        close(fit.curves.coefficients[i], sums @ steps, 1e-4)


def test_children_never_shrink_and_a_curve_that_grows_is_left_alone(x32):
    growth = jfda.datasets.growth()
    fit = jfda.constrained_smooth(growth.y, growth.t, constraint="increasing")
    free, ages = jfda.smooth(growth.y, growth.t), np.linspace(1, 18, 1001)
    assert free.curves(ages, 1).min() < 0 <= fit.curves(ages, 1).min()
    assert fit.band(ages[::50], derivative=1, error_covariance=0.1)[0].min() == 0
    alone = np.asarray(fit.binding) == 0
    assert 0 < alone.sum() < len(alone)
    close(fit.fitted[alone], free.fitted[alone], 1e-6)


def test_one_curve_keeps_its_shape():
    fit = jfda.constrained_smooth(curves()[0], T, constraint="convex", basis=K, lam=LAM)
    assert fit.fitted.shape == (P,) and "convex, which binds in 1 curve" in str(fit)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"constraint": "monotone"}, "constraint must be one of .*'monotone'"),
        ({"constraint": ()}, "constraint must be one of"),
        ({"constraint": ("convex", "concave")}, "contradict"),
        ({"constraint": "convex", "basis": jfda.FourierBasis((0, 1), 5)}, "need B-splines"),
    ],
)
def test_errors_name_the_cause(options, message):
    with pytest.raises(ValueError, match=message):
        jfda.constrained_smooth(curves(), T, **options)

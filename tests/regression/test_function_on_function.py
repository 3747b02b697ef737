import jax
import numpy as np
import pytest

import jfda
from jfda import Curves, function_on_function

from common import K, N, T, close, gaps
from table.responses import on_curves

S, L = 3 * T + 1, 8
ACROSS, ALONG = jfda.BSplineBasis((1, 4), L), jfda.BSplineBasis((0, 1), K)
A, B = np.asarray(ACROSS(S)), np.asarray(ALONG(T))
X, Y = on_curves(0)
INTEGRALS = np.trapezoid(X[:, :, None] * A, S, axis=1)
ROUGH_S, MASS_S, ROUGH_T = map(np.asarray, (ACROSS.gram(2), ACROSS.gram(), ALONG.gram(2)))


def fit(x=X, y=Y, s=S, t=T, **options):
    return function_on_function(x, y, s, t, basis=K, x_basis=L, **options)


def dense(lam, rows=slice(None), integrals=INTEGRALS, y=Y, root=B):
    """The intercept's and the surface's coefficients, from the whole Kronecker system."""
    big = np.kron(np.column_stack([np.ones(N), integrals])[rows], root)
    penalty = lam[0] * np.kron(ROUGH_S, root.T @ root) + lam[1] * np.kron(MASS_S, ROUGH_T)
    system = big.T @ big + N * np.pad(penalty, (K, 0))
    return np.linalg.solve(system, big.T @ y[rows].ravel()).reshape(L + 1, K)


def test_equals_the_dense_solve():
    result, expected = fit(lam={"x": (1e-3, 1e-4), "intercept": 0}), dense((1e-3, 1e-4))
    close(result.coefficient_surface(S, T), A @ expected[1:] @ B.T, 1e-7)
    close(result.intercept(T), B @ expected[0], 1e-7)
    close(result.predict(X)(T), (expected[0] + INTEGRALS @ expected[1:]) @ B.T, 1e-7)
    close(fit(lam=(1e-3, 1e-4)).coefficients["x"](S, T), A @ expected[1:] @ B.T, 1e-7)


def test_curves_on_both_sides_equal_the_dense_solve():
    x = Curves(ACROSS, X @ np.linalg.pinv(A).T)
    y = Curves(jfda.BSplineBasis((0, 2), K), Y @ np.linalg.pinv(B).T)
    root = np.linalg.cholesky(y.basis.gram()).T
    parts = np.asarray(x.coefficients) @ MASS_S, np.asarray(y.coefficients) @ root.T, root
    # On a domain twice as long, the same coefficients are 8 times less rough.
    expected = dense((1e-3, 1e-4 / 8), slice(None), *parts)
    result = function_on_function(x, y, x_basis=L, lam=(1e-3, 1e-4))
    close(result.coefficients["x"].coefficients, expected[1:], 1e-7)


def test_lambdas_minimise_the_error_of_real_refits():
    def score(lam):
        fits = np.array([dense(lam, np.arange(N) != i) for i in range(N)])
        predicted = fits[:, 0] + np.einsum("nl,nlk->nk", INTEGRALS, fits[:, 1:])
        return np.sum((Y - predicted @ B.T) ** 2)

    best = np.array(fit().lam["x"])
    for step in np.exp(np.kron([[0.02], [-0.02], [3], [-3]], np.eye(2))):
        assert score(best) < score(best * step)


def test_recovers_a_surface_and_a_scalar_effect():
    rng, surface = np.random.default_rng(0), np.sin(S[:, None] + 4 * T)
    x, dose = rng.normal(size=(200, len(S))).cumsum(axis=1), rng.normal(size=200)
    x += 5 * rng.normal(size=(200, 1))
    y = np.trapezoid(x[:, :, None] * surface, S, axis=1) + np.outer(dose, np.cos(5 * T))
    result = fit({"walk": x, "dose": dose}, y + 0.01 * rng.normal(size=y.shape).cumsum(axis=1))
    close(result.coefficient_surface(S, T), surface, 0.1)
    close(result.coefficients["dose"](T), np.cos(5 * T), 0.1)


def test_gaps_equal_the_dense_solve_on_the_observed_cells():
    mask, lam = gaps(), (1e-3, 1e-4)
    big = np.kron(np.column_stack([np.ones(N), INTEGRALS]), B)[mask.ravel()]
    pooled = B.T * mask.mean(axis=0) @ B
    penalty = lam[0] * np.kron(ROUGH_S, pooled) + lam[1] * np.kron(MASS_S, ROUGH_T)
    expected = np.linalg.solve(big.T @ big + N * np.pad(penalty, (K, 0)), big.T @ Y[mask])
    close(fit(mask=mask, lam=lam).coefficients["x"].coefficients, expected[K:].reshape(L, K), 1e-7)


@pytest.mark.slow
def test_errors_and_the_test_keep_their_level():
    surface, covered, alarms = 0.3 * np.sin(S[:, None] + 4 * T), [], []
    for seed in range(100):
        rng = np.random.default_rng(seed)
        x, noise = rng.normal(size=(2, N, len(T))).cumsum(axis=2) / 5
        noise *= rng.uniform(0.3, 1.5, (N, 1))
        result = fit(x, np.trapezoid(x[:, :, None] * surface, S, axis=1) + noise)
        lower, upper = np.array(result.surface_band(S[::5], T))
        error = abs(result.coefficient_surface(S[::5], T) - surface[::5])
        inside = (lower < surface[::5]) & (surface[::5] < upper)
        covered.append([inside, error < 1.96 * result.surface_stderr(S[::5], T)])
        alarms.append(fit(x, noise, lam=1.0).permutation_test(seed=seed).p_value < 0.05)
    assert np.all(np.mean(covered, axis=(0, 2, 3)) >= 0.92) and np.mean(alarms) <= 0.08
    assert fit().permutation_test().p_value < 0.01
    with pytest.raises(ValueError, match="surface_stderr"):
        fit().stderr("x", T)


def test_predicts_from_other_times_and_gaps():
    x = jfda.smooth(X, S, df=6).curves
    result, other = fit(np.asarray(x(S))), np.linspace(1, 4, 77)
    close(result.predict(x(other), other)(T), result.fitted(T), 0.02)
    close(result.predict(np.where(gaps(share=0.1), x(S), np.nan))(T), result.fitted(T), 0.05)


@pytest.mark.parametrize(("x64", "tolerance"), [(True, 1e-6), (False, 1e-3)])
def test_units_change_nothing(x64, tolerance):
    expected, s, t = np.array(fit().coefficient_surface(S, T)), 2.45e6 + 1e3 * S, 1e-3 * T
    with jax.enable_x64(x64):
        result = fit(1e-6 * X, 1e9 * Y, s, t)
        close(result.coefficient_surface(s, t) * 1e-12, expected, tolerance)


def test_what_no_curve_varies_along_is_left_out_of_the_surface():
    result = fit(X - np.trapezoid(X, S)[:, None] / 3)
    fine = np.linspace(1, 4, 2001)
    assert abs(np.trapezoid(result.coefficient_surface(fine, T), fine, axis=0)).max() < 1e-4
    assert np.var(Y - result.fitted(T)) < np.var(Y - Y.mean(axis=0))


@pytest.mark.parametrize(
    ("x", "message"),
    [
        (np.tile(X[0], (N, 1)), r"x\['x'\] is constant"),
        ({"a": X, "b": 2 * X}, r"x\['b'\] duplicates the predictor 'a'"),
        (X[:, 0], "function_on_scalar"),
        (X.T, "transpose"),
    ],
)
def test_bad_predictors_are_named(x, message):
    with pytest.raises(ValueError, match=message):
        fit(x, lam=1.0)


def test_a_predictor_with_narrow_peaks_gets_a_warning():
    rng, s = np.random.default_rng(0), np.linspace(0, 1, 400)
    x = rng.uniform(size=(N, 20)) @ np.exp(-0.5 * ((s - rng.uniform(size=(20, 1))) / 0.006) ** 2)
    with pytest.warns(jfda.FitWarning, match="Try x_basis=120"):
        function_on_function(x, Y, s, T, basis=K, lam=1.0)

"""`smooth` on complete curves, against the textbook formulas."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.interpolate import make_smoothing_spline

import jfda

import textbook
from common import K, N, P, T, close, curves

Y = curves()
BASIS = jfda.BSplineBasis((0, 1), K)
B, R = np.asarray(BASIS(T)), np.asarray(jfda.Derivative(2).matrix(BASIS))
VECTOR = np.random.default_rng(3).uniform(0.2, 3, P)
MATRIX = np.linalg.inv(0.5 ** abs(np.arange(P) - np.arange(P)[:, None]))


def fit(y=Y, t=T, **options):
    return jfda.smooth(y, t, **{"basis": BASIS} | options)


@pytest.mark.parametrize("weights", [None, VECTOR, MATRIX], ids=["plain", "vector", "matrix"])
def test_fixed_lambda_equals_a_dense_solve(weights):
    found, smoother = fit(lam=1e-3, weights=weights), textbook.smoother(B, R, 1e-3, weights)
    close(found.curves.coefficients, Y @ smoother.T)
    close(found.df, np.trace(B @ smoother))
    assert found.lam == 1e-3


@pytest.mark.parametrize(
    ("basis", "penalty"),
    [
        (jfda.PSplineBasis((0, 1), K), jfda.Difference(3)),
        (jfda.BSplineBasis((0, 1), K, periodic=True), jfda.Derivative(2)),
        (jfda.FourierBasis((0, 3), K), jfda.HarmonicAcceleration(3)),
        (jfda.LegendreBasis((0, 1), K), jfda.DifferentialOperator([lambda t: 9 * t, 0, 1])),
        (jfda.BSplineBasis((0, 1), 45, order=8), jfda.Derivative(3)),
    ],
    ids=lambda x: type(x).__name__,
)
def test_every_basis_and_penalty_equals_a_dense_solve(basis, penalty):
    smoother = textbook.smoother(basis(T), penalty.matrix(basis), 1e-5)
    close(fit(basis=basis, penalty=penalty, lam=1e-5).fitted, Y @ smoother.T @ basis(T).T, 1e-6)


def test_penalties_add_and_a_matrix_is_taken_as_it_is():
    both = R + jfda.Derivative(1).matrix(BASIS)
    for penalty in ((2, 1), both):
        close(
            fit(penalty=penalty, lam=0.01).curves.coefficients,
            Y @ textbook.smoother(B, both, 0.01).T,
        )


def test_a_knot_at_every_point_is_the_smoothing_spline():
    found = fit(Y[0], basis=jfda.BSplineBasis((0, 1), breaks=T), lam=1e-4)
    at = np.linspace(0, 1, 50)
    close(found.curves(at), make_smoothing_spline(T, Y[0], lam=1e-4)(at))


@pytest.mark.parametrize("discount", [1.0, 1.4])
def test_pooled_gcv_is_at_its_minimum(discount):
    found = fit(df_discount=discount)
    close(
        found.lam, textbook.argmin(lambda x: textbook.gcv(Y, B, R, x, discount).mean(), 1e-4), 1e-5
    )
    close(found.gcv, textbook.gcv(Y, B, R, found.lam, discount).mean())
    close(found.path.scores[30], textbook.gcv(Y, B, R, found.path.lams[30], discount).mean())


def test_each_curve_gets_its_own_best_lambda():
    found = fit(per_curve=True)
    assert found.lam.shape == found.df.shape == (N,)
    lowest = np.min([textbook.gcv(Y, B, R, x) for x in np.logspace(-9, 2, 200)], axis=0)
    assert np.all(found.gcv <= lowest * (1 + 1e-6))
    close(found.curves.coefficients[3], textbook.smoother(B, R, found.lam[3]) @ Y[3])


@pytest.mark.parametrize("per_curve", [False, True])
def test_leave_one_out_equals_refits(per_curve):
    lams = np.array([1e-5, 1e-3, 1e-1])
    found = fit(lam="loo", lam_grid=lams, weights=VECTOR, per_curve=per_curve)
    scores = np.array(
        [[textbook.leave_one_out(y, B, R, x, VECTOR).mean() for x in lams] for y in Y]
    )
    scores = scores if per_curve else scores.mean(axis=0)
    close(found.path.scores, scores)
    close(found.lam, lams[scores.argmin(axis=-1)])


def test_reml_maximises_the_restricted_likelihood():
    best = textbook.argmin(lambda x: textbook.reml([(y, B) for y in Y], R, x, 2), 1e-4)
    close(fit(lam="reml").lam, best, 1e-5)


def test_a_df_target_is_met():
    close(np.trace(B @ textbook.smoother(B, R, fit(df=5.5).lam)), 5.5)
    targets = np.linspace(2.5, 9.5, N)
    close(fit(df=targets, per_curve=True).df, targets)


def test_gradients_in_lambda_weights_and_times():
    def loss(lam, weights, t):
        return jnp.sum(jfda.smooth(Y, t, basis=K, lam=lam, weights=weights).curves(0.3) ** 2)

    point, rng = (1e-3, VECTOR, T), np.random.default_rng(0)
    for i, slope in enumerate(jax.jit(jax.grad(loss, (0, 1, 2)))(*point)):
        step = 1e-8 * rng.normal(size=np.shape(slope))
        up, down = ([x + s * step if j == i else x for j, x in enumerate(point)] for s in (1, -1))
        close(np.vdot(slope, step), (loss(*up) - loss(*down)) / 2, 1e-5)


@pytest.mark.parametrize("noise", [0.3, 1e-7])
@pytest.mark.parametrize("place", [np.asarray, np.asfortranarray, jnp.asarray])
def test_large_data_give_the_same_fit(place, noise):
    """These go through in blocks, and with little noise the residual itself must be formed."""
    t, rng = np.linspace(0, 1, 150), np.random.default_rng(0)
    design = np.asarray(BASIS(t))
    y = 50 + rng.normal(size=(8000, K)) @ design.T + noise * rng.normal(size=(8000, 150))
    found = fit(place(y), t, lam=1e-12)
    close(found.curves.coefficients, y @ textbook.smoother(design, R, 1e-12).T)
    close(found.gcv, textbook.gcv(y, design, R, 1e-12).mean(), 1e-6)


def test_a_basis_that_limits_the_fit_is_named():
    t = np.linspace(0, 1, P)
    with pytest.warns(jfda.FitWarning, match="the basis, not the penalty"):
        assert fit(np.sin(30 * t) + 0.1 * Y, t).basis_limited


@pytest.mark.parametrize("p", [7, 300, 100_000])
@pytest.mark.slow
def test_the_defaults_beat_the_noise_at_any_size(p):
    t, rng = np.linspace(0, 1, p), np.random.default_rng(0)
    truth = np.sin(3 * t) * rng.uniform(1, 2, (20, 1))
    found = jfda.smooth(truth + 0.2 * rng.normal(size=truth.shape), t)
    assert np.sqrt(np.mean((found.fitted - truth) ** 2)) < 0.2 * min(0.9, 5 / np.sqrt(p))


def test_the_summary_is_short():
    lines = str(fit()).splitlines()
    assert lines[0] == "SmoothFit: 24 curves of 30 points in BSplineBasis((0, 1), 10)"
    assert len(lines) == 3


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"lam": "aic"}, "lam must be a number or one of"),
        ({"lam": -1.0}, "zero or positive"),
        ({"lam": 1.0, "df": 4}, "df sets lambda"),
        ({"df": 11}, "df must lie between 2"),
        ({"df": 1}, "df must lie between 2"),
        ({"weights": -VECTOR}, "negative"),
        ({"weights": VECTOR[1:]}, "weights must have shape"),
        ({"weights": -MATRIX}, "positive definite"),
        ({"weights": MATRIX, "lam": "loo"}, "independent errors"),
        ({"penalty": 4}, "order=6"),
        ({"basis": 45, "lam": 0}, "more functions than"),
        ({"basis": jfda.BSplineBasis((0, 0.5), K)}, "outside the domain"),
    ],
    ids=lambda x: x if isinstance(x, str) else "",
)
def test_bad_options_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        fit(**options)


def test_a_traced_negative_lambda_is_reported():
    assert jax.jit(lambda lam: fit(lam=lam).status)(-1e-9) == jfda.Status.INVALID

"""`smooth` on curves with gaps, weights or times of their own."""

import jax
import numpy as np
import pytest

import jfda

import textbook
from common import K, N, P, T, close, curves, gaps

Y, MASK = curves(), gaps()
GAPPY = np.where(MASK, Y, np.nan)
WEIGHTS = np.random.default_rng(3).uniform(0.2, 3, (N, P))
OWN = np.round(np.random.default_rng(4).uniform(size=(N, P)), 2)  # unsorted, with ties
SPLINES, WAVES = jfda.BSplineBasis((0, 1), K), jfda.FourierBasis((0, 1.5), K)
R = np.asarray(jfda.Derivative(2).matrix(SPLINES))
B = np.asarray(SPLINES(T))
PARTS = [(y[seen], B[seen]) for y, seen in zip(Y, MASK, strict=True)]


def fit(y=GAPPY, t=T, **options):
    return jfda.smooth(y, t, **{"basis": SPLINES} | options)


@pytest.mark.parametrize("t", [T, OWN], ids=["shared", "own"])
@pytest.mark.parametrize("basis", [SPLINES, WAVES], ids=["banded", "dense"])
def test_each_curve_equals_a_dense_solve_and_real_refits(basis, t):
    lams, penalty = np.array([1e-4, 1e-2]), np.asarray(jfda.Derivative(2).matrix(basis))
    found = fit(GAPPY, t, basis=basis, lam="loo", lam_grid=lams, weights=WEIGHTS, per_curve=True)
    designs = np.broadcast_to(basis(t), (N, P, K))
    for i, (y, design, w) in enumerate(zip(Y, designs, WEIGHTS * MASK, strict=True)):
        smoother = textbook.smoother(design, penalty, found.lam[i], w)
        close(found.curves.coefficients[i], smoother @ y, 1e-8)
        close(found.fitted[i], design @ smoother @ y)
        df = np.trace(design @ smoother)
        close(found.df[i], df)
        close(found.noise_variance[i], w @ (y - design @ smoother @ y) ** 2 / (MASK[i].sum() - df))
        refits = [textbook.leave_one_out(y, design, penalty, x, w)[MASK[i]].mean() for x in lams]
        close(found.path.scores[i], refits, 1e-8)


@pytest.mark.parametrize(
    ("basis", "penalty"),
    [
        (jfda.PSplineBasis((0, 1), K), (jfda.Difference(1), jfda.Difference(3))),
        (jfda.BSplineBasis((0, 1), breaks=[0, 0.2, 0.5, 0.5, 0.5, 0.7, 0.8, 1]), 2),
        (jfda.BSplineBasis((0, 1), K, periodic=True), 2),
        (jfda.BSplineBasis((0, 1), 45, order=8), 3),
    ],
    ids=["sum", "kink", "periodic", "order 8"],
)
def test_other_bases_and_penalties(basis, penalty):
    matrix = jfda.basis._penalties.read_penalty(penalty).matrix(basis)
    expected = [
        basis(T) @ textbook.smoother(basis(T), matrix, 1e-4, w) @ y
        for y, w in zip(Y, 1.0 * MASK, strict=True)
    ]
    close(fit(basis=basis, penalty=penalty, lam=1e-4).fitted, expected, 1e-6)


def test_pooled_criteria_are_at_their_minima():
    def gcv(lam):
        return np.mean([textbook.gcv(y, design, R, lam) for y, design in PARTS])

    found = fit()
    close(found.lam, textbook.argmin(gcv, 1e-4), 1e-5)
    close(found.gcv, gcv(found.lam))
    close(found.path.scores[8], gcv(found.path.lams[8]))
    close(fit(lam="reml").lam, textbook.argmin(lambda x: textbook.reml(PARTS, R, x, 2), 1e-4), 1e-5)


def test_each_curve_gets_its_own_best_lambda():
    found = fit(per_curve=True)
    for (y, design), score in zip(PARTS, found.gcv, strict=True):
        assert score <= 1.001 * min(textbook.gcv(y, design, R, x) for x in np.logspace(-8, 1, 80))


def test_a_df_target_is_met_or_refused():
    close(fit(df=5.0, per_curve=True).df, np.full(N, 5.0), 1e-6)
    with pytest.raises(ValueError, match="out of reach"):
        fit(df=11.0, per_curve=True)


def test_nan_a_mask_lists_and_padding_are_the_same():
    expected = fit(lam=1e-3).curves.coefficients
    close(fit(np.where(MASK, Y, 1e9), mask=MASK, lam=1e-3).curves.coefficients, expected)
    lists = [y[seen] for y, seen in zip(Y, MASK, strict=True)], [T[seen] for seen in MASK]
    close(fit(*lists, lam=1e-3).curves.coefficients, expected)
    padded = fit(GAPPY, np.where(MASK, T, np.nan), lam=1e-3)
    close(padded.curves.coefficients, expected)
    assert np.array_equal(np.isnan(padded.fitted), ~MASK)


def test_a_time_that_no_curve_has_carries_no_weight():
    y = Y.copy()
    y[:, [0, 12]] = np.nan
    found, keep = fit(y), ~np.isnan(y[0])
    close(found.curves.coefficients, fit(y[:, keep], T[keep]).curves.coefficients, 1e-7)
    assert found.fitted.shape == (N, P)


def test_one_curve_with_gaps():
    found = fit(GAPPY[0], lam=1e-3)
    close(found.curves.coefficients, textbook.smoother(B, R, 1e-3, 1.0 * MASK[0]) @ Y[0])


def test_two_points_give_a_line_and_fewer_are_named():
    mask = MASK.copy()
    mask[3] = np.isin(np.arange(P), [4, 20])
    line = np.polyval(np.polyfit(T[mask[3]], Y[3, mask[3]], 1), T)
    close(fit(Y, mask=mask).fitted[3], line, 1e-7)
    mask[3, 4], mask[7] = False, False
    with pytest.raises(ValueError, match="curves 3, 7: too few"):
        fit(Y, mask=mask)
    found = jax.jit(lambda mask: fit(Y, mask=mask, lam=1e-3))(mask)
    assert found.status == jfda.Status.UNIDENTIFIED
    good = ~np.isin(np.arange(N), [3, 7])
    assert np.isnan(found.fitted[~good]).all()
    close(found.fitted[good], fit(lam=1e-3).fitted[good])


def test_tied_times_do_not_count_as_two():
    t = OWN.copy()
    t[2] = 0.3
    with pytest.raises(ValueError, match="curve 2: too few"):
        fit(GAPPY, t, lam=1e-3)


def test_many_curves_go_through_in_chunks():
    y = np.tile(GAPPY, (601, 1))[:-1]
    close(fit(y, lam=1e-3).fitted[-23:], fit(lam=1e-3).fitted[:23])


def test_square_weights_are_told_apart():
    y, rows = curves(n=P), np.random.default_rng(0).uniform(1, 2, (P, P))
    close(
        fit(y, lam=1e-3, weights=rows).fitted[5], B @ textbook.smoother(B, R, 1e-3, rows[5]) @ y[5]
    )
    with pytest.raises(ValueError, match="could be a matrix or a row"):
        jax.jit(lambda w: fit(y, weights=w))(rows)
    with pytest.raises(ValueError, match="needs complete curves"):
        fit(weights=np.eye(P))


def test_a_basis_that_limits_the_fit_is_named():
    with pytest.warns(jfda.FitWarning, match="the basis, not the penalty"):
        fit(np.sin(24 * np.linspace(0, 1, P)) + 0.1 * GAPPY, basis=7)


FINE = np.linspace(0, 1, 90)
LONG_GAPS = abs(np.arange(90) - 3 * np.arange(N)[:, None] - 9.5) > 10


@pytest.mark.parametrize("penalty", [2, 4])
def test_float32_holds_across_long_gaps_with_a_knot_at_every_time(penalty):
    y = np.where(LONG_GAPS, curves(t=FINE, noise=0.1) + 1e3, np.nan)
    expected = jfda.smooth(y, FINE, penalty=penalty)
    with jax.enable_x64(False):
        found = jfda.smooth(y, FINE, penalty=penalty)
    close(found.fitted - 1e3, expected.fitted - 1e3, 1e-3)
    close(found.df, expected.df, 1e-3)


def test_leave_one_out_warns_where_rounding_decides_a_lone_points_error():
    y = curves(t=FINE, noise=0.01)
    mask = (FINE == 0) | (np.linspace(0.2, 0.4, N)[:, None] < FINE)
    options = {"mask": mask, "lam": "loo", "lam_grid": np.array([1e-9, 1e-8]), "per_curve": True}
    assert jfda.smooth(y, FINE, **options).status == jfda.Status.OK
    with jax.enable_x64(False), pytest.warns(jfda.FitWarning, match="rounding"):
        assert jfda.smooth(y, FINE, **options).status == jfda.Status.NOT_CONVERGED


def test_long_gaps_hold_where_the_compiler_fuses_multiplies_and_adds(x32):
    y, basis = curves(t=FINE, noise=3), jfda.BSplineBasis((0, 1), breaks=FINE)
    options = {"xla_backend_optimization_level": 3, "xla_cpu_use_fusion_emitters": True}
    run = jax.jit(lambda y: fit(y, FINE, basis=basis, mask=LONG_GAPS, lam=1e-2).fitted)
    found = run.lower(y).compile(options)(y)
    with jax.enable_x64(True):
        design, penalty = np.asarray(basis(FINE)), jfda.Derivative(2).matrix(basis)
        smoothers = [textbook.smoother(design, penalty, 1e-2, 1.0 * w) for w in LONG_GAPS]
    close(found, np.einsum("pk,nkq,nq->np", design, np.array(smoothers), y), 1e-4)


@pytest.mark.slow
def test_float32_gradients_through_lambda_hold_across_long_gaps():
    y = curves(t=FINE, noise=1)
    gradient = jax.jit(jax.grad(lambda y: jfda.smooth(y, FINE, mask=LONG_GAPS).fitted.var()))
    expected = gradient(y)
    with jax.enable_x64(False):
        close(gradient(y), expected, 1e-3)


def test_derivatives_in_lambda_weights_and_breaks_equal_finite_differences():
    def fitted(lam, weights, bend):
        basis = jfda.BSplineBasis((0, 1), breaks=np.linspace(0, 1, 8) ** bend)
        return fit(Y, basis=basis, mask=MASK, lam=lam, weights=weights).fitted

    change = jax.jit(lambda at, along: jax.jvp(fitted, at, along))
    for lam in (1e-6, 1.0):  # on either side of where the penalty outweighs the data
        at, along = (lam, WEIGHTS, 1.1), (lam, WEIGHTS[::-1], 0.2)
        up, down = (
            change(tuple(x + step * d for x, d in zip(at, along, strict=True)), along)[0]
            for step in (1e-5, -1e-5)
        )
        close(change(at, along)[1], (up - down) / 2e-5, 1e-6)

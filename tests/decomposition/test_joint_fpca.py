import jax
import numpy as np
import pytest
from scipy import optimize, stats

import jfda
from jfda import BSplineBasis, FitWarning, FourierBasis, LegendreBasis, Status

from common import K, N, P, T, close, curves, gaps, signal

Y, M = curves(), 6
MEAN_BASIS, BASIS = BSplineBasis((0, 1), M), BSplineBasis((0, 1), K)
HIP = jfda.datasets.gait("hip")
#: A covariance basis that the mean's is far from, so that the cycles settle.
APART = {"mean_basis": LegendreBasis((0, 1), 2), "basis": FourierBasis((0, 1), 7)}
WAVES = np.sin(5 * T) + Y - Y.mean(0) + np.outer(np.linspace(-9, 9, N), np.cos(6 * np.pi * T))


def joint(y=Y, t=T, k=2, **options):
    return jfda.joint_fpca(y, t, k, **{"mean_basis": M, "basis": K} | options)


def on_hip(m, q, **options):
    bases = {"mean_basis": FourierBasis((0, 1), m), "basis": FourierBasis((0, 1), q)}
    return joint(HIP.y, HIP.t, 3, **bases, **options)


@pytest.fixture(params=[True, False], ids=["float64", "float32"])
def tolerance(request):
    with jax.enable_x64(request.param):
        yield 1e-6 if request.param else 1e-3


def plain(y, t, k, mean_basis, basis, cyclic=False, cycles=2000):
    """Alternate the two steps with p x p matrices: the mean, the covariance and the noise."""
    x, z = np.asarray(mean_basis(t)), np.asarray(basis(t))
    hat, p = z @ np.linalg.pinv(z), len(t)
    beta = np.linalg.lstsq(x, y.mean(0))[0]
    for _ in range(cycles + 1):
        mean = x @ beta
        moment = (y - mean).T @ (y - mean) / len(y)
        values, vectors = np.linalg.eigh(hat @ moment @ hat)
        values, vectors = values[-k:], vectors[:, -k:]
        noise = (np.trace(moment) - values.sum()) / (p - k)
        covariance = vectors * (values if cyclic else values - noise) @ vectors.T
        if cyclic:
            beta = np.linalg.lstsq(x, (y - (y - mean) @ vectors @ vectors.T).mean(0))[0]
        else:
            weighted = np.linalg.solve(covariance + noise * np.eye(p), x).T
            beta = np.linalg.solve(weighted @ x, weighted @ y.mean(0))
    return mean, covariance, noise


def agree(fit, t, expected, tolerance):
    for actual, wanted in zip(
        (fit.mean(t), fit.covariance(t), fit.noise_variance), expected, strict=True
    ):
        close(actual, wanted, tolerance)


def log_density(fit, y):
    covariance = np.asarray(fit.covariance(T)) + float(fit.noise_variance) * np.eye(P)
    return stats.multivariate_normal(np.asarray(fit.mean(T)), covariance).logpdf(y)


def test_likelihood_equals_alternating_pca_and_generalised_least_squares():
    agree(joint(), T, plain(Y, T, 2, MEAN_BASIS, BASIS, cycles=200), 1e-9)


def test_likelihood_reaches_scipys_optimum():
    x, z = np.asarray(MEAN_BASIS(T)), np.asarray(BASIS(T))

    def parts(theta):
        modes = z @ theta[M:-1].reshape(K, 2)
        return x @ theta[:M], modes @ modes.T, np.exp(theta[-1])

    def deviance(theta):
        mean, covariance, noise = parts(theta)
        total, r = covariance + noise * np.eye(P), Y - mean
        return np.linalg.slogdet(total)[1] + np.sum(r.T * np.linalg.solve(total, r.T)) / N

    best = optimize.minimize(deviance, np.random.default_rng(0).normal(size=M + 2 * K + 1))
    fit = joint()
    assert -2 * log_density(fit, Y).mean() - P * np.log(2 * np.pi) <= best.fun + 1e-10
    agree(fit, T, parts(best.x), 1e-3)


def test_a_component_weaker_than_the_noise_has_no_variance():
    z = np.asarray(BASIS(T))
    rough = np.random.default_rng(0).normal(size=(N, P)) @ (np.eye(P) - z @ np.linalg.pinv(z))
    fit = joint(rough + np.outer(np.linspace(-3, 3, N), T))
    assert fit.eigenvalues[1] < 1e-12 * fit.eigenvalues[0]
    assert fit.explained_variance_ratio[1] == 0


def test_cyclic_equals_the_plain_iteration_also_under_jit_and_grad():
    def fit(y):
        return joint(y, k=1, method="cyclic", **APART)

    assert fit(WAVES).drift > 0
    agree(fit(WAVES), T, plain(WAVES, T, 1, **APART, cyclic=True, cycles=200), 1e-9)
    step = 1e-5 * curves(1)
    value, slope = jax.jit(jax.value_and_grad(lambda y: fit(y).mean(0.3)))(WAVES)
    close(value, fit(WAVES).mean(0.3))
    change = fit(WAVES + step).mean(0.3) - fit(WAVES - step).mean(0.3)
    close(np.vdot(slope, step), change / 2, 1e-5)


def test_cyclic_reports_its_drift_on_the_hip_data(tolerance):
    with pytest.warns(FitWarning, match="did not settle.*drifted 12.*likelihood"):
        fit = on_hip(5, 7, method="cyclic")
    assert fit.status == Status.NOT_CONVERGED
    with jax.enable_x64(True):
        expected = plain(HIP.y, HIP.t, 3, fit.mean.basis, fit.eigenfunctions.basis, cyclic=True)
    agree(fit, HIP.t, expected, tolerance)


def test_cyclic_in_one_basis_keeps_the_least_squares_mean():
    fit = on_hip(7, 7, method="cyclic")
    x = np.asarray(fit.mean.basis(HIP.t))
    close(fit.mean.coefficients, np.linalg.lstsq(x, HIP.y.mean(0))[0])


def test_hip_shares():
    fit = on_hip(9, 15)
    assert np.round(100 * np.asarray(fit.explained_variance_ratio), 1).tolist() == [70.7, 12.6, 8.3]
    assert "70.7%" in repr(fit)


def test_the_shared_convention():
    fit = joint()
    assert (fit.mean.basis, fit.eigenfunctions.basis) == (MEAN_BASIS, BASIS)
    close(fit.eigenfunctions.inner(fit.eigenfunctions), np.eye(2))
    for f in np.asarray(fit.eigenfunctions(np.linspace(0, 1, 257))):
        assert f[np.argmax(abs(f) > abs(f).max() / 2)] > 0
    functions = np.asarray(fit.eigenfunctions(T))
    close(functions.T * fit.eigenvalues @ functions, fit.covariance(T))
    close(fit.transform(Y), fit.scores)
    rebuilt = fit.inverse_transform(fit.scores)(T)
    close(rebuilt, fit.mean(T) + fit.scores @ functions)
    close(np.mean(fit.band(T), axis=0), rebuilt)


def test_new_curves_with_gaps_or_other_times_get_conditional_scores():
    fit, t, seen = joint(), T**1.3, gaps()
    y = curves(1, t=t)

    def expected(y, t):
        total = fit.covariance(t) + fit.noise_variance * np.eye(len(t))
        return fit.eigenvalues * (fit.eigenfunctions(t) @ np.linalg.solve(total, y - fit.mean(t)))

    close(fit.transform(y, t)[0], expected(y[0], t))
    wanted = expected(y[0, seen[0]], t[seen[0]])
    close(fit.transform(np.where(seen, y, np.nan), t)[0], wanted)
    ragged = [[row[s] for row, s in zip(x, seen, strict=True)] for x in (y, [t] * N)]
    close(fit.transform(*ragged)[0], wanted)
    with pytest.raises(ValueError, match="outside the domain"):
        fit.transform(y, t + 1)


def test_deletion_scores_equal_real_refits():
    fit = joint(mean_basis=[4, M], basis=[5, K])

    def score(m, q):
        refits = (joint(np.delete(Y, i, 0), mean_basis=m, basis=q) for i in range(N))
        return -np.mean(list(map(log_density, refits, Y)))

    scores = np.asarray(fit.selection.scores)
    close(scores.diagonal(), [score(4, 5), score(M, K)])
    row, column = np.unravel_index(scores.argmin(), scores.shape)
    assert fit.mean.basis.n_basis == (4, M)[row]
    assert fit.eigenfunctions.basis.n_basis == (5, K)[column]
    assert "mean_basis \\ basis" in repr(fit)


def test_cyclic_deletion_scores_and_passes_over_pairs_that_do_not_settle():
    basis, errors = FourierBasis((0, 1), 7), []
    with pytest.warns(FitWarning, match="1 of the 2 pairs"):
        fit = joint(
            HIP.y,
            HIP.t,
            3,
            mean_basis=[FourierBasis((0, 1), 5), basis],
            basis=basis,
            method="cyclic",
        )
    for i, curve in enumerate(HIP.y):
        mean, covariance, _ = plain(np.delete(HIP.y, i, 0), HIP.t, 3, basis, basis, True, 2)
        errors.append(np.sum(((curve - mean) @ np.linalg.eigh(covariance)[1][:, :-3]) ** 2))
    assert fit.selection.settled.tolist() == [[False], [True]]
    assert fit.mean.basis == basis
    close(fit.selection.scores[1, 0], np.mean(errors))


def test_order_origin_and_units_do_not_matter(tolerance):
    base, order = joint(), np.random.default_rng(0).permutation(P)
    close(joint(Y[:, order], T[order]).scores, base.scores, tolerance)
    close(joint(Y, 2450000 + T).scores, base.scores, tolerance)
    close(joint(Y, 1.7e9 + 100 * T).scores, 10 * base.scores, tolerance)
    dates = np.datetime64("2020-01-01") + (T * 1e9).astype("m8[ns]") * 10000
    close(joint(Y, dates).scores, 100 * base.scores, tolerance)
    close(joint(Y + 1e4).scores, base.scores, tolerance)
    for scale in (1e-8, 1e8):
        close(joint(scale * Y).scores, scale * base.scores, tolerance)
    whole = np.round(10 * Y).astype(int)
    for given in (whole, whole.tolist(), np.asfortranarray(whole)):
        close(joint(given).scores, joint(1.0 * whole).scores, tolerance)


def test_a_time_without_data_has_no_weight_and_ties_are_replicates():
    t = np.r_[T, 0.5]
    y = np.c_[Y, np.full(N, np.nan)]
    fit = joint(y, t)
    close(fit.scores, joint().scores)
    close(fit.transform(y), fit.scores)
    t = np.repeat(np.linspace(0, 1, P // 2), 2)
    agree(joint(Y, t), t, plain(Y, t, 2, MEAN_BASIS, BASIS, cycles=500), 1e-8)


def test_curves_without_noise_or_variation(tolerance):
    gradient = jax.jit(jax.grad(lambda y: (f := joint(y)).scores.sum() + f.eigenvalues.sum()))
    levels = np.outer(np.linspace(-1, 3, N), np.ones(P))
    for y, variance in [(0 * Y, 0), (0 * Y + 3, 0), (0 * Y + T, 0), (levels, levels.var())]:
        fit = joint(y)
        close(fit.eigenvalues, [variance, 0], tolerance / 100)
        close(fit.noise_variance, 0, tolerance / 100)
        close(fit.inverse_transform(fit.scores)(T), y, tolerance)
        assert np.isfinite(gradient(y)).all()
    assert joint(signal()).status == Status.OK


def test_small_noise_and_a_poor_mean_basis_in_float32():
    strong = np.random.default_rng(0).normal(size=(N, 2)) @ [np.ones(P), T**2]
    # The noise is 2.5e-7 of the total variance, just above the limit that the docs give.
    for y in (strong + 3e-3 * Y, Y + 5 * np.sin(11 * T)):
        expected = joint(y)
        expected = expected.mean(T), expected.covariance(T), expected.noise_variance
        with jax.enable_x64(False):
            agree(joint(y), T, expected, 1e-3)
    # In the second, rounding moves the mean by 2e-3 of its size.
    for y in (strong + 1e-3 * Y, Y + 30 * np.sin(11 * T)):
        with jax.enable_x64(False), pytest.warns(FitWarning, match="too small for float32"):
            joint(y)


def test_one_component_on_seven_points_and_a_long_grid(x32):
    fit = joint(Y[:, :7], T[:7], 1, mean_basis=2, basis=7)
    assert (fit.scores.shape, fit.transform(Y[0, :7]).shape) == ((N, 1), (1,))
    t = np.linspace(0, 1, 100_000)
    fit = joint(curves(n=20, t=t), t, 3, mean_basis=16, basis=16)
    close(fit.noise_variance, 0.09, 0.01)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"y": np.where(gaps(), Y, np.nan)}, "gaps.*Use fpca"),
        ({"y": np.where(np.arange(N)[:, None] == 3, np.nan, Y)}, "curve 3"),
        ({"y": [Y[0], Y[1, 1:]], "t": [T, T[1:]]}, "own times.*Use fpca"),
        ({"y": np.where(Y[2, 5] == Y, np.inf, Y)}, r"y\[2, 5\] is infinite"),
        ({"y": Y.T}, r"y\.T"),
        ({"y": Y[0]}, "largest possible n_components is 0"),
        ({"k": K + 1}, f"largest possible is {K}"),
        ({"y": Y[:3], "basis": [K]}, "deletion the largest possible is 1"),
        ({"basis": P + 1}, "^basis is.*no penalty"),
        ({"mean_basis": FourierBasis((0, 9), 15)}, "^mean_basis is.*no penalty"),
        ({"mean_basis": FourierBasis((0, 2), 3), "basis": BASIS}, "one domain"),
        ({"basis": []}, "empty"),
        ({"method": "em"}, "'likelihood', 'cyclic'"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        joint(**arguments)


def test_under_a_transform_times_may_be_traced_but_a_list_is_refused():
    close(jax.jit(joint)(Y, T).scores, joint().scores)
    with pytest.raises(ValueError, match="choose the result's shape"):
        jax.jit(lambda y: joint(y, basis=[5, K]))(Y)

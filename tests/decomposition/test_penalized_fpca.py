import jax
import numpy as np
import pytest
import scipy.linalg

import jfda
from jfda.decomposition._penalized.deflation import deletion_score

from common import N, P, T, aligned, close, curves, gaps, signal

Y = curves()
GRID = np.array([0, 1e-7, 1e-5, 1e-3, 1e-1])


def fit_of(y=Y, t=T, **options):
    return jfda.penalized_fpca(y, t, 3, **options)


def refitted(x, penalty, lams):
    """Curve deletion with one eigen-solve for each curve, in orthonormal coordinates."""
    found, paths = np.zeros((0, x.shape[1])), []
    for _ in range(3):
        free = scipy.linalg.null_space(found) if len(found) else np.eye(x.shape[1])
        z, rough = x @ free, free.T @ penalty @ free

        def top(rows, lam, rough=rough):
            return np.linalg.eigh(rows.T @ rows / len(x) - lam * rough)[1][:, -1]

        kept = [[(r @ top(np.delete(z, i, 0), a)) ** 2 for i, r in enumerate(z)] for a in lams]
        paths.append(np.sum(z**2) - np.sum(kept, axis=1))
        found = np.vstack([found, free @ top(z, lams[np.argmin(paths[-1])])])
    return found, np.array(paths)


def test_deletion_scores_and_components_equal_refitting_for_two_variables():
    # On a grid this dense, the fit recovers each curve's coefficients.
    t, rng = np.linspace(0, 2, 20_001), np.random.default_rng(0)
    bases = [jfda.BSplineBasis((0, 2), 8), jfda.BSplineBasis((0, 2), 6, periodic=True)]
    parts = [rng.normal(size=(N, b.n_basis)) + rng.normal(size=(N, 1)) for b in bases]
    ys = [c @ np.asarray(b(t)).T for c, b in zip(parts, bases, strict=True)]
    fit = fit_of(ys, t, basis=bases, lam_grid=GRID)
    root = scipy.linalg.block_diag(*(np.linalg.cholesky(b.gram()) for b in bases))
    back = np.linalg.inv(root)
    penalty = back @ scipy.linalg.block_diag(*(b.gram(2) for b in bases)) @ back.T
    x = (np.hstack(parts) - np.hstack(parts).mean(axis=0)) @ root
    found, paths = refitted(x, penalty, GRID)
    close(fit.path.scores, paths)
    close(fit.lam, GRID[paths.argmin(axis=1)])
    ours = np.hstack([f.coefficients for f in fit.eigenfunctions]) @ root
    close(ours, aligned(found, ours), 1e-8)
    close(fit.eigenvalues, np.var(x @ found.T, axis=0), 1e-8)
    close(fit.transform(ys), fit.scores)


@pytest.mark.parametrize(
    "top", [[0.3, 0.2, 0.1], [0.3, 0.3, 0.1], [0.3, 0.3 - 1e-12, 0.3 - 2e-12], [0.3, 0.29, 0.29]]
)
def test_deletion_with_ties_and_zero_coordinates(top):
    e = np.array([*top, 0, -40])
    x = np.random.default_rng(0).normal(size=(8, 5))
    x[0, 0] = x[1, 1] = x[2] = x[3, 1:] = x[4, :2] = 0
    x[1, 0], x[5, 0], x[6, 1] = 3, 1e-9, 1e-7
    kept = [(r @ np.linalg.eigh(np.diag(e) - np.outer(r, r) / 8)[1][:, -1]) ** 2 for r in x]
    close(
        jax.jit(deletion_score)(x, len(x), 1 / (1 - e), np.eye(5)), np.sum(x**2) - sum(kept), 1e-11
    )


def test_hip_eigenvalues_match_the_paper():
    hip = jfda.datasets.gait("hip")
    fit = jfda.penalized_fpca(hip.y, hip.t, 4, period=1)
    np.testing.assert_allclose(20 * fit.eigenvalues, [631, 102, 75, 32], rtol=0.06)
    close(fit.eigenfunctions(hip.t + 3), fit.eigenfunctions(hip.t))


def test_conventions():
    fit = fit_of()
    close(fit.eigenfunctions.inner(fit.eigenfunctions), np.eye(3), 1e-12)
    close(fit.eigenvalues, np.var(fit.scores, axis=0))
    close(fit.transform(Y), fit.scores)
    values = np.asarray(fit.eigenfunctions(np.linspace(0, 1, 257)))
    assert all(row[abs(row) > abs(row).max() / 2][0] > 0 for row in values)
    assert fit.noise_variance == pytest.approx(0.09, rel=0.2)
    close(fit.covariance(T), np.cov(signal().T, bias=True), 0.1)
    close(fit.transform(np.where(gaps(), Y, np.nan)), fit.scores, 0.1)
    close(fit.transform(Y[:, ::2], T[::2]), fit.scores, 0.1)
    assert "cv: lambda" in repr(fit)


def test_the_chosen_lambdas_are_minima_and_can_be_given_back():
    fit = fit_of()
    again = fit_of(lam=fit.lam)
    close(again.scores, fit.scores)
    assert np.all(again.path.scores[:, 0] <= fit.path.scores.min(axis=1) + 1e-12)


def test_an_infinite_lambda_leaves_lines_and_then_the_smoothest_function():
    fit = fit_of(lam=np.inf)
    roughness = fit.eigenfunctions.derivative(2).inner(fit.eigenfunctions.derivative(2))
    close(np.diag(roughness), [0, 0, 4.730041**4], 1e-4)  # the first mode of a free beam


@pytest.mark.parametrize(
    ("x64", "scale", "shift", "unit", "origin", "tolerance"),
    [
        (True, 1e8, 0, 1e3, 1.7e9, 1e-6),
        (False, 1e-8, 0, 1, 2.45e6, 1e-3),
        (False, 1e8, 0, 1e3, 0, 1e-3),
        (False, 1, 1e4, 1e-3, 0, 2e-3),  # float32 rounds these values by 5e-4
    ],
)
def test_units_and_order_do_not_matter(x64, scale, shift, unit, origin, tolerance):
    order, expected = np.random.default_rng(0).permutation(P), fit_of()
    scores, functions = np.asarray(expected.scores), np.asarray(expected.eigenfunctions(T))
    with jax.enable_x64(x64):
        fit = fit_of(scale * Y[:, order] + shift, origin + unit * T[order])
        close(np.asarray(fit.eigenfunctions(origin + unit * T)) * unit**0.5, functions, tolerance)
    close(np.asarray(fit.scores) / scale / unit**0.5, scores, tolerance)
    close(np.asarray(fit.lam, float) / scale**2 / unit**5, expected.lam, 30 * tolerance)


def test_ties_are_replicates_and_unobserved_times_have_no_weight():
    expected, wobble = fit_of(lam=1e-5), curves(1)
    close(fit_of(np.c_[Y + wobble, Y - wobble], np.r_[T, T], lam=1e-5).scores, expected.scores)
    y = np.c_[Y, np.full(N, np.nan)]
    fit = fit_of(y, np.r_[T, 0.5], lam=1e-5)
    close(fit.scores, expected.scores)
    close(fit.transform(np.nan_to_num(y, nan=7)), fit.scores)


def test_nearly_tied_times_and_a_hole_do_not_inflate_the_variance():
    t = np.sort(np.r_[np.linspace(0, 0.45, 8), np.linspace(0.6, 1, 7)].repeat(2))
    t[::2] -= 1e-7
    close(fit_of(curves(t=t), t).eigenvalues, fit_of().eigenvalues, 0.1)


def test_curves_without_noise_or_variance():
    assert fit_of(signal()).noise_variance < 1e-5
    same = np.tile(Y[0], (N, 1))
    fit = fit_of(same)
    assert not np.any(fit.eigenvalues)
    close(fit.eigenfunctions.inner(fit.eigenfunctions), np.eye(3))
    assert np.isfinite(jax.grad(lambda y: fit_of(y, lam=1e-4).eigenvalues.sum())(same)).all()


def test_seven_points_as_lists_of_integers_and_a_larger_basis():
    y = np.rint(10 * Y[:, 2::4]).astype(int)
    fit = jfda.penalized_fpca(y.tolist(), None, 1, lam=0)
    assert fit.scores.shape == (N, 1)
    assert fit.mean.basis.n_basis == 7
    large = jfda.penalized_fpca(y, None, 1, lam=0, basis=jfda.BSplineBasis((0, 1), 12, order=8))
    close(large.eigenvalues, fit.eigenvalues, 0.1)


@pytest.mark.parametrize("form", ["norm", "variance"])
def test_a_fixed_lambda_solves_the_eigenproblem_of_its_form(form):
    t, basis = np.linspace(0, 2, 2001), jfda.BSplineBasis((0, 2), 9, order=5)
    c = 7 * np.random.default_rng(0).normal(size=(N, 9))
    fit = fit_of(c @ np.asarray(basis(t)).T, t, basis=basis, lam=1e-4, penalty=3, form=form)
    gram, rough = np.asarray(basis.gram()), 1e-4 * np.asarray(basis.gram(3))
    covariance = gram @ np.cov(c.T, bias=True) @ gram
    pencil = (covariance, gram + rough) if form == "norm" else (covariance - rough, gram)
    vectors = scipy.linalg.eigh(*pencil)[1].T[:-4:-1]
    close(fit.eigenfunctions.coefficients, aligned(vectors, fit.eigenfunctions.coefficients), 1e-4)
    close(fit.eigenvalues, np.diag(vectors @ covariance @ vectors.T), 1e-4)


def test_cross_validation_smooths_the_components_of_the_norm():
    y, t = curves(noise=1.5), np.linspace(0, 1, 200)
    truth = np.linalg.svd(signal(t=t) - signal(t=t).mean(axis=0))[2][:2] * 200**0.5

    def error(lam):
        found = np.asarray(fit_of(y, form="norm", lam=lam).eigenfunctions(t))[:2]
        return np.mean((found - aligned(truth, found)) ** 2)

    assert error("cv") < 0.6 * error(np.zeros(3))


def test_gaps_leave_the_eigenvalues_of_the_complete_curves():
    expected, one = fit_of(), np.ones((N, P), bool)
    one[3, 7] = False
    close(fit_of(mask=one).scores, expected.scores, 0.02)
    ended = np.arange(P) < np.where(np.arange(N) % 2, P, P // 2)[:, None]
    for mask, known in (gaps(), 3), (ended, 2):  # twelve curves cannot fix the weak third
        y = np.where(mask, Y, np.nan)
        fit = fit_of(y)
        np.testing.assert_allclose(fit.eigenvalues[:known], expected.eigenvalues[:known], 0.05)
        close(fit.transform(y), fit.scores)
        assert fit.noise_variance == pytest.approx(0.09, rel=0.2)


def test_dense_curves_on_their_own_times():
    rng = np.random.default_rng(0)
    t = np.sort(np.c_[np.zeros(N), rng.uniform(size=(N, P - 2)), np.ones(N)])
    truth, noise = np.array([signal(t=t[i])[i] for i in range(N)]), 0.1 * rng.normal(size=(N, P))
    fits = [fit_of(truth + sign * noise, t) for sign in (1, -1)]  # its luck cancels between them
    found = np.mean([fit.eigenvalues for fit in fits], axis=0)
    np.testing.assert_allclose(found, fit_of(signal()).eigenvalues, rtol=0.04)
    close(fits[0].transform(truth + noise, t), fits[0].scores)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"form": "norm", "lam": [1, 2, 3]}, "share one lam"),
        ({"y": Y.T}, "y.T"),
        ({"y": np.where(np.arange(P) == 4, np.inf, Y)}, r"y\[0, 4\]"),
        ({"y": Y[:3]}, "largest possible is 2"),
        ({"lam": [1, 2]}, r"shape \(3,\)"),
        ({"period": 0}, "period"),
        ({"period": 2, "basis": jfda.FourierBasis((0, 1), 5)}, "does not have period"),
    ],
)
def test_bad_input(change, message):
    with pytest.raises(ValueError, match=message):
        fit_of(**change)

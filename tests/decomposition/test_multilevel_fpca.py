import numpy as np
import pytest

import jfda
from benchmarks.multilevel_designs import errors

from common import K, N, P, T, aligned, close, gaps, repeated

Y, GROUPS = repeated(), np.arange(N) // 3


def fit_of(y=Y, t=T, k=2, **options):
    return jfda.multilevel_fpca(y, t, k, **{"groups": GROUPS, "basis": K} | options)


def test_without_smoothing_the_levels_are_those_of_the_analysis_of_variance():
    basis, rng = jfda.PSplineBasis((0, 1), K), np.random.default_rng(0)
    coefficients = 9 * rng.normal(size=(8, K))[GROUPS] + rng.normal(size=(N, K))
    y = np.asarray(jfda.Curves(basis, coefficients)(T))
    means = y.reshape(8, 3, P).mean(axis=1)
    within = np.cov((y - means[GROUPS]).T, bias=True) * N / (N - 8)
    between = np.cov(means.T, bias=True) - 7 / 8 * within / 3
    fit = fit_of(y, lam=0.0)
    close(fit.within.covariance(T), within, 1e-6)
    close(fit.between.covariance(T), between, 5e-3)  # less its negative part
    close(fit.between.eigenfunctions.inner(fit.between.eigenfunctions), np.eye(2))
    close(fit.reliability, fit.between.variance / (fit.between.variance + fit.within.variance))


@pytest.mark.parametrize("mask", [None, gaps() | (GROUPS > 3)[:, None]], ids=["complete", "gaps"])
def test_scores_are_the_best_linear_predictions(mask):
    fit = fit_of(k=(7, K), mask=mask)
    between, within = (np.asarray(level.covariance(T)) for level in (fit.between, fit.within))
    loadings = [(x.eigenfunctions(T).T * x.eigenvalues).T for x in (fit.between, fit.within)]
    covariance = np.kron(np.ones((3, 3)), between) + np.kron(np.eye(3), within)
    for subject in 0, 7:
        rows = subject == GROUPS
        seen = np.ones(3 * P, bool) if mask is None else mask[rows].ravel()
        system = (covariance + fit.noise_variance * np.eye(3 * P))[np.ix_(seen, seen)]
        solved = np.zeros(3 * P)
        solved[seen] = np.linalg.solve(system, (Y[rows] - fit.mean(T)).ravel()[seen])
        close(fit.between.scores[subject], loadings[0] @ solved.reshape(3, P).sum(axis=0), 2e-3)
        close(fit.within.scores[rows], solved.reshape(3, P) @ loadings[1].T, 2e-3)
    found = fit.transform(Y, groups=GROUPS, mask=mask)
    close(found.between, fit.between.scores)
    close(found.within, fit.within.scores)


@pytest.mark.usefixtures("x32")
def test_errors_are_below_refunds_on_the_published_design():
    assert np.all(
        np.mean([errors(seed, 0) for seed in range(20)], 0) < [0.043, 0.0109, 0.087, 0.048]
    )


@pytest.mark.usefixtures("x32")
@pytest.mark.parametrize("missing", [0, 0.4])
@pytest.mark.slow
def test_eigenvalues_converge_where_the_levels_share_an_eigenfunction(missing):
    rng, t = np.random.default_rng(0), np.linspace(0, 1, P)
    groups = np.repeat(np.arange(3000), rng.integers(1, 4, 3000))
    modes = 2**0.5 * np.sin(np.pi * np.arange(1, 4)[:, None] * t)
    between, within = rng.normal(size=(3000, 2)), rng.normal(size=(len(groups), 2))
    between, within = ((x - x.mean(0)) / x.std(0) for x in (between, within))
    y = (between * [2, 1])[groups] @ modes[:2] + within * [1, 0.5] @ modes[::2]
    y = np.where(gaps(shape=y.shape, share=missing), y + rng.normal(size=y.shape), np.nan)
    fit = jfda.multilevel_fpca(y, t, 2, groups=groups)
    np.testing.assert_allclose(fit.between.eigenvalues, [4, 1], rtol=0.04)
    means = np.transpose([np.bincount(groups, x) / np.bincount(groups) for x in within.T])
    drawn = np.sum((within - means[groups]) ** 2, axis=0) / (len(groups) - 3000) * [1, 0.25]
    np.testing.assert_allclose(fit.within.eigenvalues, drawn, rtol=0.04)
    close(fit.within.eigenfunctions(t), aligned(modes[::2], fit.within.eigenfunctions(t)), 0.08)
    assert fit.reliability == pytest.approx(0.8, abs=0.015)


def test_text_ids_and_shuffled_rows_give_the_same_fit():
    order, expected = np.random.default_rng(0).permutation(N), fit_of()
    fit = fit_of(Y[order], groups=[f"s{g}" for g in GROUPS[order]])
    close(fit.between.scores, expected.between.scores, 1e-7)
    close(fit.fitted(T), expected.fitted(T)[order], 1e-7)
    assert "24 curves of 8 subjects" in str(fit)


@pytest.mark.parametrize("mask", [None, gaps()], ids=["complete", "gaps"])
def test_visits_have_their_own_means(mask):
    visits, shifts = np.tile([0, 1, 2], 8), 6 * np.array([[-1], [0], [1]]) * np.cos(2 * T)
    plain, fit = (fit_of(Y + s * shifts[visits], visits=visits, mask=mask) for s in (0, 1))
    close(fit.visit_effects(T) - plain.visit_effects(T), shifts, 0.05)
    close(fit.within.eigenvalues, plain.within.eigenvalues, 0.1)
    found = fit.transform(Y + shifts[visits], groups=GROUPS, visits=visits, mask=mask)
    close(found.within, fit.within.scores, 1e-7)
    with pytest.raises(ValueError, match="so pass visits"):
        fit.transform(Y, groups=GROUPS)


def test_a_new_visit_can_count_the_training_curves():
    fit, new = fit_of(), repeated(1)[::3]
    together = fit.transform(np.r_[Y, new], groups=np.r_[GROUPS, 0:8])
    for y in new, np.where(np.arange(P) < 0, np.nan, new)[:, ::-1]:
        t = T if y is new else T[::-1]
        found = fit.transform(y, t, groups=np.arange(8), with_training=True)
        close(found.between, together.between, 1e-7)
        close(found.within, together.within[N:], 1e-7)


def test_one_gap_or_own_times_change_little():
    expected, mask = fit_of(), np.ones((N, P), bool)
    mask[2, 5] = False
    close(fit_of(mask=mask).fitted(T), expected.fitted(T), 0.02)
    t = np.clip(T + np.random.default_rng(0).normal(size=(N, P)) * 1e-3, 0, 1)
    fit = fit_of(t=t)
    close(fit.fitted(T), expected.fitted(T), 0.05)
    close(fit.transform(Y, t, groups=GROUPS).within, fit.within.scores)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"groups": np.zeros(N)}, "one subject"),
        ({"groups": np.arange(N)}, "no subject in groups has two"),
        ({"groups": GROUPS[1:]}, "an id for each of 24 rows"),
        ({"groups": np.where(GROUPS == 1, np.nan, GROUPS)}, r"groups\[3\] is missing"),
        ({"k": (8, 2)}, "with 8 subjects the largest possible is 7"),
        ({"visits": np.arange(N)}, "leave nothing to vary"),
    ],
)
def test_bad_input(change, message):
    with pytest.raises(ValueError, match=message):
        fit_of(**change)

import jax
import numpy as np
import pytest

import jfda
from jfda.smoothing._mean import solve_gaps
from jfda.smoothing._mean.api import smooth_mean

import textbook
from common import K, N, P, T, close, compilations, curves, gaps

AT = np.linspace(0.05, 0.95, 7)
LAMS = np.array([1e-6, 1e-4, 1e-2, 1.0])
BASIS = jfda.BSplineBasis((0, 1), K)
ROUGHNESS = np.asarray(jfda.Derivative(2).matrix(BASIS))
Y = curves()
GAPPY = np.where(gaps(), Y, np.nan)


def sparse():
    """One to six points for each curve, at its own times."""
    rng = np.random.default_rng(0)
    t = np.where(np.arange(6) <= np.arange(N)[:, None] % 6, rng.uniform(size=(N, 6)), np.nan)
    return 3 * np.sin(5 * t) + rng.normal(size=(N, 1)) + 0.3 * rng.normal(size=t.shape), t


DATA = {"complete": (Y, T), "gaps": (GAPPY, T), "sparse": sparse()}
every_kind = pytest.mark.parametrize(("y", "t"), DATA.values(), ids=DATA)


def refits(y, t):
    """From lambda to the coefficients, those without each curve, and the score."""
    seen = ~np.isnan(y)
    design = np.asarray(BASIS(np.nan_to_num(np.broadcast_to(t, y.shape))))
    rows = np.arange(len(y))[:, None]

    def at(lam):
        def fit(use, n):
            return textbook.smoother(design[use], ROUGHNESS, n * lam) @ y[use]

        without = np.array([fit(seen & (rows != i), len(y) - 1) for i in range(len(y))])
        errors = y - np.einsum("npk,nk->np", design, without)
        return fit(seen, len(y)), without, np.nansum(errors**2)

    return at


@every_kind
def test_fit_scores_and_errors_equal_real_refits(y, t):
    fit, at = smooth_mean(y, t, basis=BASIS, lam_grid=LAMS), refits(y, t)
    scores = [at(lam)[2] for lam in LAMS]
    close(fit.path.scores, scores)
    assert fit.lam == LAMS[np.argmin(scores)]
    coefficients, without, _ = at(float(fit.lam))
    close(fit.mean.coefficients, coefficients)
    design = np.asarray(BASIS(np.broadcast_to(t, y.shape)[~np.isnan(y)]))
    close(fit.df, np.trace(textbook.smoother(design, ROUGHNESS, N * fit.lam) @ design))
    for derivative in (0, 1):
        values = without @ np.asarray(BASIS(AT, derivative)).T
        close(fit.stderr(AT, derivative), np.sqrt(N - 1) * values.std(axis=0))


@every_kind
@pytest.mark.slow
def test_the_search_finds_the_least_score_in_either_precision(y, t):
    fit, at = smooth_mean(y, t, basis=BASIS), refits(y, t)
    rivals = [*np.logspace(-7, 1, 33), 0.999 * fit.lam, 1.001 * fit.lam]  # there may be two dips
    assert at(fit.lam)[2] < min(at(lam)[2] for lam in rivals)
    expected = np.array(fit.mean(AT)), np.array(fit.stderr(AT))
    with jax.enable_x64(False):
        single = smooth_mean(y + 1e3, t + 2450000, basis=jfda.BSplineBasis((2450000, 2450001), K))
        assert single.mean.coefficients.dtype == np.float32
        close(single.mean(AT + 2450000) - 1e3, expected[0], 1e-3)
        close(single.stderr(AT + 2450000), expected[1], 1e-3)


@pytest.mark.parametrize("kept", [0, 2**25])
@pytest.mark.slow
def test_chunks_change_nothing(monkeypatch, kept):
    monkeypatch.setattr(solve_gaps, "_CHUNK", 2 * P * K)
    monkeypatch.setattr(solve_gaps, "_KEPT", kept)
    n = 70 if kept else 40  # a new shape, so that it is compiled with these limits
    y = np.where(gaps(shape=(n, P)), curves(n=n), np.nan)
    close(smooth_mean(y, T, basis=BASIS, lam=1e-3).path.scores, [refits(y, T)(1e-3)[2]])


def test_the_series_equals_real_refits_also_beside_rare_times(monkeypatch):
    monkeypatch.setattr(solve_gaps, "_SERIES_FROM", 0)
    y = GAPPY.copy()
    y[3:, -2:] = np.nan
    fit, (_, without, score) = smooth_mean(y, T, basis=BASIS, lam=1e-5), refits(y, T)(1e-5)
    close(fit.path.scores, [score])
    close(fit.stderr(AT), np.sqrt(N - 1) * (without @ np.asarray(BASIS(AT)).T).std(axis=0))


@pytest.mark.parametrize("y", [Y, GAPPY], ids=["complete", "gaps"])
def test_a_nearby_number_of_curves_compiles_nothing(y):
    smooth_mean(y, T, basis=BASIS)
    with compilations() as compiled:
        smooth_mean(y[1:], T, basis=BASIS)
    assert not compiled


def correlated(seed):
    lags = abs(T[:, None] - T)
    noise = np.random.default_rng(seed).normal(size=(N, P))
    return np.sin(5 * T) + noise @ np.linalg.cholesky(np.exp(-lags / 0.05)).T


@pytest.mark.slow
def test_it_beats_deleting_points_when_errors_are_correlated():
    """The gain needs errors that smoothing can remove: at a range of 0.3 it is gone."""
    basis = jfda.BSplineBasis((0, 1), 20)
    design, roughness = np.asarray(basis(T)), jfda.Derivative(2).matrix(basis)
    hats = [design @ textbook.smoother(design, roughness, x) for x in np.logspace(-9, 2, 50)]
    errors = []
    for y in map(correlated, range(200)):
        fits = [hat @ y.mean(axis=0) for hat in hats]
        scores = [
            np.sum(((y - fit) / (1 - np.diag(hat) / N)) ** 2)
            for fit, hat in zip(fits, hats, strict=True)
        ]
        both = np.array([smooth_mean(y, T, basis=basis).mean(T), fits[np.argmin(scores)]])
        errors.append(np.trapezoid((both - np.sin(5 * T)) ** 2, T))
    gain = np.diff(errors, axis=1)
    assert gain.mean() > 2 * gain.std() / np.sqrt(len(gain))


@pytest.mark.parametrize("mask", [None, gaps()], ids=["complete", "gaps"])
@pytest.mark.slow
def test_standard_errors_match_the_spread_of_a_simulation(mask):
    fits = [smooth_mean(correlated(s), T, basis=BASIS, lam=1e-4, mask=mask) for s in range(400)]
    spread = np.std([fit.mean(AT) for fit in fits], axis=0)
    claimed = np.sqrt(np.mean([fit.stderr(AT) ** 2 for fit in fits], axis=0))
    close(claimed / spread, np.ones(len(AT)), 0.11)  # three Monte Carlo errors


def test_bands():
    fit = smooth_mean(Y, T, basis=BASIS)
    lower, upper = fit.band(AT, 0.9, derivative=1)
    close((lower + upper) / 2, fit.mean(AT, 1))
    close((upper - lower) / 2, 1.6448536 * fit.stderr(AT, 1), 1e-6)
    assert np.all(fit.band(AT, simultaneous=True)[1] > fit.band(AT)[1])
    assert fit.stderr(0.5).shape == fit.band(0.5)[0].shape == ()
    assert "24 curves" in repr(fit)


@every_kind
def test_units_and_order_do_not_matter(y, t):
    expected = smooth_mean(y, t, basis=K)
    at = np.linspace(np.nanmin(t), np.nanmax(t), len(AT))
    for scale in (1e-8, 1e8):
        fit = smooth_mean(scale * y[::-1, ::-1], 1000 * np.flip(t), basis=K)
        close(fit.mean(1000 * at) / scale, expected.mean(at), 1e-7)
        close(fit.lam, 1e9 * expected.lam, 1e-6)


def test_lists_padding_and_traced_masks_agree():
    y, t = sparse()
    expected = smooth_mean(y, t, basis=BASIS)
    lists = [[row[~np.isnan(row)] for row in x] for x in (y, t)]
    close(smooth_mean(*lists, basis=BASIS).mean(AT), expected.mean(AT))
    # Under a transform a curve with no points cannot raise, so it is not counted.
    y, t = (np.vstack([np.full(6, np.nan), x]) for x in (y, t))
    fit = jax.jit(lambda y, t, mask: smooth_mean(y, t, basis=BASIS, mask=mask))(y, t, ~np.isnan(y))
    close(fit.mean(AT), expected.mean(AT), 1e-7)
    close(fit.stderr(AT), expected.stderr(AT), 1e-7)


def test_few_points_on_a_shared_grid_with_unobserved_times():
    y = np.where(gaps(share=0.88) & (np.arange(P) != 4), Y, np.nan)
    y[:, 9] = Y[:, 9]
    fit = smooth_mean(y, T, basis=BASIS, lam_grid=LAMS)
    close(fit.path.scores, [refits(y, T)(lam)[2] for lam in LAMS])


@pytest.mark.parametrize("mask", [None, gaps()], ids=["complete", "gaps"])
def test_constant_curves_have_no_error(mask):
    fit = smooth_mean(np.full((N, P), 3), T, basis=BASIS, mask=mask)
    close(fit.mean(AT), np.full(len(AT), 3))
    close(fit.stderr(AT), np.zeros(len(AT)))


def test_a_single_curve_needs_a_fixed_lambda_and_has_no_standard_error():
    with pytest.raises(ValueError, match="single curve cannot be cross-validated"):
        smooth_mean(Y[0], T)
    fit = smooth_mean(Y[0], T, basis=BASIS, lam=1e-3)
    close(fit.mean.coefficients, textbook.smoother(BASIS(T), ROUGHNESS, 1e-3) @ Y[0])
    with pytest.raises(ValueError, match="more curves"):
        fit.stderr(AT)


def test_bad_input_is_named():
    with pytest.raises(ValueError, match="curve 3 of y: no value is observed"):
        smooth_mean(np.where(np.arange(N)[:, None] == 3, np.nan, Y), T, basis=BASIS)
    with pytest.raises(ValueError, match=r"y\[0, 2\]"):
        smooth_mean(np.where(np.arange(P) == 2, np.inf, Y), T, basis=BASIS)
    with pytest.raises(ValueError, match=r"y\.T"):
        smooth_mean(Y.T, T)
    y, t = sparse()
    t = np.where(np.isnan(t) | (np.arange(N)[:, None] == 5), t, 0.5)  # one curve sets the slope
    with pytest.raises(ValueError, match="without one of them"):
        smooth_mean(y, t, basis=BASIS)


def test_cd4_counts_fall_after_seroconversion(shared):
    ids, month, count = np.loadtxt(shared / "data" / "cd4_long.csv", delimiter=",", skiprows=1).T
    y, t = ([x[ids == i] for i in np.unique(ids)] for x in (count, month))
    fit = smooth_mean(y, t)
    assert fit.mean.basis.n_basis == 37
    assert 4 < fit.df < fit.mean.basis.n_basis / 2
    for centre in (-9, 15, 30):
        close(fit.mean(centre), count[abs(month - centre) <= 3].mean(), 0.05)
    assert fit.band(3, derivative=1)[1] < 0


def test_the_default_basis_follows_the_longest_curve():
    y, t = sparse()
    for data, size in [((y, t), 37), ((GAPPY, T), P + 2), ((Y[:, :7], T[:7]), 9)]:
        fit = jax.eval_shape(lambda data=data: smooth_mean(*data, lam=1.0))
        assert fit.mean.basis.n_basis == size

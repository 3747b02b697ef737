"""`fpca` with default arguments, in float32, on designs whose truth is known."""

import jax
import numpy as np
import pytest

import jfda

from common import K, T, close, curves

pytestmark = pytest.mark.usefixtures("x32")
FINE = np.linspace(0, 1, 400)


def rms(a, b=0):
    return np.sqrt(np.mean((np.asarray(a, float) - b) ** 2))


def sines(t, count):
    return np.sqrt(2) * np.sin(np.pi * np.arange(1, count + 1)[:, None] * t)


def peak(t, centre, width):
    return np.exp(-0.5 * ((t - centre) / width) ** 2)


def restored(fit, t):
    return fit.inverse_transform(fit.scores)(t)


def covariance_error(n, seed, **options):
    t, rng = np.linspace(0, 1, 20), np.random.default_rng(seed)
    waves = [f(2 * np.pi * j * t) for j in (1, 2) for f in (np.sin, np.cos)]
    modes = np.sqrt(2 * 0.5 ** np.arange(4))[:, None] * waves
    y = rng.normal(size=(n, 4)) @ modes + 1.5 * rng.normal(size=(n, 20))
    return rms(jfda.fpca(y, t, 4, **options).covariance(t), modes.T @ modes) / rms(modes.T @ modes)


def test_the_covariance_converges_and_is_no_worse_than_gcvs_with_few_curves():
    assert covariance_error(20_000, 0) < 0.04 < 0.2 < covariance_error(20_000, 0, lam="gcv")
    auto, gcv = (
        np.mean([covariance_error(50, s, lam=lam) for s in range(40)]) for lam in ("auto", "gcv")
    )
    assert auto < gcv


def test_auto_is_the_larger_of_the_risks_lambda_and_gcvs_over_n():
    rough = curves() + 2 * np.random.default_rng(0).normal(size=(24, 1)) * np.sin(20 * T)
    for y in curves(), rough:
        risk, gcv = (jfda.fpca(y, T, 2, basis=K, lam=lam).lam for lam in ("risk", "gcv"))
        close(jfda.fpca(y, T, 2, basis=K).lam, max(risk, gcv / len(y)), 1e-2)


def test_precipitation_has_smoother_eigenfunctions_than_by_the_risk_alone(wide):
    y, t, _ = wide("weather_precipitation")
    auto, risk = (jfda.fpca(y, t, 3, lam=lam, debias=True) for lam in ("auto", "risk"))
    assert rms(auto.eigenfunctions(t, 2)) < 0.5 * rms(risk.eigenfunctions(t, 2))


def spectra(heights=0.0):
    rng = np.random.default_rng(0)
    peaks = np.array([peak(FINE, centre, 0.003) for centre in (0.2, 0.5, 0.53, 0.8)])
    truth = rng.normal(size=(100, 3)) * [0.14, 0.07, 0.035] @ sines(FINE, 3)
    truth += (5 + heights * rng.normal(size=(100, 4))) @ peaks
    return truth + 0.02 * rng.normal(size=truth.shape), truth


def test_narrow_peaks_that_all_curves_share_are_kept_and_covered():
    y, truth = spectra()
    fit = jfda.fpca(y, FINE, 3)
    close(fit.mean(FINE), y.mean(axis=0), 2e-3)
    assert rms(restored(fit, FINE), truth) < 0.005 and not fit.basis_limited
    lower, upper = fit.band(FINE)
    assert 0.92 < np.mean((lower < truth) & (truth < upper)) < 0.99
    close(fit.transform(y), fit.scores, 1e-4)
    close(fit.eigenfunctions.inner(fit.eigenfunctions), np.eye(3), 1e-4)
    close((fit.mean + fit.eigenfunctions[0])(0.2), fit.mean(0.2) + fit.eigenfunctions(0.2)[0], 1e-5)


@pytest.mark.parametrize("missing", [0, 0.2])
def test_the_covariances_basis_grows_for_peaks_that_vary(missing):
    y, truth = spectra(heights=0.5)
    y[np.random.default_rng(1).uniform(size=y.shape) < missing] = np.nan
    fit = jfda.fpca(y, FINE, 7)
    assert rms(restored(fit, FINE), truth) < 0.02
    close(fit.noise_variance, 0.02**2, 0.2)


def test_a_basis_that_may_not_grow_is_reported():
    y, truth = spectra()
    traced = jax.jit(lambda y: jfda.fpca(y, FINE, 3).basis_limited)
    assert traced(y) and not traced(y - truth.mean(axis=0))
    with pytest.warns(jfda.FitWarning, match='too coarse.*lam="auto"'):
        assert jfda.fpca(y, FINE, 3, lam="gcv").mean(FINE).max() < 4
    several = jfda.multivariate_fpca([y], FINE, 3)
    assert rms(several.inverse_transform(several.scores)[0](FINE), truth) < 0.005


def test_one_missing_cell_on_log_spaced_times():
    rng, t = np.random.default_rng(0), np.geomspace(0.01, 1000, 50)
    a, b = 1 + 0.3 * rng.normal(size=(2, 100, 1))
    truth = a * peak(np.log10(t), -0.5, 0.4) + b * np.exp(-t / 300)
    y = truth + 0.02 * rng.normal(size=truth.shape)
    complete = rms(restored(jfda.fpca(y, t, 3), t), truth)
    y[0, 7] = np.nan
    assert rms(restored(jfda.fpca(y, t, 3), t), truth) < 1.1 * complete < 0.01


def test_a_cut_region_does_not_drive_the_components():
    rng, t = np.random.default_rng(0), np.linspace(0, 10, 201)
    kept, amounts = abs(t - 5) > 1.99, rng.normal(size=(60, 2))
    truth = amounts @ [peak(t, 1.5, 0.25), 0.5 * peak(t, 3, 0.25)]
    y = truth + 0.01 * rng.normal(size=truth.shape)
    weights = np.convolve(kept[1:] & kept[:-1], [0.025, 0.025])
    expected = np.linalg.svd((truth - truth.mean(axis=0)) * np.sqrt(weights / 60))[1][:2] ** 2
    for fit in jfda.fpca(y[:, kept], t[kept], 2), jfda.fpca(np.where(kept, y, np.nan), t, 2):
        close(fit.eigenvalues, expected, 2e-3)
        first = np.asarray(fit.eigenfunctions(t))[0]
        assert np.sum(first[~kept] ** 2) < 0.02 * np.sum(first**2)
        assert "no data, and so no weight, from 3 to 7" in str(fit)
    lower, upper = fit.band(t[kept])
    assert np.mean(upper - lower) < 0.02
    with pytest.warns(jfda.FitWarning, match='observed from 3 to 7.*lam="auto"'):
        jfda.fpca(y[:, kept], t[kept], 2, lam="gcv")


def test_a_basis_on_twice_the_datas_range():
    rng, t = np.random.default_rng(0), np.linspace(0, 1, 200)
    scores = rng.normal(size=(40, 3)) * [2, 1, 0.5]
    y = 2 * t + scores @ sines(t, 3) + 0.2 * rng.normal(size=(40, 200))
    fit = jfda.fpca(y, t, 3, basis=jfda.FourierBasis((0, 2), 101))
    close(fit.eigenvalues, np.linalg.eigvalsh(np.cov(scores.T, ddof=0))[::-1], 5e-3)


def test_a_new_curve_may_start_a_hair_outside_the_domain():
    fit, early = jfda.fpca(curves(), T, 2, basis=K), T - 0.01
    close(fit.transform(curves(t=early), early), fit.scores, 0.02)
    with pytest.raises(ValueError, match=r"outside the domain.*basis on a wider domain"):
        fit.transform(curves(), T - 0.1)


def test_an_array_of_curves_by_times_by_channels():
    y = np.stack([curves(), curves(1)], axis=2)
    fit = jfda.multivariate_fpca(y, T, 2, basis=K)
    close(fit.scores, jfda.multivariate_fpca([curves(), curves(1)], T, 2, basis=K).scores)
    close(fit.transform(y), fit.scores, 1e-4)
    with pytest.raises(ValueError, match=r"list of the channels: \[ys\[:, :, j\]"):
        jfda.multivariate_fpca(y, n_components=2)
    with pytest.raises(ValueError, match="use multivariate_fpca"):
        jfda.fpca(y, T)

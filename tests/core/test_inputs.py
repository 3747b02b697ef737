"""Awkward inputs, crossed with every fit that takes curves."""

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jfda

from common import K, N, P, T, close, curves, gaps

Y = curves()


def rebuilt(fit, at):
    return fit.inverse_transform(fit.scores)(at)


def elapsed(t):
    t = np.asarray(t)
    return (t - t.min()) / (t.max() - t.min())


def value_at(y, t, when):
    """Each curve's observation nearest to a share of the way through: a response in its units."""
    y = pd.DataFrame(y).astype(float).to_numpy()
    distance = (
        np.where(np.isfinite(y), abs(elapsed(t) - when), np.inf) if y.shape[1] == len(t) else y
    )
    return np.take_along_axis(y, distance.argmin(axis=1)[:, None], axis=1)[:, 0]


def slopes(y, t, at):
    """The rise of each derivative over the domain, added to a level in the curves' units."""
    fit = jfda.derivative_fpca(y, t, 2, basis=K)
    length = np.diff(fit.mean.domain)[0]
    return np.asarray(rebuilt(fit, at), float) * length + value_at(y, t, 0)[:, None]


def both(y, t, at):
    fit = jfda.multivariate_fpca([y, y], t, 2, basis=K, weights="variance")
    return fit.inverse_transform(fit.scores)[1](at)


def two_resolutions(y, t, at):
    line = jfda.LegendreBasis((np.min(t), np.max(t)), 2)
    return jfda.bi_resolution(y, t, smooth_basis=line, rough_basis=K - 2, penalty=0).curves(at)


def regressed(y, t, at):
    return jfda.glm(y, value_at(y, t, 0.45), t, basis=8).fitted[:, None]


def selected(y, t, at):
    x = {"curve": y, "start": value_at(y, t, 0)}
    return jfda.flars(x, value_at(y, t, 0.45), t).predict(x)[:, None]


def correlated(y, t, at):
    response = value_at(y, t, 0.45)
    scores = np.asarray(jfda.canonical_correlation(y, response, t).scores, float)
    return (response.mean() + response.std() * scores)[:, None]


def with_subjects(y, t, at):
    """The subjects and their visits follow from the values, so that they move with their rows."""
    first, last = value_at(y, t, 0), value_at(y, t, 1)
    rank = np.argsort(np.argsort(first, kind="stable"))
    options = {"groups": rank // 4, "inputs": rank % 4, "kernel": jfda.kernels.Constant()}
    return jfda.mixed_model(y, first + last - last.mean(), t, basis=8, **options).fitted[:, None]


def stimulated(y, t, at):
    values = pd.DataFrame(y).astype(float).to_numpy()
    centred = values - np.median(values[np.isfinite(values)])
    x = np.stack([values, abs(centred)], axis=1)
    return jfda.repeated_stimulus_glm(x, value_at(y, t, 0.45), t, basis=8).fitted[:, None]


def on_scalars(y, t, at):
    x = {"start": value_at(y, t, 0)}
    return jfda.function_on_scalar(x, y, t, basis=K).predict(x)(at)


def on_curves(y, t, at):
    return jfda.function_on_function(y, y, t, t, basis=K, x_basis=5).predict(y)(at)


#: Each maps curves and times to estimates in the curves' units: (times,), or a row for each curve.
FITS = {
    "smooth": lambda y, t, at: jfda.smooth(y, t, basis=K).curves(at),
    "smooth_mean": lambda y, t, at: jfda.smooth_mean(y, t, basis=K).mean(at),
    "local_polynomial": lambda y, t, at: jfda.local_polynomial(y, t, at[8:11]).fitted,
    "fpca": lambda y, t, at: rebuilt(jfda.fpca(y, t, 2, basis=K), at),
    "bi_resolution": two_resolutions,
    "derivative_fpca": slopes,
    "multivariate_fpca": both,
    "penalized_fpca": lambda y, t, at: rebuilt(jfda.penalized_fpca(y, t, 2, basis=K), at),
    "joint_fpca": lambda y, t, at: rebuilt(jfda.joint_fpca(y, t, 2, mean_basis=6, basis=K), at),
    "glm": regressed,
    "flars": selected,
    "canonical_correlation": correlated,
    "mixed_model": with_subjects,
    "repeated_stimulus_glm": stimulated,
    "function_on_scalar": on_scalars,
    "function_on_function": on_curves,
}
#: With gaps these take another path, which the other fits share or refuse.
WITH_GAPS = ("smooth", "smooth_mean", "local_polynomial", "fpca", "glm")
CASES = [(name, False) for name in FITS] + [(name, True) for name in WITH_GAPS]


@pytest.fixture(params=CASES, ids=lambda case: case[0] + "-gaps" * case[1])
def case(request):
    name, gappy = request.param
    return FITS[name], np.where(gaps(), Y, np.nan) if gappy else Y


@given(seed=st.integers(0, 99))
def test_the_order_of_times_and_curves_changes_nothing(case, seed):
    fit, y = case
    rows, columns = (np.random.default_rng(seed).permutation(size) for size in (N, P))
    expected = fit(y, T, T)
    expected = expected[rows] if expected.ndim == 2 else expected
    close(fit(y[rows][:, columns], T[columns], T), expected, 1e-6)


@pytest.mark.parametrize("x64", [True, False])
@pytest.mark.parametrize(("origin", "unit"), [(0, 1e3), (0, 1e-3), (2450000.01, 0.3), (1.7e9, 0.3)])
def test_the_origin_and_unit_of_time_change_nothing(case, origin, unit, x64):
    fit, y = case
    t = origin + unit * T
    expected = fit(y, (t - origin) / unit, (t - origin) / unit)
    with jax.enable_x64(x64):
        close(fit(y, t, t), expected, 1e-6 if x64 else 1e-3)


@pytest.mark.parametrize("x64", [True, False])
@pytest.mark.parametrize(("level", "unit"), [(0, 1e-8), (0, 1e8), (1e4, 1)])
def test_the_origin_and_unit_of_values_change_nothing(case, level, unit, x64):
    fit, y = case
    expected = fit(y, T, T)
    with jax.enable_x64(x64):
        found = np.asarray(fit(level + unit * y, T, T), float)
    # A float32 result near the level cannot be closer than the spacing of floats there.
    rounding = np.spacing(np.float32(level)) / abs(np.asarray(expected)).max()
    close((found - level) / unit, expected, 1e-6 if x64 else 1e-3 + rounding)


def test_dates_count_as_times(case):
    fit, y = case
    steps = np.round(T * 1e6)
    dates = np.datetime64("2024-03-01") + steps.astype("m8[ms]")
    close(fit(y, dates, dates), fit(y, steps, steps), 1e-6)


def test_containers_and_layouts_change_nothing(case):
    fit, y = case
    y = np.round(10 * y)
    frozen = y.copy()
    frozen.flags.writeable = False
    forms = [
        y.tolist(),
        pd.DataFrame(y),
        pd.DataFrame(y).astype("Int64"),
        np.asfortranarray(y),
        frozen,
    ]
    for form in forms + ([] if np.isnan(y).any() else [y.astype(np.int16)]):
        close(fit(form, pd.Series(T), T), fit(y, T, T))


def test_bad_data_are_named(case):
    fit, y = case
    transposed = r"\(30, 24\) and t has shape \(30,\).*try .*\.T"
    with pytest.raises(ValueError, match="Its axes are" if fit is stimulated else transposed):
        fit(Y.T, T, T)
    y = y.copy()
    y[5, 7] = np.inf
    with pytest.raises(ValueError, match=r"\[5, (0, )?7\] is infinite"):
        fit(y, T, T)
    with pytest.raises(ValueError, match="too coarse"):
        fit(Y, (1.7e9 + 1000 * T).astype(np.float32), T)


def test_a_column_of_nan_changes_nothing(case):
    fit, y = case
    close(fit(np.insert(y, 12, np.nan, axis=1), np.insert(T, 12, 0.4), T), fit(y, T, T), 1e-6)


def test_what_cannot_fit_in_memory_is_refused():
    for fit in (jfda.smooth, jfda.fpca, lambda y, t, basis: jfda.glm(y, y[:, 0], t, basis=basis)):
        with pytest.raises(MemoryError, match=r"1,000,000 basis functions.*smaller basis"):
            fit(Y, T, basis=1_000_000)
    with pytest.raises(MemoryError, match="coarser grid"):
        jfda.fpca(Y, T, 2, basis=K).covariance(np.linspace(0, 1, 1_000_000))


def test_ties_are_replicates():
    pair = np.concatenate([Y, curves(1)], axis=1)
    twice = jfda.smooth(pair, np.tile(T, 2), basis=K, lam=2e-3)
    close(twice.curves(T), jfda.smooth((Y + curves(1)) / 2, T, basis=K, lam=1e-3).curves(T))


def test_one_curve_keeps_the_shape_it_came_in():
    assert jfda.smooth(Y[0], T, basis=K).fitted.shape == (P,)
    assert jfda.smooth(Y[:1], T, basis=K).fitted.shape == (1, P)


def test_constant_curves_are_kept_with_zero_variance():
    y = np.repeat(Y[:, :1], P, axis=1)
    fit = jfda.smooth(y, T, basis=K)
    close(fit.fitted, y)
    assert fit.noise_variance < 1e-20
    assert np.isfinite(jax.grad(lambda y: jfda.smooth(y, T, basis=K).fitted.sum())(y)).all()


@pytest.mark.parametrize("p", [7, 100_000])
def test_default_components_on_few_and_many_points(p):
    t = np.linspace(0, 1, p)
    scores = np.random.default_rng(0).normal(size=(20, 1))
    noise = 0.05 * np.random.default_rng(1).normal(size=(20, p))
    fit = jfda.fpca(scores * np.sqrt(2) * np.sin(np.pi * t) + noise, t, 1)
    close(fit.eigenvalues[0], scores.var(), 0.05)


@pytest.mark.filterwarnings("ignore:the basis, not the penalty")
@pytest.mark.parametrize("function", [jfda.smooth, jfda.fpca])
def test_float32_chooses_the_same_smoothness_on_spectra_with_little_noise(function, wide):
    y, t, _ = wide("tecator")
    expected = function(y, t)
    with jax.enable_x64(False):
        found = function(y, t)
    close(found.df, expected.df, 1e-3)
    close(found.noise_variance, expected.noise_variance, 1e-2)

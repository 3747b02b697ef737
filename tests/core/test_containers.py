"""Curves as people hold them."""

import numpy as np
import pandas as pd
import polars as pl
import pytest

import jfda
import jfda.sklearn
from jfda import FitWarning
from jfda._core.inputs.sample import read_sample

from common import K, N, P, T, close, curves, gaps, signal

Y = curves()
FRAME = pd.DataFrame(Y, columns=T)


def same(sample, y, t):
    np.testing.assert_array_equal(sample.y, y)
    close(sample.t, t, 1e-12)


@pytest.mark.parametrize(
    "frame", [FRAME, FRAME.rename(columns=str), pl.from_numpy(Y, [str(t) for t in T])]
)
def test_headers_are_the_times(frame):
    same(read_sample(frame, None), Y, T)


def test_dates_are_times_and_positions_are_not():
    days = pd.date_range("2020-01-01", periods=P)
    close(np.diff(read_sample(pd.DataFrame(Y, columns=days), None).t), np.full(P - 1, 86400.0))
    for frame in pd.DataFrame(Y), pd.DataFrame(Y).add_prefix("w"):
        same(read_sample(frame, None), Y, np.linspace(0, 1, P))
    same(read_sample(FRAME.iloc[3], None), Y[3:4], T)
    same(read_sample(pd.Series(Y[3], range(50, 50 + P)), None), Y[3:4], np.linspace(0, 1, P))


def test_given_times_win_and_pick_their_columns():
    order = np.random.default_rng(0).permutation(P)
    same(read_sample(FRAME, 7 * T), Y, 7 * T)
    same(read_sample(FRAME.iloc[:, order], T), Y, T)
    rounded = FRAME.rename(columns="{:.3f}".format).iloc[:, order]
    sample = read_sample(rounded, T, gaps()[:, order])
    same(sample, Y, T)
    np.testing.assert_array_equal(sample.mask, gaps())


def test_new_frames_are_read_by_their_headers():
    fit = jfda.fpca(FRAME, n_components=2, basis=K)
    close(fit.transform(FRAME.iloc[:, ::-1]), fit.scores)
    close(fit.transform(FRAME.iloc[:, 2:]), fit.transform(Y[:, 2:], T[2:]))
    close(fit.transform(pd.DataFrame(Y, columns=0.9 * T)), fit.transform(Y, 0.9 * T))
    close(fit.transform(pd.DataFrame(Y, columns=range(1, P + 1))), fit.scores)
    steps = jfda.sklearn.FPCA(2, basis=K).fit(FRAME)
    close(steps.transform(FRAME.iloc[:, ::-1]), fit.scores)


def test_a_column_that_is_no_time_is_never_fitted_in_silence():
    with pytest.warns(FitWarning, match="columns 'id', 'age' of y: not a time"):
        same(read_sample(FRAME.assign(id="a", age=3.0), None), Y, T)
    long = pd.DataFrame({"ID": np.arange(9) // 3, "time": np.arange(9) % 3, "cd4": 1.0})
    with pytest.raises(ValueError, match=r"long table.*read_curves"):
        jfda.fpca(long)


def test_a_dataset_brings_its_times():
    data = jfda.io.Dataset(y=Y, t=T, ids=np.arange(N).astype(str))
    same(read_sample(data, None), Y, T)
    with pytest.raises(TypeError, match="number of components by its name"):
        jfda.fpca(data, 3)


@pytest.mark.parametrize("basis", [K, jfda.FourierBasis((0, 1), 9)], ids=["spline", "fourier"])
def test_smoothed_curves_have_the_components_of_their_coefficients(basis):
    smoothed = jfda.smooth(Y, T, basis=basis).curves
    centred = np.asarray(smoothed.coefficients) - np.mean(smoothed.coefficients, axis=0)
    expected = np.linalg.eigvalsh(centred @ smoothed.basis.gram() @ centred.T / N)[::-1]
    fit = jfda.fpca(smoothed, n_components=3)
    np.testing.assert_allclose(fit.eigenvalues, expected[:3], rtol=1e-3)
    close(fit.transform(smoothed), fit.scores)


def test_masked_values_are_gaps_however_they_are_held():
    holed = np.where(gaps(), Y, np.nan)
    masked = np.ma.masked_equal(np.where(gaps(), Y, -999.0), -999.0)
    for held in masked, list(masked), tuple(masked.astype(np.float32)):
        np.testing.assert_allclose(read_sample(held, T).y, holed, 1e-6)
    smoother = jfda.sklearn.Smoother(t=T, basis=K)
    np.testing.assert_array_equal(smoother._validated(masked), holed)
    np.testing.assert_array_equal(smoother._validated(list(masked)), holed)


def test_one_row_of_padded_times_is_a_shorter_curve():
    t, y = (np.where(np.arange(P) < 20, x, np.nan) for x in (T, Y[0]))
    short = jfda.smooth(y[:20], t[:20], basis=K, lam=1e-4).curves
    close(jfda.smooth(y, t, basis=K, lam=1e-4).curves.coefficients, short.coefficients)
    with pytest.raises(ValueError, match=r"t\[20\] is NaN"):
        jfda.smooth(Y[0], t)


def test_words_around_the_numbers_of_headers():
    months = np.r_[0:20, 24:64:4]
    for spelling in "month_{}", "{} nm", "{},0":
        frame = pd.DataFrame(Y, columns=[spelling.format(m) for m in months])
        same(read_sample(frame, None), Y, months)
    counted = pd.DataFrame(Y).add_prefix("w")
    same(read_sample(counted[sorted(counted)], None, usual=T), Y, T)
    with pytest.warns(FitWarning, match="column 'subject' of y"):
        same(read_sample(counted.assign(subject=7), None), Y, np.linspace(0, 1, P))


def test_dates_and_clock_times_as_text_and_the_headers_of_a_pivot():
    stamps = pd.Timestamp("2020-01-01 22:00") + pd.to_timedelta(np.arange(P) ** 2, "min")
    for headers in stamps.astype(str), stamps.strftime("%H:%M"), stamps.to_period("min"):
        t = read_sample(pd.DataFrame(Y, columns=headers), None).t
        close(t - t[0], 60 * np.arange(P) ** 2)
    same(read_sample(pd.concat({"height": FRAME}, axis=1), None), Y, T)
    same(read_sample([row for _, row in FRAME.iterrows()], None), Y, T)
    with pytest.warns(FitWarning, match="a row for each 'time'"):
        read_sample(
            FRAME.set_axis([f"s{chr(97 + i)}" for i in range(N)]).T.rename_axis("time"), None
        )


def test_variables_are_matched_by_their_labels():
    ids = [f"s{i}" for i in range(N)]
    a, b = FRAME.set_axis(ids), pd.DataFrame(Y**2, ids, T)
    expected = jfda.multivariate_fpca([a, b], n_components=2, basis=K)
    with pytest.warns(FitWarning, match="same labels in different orders"):
        found = jfda.multivariate_fpca([a, b[::-1]], n_components=2, basis=K)
    close(found.scores, expected.scores)
    with pytest.warns(FitWarning, match="same labels in different orders"):
        close(found.transform([a, b[::-1]]), expected.scores)


def test_what_would_decide_the_components_by_mistake_is_named():
    spiked = Y + 40 * np.outer(np.arange(N) == 5, np.arange(P) == 9)
    for fit in jfda.fpca, jfda.derivative_fpca, jfda.penalized_fpca:
        with pytest.warns(FitWarning) as caught:
            fit(spiked, T, 2, basis=K)
        assert "y[5, 9]" in str(caught[0].message)
    with pytest.warns(FitWarning, match="curve 3 of y holds"):
        jfda.fpca(np.where(np.arange(N)[:, None] == 3, 1000 * Y, Y), T, 2, basis=K)
    with pytest.warns(FitWarning, match=r"ys\[1\] is all but pure noise"):
        jfda.multivariate_fpca([Y, Y - signal()], T, 2, basis=K, weights="variance")
    with pytest.warns(FitWarning, match="Are both in the same unit"):
        jfda.penalized_fpca(Y, 100 * T, 2, basis=K, period=1)

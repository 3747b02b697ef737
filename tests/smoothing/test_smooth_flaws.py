"""Copies, near ties, wild cells and edited arrays: each gives the right fit, or a warning."""

import jax
import numpy as np
import pytest
from scipy.interpolate import make_smoothing_spline

import jfda
from jfda import FitWarning

from common import K, N, P, T, close, curves, gaps

SMOOTHERS = {
    "smooth": lambda y, t: jfda.smooth(y, t, basis=K),
    "smooth_mean": lambda y, t: jfda.smooth_mean(y, t, basis=K),
    "local_polynomial": jfda.local_polynomial,
}
Y = curves(noise=0.6)


@pytest.mark.parametrize("apart", [0, 1e-7])
@pytest.mark.parametrize("mask", [None, gaps()], ids=["complete", "gaps"])
def test_a_reading_stored_twice_gives_almost_the_fit_without_it(apart, mask):
    y, kept = Y if mask is None else np.where(mask, Y, np.nan), np.r_[np.arange(P), 12]
    fit = jfda.smooth(y[:, kept], np.r_[T, T[12] + apart])
    close(fit.df, jfda.smooth(y, T).df, 0.03)


@pytest.mark.parametrize(
    "smoother",
    [jfda.smooth, lambda y, t: jfda.smooth(y, t, lam="reml"), jfda.local_polynomial],
    ids=["gcv", "reml", "local"],
)
def test_many_copies_warn_and_leave_the_smoothness_alone(smoother):
    with pytest.warns(FitWarning, match="50% of the readings"):
        fit = smoother(np.repeat(Y, 2, axis=1), np.repeat(T, 2))
    close(fit.df, smoother(Y, T).df, 0.01)


def test_a_replicate_that_agrees_by_chance_does_not_interpolate():
    t, rng = np.r_[T, T[12]], np.random.default_rng(0)
    y = np.sin(5 * t) + 0.2 * rng.normal(size=(N, P + 1))
    y[:, -1] = y[:, 12] + 0.01 * rng.normal(size=N)
    assert jfda.smooth(y, t).df < 8


def test_readings_in_bursts_that_share_their_noise_count_once():
    t = np.repeat(T, 2) + np.tile([0, 2e-4], P)
    y = np.repeat(Y, 2, axis=1) + 0.01 * np.random.default_rng(0).normal(size=(N, 2 * P))
    with pytest.warns(FitWarning, match="50% of the readings"):
        close(jfda.smooth(y, t).df, jfda.smooth(Y, T).df, 0.02)


def test_a_cycle_that_repeats_its_start_does_not_interpolate():
    y = np.sin(2 * np.pi * T) + 0.2 * np.random.default_rng(0).normal(size=(N, P))
    y[:, -1] = y[:, 0]
    assert jfda.smooth(y, T, basis=jfda.FourierBasis((0, 1), P - 1)).df < 8


def test_one_bandwidth_for_times_in_equal_ratios_warns():
    t = np.geomspace(1e-3, 1e3, P)
    with pytest.warns(FitWarning, match="try span="):
        jfda.local_polynomial(1 / (1 + t) + 0.01 * Y, t)


@pytest.mark.parametrize("noise", [0.3, 0.003])
def test_true_replicates_keep_the_plain_criterion(noise):
    t = np.repeat(T, 2)
    y, grid = curves(t=t, noise=noise), np.logspace(-4, -2, 5)
    fit = jfda.smooth(y, t, lam_grid=grid)
    close(fit.path.scores, [jfda.smooth(y, t, lam=lam).gcv for lam in grid])


@pytest.mark.parametrize(("level", "tolerance"), [(0, 2e-3), (100, 2e-2)])
def test_close_times_at_the_ends_spoil_no_derivative(x32, level, tolerance):
    t = np.sort(np.r_[np.linspace(0, 1, 57), 1e-5, 1 - 1e-5, 1 - 3e-5])
    y = np.sin(6 * t) + 0.1 * np.random.default_rng(3).normal(size=60)
    expected = make_smoothing_spline(t, y, lam=1e-3)(t, 2)
    close(jfda.smooth(y + level, t, lam=1e-3).curves(t, 2), expected, tolerance)


def test_the_gradient_in_the_times_moves_the_default_knots():
    t, direction = T[::3], np.random.default_rng(0).normal(size=P // 3)

    def bend(t):
        return jfda.smooth(Y[:, ::3], t, lam=1e-4).curves(0.3, 2).mean()

    expected = (bend(t + 1e-6 * direction) - bend(t - 1e-6 * direction)) / 2e-6
    close(jax.jit(jax.grad(bend))(t) @ direction, expected, 1e-6)


@pytest.mark.parametrize("smoother", SMOOTHERS.values(), ids=SMOOTHERS)
def test_a_wild_cell_is_named(smoother):
    for column, mask in (12, True), (P - 1, True), (12, gaps()):
        y = np.where(mask, curves(), np.nan)
        y[5, column] = -60
        with pytest.warns(FitWarning, match=rf"y\[5, {column}\] = -60.*robust_smooth"):
            smoother(y, T)


def test_a_wild_cell_is_found_in_large_data_on_shuffled_times_unless_it_has_no_weight():
    order = np.random.default_rng(0).permutation(P)
    y = curves(n=5000)[:, order]
    y[4321, 7] += 15
    with pytest.warns(FitWarning, match=r"y\[4321, 7\]"):
        jfda.smooth(y, T[order], basis=K)
    jfda.smooth(y[4321 - N :][: N + 1], T[order], basis=K, weights=np.arange(P) != 7)


@pytest.mark.parametrize(
    "where", [np.s_[3, 20:23], np.s_[:, 20], ~gaps(share=0.1)], ids=["run", "channel", "scattered"]
)
def test_a_code_for_missing_values_is_wild(where):
    y = curves()
    y[where] = -999
    with pytest.warns(FitWarning, match="= -999"):
        jfda.smooth(y, T, basis=K, lam=1e-3)


def test_jumps_shared_peaks_and_rare_counts_are_not_wild():
    rng = np.random.default_rng(0)
    peak = np.outer(rng.uniform(5, 20, N), np.arange(P) == 9)
    for y in curves() + 50 * (T > 0.4), curves() + peak, rng.poisson(0.02, (N, P)):
        jfda.smooth(y, T, basis=K, lam=1e-3)


def test_editing_the_arguments_afterwards_changes_nothing():
    for weights, gappy in (np.ones(P), False), (np.ones((N, P)), True):
        y, t, mask = curves(), T.copy(), gaps() if gappy else None
        fit = jfda.smooth(y, t, basis=K, weights=weights, mask=mask)
        before = jax.tree.map(np.array, (fit, fit.stderr(T), fit.fitted))
        y[:], t[:], weights[..., :7] = 0, 0, 5
        if gappy:
            mask[:] = True
        jax.tree.map(np.testing.assert_array_equal, (fit, fit.stderr(T), fit.fitted), before)
    again = jfda.smooth(curves(), T, basis=K, weights=np.ones(P))
    close(again.fitted, jfda.smooth(curves(), T, basis=K).fitted)

"""Registration, against known warps. Most tests share one shape, in float32."""

import functools
import math

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy.interpolate import PchipInterpolator

import jfda
from benchmarks.registration import HELD_OUT, THREE, TUNED, error, exponential, simulate
from jfda import FitWarning, Status
from jfda.registration._dynamic import best_warps

from common import close

pytestmark = pytest.mark.usefixtures("x32")

N = 50
Y, T, G = simulate(TUNED["three bumps"], 7)
MARKS = np.array([np.interp([0.2, 0.5, 0.8], g, T) for g in G])
SHIFTS = np.random.default_rng(0).uniform(-1, 1, N)


@functools.cache
def fitted(method):
    return jfda.register(Y, T, method=method, landmarks=MARKS if method == "landmark" else None)


def composed(warps):
    return np.array([np.interp(h, T, g) for h, g in zip(np.asarray(warps), G, strict=True)])


@pytest.mark.parametrize(
    ("design", "method", "most"),
    [
        (TUNED["two bumps"], "smooth", 0.008),
        (TUNED["two bumps, noisy"], "smooth", 0.012),
        (TUNED["two bumps, heights only"], "smooth", 0.003),
        (TUNED["three bumps, heights only"], "smooth", 0.003),
        (TUNED["narrow peaks"], "smooth", 0.012),
        (HELD_OUT["five of alternate sign"], "smooth", 0.012),
        (HELD_OUT["heartbeat"], "smooth", 0.012),
        (TUNED["two bumps"], "elastic", 1.2 * 0.012),
    ],
)
def test_known_warps_are_undone(design, method, most):
    y, t, g = simulate(design, 7)
    assert error(jfda.register(y, t, method=method).warps(t), t, g) < most


@pytest.mark.parametrize("method", ["smooth", "shift", "landmark", "elastic"])
def test_what_every_method_promises(method, tmp_path):
    fit, marks = fitted(method), {"landmarks": MARKS} if method == "landmark" else {}
    warps = np.asarray(fit.warps(T))
    assert (np.diff(warps) > 0).all()
    close(warps.mean(axis=0), T, 1e-6)
    close(fit.inverse_warps(warps), np.tile(T, (N, 1)), 1e-5)
    close(fit.aligned, [np.interp(h, T, y) for h, y in zip(warps, Y, strict=True)], 0.03)
    close(fit.amplitude_variance, np.trapezoid(np.var(fit.curves(T), axis=0), T), 1e-3)
    timed = [np.interp(g, T, fit.template(T)) for g in np.asarray(fit.inverse_warps(T))]
    close(fit.phase_variance, np.trapezoid(np.var(timed, axis=0), T), 0.01)
    jfda.save(tmp_path / "fit", fit)
    loaded = jfda.load(tmp_path / "fit")
    assert f"50 curves, by the {method} method" in str(loaded)
    close(loaded.transform(Y, **marks), fit.aligned, 1e-4)


def test_new_curves_get_the_timing_of_the_template():
    y, _, g = simulate(TUNED["three bumps"], 8)
    late = np.argsort(g[:, 50])[np.arange(N) % 10]  # centring these would leave them all late
    warps = np.asarray(fitted("smooth").with_curves(y[late]).warps())
    found = [np.interp(h, T, row) for h, row in zip(warps, g[late], strict=True)]
    assert np.sqrt(np.mean((found - composed(fitted("smooth").warps()).mean(0)) ** 2)) < 0.01


def test_a_given_template_sets_the_timing_whatever_its_units():
    template = 10 + 5 * THREE(T**1.3).sum(axis=0)
    curve = jfda.smooth(template, T, basis=jfda.PSplineBasis((0, 1), 103)).curves
    for given in (template, curve):
        fit = jfda.register(Y, T, method="elastic", template=given)
        close(fit.template(T), template, 1e-3)
        assert np.sqrt(np.mean((composed(fit.warps()) - T**1.3) ** 2)) < 0.02


def test_shifts_are_finer_than_the_grid_and_ignore_heights():
    shifts, heights = 0.1 * SHIFTS, 1 + SHIFTS[::-1, None] / 2
    y = heights * (3 + np.sin(7 * (T - shifts[:, None])))
    fit = jfda.register(y, 10 + 2 * T, method="shift")
    np.testing.assert_allclose(fit.shifts, 2 * (shifts - shifts.mean()), atol=2e-3)
    close(fit.warps(10.0), 10 + np.asarray(fit.shifts), 1e-6)


@pytest.mark.parametrize("closed", [True, False])
def test_cycles_wrap_whether_or_not_their_end_repeats_their_start(closed):
    t, shifts = np.linspace(0, 24, 101, endpoint=closed), 6 * SHIFTS
    y = np.exp(np.sin(np.pi / 12 * (t - shifts[:, None])))
    fit = jfda.register(y, t, method="shift", periodic=True)
    close(fit.period, 24, 1e-6)
    np.testing.assert_allclose(fit.shifts, shifts - shifts.mean(), atol=5e-3)
    close(fit.aligned, np.tile(np.exp(np.sin(np.pi / 12 * (t - shifts.mean()))), (N, 1)), 2e-3)


def test_landmarks_meet_along_monotone_cubics():
    close(fitted("landmark").warps(MARKS.mean(axis=0)), MARKS, 1e-6)
    targets, inner = [0.2, 0.5, 0.8], T[20:81]
    fit = jfda.register(Y, T, method="landmark", landmarks=MARKS, targets=targets)
    cubics = PchipInterpolator([0, *targets, 1], np.c_[np.zeros(N), MARKS, np.ones(N)], axis=1)
    close(fit.warps(inner), cubics(inner), 1e-4)


@pytest.mark.parametrize(
    ("marks", "message"),
    [
        ([0.2, np.nan, 0.8], "missing"),
        ([0.2, 0.8], "missing"),
        ([0.5, 0.2, 0.8], "out of order"),
        ([0.2, 0.2, 0.8], "out of order"),
        ([0.2, 0.5, 1.1], "outside the domain"),
        ([0.0, 0.5, 0.8], "at an end"),
    ],
)
def test_bad_landmarks_name_their_curve(marks, message):
    with pytest.raises(ValueError, match=f"curve 3: .*{message}"):
        jfda.register(Y, T, method="landmark", landmarks=[*MARKS[:3], marks, *MARKS[4:]])


def test_wrong_and_idle_arguments_are_named():
    for options, message in [
        ({"method": "dtw"}, "method must be one of"),
        ({"method": "landmark"}, "needs landmarks"),
        ({"method": "landmark", "landmarks": MARKS.T}, "each of the 50 curves"),
        ({"method": "landmark", "landmarks": MARKS, "targets": [0.5]}, "targets must hold 3"),
        ({"method": "shift", "period": 0.5}, "t spans 1"),
        ({"template": Y}, "template must be one curve"),
        ({"flexibility": 41}, "at most 40"),
    ]:
        with pytest.raises(ValueError, match=message):
            jfda.register(Y, T, **options)
    with pytest.warns(FitWarning, match="landmarks has no effect.*method='landmark'"):
        jfda.register(Y, T, landmarks=MARKS)


@pytest.mark.parametrize("method", ["smooth", "shift", "elastic"])
def test_constant_and_identical_curves_stay(method):
    fit = jfda.register(np.r_[np.full((1, 101), 0.3), Y[1:]], T, method=method)
    close(fit.warps(T)[0], T, 1e-6)
    close(fit.aligned[0], np.full(101, 0.3), 1e-5)
    for y in (np.ones((N, 101)), np.tile(Y[0], (N, 1))):
        close(jfda.register(y, T, method=method).warps(T), np.tile(T, (N, 1)), 1e-5)


def test_units_and_the_order_of_times_do_not_matter():
    t = 1.7e9 + 2 * T
    fit = jfda.register(1e3 + 1e2 * Y[:, ::-1], t[::-1])
    close((fit.warps(t) - 1.7e9) / 2, fitted("smooth").warps(T), 1e-3)
    close(fit.aligned[:, ::-1], 1e3 + 1e2 * np.asarray(fitted("smooth").aligned), 1e-3)


def test_own_times_with_gaps():
    rng = np.random.default_rng(1)
    t = np.c_[np.zeros(N), np.sort(rng.uniform(size=(N, 99))), np.ones(N)]
    y = THREE(np.array([np.interp(u, T, g) for u, g in zip(t, G, strict=True)])).sum(axis=0)
    y = np.where(rng.uniform(size=y.shape) < 0.1, np.nan, y + 0.02 * rng.normal(size=y.shape))
    fit = jfda.register(y, t)
    close(fit.t, T)
    assert error(fit.warps(), T, G) < 0.005
    assert np.std(fit.aligned - THREE(composed(fit.warps())).sum(axis=0)) < 0.03
    y[4, t[4] > 0.6] = np.nan
    with pytest.warns(FitWarning, match="curve 4 of y: .*normalize_time"):
        jfda.register(y, t)


@pytest.mark.slow
def test_a_fit_without_noise_aligns_new_curves_with_gaps():
    y, t, g = simulate(TUNED["two bumps"], 7)
    holes = np.where(np.random.default_rng(0).uniform(size=y.shape) < 0.2, np.nan, y)
    assert error(jfda.register(y, t).with_curves(holes).warps(), t, g) < 0.008


def test_variables_share_a_warp_whatever_their_units():
    first, _, last = THREE(G)
    fit = jfda.register([first, 1e3 * last], T, method="elastic")
    for aligned in fit.aligned:
        assert np.ptp(np.argmax(aligned, axis=1)) <= 2
    close(fit.transform([first, 1e3 * last])[1], fit.aligned[1], 0.02)
    assert fit.phase_variance.shape == (2,)


def textbook_distance(a, b):
    """The least distance over all paths, with each step's cost on a common fine grid."""
    cells = len(a) - 1
    p, q = (np.sign(d) * np.sqrt(abs(d)) for d in np.diff([a, b]) * cells)
    best = {(0, 0): 0.0}
    for i, j in np.ndindex(cells + 1, cells + 1):
        for r, s in np.ndindex(7, 7):
            if r * s and math.gcd(r, s) == 1 and (i - r, j - s) in best:
                gap = np.repeat(p[i - r : i], s) - np.repeat(q[j - s : j], r) * np.sqrt(s / r)
                total = best[i - r, j - s] + np.mean(gap**2) * r / cells
                best[i, j] = min(total, best.get((i, j), np.inf))
    return np.sqrt(best[cells, cells])


def test_elastic_distances_are_the_least_over_all_paths():
    t = np.linspace(0, 1, 21)
    y = Y[:3, ::5]
    found = jfda.elastic_distance(y, y[:2] + 5, 3 * t)
    close(found.amplitude, [[textbook_distance(a, b) for b in y[:2]] for a in y], 2e-3)
    close(found.phase[0, 1], found.phase[1, 0], 1e-4)
    assert found.phase[0, 0] < 1e-4
    # The second curve covers in 10 cells what the first does in 5, and then the rest at 2/3 speed.
    a, b = (np.interp(t, [0, corner, 1], [0, 1, 0]) for corner in (0.25, 0.5))
    found = jfda.elastic_distance([a] * 3, [b] * 2, t)
    assert found.amplitude.max() < 1e-3
    close(found.phase[0, 0], np.arccos(np.sqrt(0.25 * 0.5) + np.sqrt(0.75 * 0.5)), 1e-4)


def test_a_refined_path_is_finer_than_the_coarse_grid():
    t = np.linspace(0, 1, 401)
    g = exponential(np.random.default_rng(0), 4, t)
    warps = jax.jit(best_warps)(np.sin(20 * g)[:, None], np.sin(20 * t)[None])
    assert (np.diff(warps) > 0).all()
    assert np.std([np.interp(h, t, row) - t for h, row in zip(warps, g, strict=True)]) < 1e-3


def test_trials_are_stretched_from_their_first_reading_to_their_last():
    t = [1.7e9 + np.array([0.3, 0.0, 0.1, 0.1, 0.4]), np.array([5.0, 6.0, 7.0])]
    y = [np.array([3.0, 0.0, 1.0, 3.0, np.nan]), np.array([1.0, np.nan, 4.0])]
    with pytest.warns(FitWarning, match="curve 0 of y: the first or last times have no values"):
        close(jfda.normalize_time(y, t, 4), [[0, 2, 2.5, 3], [1, 2, 3, 4]], 1e-5)
    t[0][-1] = np.nan
    close(jfda.normalize_time(y, t, 4), [[0, 2, 2.5, 3], [1, 2, 3, 4]], 1e-5)
    with pytest.raises(ValueError, match="curve 1 of y: only one time"):
        jfda.normalize_time([[1.0, 2.0], [1.0]])


@pytest.mark.slow
@pytest.mark.parametrize("method", ["landmark", "elastic"])
def test_the_other_methods_have_the_gradients_of_finite_differences(method):
    """Steps this short leave the elastic paths as they are."""
    rng, step = np.random.default_rng(0), 1e-7
    data = Y[:6] + 0.05 * rng.normal(size=Y[:6].shape), MARKS[:6]
    mix = rng.normal(size=(4, 6, len(T)))

    def outputs(y, marks):
        fit = jfda.register(y, T, method=method, landmarks=marks if method == "landmark" else None)
        arrays = fit.aligned, fit.curves(T), fit.template(T), fit.warps(T)
        mixed = [jnp.sum(x * weights) for x, weights in zip(arrays, mix, strict=True)]
        return jnp.stack([*mixed, fit.amplitude_variance, fit.phase_variance])

    with jax.enable_x64(True):
        jacobians = jax.jit(jax.vmap(jax.jacrev(outputs, (0, 1))))(*(x[None] for x in data))
        for moved in (0, 1) if method == "landmark" else (0,):
            direction = rng.normal(size=data[moved].shape)
            ahead, behind = (
                outputs(*(x + h * direction if i == moved else x for i, x in enumerate(data)))
                for h in (step, -step)
            )
            slopes = np.tensordot(jacobians[moved][0], direction, 2)
            np.testing.assert_allclose(slopes, (ahead - behind) / (2 * step), 1e-4, 1e-7)


@pytest.mark.slow
def test_a_shift_has_the_gradient_that_moving_its_curve_implies():
    def shift(move):
        centres = jnp.array([0.5, 0.53, 0.45]).at[0].add(move)
        fit = jfda.register(jnp.exp(-60 * (T - centres[:, None]) ** 2), T, method="shift")
        return fit.shifts[0], fit.status

    slope, status = jax.jit(jax.vmap(jax.grad(shift, has_aux=True)))(jnp.array([0.013]))
    assert status == Status.OK
    close(slope, [2 / 3], 5e-3)  # centring takes a third


def test_the_plot_and_the_transformer():
    fit = fitted("smooth")
    panels = jfda.plot.registration(fit)
    at, drawn = np.moveaxis(panels[2].collections[0].get_segments(), -1, 0)
    close(at + drawn, fit.warps(at[0]), 1e-6)
    close(panels[1].lines[0].get_ydata(), fit.template(at[0]), 1e-6)
    plt.close("all")
    close(jfda.sklearn.Registration(t=T).fit_transform(Y), fit.aligned, 1e-4)

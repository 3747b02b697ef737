import math

import jax
import numpy as np
import pytest

from jfda import FitWarning, Status
from jfda.smoothing._local.api import local_polynomial

from common import T, close, compilations, curves, gaps

Y = curves(n=3)
MASK = gaps(shape=Y.shape)
AT = np.array([0.8, 0.0, 0.45, 1.0])
WEIGHTS = {
    "uniform": lambda u: (abs(u) <= 1) / 2,
    "triangular": lambda u: np.maximum(1 - abs(u), 0),
    "epanechnikov": lambda u: 0.75 * np.maximum(1 - u**2, 0),
    "biweight": lambda u: 15 / 16 * np.maximum(1 - u**2, 0) ** 2,
    "gaussian": lambda u: np.exp(-(u**2) / 2) / np.sqrt(2 * np.pi),
}


def smoother(t, at, bandwidth=None, span=None, degree=1, kernel="epanechnikov", derivative=0):
    """The smoother matrix, by one dense weighted least squares for each row."""
    rows = []
    for s in at:
        h = bandwidth or np.sort(abs(t - s))[math.ceil(span * len(t)) - 1]
        root = np.sqrt(WEIGHTS[kernel]((t - s) / h))
        powers = np.vander((t - s) / h, degree + 1, increasing=True)
        row = np.linalg.pinv(root[:, None] * powers)[derivative] * root
        rows.append(row * math.factorial(derivative) / h**derivative)
    return np.array(rows)


@pytest.mark.parametrize(
    ("kernel", "degree", "derivative", "window"),
    [
        ("uniform", 0, 0, {"bandwidth": 0.13}),
        ("triangular", 1, 1, {"span": 0.31}),
        ("epanechnikov", 1, 0, {"bandwidth": 0.2}),
        ("biweight", 3, 2, {"bandwidth": 0.3}),
        ("gaussian", 2, 1, {"bandwidth": 0.06}),
    ],
)
def test_equals_dense_least_squares(kernel, degree, derivative, window):
    options = dict(kernel=kernel, degree=degree, **window)
    fit = local_polynomial(Y, T, AT, derivative=derivative, **options)
    close(fit.fitted, Y @ smoother(T, AT, derivative=derivative, **options).T)
    hat = smoother(T, T, **options)
    close(fit.df, np.trace(hat))
    left = np.eye(len(T)) - hat
    close(fit.noise_variance, np.sum((Y @ left.T) ** 2) / len(Y) / np.sum(left**2))


@pytest.mark.parametrize("name", ["bandwidth", "span"])
def test_cv_equals_refits_with_gaps_and_ties(name):
    t, grid = np.where(np.arange(len(T)) == 8, T[9], T), [0.33, 0.41, 0.73]
    fit = local_polynomial(Y, t, mask=MASK, bandwidth_grid=grid, **{name: "cv"})
    expected = [
        np.mean(
            [
                (y[i] - smoother(t[rest], t[[i]], **{name: amount})[0] @ y[rest]) ** 2
                for y, seen in zip(Y, MASK, strict=True)
                for i in np.flatnonzero(seen)
                for rest in [seen & (np.arange(len(t)) != i)]
            ]
        )
        for amount in grid
    ]
    close(fit.path.scores, expected)
    assert getattr(fit, name) == grid[np.argmin(expected)]


def test_gcv_equals_its_formula():
    fit = local_polynomial(Y, T)
    hats = [smoother(T, T, float(h)) for h in fit.path.lams]
    expected = [np.mean((Y - Y @ s.T) ** 2) / (1 - np.trace(s) / len(T)) ** 2 for s in hats]
    close(fit.path.scores, expected)
    close(fit.fitted, Y @ hats[np.argmin(expected)].T)
    assert "3 curves at 30 times" in repr(fit)


def test_one_polynomial_curve_is_reproduced_in_float32(x32):
    q = np.polynomial.Polynomial([1, -2, 3, 1, -4, 2])
    fit = local_polynomial(q(T), T, degree=5, derivative=1, bandwidth=0.35)
    close(fit.fitted, q.deriv()(T), 1e-4)


def test_gaps_masks_padding_and_lists_agree():
    seen = MASK & (np.arange(len(T)) < [[30], [30], [27]])
    holes = np.where(seen, Y, np.nan)
    expected = [smoother(T[m], AT, 0.4) @ y[m] for y, m in zip(Y, seen, strict=True)]
    lists = [[row[m] for row, m in zip(x, seen, strict=True)] for x in (Y, [T] * 3)]
    lists[0][0], lists[1][0] = lists[0][0][::-1], lists[1][0][::-1]
    for data in [(holes, T), (holes, np.where(seen, T, np.nan)), lists]:
        close(local_polynomial(*data, AT, bandwidth=0.4).fitted, expected)
    traced = jax.jit(lambda y, t, m, h: local_polynomial(y, t, AT, bandwidth=h, mask=m))
    close(traced(holes, T, seen, 0.4).fitted, expected)
    assert traced(holes, T, seen, -1.0).status == Status.INVALID
    seen[1] = False
    fit = traced(holes, T, seen, 0.4)
    assert fit.status == Status.UNIDENTIFIED
    assert np.isnan(fit.fitted[1]).all()
    close(fit.fitted[::2], expected[::2])
    with pytest.raises(ValueError, match=r"too few points.*curve 1"):
        local_polynomial(Y, T, AT, bandwidth=0.4, mask=seen)


def test_ended_follow_up_is_not_extrapolated_and_a_gap_widens_only_its_own_windows():
    y = Y.copy()
    y[0, 12:] = np.nan
    fit, own = local_polynomial(y, T), local_polynomial(y, np.where(np.isnan(y), np.nan, T))
    close(fit.bandwidth, own.bandwidth)
    close(fit.fitted[~np.isnan(y)], own.fitted[~np.isnan(y)])
    assert np.isnan(fit.fitted[0, -1])
    y[0, -3:], y[0, 4:12] = Y[0, -3:], np.nan
    fit, own = local_polynomial(y, T), local_polynomial(y, np.where(np.isnan(y), np.nan, T))
    close(fit.bandwidth, own.bandwidth)
    seen = ~np.isnan(y[0])
    reach = 1.5 * max(T[15] - T[3], T[-3] - T[15])
    close(fit.fitted[0, 15], smoother(T[seen], T[[15]], reach)[0] @ y[0, seen])
    with pytest.warns(FitWarning, match="wider"):
        assert np.isfinite(local_polynomial(y, T, T).fitted).all()


def test_order_units_and_time_stamps_do_not_matter(x32):
    fit, order = local_polynomial(Y, T), np.random.default_rng(0).permutation(len(T))
    close(local_polynomial(Y[:, order], T[order]).fitted, fit.fitted[:, order], 1e-5)
    dates = np.datetime64("2024-01-01") + (T * 1e9).astype("m8[ms]")
    for scale, t, unit in [(1e-8, 1.7e9 + 0.3 * T, 0.3), (1e8, dates, 1e6)]:
        moved = local_polynomial(scale * Y, t)
        close(moved.fitted, scale * fit.fitted, 1e-4)
        close(moved.bandwidth, unit * fit.bandwidth, 1e-4)
    close(local_polynomial(Y + 1e4, T).noise_variance, fit.noise_variance, 1e-5)
    constant = local_polynomial(np.full(Y.shape, 7), T)
    close(constant.fitted, np.full(Y.shape, 7))
    assert constant.noise_variance == 0


def test_long_curves_are_tiled_and_scored_on_a_subset(x32):
    t = np.sort(np.random.default_rng(0).uniform(size=3001))
    y = curves(n=2, t=t)
    fit = local_polynomial(y, t, criterion_points=500)
    close(fit.fitted[:, ::100], y @ smoother(t, t[::100], float(fit.bandwidth)).T, 1e-5)
    close(fit.noise_variance, 0.09, 0.15)
    assert "scored at 500 points" in repr(fit)


@pytest.mark.parametrize(
    ("kernel", "degree", "window"),
    [("triangular", 2, {"span": 0.3}), ("gaussian", 1, {"bandwidth": 0.15})],
)
def test_nodes_stand_exactly_for_the_tiles_inside_a_window(kernel, degree, window):
    t = np.sort(np.random.default_rng(0).uniform(size=5001))
    y, at, options = curves(n=2, t=t), t[::50], dict(kernel=kernel, degree=degree, **window)
    fit = local_polynomial(y, t, at, derivative=1, criterion_points=1, **options)
    # A point on a window's very edge has almost no weight, and is left out.
    close(fit.fitted, y @ smoother(t, at, derivative=1, **options).T, 1e-7)
    row = smoother(t, t[[2500]], **options)[0]
    squares = np.mean((y[:, 2500] - y @ row) ** 2)
    close(fit.noise_variance, squares / (1 - 2 * row[2500] + row @ row))


def test_robust_iterations_equal_lowess():
    lowess = pytest.importorskip("statsmodels.nonparametric.smoothers_lowess").lowess
    y, order = np.where(MASK, Y, np.nan), np.random.default_rng(0).permutation(len(T))
    y[:, 11] = Y[:, 11] + 6
    options = {"span": 1 / 2, "kernel": "tricube", "robust_iterations": 3}
    fit = local_polynomial(y[:, order], T[order], AT, **options)
    for row, found in zip(y, fit.fitted, strict=True):
        seen = ~np.isnan(row)
        share = math.ceil(seen.sum() / 2) / seen.sum()  # lowess rounds down
        close(found, lowess(row[seen], T[seen], share, it=3, xvals=AT), 1e-8)
    weights = np.asarray(fit.robust_weights)[:, np.argsort(order)]
    assert not weights[np.isnan(y)].any()
    assert not weights[:, 11].any()


def test_a_robust_search_ignores_a_huge_value_in_float32(x32):
    truth = np.sin(5 * T)
    y = truth + 0.1 * np.random.default_rng(0).normal(size=Y.shape)
    y[1, 14] = 1e9
    fit = local_polynomial(y, T, robust_iterations=3)
    assert np.sqrt(np.mean((fit.fitted - truth) ** 2, axis=1)).max() < 0.08
    close(fit.noise_variance, 0.01, 0.35)


@pytest.mark.parametrize("mask", [None, MASK], ids=["complete", "gaps"])
def test_a_nearby_number_of_curves_compiles_nothing(mask):
    local_polynomial(Y, T, mask=mask)
    with compilations() as compiled:
        local_polynomial(Y[1:], T, mask=None if mask is None else mask[1:])
    assert not compiled


def test_gradient_in_the_bandwidth():
    slope = jax.jit(jax.grad(lambda h: local_polynomial(Y, T, AT, bandwidth=h).fitted.sum()))(0.21)
    up, down = (np.sum(Y @ smoother(T, AT, 0.21 + step).T) for step in (1e-6, -1e-6))
    close(slope, (up - down) / 2e-6, 1e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"at": AT, "bandwidth": 0.01}, "too few points in the window at t = 0.8"),
        ({"at": [0.5, 1.2]}, r"at\[1\] = 1.2 is outside"),
        ({"at": [np.nan]}, r"at\[0\] is NaN"),
        ({"at": np.float32([1.7e9]), "t": 1.7e9 + T}, "at is float32"),
        ({"t": np.float32(1.7e9 + 1e3 * T)}, "t is float32"),
        ({"y": Y.T}, r"y\.T"),
        ({"y": np.where(MASK, Y, np.inf)}, "is infinite"),
        ({"derivative": 2}, "at least 2"),
        ({"kernel": "box"}, "kernel must be"),
        ({"bandwidth": "aic"}, "bandwidth must be"),
        ({"span": 1.5}, "share"),
        ({"span": 0.5, "bandwidth": 0.1}, "leave out bandwidth"),
        ({"bandwidth": 0.1, "bandwidth_grid": [0.1]}, "name a criterion"),
        ({"bandwidth_grid": [0.1, -1]}, "positive"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        local_polynomial(**{"y": Y, "t": T} | options)

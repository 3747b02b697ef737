"""`flars` and `canonical_correlation` against the paper's n x n matrices, and on awkward input."""

import itertools

import jax
import numpy as np
import pytest
import scipy.linalg

import jfda
from jfda.regression._flars.solve import _steps_kept

from common import T, close, compilations, curves, gaps

N, K, STEPS, LAMS = 50, 8, 6, np.logspace(1, -9, 21)
WEIGHTS = np.trapezoid(np.eye(len(T)), T)


def problem(seed=0):
    rng = np.random.default_rng(seed)
    x = {f"x{j}": curves(10 * seed + j, N, noise=1.0) for j in range(4)}
    x |= {f"z{j}": rng.normal(size=N) for j in range(4)}
    effect = x["x1"] * 3 * np.cos(3 * np.pi * T) @ WEIGHTS + x["x2"] * 2 * T @ WEIGHTS
    return x, 5 + effect + x["z0"] - 1.5 * x["z3"] + 0.2 * rng.normal(size=N)


X, Y = problem()
TRUE = {"x1", "x2", "z0", "z3"}


def fitted(x=X, y=Y, t=T, **options):
    return jfda.flars(x, y, t, **{"basis": K, "max_steps": STEPS} | options)


def matrices(representation):
    """The paper's W, and the penalty with its ridge."""
    if representation == "basis":
        basis = jfda.BSplineBasis((0, 1), K)
        return WEIGHTS[:, None] * basis(T), jfda.Derivative(2).matrix(basis) + basis.gram()
    nodes, weights = T, WEIGHTS
    if representation == "quadrature":
        nodes, weights = np.polynomial.legendre.leggauss(K)
        nodes, weights = (nodes + 1) / 2, weights / 2
    second = np.zeros((len(nodes), len(nodes)))
    for i in range(1, len(nodes) - 1):  # the curvature of the parabola through three points
        second[i, i - 1 : i + 2] = 2 * np.linalg.inv(np.vander(nodes[i - 1 : i + 2]))[0]
    to_nodes = np.array([np.interp(nodes, T, row) for row in np.eye(len(T))])
    return to_nodes * weights, second.T * weights @ second + np.diag(weights)


def blocks(x, rows, representation="basis"):
    """Each candidate's centred columns, and its penalty on the scale that makes lam unit-free."""
    w, penalty = map(np.asarray, matrices(representation))
    found = {}
    for name, value in x.items():
        z = value @ w if value.ndim == 2 else value[:, None]
        z = z - z[rows].mean(axis=0)
        size = value.ndim == 2 and np.trace(np.linalg.solve(penalty, z[rows].T @ z[rows]))
        found[name] = z, size * penalty if size else np.zeros((1, 1))
    return found


def by_gcv(group, r, rows):
    """The hat matrix that GCV picks, and the map from r to coefficients."""
    z = np.hstack([columns[rows] for columns, _ in group])
    penalty = scipy.linalg.block_diag(*(p for _, p in group))

    def score(solver):
        room = len(r) - 1 - 1.4 * np.trace(z @ solver)
        return np.sum((r - z @ solver @ r) ** 2) / room**2 if room > 0 else np.inf

    solver = min((np.linalg.solve(z.T @ z + lam * penalty, z.T) for lam in LAMS), key=score)
    return z @ solver, solver


def textbook(x, y, representation="basis", normalization="norm", drop=0, rows=slice(None)):
    """The names as they enter, and after each step the predictions, df, CD and active names."""
    parts, centred = blocks(x, rows, representation), y[rows] - y[rows].mean()
    size = {"norm": np.linalg.norm, "trace": np.trace, "identity": lambda _: 1}[normalization]

    def smoother(name, r):
        hat = by_gcv([parts[name]], r, rows)[0]
        return hat / size(hat)

    r, eye = centred, np.eye(len(centred))
    order, maps, peaks, steps = [max(x, key=lambda name: r @ smoother(name, r) @ r)], {}, {}, []
    for _ in range(STEPS):
        maps[order[-1]] = np.zeros((parts[order[-1]][0].shape[1], len(r)))
        left = eye - sum(parts[name][0][rows] @ m for name, m in maps.items())
        hat, solver = by_gcv([parts[name] for name in maps], r, rows)
        u, options = hat @ r / np.linalg.norm(hat @ r), []
        for name in set(x) - set(order):
            gap = smoother(name, r) - np.outer(u, u)
            roots = np.roots([u @ gap @ u, -2 * r @ gap @ u, r @ gap @ r])
            options.append((0 if r @ gap @ r > 0 else min(roots[roots > 0]), -r @ gap @ r, name))
        alpha, _, entrant = min(options)
        cd = np.corrcoef(u, r - alpha * u)[0, 1] * alpha * u.std(ddof=1)
        moves = alpha / np.linalg.norm(hat @ r) * solver @ left
        for name in list(maps):
            maps[name], moves = maps[name] + moves[: len(maps[name])], moves[len(maps[name]) :]
            variance = np.var(parts[name][0][rows] @ maps[name] @ centred)
            if variance < min(peaks.get(name, 0), drop * centred.var()):
                del maps[name]
            peaks[name] = max(variance, peaks.get(name, 0))
        whole = sum(parts[name][0] @ m for name, m in maps.items())
        r = centred - whole[rows] @ centred
        steps.append((y[rows].mean() + whole @ centred, np.trace(whole[rows]), cd, list(maps)))
        order.append(entrant)
    return order[:-1], *zip(*steps, strict=True)


def predictions(fit, x=X):
    return [fit.predict(x, step) for step in range(1, STEPS + 1)]


@pytest.mark.parametrize(
    ("representation", "normalization"),
    [("basis", "norm"), ("quadrature", "norm"), ("quadrature", "trace"), ("grid", "identity")],
)
def test_the_path_equals_the_n_by_n_formulas(representation, normalization):
    order, expected, _, cd, _ = textbook(X, Y, representation, normalization)
    basis = None if representation == "grid" else K
    fit = fitted(representation=representation, normalization=normalization, basis=basis)
    assert fit.entry_order == order
    close(predictions(fit), expected, 1e-7)
    close(fit.path.cd, cd, 1e-6)
    assert set(fit.selected) == TRUE
    # The curves are in the user's units: integrating them gives the same predictions.
    at, w = T, np.diag(WEIGHTS)
    if representation == "quadrature":
        at, w = (np.polynomial.legendre.leggauss(K)[0] + 1) / 2, matrices(representation)[0]
    parts = [X[k] @ w @ b(at) if k[0] == "x" else X[k] * b for k, b in fit.coefficients.items()]
    close(fit.intercept + sum(parts), fit.predict(X))


def test_dropping_and_cp_equal_the_formulas():
    x = X | {"z1": X["z0"] - 1.5 * X["z3"] + X["z1"]}  # a proxy, which the true ones displace
    order, expected, df, _, active = textbook(x, Y, drop=0.05)
    assert order[0] == "z1"
    assert "z1" not in active[-1]
    fit = fitted(x, drop_threshold=0.05, stop="cp")
    assert fit.entry_order == order
    assert [list(fit.coefficients_at(k + 1)) for k in range(STEPS)] == list(active)
    close(predictions(fit, x), expected, 1e-7)
    close(fit.path.df, df, 1e-7)
    rss = np.sum((np.array(expected) - Y) ** 2, axis=1)
    cp = rss / rss[-1] * (N - 1 - df[-1]) - N + 2 * (np.array(df) + 1)
    close(fit.path.cp, cp, 1e-6)
    assert fit.step == np.argmin(cp) + 1


def test_cross_validation_holds_out_whole_subjects():
    subjects = np.random.default_rng(0).integers(10, 22, N)
    fold, errors = np.unique(subjects, return_inverse=True)[1] % 3, 0
    for k in range(3):
        errors += np.sum((textbook(X, Y, rows=fold != k)[1] - Y)[:, fold == k] ** 2, axis=1)
    fit = fitted(stop="cv", folds=3, groups=[f"s{i}" for i in subjects])
    close(fit.path.cv_rmse, np.sqrt(errors / N), 1e-7)
    close(fit.path.rss, fitted().path.rss)
    assert fit.step == np.argmin(errors) + 1


def test_scalars_start_as_ordinary_lars_and_may_outnumber_the_rows():
    lars_path = pytest.importorskip("sklearn.linear_model").lars_path
    z = np.random.default_rng(0).normal(size=(N, 80))
    y = 3 * z[:, 7] - 2 * z[:, 60] + 0.1 * Y
    with pytest.warns(jfda.FitWarning, match="t has no effect"):
        fit = fitted({str(j): column for j, column in enumerate(z.T)}, y)
    _, order, path = lars_path((z - z.mean(axis=0)) / z.std(axis=0), y - y.mean(), max_iter=2)
    assert fit.entry_order[:2] == fit.selected == [str(j) for j in order]
    close(fit.coefficients_at(1)["7"], path[7, 1] / z[:, 7].std())


def test_one_predictor_goes_to_least_squares():
    fit = jfda.flars(X["z3"], Y)
    close([fit.coefficients["x"], fit.intercept], np.polyfit(X["z3"], Y, 1))
    close(fit.predict(X["z3"][:1], step=0), [Y.mean()])


def test_constants_and_copies_are_passed_over():
    x = X | {"x0": 0 * X["x0"] + np.sin(T), "x3": 3 - 2 * X["x1"]}
    fit = fitted(x | {"z1": np.full(N, 0.1), "z2": 7 * X["z0"] + 1})
    assert set(fit.entry_order) == set(fit.selected) == TRUE
    assert fit.path.entered[4:].tolist() == [-1, -1]
    close(fit.predict(X, STEPS), fit.predict(X))
    constant = fitted(y=np.full(N, 0.1))
    assert constant.selected == []
    close(constant.predict(X), np.full(N, 0.1))


@pytest.mark.parametrize("x64", [True, False])
def test_units_and_order_do_not_matter(x64):
    expected = fitted()
    x = X | {"x1": 1e-8 * X["x1"], "x2": X["x2"] + 1e4, "z0": X["z0"] + 1.7e9, "z3": 1e8 * X["z3"]}
    x = {name: v[:, ::-1] if v.ndim == 2 else v for name, v in reversed(x.items())}
    with jax.enable_x64(x64):
        fit = fitted(x, 1e8 * Y, 2450000 + 10 * T[::-1])
        actual = fit.predict(x) / 1e8, fit.coefficients["x2"](2450000 + 10 * T) / 1e7
    assert fit.entry_order == expected.entry_order
    close(actual[0], expected.predict(X), 1e-6 if x64 else 1e-3)
    close(actual[1], expected.coefficients["x2"](T), 1e-6 if x64 else 1e-3)


def test_gaps_other_grids_curves_and_categories():
    seen, group = gaps(0, X["x1"].shape, 0.1), np.array(["a", "b", "c"])[np.arange(N) % 3]
    seen[:, [0, -1]] = True
    smooth = jfda.Curves(jfda.BSplineBasis((0, 1), order=2, breaks=T), X["x2"])
    x = X | {"x0": X["x0"][:, :7], "x1": np.where(seen, X["x1"], np.nan), "x2": smooth}
    x, y, t = x | {"z1": group}, Y + 2 * (group == "c"), {"x1": T}
    fit = fitted(x, y, t)
    assert set(fit.selected) == TRUE | {"z1"}
    close(np.sum((fit.predict(x) - y) ** 2), fit.path.rss[fit.step - 1])
    close(fit.coefficients["z1"], [0, 2], 0.15)
    ragged = [list(map(np.compress, seen, rows)) for rows in (X["x1"], [T] * N)]
    close(fit.predict(x | {"x1": ragged[0]}, t={"x1": ragged[1]}), fit.predict(x))
    x["x1"], t = ragged[0], {"x1": ragged[1]}
    close(fitted(x, y, t).predict(x, t=t), fit.predict(x | {"x1": ragged[0]}, t=t), 0.03)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"x": X | {"x1": X["x1"].T}}, "transpose"),
        ({"x": X | {"z1": np.r_[np.nan, Y[1:]]}}, r"x\['z1'\]\[0\] is NaN"),
        ({"x": X | {"x2": X["x2"] + np.where(T > 0.99, np.inf, 0)}}, r"\[0, 29\] is infinite"),
        ({"x": X | {"x2": np.vstack([T * np.nan, X["x2"][1:]])}}, r"curve 0 of x\['x2'\]"),
        ({"x": {}}, "no predictors"),
        ({"y": Y[:, None]}, r"y must be \(n,\)"),
        ({"normalization": "rank"}, "normalization must be one of"),
        ({"representation": "grid"}, "Leave basis out"),
        ({"drop_threshold": 5}, "is a share"),
        ({"groups": np.arange(N)}, 'for stop="cv"'),
        ({"stop": "cv", "groups": np.zeros(N)}, "leaves 0 rows"),
        ({"stop": "cv", "groups": np.arange(N) // 2, "folds": np.arange(N) % 2}, "splits"),
    ],
)
def test_bad_input_is_named(change, message):
    with pytest.raises(ValueError, match=message):
        fitted(**change)


def test_canonical_correlation_equals_the_formula():
    x, y = {name: X[name] for name in ("x1", "z0", "x2")}, Y - Y.mean()
    hat = by_gcv(list(blocks(x, slice(None)).values()), y, slice(None))[0]
    result = jfda.canonical_correlation(x, Y, T, basis=K)
    close(result.correlation**2, y @ hat @ y / (y @ y))
    close(result.scores, hat @ y / np.sqrt(y @ hat @ y / (N - 1)))
    b = result.coefficients
    u = (x["x1"] * b["x1"](T) + x["x2"] * b["x2"](T)) @ WEIGHTS + x["z0"] * b["z0"]
    close(u - u.mean(), result.scores)
    with pytest.raises(ValueError, match="y is constant"):
        jfda.canonical_correlation(x, 0 * Y, T, basis=K)


@pytest.mark.slow
def test_the_simulated_scenarios_match_r(shared, reference):
    with np.load(shared / "data" / "flars_scenarios.npz") as file:
        data = {name: values.astype(float) for name, values in file.items()}
    exact = 0
    for s in ("s1", "s2"):
        errors = []
        for y, c, z in zip(*(data[f"{s}_{k}"] for k in ("y", "curves", "scalars")), strict=True):
            x = {f"x{j}": c[:, j] for j in range(c.shape[1])}
            x |= {f"z{j}": column for j, column in enumerate(z.T)}
            fit = jfda.flars({name: v[:80] for name, v in x.items()}, y[:80])
            exact += set(fit.selected) == set(map("".join, itertools.product("xz", "012")))
            errors.append(np.sqrt(np.mean((fit.predict(x) - y)[80:] ** 2)))
        assert np.mean(errors) <= 1.01 * np.mean(reference["flars_scenarios"][f"{s}_test_rmse"])
    assert exact >= 12


def test_the_stroke_data_match_r(shared, reference):
    with np.load(shared / "data" / "stroke_limbs.npz") as file:
        x, expected = dict(file), reference["flars_stroke"]
    y = x.pop("y")
    fit = jfda.flars(x, y, max_steps=9, stop="cv", folds=np.arange(len(y)) // 36)
    assert fit.entry_order[:3] == expected["entry_order"][:3]
    np.testing.assert_allclose(fit.path.cv_rmse, expected["block_cv_rmse_by_step"], rtol=0.02)
    assert jfda.flars(x, y).selected == expected["entry_order"][:4]
    assert jfda.flars(x, y, stop="last_cd").step == 10


def test_a_step_after_short_ones_has_to_pay_for_all_that_they_admitted():
    def kept(*cd, stop="cd"):
        return _steps_kept(fitted().path._replace(cd=jax.numpy.array(cd)), stop)

    assert kept(0.01, 1, 0.02, 0.15, 0.01, 0.01) == 4  # near ties do not end the path
    assert kept(1, 0.5, 0, 0, 0, 0.15) == 2
    assert kept(1, 0.5, 0, 0, 0, 0.25) == kept(1, 0.5, 0, 0, 0, 0.15, stop="last_cd") == 6


@pytest.mark.parametrize("representation", ["basis", "quadrature", "grid"])
def test_times_at_which_nothing_was_observed_have_no_weight(representation):
    seen = (T > 0.3) & (T < 0.9)
    options = {"representation": representation, "basis": None if representation == "grid" else K}
    fit = fitted(X | {"x1": np.where(seen, X["x1"], np.nan)}, **options)
    assert "x1" in fit.selected
    close(fit.predict(X | {"x1": np.where(seen, X["x1"], 100)}), fit.predict(X))
    if representation != "quadrature":
        step = np.trapezoid(fit.coefficients["x1"](T[seen]), T[seen])
        close(fit.predict(X | {"x1": X["x1"] + 1}) - fit.predict(X), np.full(N, step))


def test_narrow_peaks_are_predicted_about_as_well_as_by_partial_least_squares():
    pls = pytest.importorskip("sklearn.cross_decomposition").PLSRegression
    rng, t = np.random.default_rng(7), np.linspace(0, 1, 1000)
    pure = np.exp(-0.5 * ((t - rng.uniform(size=(40, 3, 1))) / 0.004) ** 2).sum(axis=1)
    amounts = rng.uniform(size=(300, 40))
    x, y = amounts @ pure + 0.01 * rng.normal(size=(300, 1000)), amounts[:, 0]
    walks = {f"x{j}": rng.normal(size=(100, 1000)).cumsum(axis=1) for j in range(5)}
    fit = jfda.flars(walks | {"x": x[:100]}, y[:100], t)
    expected = pls(20, scale=False).fit(x[:100], y[:100]).predict(x[100:]).ravel()
    assert fit.selected == ["x"]
    assert np.std(fit.predict({"x": x[100:]}) - y[100:]) < 1.25 * np.std(expected - y[100:])


def test_frames_keep_their_own_times_and_columns():
    pd, names = pytest.importorskip("pandas"), [f"w{j}" for j in range(len(T))]
    x = X | {
        "x1": pd.DataFrame(X["x1"], columns=names),
        "x2": pd.DataFrame(X["x2"], columns=400 + T),
    }
    fit = fitted(x | {"x0": pd.DataFrame(X["x0"], columns=9 * T)}, t={"x1": T, "x3": T})
    close(fit.predict(x | {"x1": x["x1"].iloc[:, ::-1]}), fitted().predict(X))
    close(fit.coefficients["x2"](400 + T), fitted().coefficients["x2"](T), 1e-7)


@pytest.mark.parametrize("name", ["y", "x2"])
def test_values_that_float32_cannot_hold(name):
    data = X | {"y": Y}
    data[name] = 5.5e6 + 0.01 * data[name]
    y = data.pop("y")
    with jax.enable_x64(False), pytest.warns(jfda.FitWarning, match="float32 cannot hold"):
        predicted = fitted(data, y).predict(data)
    close((predicted - y) / y.std(), (fitted().predict(X) - Y) / Y.std(), 1e-4)


def test_one_row_fewer_compiles_nothing():
    def use(n):
        x = {name: value[:n] for name, value in X.items()}
        return fitted(x, Y[:n]).predict(x), jfda.canonical_correlation(x, Y[:n], T, basis=K).scores

    use(N)
    with compilations() as seen:
        use(N - 1)
    assert not seen

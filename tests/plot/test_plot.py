"""What the plots draw, read back from their artists."""

import functools
import subprocess
import sys

import jax
import numpy as np
import pytest
from scipy.stats import norm

import jfda
from jfda import plot

from common import K, N, T, close, curves, gaps
from table import mixed, regression, rows

plt = pytest.importorskip("matplotlib.pyplot")
plt.switch_backend("Agg")

AT = np.linspace(0, 1, 201)


@functools.cache
def fitted(name):
    row = next(row for row in rows() if row.name == name)
    return row.fit(row.data(0), T)


@pytest.fixture(autouse=True)
def figures():
    yield
    for number in plt.get_fignums():  # some faults show only when a figure is rendered
        plt.figure(number).canvas.draw()
    plt.close("all")


def artist(ax, label):
    (found,) = [a for a in ax.get_children() if str(a.get_label()).startswith(label)]
    return found


def heights(collection):
    return np.array(collection.get_segments())[..., 1]


def limits(collection):
    outlines = np.array([path.vertices[:-1, 1] for path in collection.get_paths()])
    lower, upper = np.split(outlines, 2, axis=1)
    return np.array([lower, upper[:, ::-1]])


def test_matplotlib_is_imported_late_and_named_when_missing():
    script = (
        "import sys, jfda; jfda.plot; assert 'matplotlib' not in sys.modules;"
        "sys.modules['matplotlib'] = None;"
        "jfda.plot.curves(jfda.Curves(jfda.LegendreBasis((0, 1), 1), [1.0]))"
    )
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert "needs matplotlib, from jfda's plot extra" in run.stderr


def test_many_curves_are_one_artist_within_the_limits():
    slopes = np.linspace(-3, 5, 1500)
    lines = jfda.Curves(jfda.BSplineBasis((0, 1), 2, order=2), np.outer(slopes, [0, 1]))
    given = plt.subplots()[1]
    assert plot.curves(lines, ax=given) is given
    (drawn,) = given.collections
    close(heights(drawn), np.outer(slopes, AT))
    assert not given.lines
    assert given.get_ylim()[0] < -3 < 5 < given.get_ylim()[1]


def test_time_stamps_keep_their_resolution_in_float32(x32):
    line = jfda.Curves(jfda.BSplineBasis((2.45e6, 2.45e6 + 0.01), 2, order=2), [0.0, 1.0])
    close(heights(plot.curves(line).collections[0])[0], AT, 1e-6)


def test_chosen_curves_have_their_own_data_and_bands():
    fit, y, which = fitted("smooth"), np.where(gaps(), curves(), np.nan), [7, 2]
    points, lines, band = plot.curves(fit, y, T, index=which, level=0.8).collections
    seen = gaps()[which]
    close(points.get_offsets(), np.c_[np.tile(T, (2, 1))[seen], y[which][seen]])
    close(heights(lines), np.asarray(fit.curves(AT))[which])
    close(limits(band), np.array(fit.band(AT, 0.8))[:, which])
    assert band.get_label() == "80% pointwise band"
    close(points.get_facecolor()[-1, :3], lines.get_color()[1, :3])
    assert len(plot.curves(fit).collections) == 1


def test_a_means_derivative_with_a_simultaneous_band():
    fit = fitted("smooth_mean")
    ax = plot.curves(fit, derivative=1, simultaneous=True)
    close(heights(ax.collections[0])[0], fit.mean(AT, 1))
    close(limits(ax.collections[1])[:, 0], fit.band(AT, 0.95, 1, True))
    assert ax.get_ylabel() == "Derivative 1"
    assert len(plot.curves(fit, curves(), T).collections[0].get_offsets()) == curves().size


def test_reconstructions_of_one_variable():
    fit = fitted("multivariate_fpca")
    lines, band = plot.curves(fit, index=5, variable=1).collections
    close(heights(lines)[0], fit.inverse_transform(fit.scores)[1](AT)[5])
    close(limits(band)[:, 0], np.array(fit.band(AT)[1])[:, 5])


def test_data_are_never_drawn_over_derivatives():
    assert plot.modes(fitted("derivative_fpca")).get_ylabel() == "Derivative"
    assert plot.modes(fitted("fpca")).get_ylabel() == "Value"
    for fit, derivative in (fitted("derivative_fpca"), 0), (fitted("smooth"), 1):
        with pytest.raises(ValueError, match="of derivatives"):
            plot.curves(fit, curves(), T, derivative=derivative)


def test_the_path_marks_the_choice():
    for name, which in ("smooth", None), ("multivariate_fpca", 1), ("glm", "x"):
        fit = fitted(name)
        path = fit.path[which] if which == 1 else fit.path
        line, mark = plot.cv_path(fit, which).lines
        finite = np.isfinite(path.scores)
        order = np.argsort(np.asarray(path.lams)[finite])
        close(line.get_ydata(), np.asarray(path.scores)[finite][order])
        close(np.log(line.get_xdata()), np.log(np.asarray(path.lams)[finite][order]))
        close(mark.get_xdata()[0], fit.lam if which is None else fit.lam[which])


def test_a_path_keeps_a_lambda_of_zero_and_needs_two_values():
    fit = fitted("smooth")
    ax = plot.cv_path(fit._replace(path=jfda.Path(np.array([1, 0, 1e-3]), np.array([3, 2, 1]))))
    close(ax.lines[0].get_xydata(), [[0, 2], [1e-3, 1], [1, 3]])
    assert ax.get_xlim()[0] <= 0
    with pytest.raises(ValueError, match="no path"):
        plot.cv_path(fit._replace(path=jfda.Path(np.ones(1), np.ones(1))))


def test_scree_and_modes():
    fit = fitted("fpca")
    ax, shares = plot.scree(fit), 100 * np.asarray(fit.explained_variance_ratio)
    close([bar.get_height() for bar in ax.patches], shares)
    close(artist(ax, "Cumulative").get_xydata(), np.c_[[1, 2], shares.cumsum()])
    ax = plot.modes(fit, 1, sd=1.5)
    scores = np.outer([1.5, 0, -1.5], [0, fit.eigenvalues[1] ** 0.5])
    close([line.get_ydata() for line in ax.lines], fit.inverse_transform(scores)(AT))
    assert ax.get_title() == f"Component 2 ({shares[1]:.1f}%)"


def test_extremes_are_named_and_drawn():
    fit, ids = fitted("fpca"), np.array([f"c{i}" for i in range(N)])
    ax, order = plot.extremes(fit, 1, number=2, ids=ids), np.argsort(np.asarray(fit.scores[:, 1]))
    values = np.asarray(fit.inverse_transform(fit.scores)(AT))
    for word, which in ("Highest", order[[-1, -2]]), ("Lowest", order[:2]):
        close(heights(artist(ax, f"{word}: {', '.join(ids[which])}")), values[which])
    assert len(heights(ax.collections[0])) == N - 4


def test_scores_by_label_and_by_number():
    fit, labels = fitted("fpca"), np.array(["odd", "even"] * (N // 2))
    close(artist(plot.scores(fit, (1, 0), by=labels), "even").get_offsets(), fit.scores[1::2, ::-1])
    close(plot.scores(fit, by=np.arange(N)).collections[0].get_array(), np.arange(N))


def test_scores_look_up_a_series_by_the_curves_ids():
    pandas, fit = pytest.importorskip("pandas"), fitted("fpca")
    by = pandas.Series(["a"] * 5 + ["b"] * (N - 5))[::-1]
    for ids in range(N), np.arange(N).astype(str):
        close(artist(plot.scores(fit, by=by, ids=ids), "a").get_offsets(), fit.scores[:5])
    with pytest.warns(jfda.FitWarning, match="shuffled index"):
        plot.scores(fit, by=by)
    with pytest.raises(ValueError, match="lacks the id '24'"):
        plot.scores(fit, by=by, ids=range(1, N + 1))


def test_a_frame_brings_its_times_and_dates_are_shown_as_dates():
    pandas = pytest.importorskip("pandas")
    days = pandas.date_range("2024-01-01", periods=100)
    seconds = (days - pandas.Timestamp(0)).total_seconds().to_numpy()
    line = jfda.Curves(jfda.BSplineBasis(seconds[[0, -1]], 2, order=2), [0.0, 1.0])
    y = np.linspace(0, 1, 100)[None]
    dated = [(y, days), (y, days.to_numpy()), (y[0], list(days.date)), (pandas.Series(y[0], days),)]
    dated += [(pandas.DataFrame(y, columns=x),) for x in (days, days.astype(str), days.to_period())]
    axs = [plot.curves(line, *data) for data in dated]
    for ax in axs:
        close(ax.collections[0].get_offsets()[:, 0] - seconds, np.zeros(100))
    for ax in *axs, plot.dates(plot.curves(line)):
        marks = {text.get_text(): text.get_position()[0] for text in ax.get_xticklabels()}
        assert (marks["Feb"], ax.get_xlabel()) == (seconds[31], "Date")
    assert plot.curves(line, pandas.DataFrame(y, columns=seconds)).get_xlabel() == "t"


def test_a_cross_covariance_has_the_first_variable_across():
    fit = fitted("multivariate_fpca")
    blocks = np.array(fit.covariance(AT))
    close(plot.covariance(fit, variables=(0, 1)).collections[0].get_array(), blocks[0, 1].T)
    mesh = plot.covariance(fit, variables=(0, 1), correlation=True).collections[0]
    spread = np.sqrt(np.outer(np.diag(blocks[1, 1]), np.diag(blocks[0, 0])))
    close(mesh.get_array(), blocks[1, 0] / spread)
    assert mesh.get_clim() == (-1, 1)


def test_the_cycles_arrows_end_on_the_curve_with_that_score():
    fit = fitted("multivariate_fpca")
    ax = plot.cycle(fit, 1, sd=2, t=T)
    close(artist(ax, "Mean").get_data(), [mean(AT) for mean in fit.mean])
    (arrows,) = ax.collections
    ends = fit.inverse_transform([0, 2 * fit.eigenvalues[1] ** 0.5])
    close([arrows.X + arrows.U, arrows.Y + arrows.V], [part(T) for part in ends])
    assert (arrows.angles, arrows.scale_units, arrows.scale) == ("xy", "xy", 1)


def test_coefficient_and_residuals():
    fit, y = fitted("glm"), regression.linear(0)[2]
    ax = plot.coefficient(fit, level=0.9)
    close(ax.lines[-1].get_ydata(), fit.coefficients["x"](AT))
    close(limits(ax.collections[0])[:, 0], fit.band("x", AT, 0.9))
    centred = limits(plot.coefficient(fit, undersmooth=False).collections[0])[:, 0]
    close(centred, fit.band("x", AT, undersmooth=False))
    points = plot.residuals(fit, "response").collections[0].get_offsets()
    close(points, np.c_[fit.fitted, y - fit.fitted])


def test_each_level_has_a_coefficient_curve():
    fit = fitted("function_on_scalar")
    ax, (first, *others) = plot.coefficient(fit, "group"), fit.levels["group"]
    drawn = [artist(ax, f"{other} \N{MINUS SIGN} {first}").get_ydata() for other in others]
    close(drawn, fit.coefficients["group"](AT))
    close(limits(ax.collections[0]), fit.band("group", AT))


def test_roc_encloses_the_area_that_it_names():
    fit = fitted("glm-logistic")
    x, y = artist(plot.roc(fit), f"Training rows, AUC {fit.auc:.3f}").get_data()
    close(np.trapezoid(y, x), fit.auc)


def test_flars_path():
    z = np.random.default_rng(0).normal(size=(5, 60))
    fit = jfda.flars(dict(zip("abcd", z, strict=False)), 3 * z[2] - 2 * z[0] + 0.1 * z[4])
    ax = plot.flars_path(fit)
    assert [tick.get_text() for tick in ax.get_xticklabels()] == fit.entry_order
    close(artist(ax, "Selected").get_xydata(), np.c_[[1, 2], fit.path.cd[:2]])
    close(artist(ax, "Left out").get_ydata(), fit.path.cd[2:])
    close(artist(ax, "10%").get_ydata()[0], 0.1 * fit.path.cd.max())
    close(plot.flars_path(fit, "rss").lines[0].get_ydata(), fit.path.rss)
    with pytest.raises(ValueError, match="stop='cp'"):
        plot.flars_path(fit, "cp")


def test_a_subjects_curve_is_the_textbook_posterior():
    fit, (x, y), own = fitted("mixed_model"), mixed.visits(0), mixed.GROUPS == 3
    ax = plot.forecast(fit, 3)
    times, left = mixed.TIMES[own], np.asarray(y - fit.predict(x))[own]
    close(artist(ax, "Visits").get_offsets(), np.c_[times, left])
    at, effect = artist(ax, "Subject's").get_data()
    cross = np.asarray(fit.kernel(times, at))
    weights = np.linalg.solve(fit.kernel(times) + fit.noise_variance * np.eye(4), cross)
    variance = fit.kernel.variance + fit.noise_variance - np.sum(cross * weights, axis=0)
    half = norm.ppf(0.975) * np.sqrt(variance)
    close(effect, left @ weights)
    close(limits(artist(ax, "95%"))[:, 0], [effect - half, effect + half])


def test_forecasts_of_new_visits():
    fit, (x, y), later = fitted("mixed_model"), mixed.visits(0), np.array([4.0, 3.2])
    ax = plot.forecast(fit, 3, x[:2], later)
    mean = np.asarray(fit.predict(x[:2], 3, later))[::-1]
    variance = fit.predictive_variance(x[:2], 3, later, coefficient_error=True)[::-1]
    close(artist(ax, "Visits").get_offsets()[:, 1], y[mixed.GROUPS == 3])
    close(artist(ax, "Forecast").get_data(), [later[::-1], mean])
    close(heights(artist(ax, "95%"))[:, 1], mean + norm.ppf(0.975) * np.sqrt(variance))


def test_a_filter_is_drawn_at_the_observed_times_and_gives_the_estimate():
    fit = fitted("smooth-gaps")
    (line,) = plot.linear_filter(fit, 0.4, derivative=1, curve=2).lines[1:]
    close(line.get_xdata(), T[gaps()[2]])
    close(line.get_ydata() @ curves()[2, gaps()[2]], fit.curves(0.4, 1)[2], 1e-7)


def test_the_two_resolutions_add_up():
    fit = fitted("bi_resolution")
    ax = plot.parts(fit, curves(), T, curve=3)
    whole, smooth, rough = (artist(ax, name) for name in ("Sum", "Smooth part", "Rough part"))
    close(smooth.get_ydata(), fit.smooth_part(smooth.get_xdata())[3])
    close(smooth.get_ydata() + rough.get_ydata(), whole.get_ydata())
    close(ax.collections[0].get_offsets(), np.c_[T, curves()[3]])


def test_a_local_polynomial_is_drawn_in_order_of_time():
    fit = fitted("local-polynomial")
    points, line = plot.curves(fit, curves(), T, index=5).collections
    close(line.get_segments()[0], np.c_[[0.1, 0.45, 0.8], np.asarray(fit.fitted)[5, [1, 2, 0]]])
    close(points.get_offsets(), np.c_[T, curves()[5]])


def test_raw_eigenvectors_solve_the_discretised_problem_with_the_fits_signs():
    fit, y = fitted("fpca"), curves()
    ax = plot.eigenfunctions(fit, y, T)
    raw = np.array([points.get_offsets()[:, 1] for points in ax.collections])
    close(artist(ax, "Component 2").get_ydata(), fit.eigenfunctions(AT)[1])
    close(np.trapezoid(raw[:, None] * raw, T), np.eye(2))
    applied = np.trapezoid(np.cov(y.T) * raw[:, None], T)
    close(applied, np.trapezoid(applied * raw, T)[:, None] * raw)
    assert (np.trapezoid(raw * fit.eigenfunctions(T), T) > 0.95).all()


def test_stimulus_weights_and_their_intervals():
    fit = fitted("repeated_stimulus_glm")
    ax = plot.stimulus_weights(fit, level=0.9)
    close(ax.lines[-1].get_ydata(), fit.stimulus_weights)
    close(heights(artist(ax, "90% pointwise")).T, fit.band("stimulus_weights", level=0.9))


def test_probabilities_are_counted_by_observed_class():
    fit = regression.logistic(curves(), T, basis=8)
    table = np.array(
        [[bar.get_height() for bar in bars] for bars in plot.probabilities(fit, bins=2).containers]
    )
    close(table, fit.classification_table().counts)


def test_a_surface_has_the_predictors_time_across():
    fit = fitted("function_on_function")
    close(plot.surface(fit).collections[0].get_array().T, fit.coefficient_surface(AT, AT))


@pytest.mark.parametrize("name", sorted({*plot.__all__} - {"boxplot"}))  # it takes raw curves
def test_a_wrong_kind_of_fit_is_named(name):
    with pytest.raises(TypeError, match=rf"plot\.{name} draws .* but got ndarray"):
        getattr(plot, name)(curves(), *[0] * (name in ("forecast", "linear_filter")))
    assert not plt.get_fignums()


@pytest.mark.parametrize(
    ("name", "draw", "message"),
    [
        ("smooth", lambda f: plot.curves(f, curves()[:2], T, index=[0, 1]), "Pass all of y"),
        ("smooth", lambda f: plot.curves(f, index=N), "among 24 curves"),
        ("smooth", lambda f: plot.curves(f.curves, band=True), "no band"),
        ("smooth", lambda f: plot.curves(f, ax=[]), "one matplotlib Axes"),
        ("smooth", lambda f: plot.curves(jax.tree.map(lambda x: x[None], f)), "a batch"),
        ("smooth", lambda f: jax.jit(plot.curves)(f), "JAX transform"),
        ("fpca", lambda f: plot.modes(f, 2), "2 components, counted from 0"),
        ("fpca", lambda f: plot.scores(f, by=np.ones(K)), "24 curves"),
        ("fpca", lambda f: plot.extremes(f, number=13), "needs 26 curves"),
        ("fpca", plot.cycle, "only one"),
        ("glm", lambda f: plot.coefficient(f, "z"), "one of 'x'"),
        ("glm", plot.roc, "binomial"),
        ("glm", plot.probabilities, "binomial"),
        ("fpca", lambda f: plot.eigenfunctions(f, curves()[:2], T), "3 complete curves"),
        ("local-polynomial", lambda f: plot.curves(f, derivative=1), "Fit with derivative=1"),
        ("mixed_model", lambda f: plot.forecast(f, "3"), "not in the fit"),
    ],
)
def test_mistakes_are_explained_and_leave_no_figure(name, draw, message):
    with pytest.raises((TypeError, ValueError, IndexError), match=message):
        draw(fitted(name))
    assert not plt.get_fignums()

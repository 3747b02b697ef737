"""`glm` gives the right number or a warning: bands, dispersion, detail, labels and missing rows."""

import re

import jax
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy.ndimage import gaussian_filter1d
from scipy.special import expit
from sklearn.cross_decomposition import PLSRegression

import jfda
from benchmarks import glm_coverage
from jfda import FitWarning
from jfda._core.inputs.sample import read_sample
from jfda.regression._terms.base import read_column
from jfda.regression._terms.detail import size_needed

from common import P, T, close, compilations, curves, gaps

N, K = 120, 8
RNG = np.random.default_rng(0)
X, AGE = curves(n=N, noise=1.0), RNG.normal(40, 9, N)
W = np.trapezoid(np.eye(P), T)
DESIGN = np.column_stack([np.ones(N), X * W @ np.asarray(jfda.BSplineBasis((0, 1), K)(T)), AGE])
ETA = (X - X.mean(axis=0)) * W @ (3 * np.cos(3 * np.pi * T))
Y, LABELS = ETA + 0.1 * AGE + RNG.normal(size=N), RNG.uniform(size=N) < expit(ETA)
COUNTS = RNG.negative_binomial(3 * np.exp(ETA / 3), 0.3)
BOTH = {"curve": X, "age": AGE}


def fit(x=BOTH, y=Y, t=T, **options):
    return jfda.glm(x, y, t, **{"basis": K} | options)


def rows(which):
    return {name: value[which] for name, value in BOTH.items()}


@pytest.mark.slow
def test_bands_cover_and_are_of_use(x32):
    truths = {name: glm_coverage.TRUTHS[name] for name in ("weak", "narrow bumps")}
    for new, old in glm_coverage.measure(glm_coverage.DESIGNS["glm"], truths, 60).values():
        assert new[0] >= 0.92 > old[0]
        assert new[1] >= 0.88 > old[1]
        assert new[2] < 4.5 * old[2]


def test_a_band_holds_the_estimate_and_takes_a_given_lambda_as_known():
    found = fit()
    beta, error = found.coefficients["curve"](T), found.stderr("curve")
    lower, upper = found.band("curve")
    assert np.all((lower <= beta) & (beta <= upper))
    expected = beta - 1.959964 * error, beta + 1.959964 * error
    close(found.band("curve", undersmooth=False), expected, 1e-6)
    close(fit(lam=found.lam["curve"]).band("curve"), expected, 1e-6)


def test_quasi_poisson_equals_statsmodels_and_poisson_names_it():
    found = fit(y=COUNTS, family="quasipoisson", lam=0.0)
    expected = sm.GLM(COUNTS, DESIGN, sm.families.Poisson()).fit(scale="X2", use_t=True, tol=1e-13)
    close(found.dispersion, expected.scale, 1e-7)
    close(found.stderr("age"), expected.bse[-1], 1e-7)
    close(found.test("age").p_value, expected.pvalues[-1], 1e-6)
    null = sm.GLM(COUNTS, DESIGN[:, [0, -1]], sm.families.Poisson()).fit(tol=1e-13).fittedvalues
    working = np.log(null) + COUNTS / null - 1
    full, small = (sm.WLS(working, z, null).fit() for z in (DESIGN, DESIGN[:, [0, -1]]))
    close(found.test("curve").statistic, full.compare_f_test(small)[0], 1e-6)
    with pytest.warns(FitWarning, match=f"dispersion is {expected.scale:.3g}.*'quasipoisson'"):
        plain = fit(y=COUNTS, family="poisson", lam=0.0)
    close(plain.fitted, found.fitted)


def test_sound_counts_seldom_warn(recwarn):
    rng = np.random.default_rng(1)
    for level in np.repeat([0.2, 1, 20], 70):
        fit(y=rng.poisson(level * np.exp(ETA / 3)), family="poisson", lam=0.0)
    assert len(recwarn) <= 2


def test_shares_warn_if_their_trials_are_wrong():
    rng, options = np.random.default_rng(1), {"family": "binomial"}
    shares = rng.binomial(30, expit(ETA / 3)) / 30
    fit(y=shares, weights=np.full(N, 30), **options)
    with pytest.warns(FitWarning, match="overdispersed.*quasibinomial"):
        fit(y=shares, weights=np.full(N, 90), **options)
    with pytest.warns(FitWarning, match="counts as one trial"):
        fit(y=shares, **options)


def test_reml_stops_short_of_separation(wide, x32):
    x, t, others = wide("nox")
    found = jfda.cross_validate(jfda.glm, x, others["day_off"], t, family="binomial")
    assert found.score / 2 <= 0.25


def test_the_basis_grows_for_narrow_peaks_alone(x32):
    rng, t = np.random.default_rng(0), np.linspace(1000, 2000, 1000)
    pure = np.exp(-0.5 * ((t - rng.uniform(1020, 1980, (40, 3, 1))) / 4) ** 2).sum(axis=1)
    amounts = rng.uniform(size=(300, 40))
    x, y = amounts @ pure + 0.01 * rng.normal(size=(300, 1000)), amounts[:, 0]
    ours, theirs = (
        jfda.glm(x[:100], y[:100], t),
        PLSRegression(20, scale=False).fit(x[:100], y[:100]),
    )
    errors = [np.std(model.predict(x[100:]) - y[100:]) for model in (ours, theirs)]
    assert errors[0] < 2 * errors[1] < y.std() / 30

    def needed(x):
        return size_needed(read_sample(x, None), 30)

    walks = np.cumsum(rng.normal(size=(100, 1000)), axis=1)
    assert needed(x + 10 * rng.normal(size=(300, 2)) @ [t / t, t / 1000]) == 120
    assert needed(np.where(gaps(shape=x.shape, share=0.05), x, np.nan)) == 120
    assert needed(gaussian_filter1d(x, 16) + 0.002 * rng.normal(size=x.shape)) == 60
    assert jax.jit(needed)(x) == 120
    assert {needed(v) for v in (walks, np.diff(walks), curves(t=t / 1000), 0 * walks)} == {30}


@pytest.mark.parametrize(("family", "y"), [("gaussian", Y), ("binomial", LABELS)], ids=["y", "0/1"])
def test_loo_predictions_and_folds_equal_refits(family, y):
    offset, index = np.sin(AGE) / 3, np.arange(N)
    options = {"family": family, "basis": K, "lam": 1e-4}
    found = jfda.cross_validate(jfda.glm, BOTH, y, T, folds=N, offset=offset, **options)
    without = fit(rows(index != 7), y[index != 7], offset=offset[index != 7], **options)
    close(found.predictions[7:8], without.predict(rows([7]), offset=offset[[7]]))
    whole = fit(y=y, offset=offset, **options)
    close(whole.loo_predictions, found.predictions, 1e-6)
    chances = np.where(y, found.predictions, 1 - found.predictions)
    losses = (y - found.predictions) ** 2 if family == "gaussian" else -2 * np.log(chances)
    close(found.score, losses.mean())


def test_folds_hold_out_subjects_and_compile_once(tmp_path):
    groups = np.minimum(np.arange(N) // 3, 20)  # the last subject has half of the rows
    times = [T[seen] for seen in gaps(shape=X.shape, share=0.1)]
    x = {"curve": [row[np.isin(T, t)] for row, t in zip(X, times, strict=True)], "age": AGE}
    found = jfda.cross_validate(jfda.glm, x, Y, times, groups=groups, basis=K)
    close(found.folds, groups % 5)
    close(found.score, np.mean((found.predictions - Y) ** 2))
    fit()
    with compilations() as seen:
        found = jfda.cross_validate(jfda.glm, BOTH, Y, T, groups=groups, basis=K)
    assert not seen
    held = groups % 5 == 1
    close(found.predictions[held], fit(rows(~held), Y[~held]).predict(rows(held)), 1e-7)
    jfda.save(tmp_path / "found.npz", found)
    assert str(jfda.load(tmp_path / "found.npz")) == str(found)
    with pytest.raises(ValueError, match="only 21 rows or subjects"):
        jfda.cross_validate(jfda.glm, BOTH, Y, T, groups=groups, folds=22)


def test_flars_selects_inside_each_fold():
    x, held = dict(zip("abcdef", X.T[::5], strict=True)), np.arange(N) % 2 == 0
    found = jfda.cross_validate(jfda.flars, x, Y, folds=2, groups=np.arange(N))
    seen, new = ({name: value[part] for name, value in x.items()} for part in (~held, held))
    close(found.predictions[held], jfda.flars(seen, Y[~held]).predict(new))


def test_pandas_rows_are_matched_by_label():
    ids, expected = [f"s{i}" for i in range(N)], fit()
    frame, age, y = pd.DataFrame(X, ids, T), pd.Series(AGE, ids), pd.Series(Y, ids)
    with pytest.warns(FitWarning, match=r"y and x\['curve'\] have the same labels in different"):
        close(fit({"curve": frame, "age": age}, y.sort_index()).fitted, expected.fitted)
    with pytest.warns(FitWarning, match=r"x\['age'\] and x\['curve'\]"):
        close(expected.predict({"curve": frame, "age": age.sort_index()}), expected.fitted)
    with pytest.warns(FitWarning, match="by position, since one index is the default range"):
        found = fit({"curve": pd.DataFrame(X), "age": AGE}, pd.Series(Y, np.arange(N)[::-1]))
    close(found.fitted, expected.fitted)


def test_frames_are_read_by_their_headers():
    mixed, named = pd.DataFrame(X, columns=T).assign(age=AGE), pd.DataFrame(X).add_prefix("w")
    for frame, t, expected in (mixed, None, fit().fitted), (named, T, fit(X).fitted):
        found = fit(frame, t=t)
        close(found.predict(frame.iloc[:, ::-1]), expected)
        close(found.predict(frame.iloc[3]), expected[3:4])
    close(fit({"curve": X, "age": AGE[:, None]}).fitted, fit().fitted)


def test_rows_of_no_weight_may_lack_values(tmp_path):
    index = np.arange(N)
    x = {"curve": X, "age": pd.Series(np.where(index == 3, np.nan, AGE))}
    y, kept = np.where(np.isin(index, [5, 8]), np.nan, Y), ~np.isin(index, [3, 5, 8])
    with pytest.raises(ValueError, match=r"y\[5\] is NaN.* 2 of the 120 rows.*weights of 0"):
        fit(y=y)
    with pytest.raises(ValueError, match=r"x\['age'\]\[3\] is NaN.* 1 of the 120 rows"):
        fit(x, y, weights=1.0 * np.isfinite(y))
    jfda.save(tmp_path / "fit.npz", fit(x, y, weights=1.0 * kept))
    found, expected = jfda.load(tmp_path / "fit.npz"), fit(rows(kept), Y[kept])
    np.testing.assert_allclose(found.fitted, np.where(index == 3, np.nan, expected.predict(BOTH)))
    close(np.isnan(found.residuals()), ~kept)


@pytest.mark.filterwarnings("ignore:.*ran in float64")
def test_extreme_levels_and_units_change_nothing():
    plain = fit()
    slope, *expected = map(float, (plain.coefficients["age"], plain.df, plain.r_squared))
    with jax.enable_x64(False):
        for unit, options in (
            (0.01, {"y": 5.5e6 + 0.01 * Y}),
            (1e-26, {"y": 1e-26 * Y}),
            (1e20, {"y": 1e20 * Y}),
            (1, {"y": Y + 1e7 * AGE, "offset": 1e7 * AGE}),
            (1e40, {"x": {"curve": X, "age": 1e-40 * AGE}}),
            (1, {"weights": np.full(N, 1e-12)}),
        ):
            found = fit(**options)
            close(float(found.coefficients["age"]) / unit, slope, 1e-3)
            close([found.df, found.r_squared], expected, 1e-3)
        score = jfda.cross_validate(jfda.glm, BOTH, 5.5e6 + 0.01 * Y, T, basis=K).score
    close(1e4 * score, jfda.cross_validate(jfda.glm, BOTH, Y, T, basis=K).score, 1e-4)


def test_second_derivatives_equal_finite_differences():
    def slope(a):
        return fit({"curve": X + a * X**2, "age": AGE}).coefficients["age"]

    step = 1e-4
    expected = (slope(step) - 2 * slope(0.0) + slope(-step)) / step**2
    close(jax.jit(jax.hessian(slope))(0.0), expected, 1e-3)


EARLY = np.where(np.arange(P) > np.arange(N)[:, None] + 10, np.nan, X)
RAY = X + np.pad([[600, 250]], [(3, N - 4), (20, P - 22)])
WARNINGS = {
    r"lam\['age'\] has no effect": lambda: fit(lam={"age": 5}),
    r"basis\['age'\] has no effect": lambda: fit(basis={"age": 5, "curve": K}),
    r"penalty\['age'\] has no effect": lambda: fit(penalty={"age": 1}),
    r"mask\['age'\] has no effect": lambda: fit(mask={"age": AGE > 0}),
    "t has no effect on x": lambda: fit().predict(BOTH | {"curve": SMOOTH}, T),
    "mask has no effect on x": lambda: fit().predict(BOTH | {"curve": SMOOTH}, mask=X > 0),
    "basis lists nothing": lambda: fit(X[:, :6], t=T[:6], basis=[], lam=1.0),
    "fit has an offset": lambda: fit(offset=AGE).predict(BOTH),
    "pass its logarithm": lambda: fit(y=COUNTS, family="poisson", lam=0.0, offset=AGE),
    "of the 120 curves.* end early.* so 5% of": lambda: fit({"curve": EARLY, "age": AGE}),
    "far from its fit in row 7": lambda: fit(y=np.where(np.arange(N) == 7, -999, Y)),
    r"x\['curve'\]\[3, 20\] = .* far from its neighbours": lambda: fit(BOTH | {"curve": RAY}),
    r"\[3, 20\] = .*robust_smooth": lambda: fit().predict(BOTH | {"curve": RAY}),
    "'NA' made it text": lambda: read_column(["NA", *map(str, range(20))], "age"),
}
SMOOTH = jfda.Curves(jfda.BSplineBasis((0, 1), K), X[:, :K])


@pytest.mark.parametrize("message", WARNINGS)
def test_suspect_input_warns(message):
    with pytest.warns(FitWarning) as seen:
        WARNINGS[message]()
    assert any(re.search(message, str(warning.message)) for warning in seen)


@pytest.mark.slow
@pytest.mark.parametrize("fit", [jfda.glm, jfda.flars])
def test_a_held_out_curve_may_hold_the_first_and_last_times(fit):
    rng = np.random.default_rng(0)
    t = np.linspace(0.02, 0.98, 30) + rng.uniform(-0.015, 0.015, (60, 30))
    t[0, [0, -1]] = 0, 1
    a, b = rng.normal(size=(2, 60, 1))
    x, y = a * np.sin(2 * np.pi * t) + b * t, a[:, 0] + 0.1 * rng.normal(size=60)
    found = jfda.cross_validate(fit, {"x": x}, y, t, folds=3)
    held = jfda.io.Dataset(y=x, t=t, ids=np.arange(60).astype(str))
    assert jfda.cross_validate(fit, {"x": held}, y, folds=3).score == found.score
    assert found.score < 0.02  # the noise has variance 0.01
    assert abs(found.predictions[0] - a[0, 0]) < 0.1


def test_a_dataset_is_a_predictor_with_its_own_times():
    data = jfda.io.Dataset(y=X, t=T, ids=np.arange(N).astype(str), covariates={"age": AGE})
    found = fit({"curve": data, "age": AGE}, t=None)
    close(found.fitted, fit().fitted, 1e-12)
    old = data[AGE > 50]
    close(found.predict({"curve": old, **old.covariates}), found.fitted[AGE > 50], 1e-9)


def test_vmap_over_responses_alone_at_a_fixed_lambda():
    def fitted(y):
        return fit(y=y, lam=1.0).fitted

    close(jax.vmap(fitted)(np.stack([Y, 2 * Y])), np.outer([1, 2], fitted(Y)), 1e-9)

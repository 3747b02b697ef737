"""The scikit-learn estimators: its own checks, and agreement with the functions they wrap."""

import copy
import os
import pickle
import subprocess
import sys

import chex
import jax
import numpy as np
import pandas as pd
import pytest
from scipy.interpolate import make_smoothing_spline
from scipy.special import expit
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.utils import estimator_checks

import jfda
from jfda.sklearn import FPCA, FunctionalClassifier, FunctionalRegressor, Smoother

RNG = np.random.default_rng(0)
T = np.linspace(2, 5, 20)
SCORES = RNG.normal(size=(60, 3))
X = 5 + SCORES @ np.sin(np.outer([1, 2, 3], T)) + 0.1 * RNG.normal(size=(60, 20))
GAPPY = np.where((RNG.random(X.shape) < 0.15) & (np.arange(60) >= 10)[:, None], np.nan, X)
Y = SCORES.sum(axis=1) + 0.3 * RNG.normal(size=60)
LABELS = np.array(["a", "b", "c"])[(SCORES + RNG.normal(size=(60, 3))).argmax(axis=1)]

# Fixed lambdas compile fastest, and these penalties suit the checks' curves of two or three points.
RIDGE = {"basis": 10, "penalty": 0, "lam": 1e-3}
CHECKED = [
    Smoother(basis=4, penalty=1, lam=0.1),
    FPCA(1, basis=4, lam=0.1),
    FunctionalRegressor(**RIDGE),
    FunctionalClassifier(**RIDGE),
]


@pytest.mark.filterwarnings("ignore::jfda.FitWarning")  # the checks' classes are separable
@estimator_checks.parametrize_with_checks(CHECKED)
def test_scikit_learns_checks(estimator, check):
    check(estimator)


def test_smoother_applies_the_lambda_that_it_learnt():
    smoother = Smoother(t=T, derivative=1).fit(X)
    assert smoother.lam_ == pytest.approx(float(jfda.smooth(X, T).lam))
    noisy = np.random.default_rng(1).normal(size=(3, 20))  # alone, these would be smoothed flat
    for new in (noisy, noisy + GAPPY[-3:]):
        for row, found in zip(new, smoother.transform(new), strict=True):
            seen = ~np.isnan(row)
            spline = make_smoothing_spline(T[seen], row[seen], lam=smoother.lam_)
            inside = (T[seen][0] <= T) & (T[seen][-1] >= T)
            np.testing.assert_allclose(found[inside], spline(T[inside], 1), atol=1e-6)


def test_fpca_is_the_function():
    model, fit = FPCA(3, t=T).fit(X), jfda.fpca(X, T, 3)
    scores = model.transform(X)
    np.testing.assert_allclose(scores, fit.scores, atol=1e-9)
    np.testing.assert_allclose(model.explained_variance_, fit.eigenvalues)
    np.testing.assert_allclose(model.inverse_transform(scores), fit.inverse_transform(scores)(T))
    # Gaps in some rows leave the scores of the others alone.
    np.testing.assert_allclose(model.transform(GAPPY)[:10], scores[:10], atol=1e-9)
    np.testing.assert_allclose(model.transform(GAPPY), scores, atol=0.3)


def test_padding_leaves_no_trace_in_a_regression():
    weights = np.linspace(0.5, 2, 60)
    model = FunctionalRegressor(t=T, basis=10).fit(GAPPY, Y, weights)
    fit = jfda.glm(GAPPY, Y, T, basis=10, weights=weights)
    chex.assert_trees_all_equal_shapes(model.fit_, fit)
    assert model.lam_ == pytest.approx(float(fit.lam["x"]), rel=1e-4)
    np.testing.assert_allclose(model.predict(GAPPY), fit.fitted, atol=1e-5)
    np.testing.assert_allclose(model.fit_.residuals(), fit.residuals(), atol=1e-5)
    np.testing.assert_allclose(model.fit_.stderr("x"), fit.stderr("x"), rtol=1e-4)


def test_classes_are_fitted_against_the_rest():
    model = FunctionalClassifier(t=T, **RIDGE).fit(X, LABELS)
    binary = FunctionalClassifier(t=T, **RIDGE).fit(X, np.where(LABELS == "b", "yes", "no"))
    chances = jfda.glm(X, LABELS == "b", T, family="binomial", **RIDGE).fitted
    np.testing.assert_allclose(binary.predict_proba(X)[:, 1], chances, atol=1e-7)
    assert binary.fits_[0].classes == ("no", "yes")
    each = expit(model.decision_function(X))
    np.testing.assert_allclose(each[:, 1], chances, atol=1e-7)
    np.testing.assert_allclose(model.predict_proba(X), each / each.sum(axis=1, keepdims=True))
    far = model.decision_function(1e4 * X)
    assert np.isfinite(far).all() and abs(far).max() > 800
    np.testing.assert_allclose(model.predict_proba(1e4 * X).sum(axis=1), 1)


def test_data_frames_keep_their_names():
    frame = pd.DataFrame(X, columns=[f"at {t:.2f}" for t in T], index=range(100, 160))
    steps = make_pipeline(Smoother(t=T), FPCA(3, t=T)).set_output(transform="pandas").fit(frame)
    assert list(steps[0].transform(frame).columns) == list(frame.columns)
    scores = steps.transform(frame)
    assert list(scores.columns) == ["fpca0", "fpca1", "fpca2"]
    assert scores.index.equals(frame.index)
    assert steps.transform(frame.iloc[:, ::-1]).equals(scores)  # the headers are times
    counted = frame.set_axis([f"w{j}" for j in range(len(T))], axis=1)
    with pytest.raises(ValueError, match="same order"):
        steps.fit(counted).transform(counted.iloc[:, ::-1])


def test_grid_search_in_float32(x32):
    steps = make_pipeline(Smoother(t=T, lam=1e-3), FunctionalRegressor(t=T, basis=10))
    grid = {"functionalregressor__lam": [1e6, 1e-3]}
    search = GridSearchCV(steps, grid, cv=3, error_score="raise").fit(X, Y)
    assert search.best_params_ == {"functionalregressor__lam": 1e-3}
    assert search.best_score_ > 0.9
    found = search.predict(X)
    assert type(found) is np.ndarray and found.flags.writeable
    with jax.enable_x64(True):
        exact = clone(search.best_estimator_).fit(X, Y).predict(X)
    np.testing.assert_allclose(found, exact, atol=1e-3 * Y.std())


ELSEWHERE = """
import pickle, sys
import jax, jfda
assert "sklearn" not in sys.modules
jax.config.update("jax_enable_x64", True)
assert jfda.sklearn.FPCA.__name__ == "FPCA"
models = pickle.load(sys.stdin.buffer)
assert models[0].fit_.curves.basis == jfda.BSplineBasis((2, 5), 10)
pickle.dump(models, sys.stdout.buffer)
"""


def test_fits_survive_copying_and_another_process():
    models = [
        Smoother(t=T, basis=jfda.BSplineBasis((2, 5), 10), lam=0.1).fit(X),
        FPCA(3, t=T).fit(X),
        FunctionalRegressor(t=T, **RIDGE).fit(X, Y),
    ]
    done = subprocess.run(
        [sys.executable, "-c", ELSEWHERE],
        input=pickle.dumps(models),
        capture_output=True,
        env=os.environ | {"PYTHONHASHSEED": "random"},
    )
    assert done.returncode == 0, done.stderr.decode()
    for copies in (pickle.loads(done.stdout), copy.deepcopy(models)):
        for model, twin in zip(models, copies, strict=True):
            chex.assert_trees_all_equal(twin.fit_, model.fit_)
            method = "predict" if hasattr(model, "predict") else "transform"
            np.testing.assert_array_equal(getattr(twin, method)(X), getattr(model, method)(X))


def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "sklearn", None)
    monkeypatch.delitem(sys.modules, "jfda.sklearn")
    monkeypatch.delattr(jfda, "sklearn")
    with pytest.raises(ImportError, match=r"\[sklearn\]"):
        _ = jfda.sklearn


@pytest.mark.parametrize(
    ("model", "data", "message"),
    [
        (FPCA(t=T[1:]), (X,), "X needs one column for each time"),
        (Smoother(t=np.tile(T, (60, 1))), (X,), "union of their times"),
        (Smoother(derivative=-1), (X,), "derivative"),
        (Smoother(), (np.vstack([X, np.nan * T]),), "row 60 of X: every value is NaN"),
        (FunctionalRegressor(), (X, Y, -np.ones(60)), "sample_weight must be zero or positive"),
        (FunctionalClassifier(), (X, LABELS, LABELS != "b"), "all of class 'b'"),
    ],
)
def test_bad_input_is_explained(model, data, message):
    with pytest.raises(ValueError, match=message):
        model.fit(*data)

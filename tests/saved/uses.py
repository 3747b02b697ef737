"""What users do with a fit that they have loaded, by the name of its file."""

import numpy as np

import jfda
from jfda import kernels

from common import T, curves, gaps
from table import flars, mixed, regression, repeated, responses

AT = np.array([0.1, 0.45, 0.8])
DOMAIN = 1.7e9, 1.7e9 + 1
BASES = [
    jfda.BSplineBasis(DOMAIN, breaks=1.7e9 + np.array([0, 0.25, 0.25, 1])),
    jfda.PSplineBasis(DOMAIN, 6),
    jfda.FourierBasis(DOMAIN, 6),
    jfda.LegendreBasis(DOMAIN, 6),
]
CURVES = {
    f"curves-{type(b).__name__}": jfda.Curves(b, np.sin(np.arange(12)).reshape(2, 6)) for b in BASES
}

_THREES = np.arange(len(curves())) // 3


def _selection():
    return jfda.joint_fpca(curves(), T, 2, mean_basis=[6, 8], basis=[8, 10])


def _kernels():
    kernel = kernels.Matern(2.5) * kernels.Linear() + kernels.Constant()
    visits = {"groups": mixed.GROUPS, "inputs": mixed.TIMES}
    return jfda.mixed_model(*mixed.visits(0), T, kernel=kernel, basis=8, **visits)


def _crossed():
    x = {"a": np.where(_THREES % 2, "p", "q"), "z": curves()[:, 3]}
    y = np.where(_THREES == 0, np.nan, curves()[:, 9])
    return jfda.glm(x, y, weights=np.isfinite(y), interactions=[("a", "z")])


#: Fits that hold records which no row of the table of estimators does.
RARE = {
    "joint_fpca-selection": _selection,
    "mixed_model-kernels": _kernels,
    "multilevel_fpca-level": lambda: jfda.multilevel_fpca(curves(), T, 2, groups=_THREES).within,
    "cross_validate": lambda: jfda.cross_validate(jfda.glm, curves(), curves()[:, 9] ** 2, T),
    "glm-crossed-missing": _crossed,
}


def smoothed(fit):
    return {"band": fit.band(AT, simultaneous=True), "filter": fit.linear_filter(AT)}


def probed(fit):
    return smoothed(fit) | {"probe": fit.probe(np.sin), "fitted": fit.fitted}


def mean(fit):
    return {"band": fit.band(AT), "slope": fit.band(AT, derivative=1, simultaneous=True)}


def components(fit):
    scores = fit.transform(curves(7))
    return {
        "transform": scores,
        "transform with gaps": fit.transform(np.where(gaps(7), curves(7), np.nan)),
        "transform at other times": fit.transform(curves(7, t=0.9 * T), 0.9 * T),
        "inverse_transform": fit.inverse_transform(scores)(AT),
        "covariance": fit.covariance(AT),
        "band": fit.band(AT),
    }


def several(fit):
    scores = fit.transform([curves(7), curves(8)])
    return {"transform": scores, "back": [part(AT) for part in fit.inverse_transform(scores)]}


def inference(fit):
    return {"band": fit.band("x", AT), "test": fit.test("x"), "residuals": fit.residuals()}


def linear(fit):
    x, z, _ = regression.linear(7)
    more = {"predict": fit.predict({"x": x, "z": z}), "loo": fit.loo_deviance}
    return inference(fit) | more | {"test of a scalar": fit.test("z")}


def logistic(fit):
    return inference(fit) | {"predict": fit.predict(regression.linear(7)[0]), "auc": fit.auc}


def stimulated(fit):
    return inference(fit) | {"predict": fit.predict(repeated.stimulated(7)[0])}


def subjects(fit):
    new = mixed.visits(7)[0], mixed.GROUPS, mixed.TIMES + 0.1
    return {
        "predict": fit.predict(*new),
        "predictive_variance": fit.predictive_variance(*new),
        "kernel": fit.kernel(AT),
    }


def selected(fit):
    x = flars.candidates(7)[0]
    return {"predict": fit.predict(x), "first step": fit.predict(x, 1)}


def on_scalars(fit):
    return {
        "predict": fit.predict({"dose": responses.on_scalars(7)[0], "group": responses.GROUP})(AT),
        "band": fit.band("dose", AT, simultaneous=True),
        "test": fit.permutation_test("dose", n_permutations=19),
    }


USES = {
    "smooth": probed,
    "smooth-per-curve-reml": smoothed,
    "smooth-gaps": probed,
    "smooth-own-times-dense": smoothed,
    "bi_resolution": smoothed,
    "smooth_mean": mean,
    "smooth_mean-gaps": mean,
    "fpca": components,
    "fpca-gaps": components,
    "derivative_fpca": components,
    "penalized_fpca": components,
    "joint_fpca": components,
    "joint_fpca-selection": lambda fit: {
        "transform": fit.transform(curves(7)),
        "selection": fit.selection.scores,
    },
    "multivariate_fpca": several,
    "glm": linear,
    "glm-logistic": logistic,
    "repeated_stimulus_glm": stimulated,
    "mixed_model": lambda fit: inference(fit) | subjects(fit),
    "mixed_model-kernels": subjects,
    "flars": selected,
    "function_on_scalar": on_scalars,
    "function_on_function": lambda fit: {"predict": fit.predict(responses.on_curves(7)[0])(AT)},
}

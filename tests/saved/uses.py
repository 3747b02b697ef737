"""What is saved beside the table's fits, and what users do with a file, by its name."""

import warnings

import jax
import numpy as np

import jfda
from jfda import kernels

import common
from common import K, T, curves, gaps
from table import flars, mixed, multilevel, registration, regression, repeated, responses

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
#: These are saved as they are.
PLAIN = CURVES | {f"basis-{type(b).__name__}": b for b in BASES}

_THREES = np.arange(len(curves())) // 3
_MARKS = np.array([0.3, 0.7]) + np.linspace(-0.05, 0.05, 4)[:, None]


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


def _four(seed=0):
    """Few curves, since a registration holds some hundreds of numbers for each."""
    return registration.out_of_step(seed, 4)


def _without_x64(offset):
    with jax.enable_x64(False), warnings.catch_warnings(action="ignore", category=jfda.FitWarning):
        return jfda.smooth(curves() + offset, T, basis=K)


#: Fits that hold records, or forms of them, that no row of the table of estimators does.
RARE = {
    "joint_fpca-selection": _selection,
    "mixed_model-kernels": _kernels,
    "multilevel_fpca-level": lambda: jfda.multilevel_fpca(curves(), T, 2, groups=_THREES).within,
    "cross_validate": lambda: jfda.cross_validate(jfda.glm, curves(), curves()[:, 9] ** 2, T),
    "glm-crossed-missing": _crossed,
    "register-cycles": lambda: jfda.register(_four(), T, method="shift", periodic=True),
    "register-landmark": lambda: jfda.register(_four(), T, method="landmark", landmarks=_MARKS),
    "register-elastic-pair": lambda: jfda.register([_four(), _four() ** 2], T, method="elastic"),
    "smooth-ar1-gaps": lambda: jfda.smooth(curves(), T, basis=K, noise="ar1", mask=gaps()),
    "function_on_scalar-gaps": lambda: responses.by_dose(
        responses.on_scalars(0), T, basis=K, mask=gaps()
    ),
    "smooth-float32": lambda: _without_x64(0),
    "smooth-refitted-in-float64": lambda: _without_x64(1e9),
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


def levels(fit):
    new = fit.transform(common.repeated(7), groups=_THREES, visits=np.arange(len(_THREES)) % 3)
    return {"transform": new, "covariance": fit.between.covariance(AT)}


def effects(fit, name):
    return {"band": fit.band(name, AT, simultaneous=True), "test": fit.test(name)}


def by_subject(fit):
    predicted = fit.predict({"dose": multilevel.dosed(7)[0]}, _THREES)
    return effects(fit, "dose") | {"predict": predicted(AT)}


def aligned(fit, y, **options):
    return {"transform": fit.transform(y, **options), "inverse_warps": fit.inverse_warps(AT)}


def crossed(fit):
    new = {"a": np.array(["p", "q"]), "z": AT[:2]}
    return {"predict": fit.predict(new), "test": fit.test("a:z")}


def coefficients(fit):
    return {"coefficients": fit.curves.coefficients, "lam": fit.lam}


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
    "smooth-ar1": smoothed,
    "smooth-ar1-gaps": smoothed,
    "smooth-varying": smoothed,
    "smooth-float32": coefficients,
    "smooth-refitted-in-float64": coefficients,
    "robust_smooth": smoothed,
    "constrained_smooth": lambda fit: {"band": fit.band(AT), "binding": fit.binding},
    "generalized_smooth": lambda fit: {"band": fit.band(AT), "fitted": fit.fitted},
    "fpca-em": components,
    "multilevel_fpca": levels,
    "multilevel_fpca-level": lambda fit: {"scores": fit.scores, "covariance": fit.covariance(AT)},
    "multilevel_regression": by_subject,
    "concurrent_regression": lambda fit: effects(fit, "x") | {"predict": fit.predict(curves(7))},
    "function_on_scalar-gaps": on_scalars,
    "glm-crossed-missing": crossed,
    "cross_validate": lambda fit: {"predictions": fit.predictions, "score": fit.score},
    "register": lambda fit: aligned(fit, registration.out_of_step(7)),
    "register-cycles": lambda fit: aligned(fit, _four(7)),
    "register-landmark": lambda fit: aligned(fit, _four(7), landmarks=_MARKS[::-1]),
    "register-elastic-pair": lambda fit: aligned(fit, [_four(7), _four(7) ** 2]),
}

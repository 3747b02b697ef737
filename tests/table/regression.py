import numpy as np

import jfda

from common import T, curves
from table import Row

AT, N = np.array([0.1, 0.45, 0.8]), 120


def effect(x, t):
    return np.trapezoid((x - x.mean(axis=0)) * 3 * np.cos(3 * np.pi * t), t)


def linear(seed, n=N, t=T):
    rng, x = np.random.default_rng(seed), curves(seed, n, t, noise=1.0)
    return x, rng.normal(size=n), effect(x, t) + rng.normal(size=n)


def gaussian(data, t, **options):
    return jfda.glm({"x": data[0], "z": data[1]}, data[2], t, **options)


def logistic(x, t, **options):
    eta = effect(curves(0, len(x), t, noise=1.0), t)
    labels = np.random.default_rng(0).logistic(size=len(x)) < eta
    return jfda.glm(x, labels, t, family="binomial", **options)


def outputs(fit):
    return fit.intercept, fit.coefficients["x"](AT), fit.stderr("x", AT), fit.df, fit.deviance


ROWS = [
    Row("glm", lambda d, t: gaussian(d, t, basis=8), outputs, linear, default=gaussian),
    Row(
        "glm-logistic",
        lambda x, t: logistic(x, t, basis=8),
        outputs,
        lambda seed, n=N, t=T: curves(0, n, t, noise=1.0) + 0.1 * curves(seed, n, t),
        default=logistic,
    ),
]

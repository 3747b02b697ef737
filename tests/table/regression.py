import numpy as np

import jfda

from common import T, curves
from table import Row

AT, N = np.array([0.1, 0.45, 0.8]), 120


def effect(x):
    return np.trapezoid((x - x.mean(axis=0)) * 3 * np.cos(3 * np.pi * T), T)


def linear(seed):
    rng, x = np.random.default_rng(seed), curves(seed, N, noise=1.0)
    return x, rng.normal(size=N), effect(x) + rng.normal(size=N)


def logistic(x, t):
    labels = np.random.default_rng(0).logistic(size=N) < effect(curves(0, N, noise=1.0))
    return jfda.glm(x, labels, t, basis=8, family="binomial")


def outputs(fit):
    return fit.intercept, fit.coefficients["x"](AT), fit.stderr("x", AT), fit.df, fit.deviance


ROWS = [
    Row("glm", lambda d, t: jfda.glm({"x": d[0], "z": d[1]}, d[2], t, basis=8), outputs, linear),
    Row(
        "glm-logistic",
        logistic,
        outputs,
        lambda seed: curves(0, N, noise=1.0) + 0.1 * curves(seed, N),
    ),
]

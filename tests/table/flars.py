import numpy as np

import jfda

from common import T, curves
from table import Row

AT, N = np.array([0.1, 0.45, 0.8]), 60


def candidates(seed, n=N, t=T):
    x, other = curves(seed, n, t, noise=1.0), curves(seed + 10, n, t, noise=1.0)
    z, w, noise = np.random.default_rng([seed, 3]).normal(size=(3, n))
    y = np.trapezoid(x * 3 * np.cos(3 * np.pi * t), t) + z + 0.3 * noise
    return {"other": other, "w": w, "x": x, "z": z}, y


def outputs(fit):
    coefficients = fit.coefficients
    return fit.intercept, coefficients["x"](AT), coefficients["z"], fit.path.cd, fit.path.rss


ROWS = [
    Row(
        "flars",
        lambda d, t: jfda.flars(*d, t, basis=8, max_steps=3),
        outputs,
        candidates,
        default=lambda d, t: jfda.flars(*d, t),
    ),
    Row(
        "canonical_correlation",
        lambda d, t: jfda.canonical_correlation(*d, t, basis=8),
        lambda fit: (fit.correlation, fit.coefficients["x"](AT), fit.coefficients["z"]),
        candidates,
        default=lambda d, t: jfda.canonical_correlation(*d, t),
    ),
]

import numpy as np

import jfda

from common import K, N, T, curves, gaps, repeated
from table import Row
from table.decomposition import AT


def levels(fit):
    parts = [(x.eigenfunctions(AT), x.eigenvalues, x.scores) for x in (fit.between, fit.within)]
    return parts, fit.fitted(AT), fit.reliability


def fitted(y, t, **options):
    return jfda.multilevel_fpca(y, t, 2, groups=np.arange(len(y)) // 3, **options)


def dosed(seed, n=N, t=T):
    dose = np.random.default_rng([seed, 4]).normal(size=n)
    return dose, repeated(seed, n, t) + np.outer(dose, np.sin(4 * t))


def regressed(data, t, **options):
    groups = np.arange(len(data[0])) // 3
    return jfda.multilevel_regression({"dose": data[0]}, data[1], t, groups=groups, **options)


def paired(seed, n=N, t=T):
    x = curves(seed + 7, n, t)
    return x, np.sin(4 * t) * x + curves(seed, n, t) / 3


def effects(fit, name):
    return fit.intercept(AT), fit.coefficients[name](AT), fit.stderr(name, AT)


ROWS = [
    Row(
        "multilevel_fpca",
        lambda y, t: fitted(
            y, t, basis=K, visits=np.arange(N) % 3, mask=gaps() | (np.arange(N) > 8)[:, None]
        ),
        levels,
        repeated,
        default=fitted,
    ),
    Row(
        "multilevel_regression",
        lambda data, t: regressed(data, t, basis=K),
        lambda fit: (effects(fit, "dose"), fit.fitted(AT), fit.pointwise.random_covariance),
        dosed,
        default=regressed,
    ),
    Row(
        "concurrent_regression",
        lambda data, t: jfda.concurrent_regression(*data, t, basis=K),
        lambda fit: effects(fit, "x"),
        paired,
        default=lambda data, t: jfda.concurrent_regression(*data, t),
    ),
]

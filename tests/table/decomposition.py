import numpy as np

import jfda

from common import K, N, T, curves, gaps
from table import Row

AT = np.array([0.1, 0.45, 0.8])


def components(fit):
    return fit.mean(AT), fit.eigenfunctions(AT), fit.eigenvalues, fit.scores, fit.noise_variance


def several(fit):
    return [part(AT) for part in fit.eigenfunctions], fit.eigenvalues, fit.scores, fit.weights


def pair(seed, n=N, t=T):
    return [curves(seed, n, t), 5 * curves(seed, n, t)[:, ::-1] + 3 * curves(seed + 5, n, t)]


ROWS = [
    Row(
        "fpca",
        lambda y, t: jfda.fpca(y, t, 2, basis=K),
        components,
        default=lambda y, t: jfda.fpca(y, t, 2),
    ),
    Row(
        "fpca-em",
        lambda y, t: jfda.fpca(y, t, 2, basis=K, mask=gaps() | (np.arange(N) < 4)[:, None]),
        components,
        default=lambda y, t: jfda.fpca(y, t, 2, mask=gaps(shape=y.shape)),
    ),
    Row(
        "derivative_fpca",
        lambda y, t: jfda.derivative_fpca(y, t, 2, basis=K),
        components,
        default=lambda y, t: jfda.derivative_fpca(y, t, 2),
    ),
    Row(
        "multivariate_fpca",
        lambda ys, t: jfda.multivariate_fpca(ys, t, 2, basis=K, weights="variance"),
        several,
        pair,
        default=lambda ys, t: jfda.multivariate_fpca(ys, t, 2),
    ),
]

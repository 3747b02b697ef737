import numpy as np

import jfda

from common import K, curves
from table import Row

AT = np.array([0.1, 0.45, 0.8])


def components(fit):
    return fit.mean(AT), fit.eigenfunctions(AT), fit.eigenvalues, fit.scores, fit.noise_variance


def several(fit):
    return [part(AT) for part in fit.eigenfunctions], fit.eigenvalues, fit.scores, fit.weights


ROWS = [
    Row("fpca", lambda y, t: jfda.fpca(y, t, 2, basis=K), components),
    Row("derivative_fpca", lambda y, t: jfda.derivative_fpca(y, t, 2, basis=K), components),
    Row(
        "multivariate_fpca",
        lambda ys, t: jfda.multivariate_fpca(ys, t, 2, basis=K, weights="variance"),
        several,
        lambda seed: [curves(seed), 5 * curves(seed)[:, ::-1] + 3 * curves(seed + 5)],
    ),
]

import numpy as np

import jfda

from common import T
from table import Row
from table.regression import AT, N, linear

GROUPS = np.arange(N) // 4
TIMES = np.random.default_rng(0).uniform(0, 3, N)


def visits(seed, n=N, t=T):
    x, _, y = linear(seed, n, t)
    height, phase = np.random.default_rng([seed, 3]).normal(size=(2, n // 4))[:, GROUPS[:n]]
    return x, y + 3 * height * np.sin(1.5 * TIMES[:n] + 3 * phase)


def outputs(fit):
    hyperparameters = fit.kernel.variance, fit.kernel.length_scale, fit.noise_variance
    curve = fit.coefficients["x"](AT), fit.stderr("x", AT)
    return *hyperparameters, *curve, fit.log_likelihood, fit.fitted


def fit(data, t, **options):
    n = len(data[1])
    return jfda.mixed_model(*data, t, groups=GROUPS[:n], inputs=TIMES[:n], **options)


ROWS = [Row("mixed_model", lambda d, t: fit(d, t, basis=8), outputs, visits, default=fit)]

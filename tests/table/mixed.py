import numpy as np

import jfda

from table import Row
from table.regression import AT, N, linear

GROUPS = np.arange(N) // 4
TIMES = np.random.default_rng(0).uniform(0, 3, N)


def visits(seed):
    x, _, y = linear(seed)
    height, phase = np.random.default_rng([seed, 3]).normal(size=(2, N // 4))[:, GROUPS]
    return x, y + 3 * height * np.sin(1.5 * TIMES + 3 * phase)


def outputs(fit):
    hyperparameters = fit.kernel.variance, fit.kernel.length_scale, fit.noise_variance
    curve = fit.coefficients["x"](AT), fit.stderr("x", AT)
    return *hyperparameters, *curve, fit.log_likelihood, fit.fitted


def fit(data, t):
    return jfda.mixed_model(*data, t, groups=GROUPS, inputs=TIMES, basis=8)


ROWS = [Row("mixed_model", fit, outputs, visits)]

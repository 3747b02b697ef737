import numpy as np

import jfda

from common import N, T
from table import Row
from table.decomposition import AT


def out_of_step(seed, n=N, t=T):
    rng = np.random.default_rng([seed, 5])
    g = t + rng.uniform(-0.08, 0.08, (n, 1)) * np.sin(np.pi * t)
    peak, trough = (rng.normal(1, 0.2, (n, 1)) * np.exp(-50 * (g - c) ** 2) for c in (0.3, 0.7))
    return peak - trough + 0.05 * rng.normal(size=g.shape)


def alignment(fit):
    variances = fit.amplitude_variance, fit.phase_variance
    return fit.aligned, fit.warps(AT), fit.template(AT), variances


ROWS = [Row("register", jfda.register, alignment, out_of_step, default=jfda.register)]

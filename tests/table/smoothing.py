import numpy as np

import jfda

from common import K
from table import Row

AT = np.array([0.1, 0.45, 0.8])


def smoothed(fit):
    return fit.curves(AT), fit.curves(AT, 1), fit.df, fit.noise_variance


ROWS = [
    Row("smooth", lambda y, t: jfda.smooth(y, t, basis=K), smoothed),
    Row(
        "smooth-per-curve-reml",
        lambda y, t: jfda.smooth(y, t, basis=K, lam="reml", per_curve=True),
        smoothed,
    ),
]

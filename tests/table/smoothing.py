import numpy as np

import jfda

from common import K, gaps
from table import Row

AT = np.array([0.1, 0.45, 0.8])
LINE, WAVES = jfda.LegendreBasis((0, 1.2), 2), jfda.FourierBasis((0, 1.5), 9)


def own_times(y, t):
    return t * np.random.default_rng(0).uniform(0.97, 1, y.shape)


def smoothed(fit):
    return fit.curves(AT), fit.curves(AT, 1), fit.stderr(AT), fit.df, fit.noise_variance


ROWS = [
    Row("smooth", lambda y, t: jfda.smooth(y, t, basis=K), smoothed, default=jfda.smooth),
    Row(
        "smooth-per-curve-reml",
        lambda y, t: jfda.smooth(y, t, basis=K, lam="reml", per_curve=True),
        smoothed,
        default=lambda y, t: jfda.smooth(y, t, lam="reml", per_curve=True),
    ),
    Row(
        "smooth-gaps",
        lambda y, t: jfda.smooth(y, t, basis=K, mask=gaps()),
        smoothed,
        default=lambda y, t: jfda.smooth(y, t, mask=gaps(shape=y.shape)),
    ),
    Row(
        "smooth-own-times-dense",
        lambda y, t: jfda.smooth(y, own_times(y, t), basis=WAVES, lam="loo"),
        smoothed,
        default=lambda y, t: jfda.smooth(y, own_times(y, t)),
    ),
    Row(
        "bi_resolution",
        lambda y, t: jfda.bi_resolution(y, t, smooth_basis=LINE, rough_basis=K - 2, penalty=0),
        lambda fit: (fit.smooth_part(AT), fit.rough_part(AT), fit.band(AT, simultaneous=True)),
        default=lambda y, t: jfda.bi_resolution(y, t, smooth_basis=LINE),
    ),
]

import numpy as np

import jfda

from common import K, gaps
from table import Row

AT = np.array([0.1, 0.45, 0.8])
LINE, WAVES = jfda.LegendreBasis((0, 1.2), 2), jfda.FourierBasis((0, 1.5), 9)


def own_times(y, t):
    return t * np.random.default_rng(0).uniform(0.97, 1, y.shape)


def wander(y, lag=1):
    noise = np.random.default_rng(5).normal(size=y.shape)
    return 0.3 * (noise + np.roll(noise, lag, axis=1)).astype(y.dtype)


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
        "smooth-ar1",
        lambda y, t: jfda.smooth(y / 4 + wander(y), t, basis=K, noise="ar1"),
        lambda fit: (*smoothed(fit), fit.noise_correlation),
        default=lambda y, t: jfda.smooth(y, t, noise="ar1"),
    ),
    Row(
        "smooth-varying",
        lambda y, t: jfda.smooth(
            y + np.linspace(0, 1, y.shape[1], dtype=y.dtype) * wander(y, 0),
            t,
            basis=K,
            noise="varying",
        ),
        lambda fit: (*smoothed(fit), fit.relative_variance),
        default=lambda y, t: jfda.smooth(y, t, noise="varying"),
    ),
    Row(
        "bi_resolution",
        lambda y, t: jfda.bi_resolution(y, t, smooth_basis=LINE, rough_basis=K - 2, penalty=0),
        lambda fit: (fit.smooth_part(AT), fit.rough_part(AT), fit.band(AT, simultaneous=True)),
        default=lambda y, t: jfda.bi_resolution(y, t, smooth_basis=LINE),
    ),
]

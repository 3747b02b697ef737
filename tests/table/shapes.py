import numpy as np

import jfda

from common import K, gaps
from table import Row

AT = np.array([0.1, 0.45, 0.8])


def spiked(y):
    return y + 6 * (y**2).mean() ** 0.5 * (~gaps(3, y.shape, 0.03)).astype(y.dtype)


def of_counts(y, t, **options):
    """Counts cannot move a little, so the data are their exposure."""
    counts = np.random.default_rng(0).poisson(
        6 * np.exp(np.sin(5 * np.linspace(0, 1, len(t)))), y.shape
    )
    exposure = (y**2 + 20 * (y**2).mean()) ** 0.5
    return jfda.generalized_smooth(
        counts.astype(y.dtype), t, family="poisson", exposure=exposure, **options
    )


ROWS = [
    Row(
        "robust_smooth",
        lambda y, t: jfda.robust_smooth(spiked(y), t, basis=K),
        lambda fit: (fit.curves(AT), fit.curves(AT, 1), fit.df, fit.robust_weights),
        default=lambda y, t: jfda.robust_smooth(spiked(y), t),
    ),
    Row(
        "constrained_smooth",
        lambda y, t: jfda.constrained_smooth(y, t, constraint="decreasing", basis=K),
        lambda fit: (fit.curves(AT), fit.curves(AT, 1)),
        default=lambda y, t: jfda.constrained_smooth(y, t, constraint="decreasing"),
    ),
    Row(
        "generalized_smooth",
        lambda y, t: of_counts(y, t, basis=K),
        lambda fit: (fit.mean(AT), fit.curves(AT, 1), fit.df, fit.dispersion),
        default=of_counts,
    ),
    Row(
        "outlying_curves",
        jfda.outlying_curves,
        # Scores have kinks where medians change places, so the flags stand for them.
        lambda fit: (
            fit.median,
            fit.central_band,
            fit.fences,
            1 + fit.shape.astype(fit.depth.dtype),
        ),
        default=jfda.outlying_curves,
    ),
]

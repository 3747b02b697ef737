from jfda.smoothing._mean.api import smooth_mean

from common import K, gaps
from table import Row
from table.smoothing import AT


def estimated(fit):
    return fit.mean(AT), fit.mean(AT, 1), fit.df, fit.stderr(AT)


ROWS = [
    Row("smooth_mean", lambda y, t: smooth_mean(y, t, basis=K), estimated, default=smooth_mean),
    Row(
        "smooth_mean-gaps",
        lambda y, t: smooth_mean(y, t, basis=K, mask=gaps()),
        estimated,
        default=lambda y, t: smooth_mean(y, t, mask=gaps(shape=y.shape)),
    ),
]

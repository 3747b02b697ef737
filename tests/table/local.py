import numpy as np

from jfda.smoothing._local.api import local_polynomial

from table import Row

AT = np.array([0.8, 0.1, 0.45])

ROWS = [
    Row(
        "local-polynomial",
        lambda y, t: local_polynomial(y, t, AT),
        lambda fit: (fit.fitted, fit.bandwidth, fit.df, fit.noise_variance),
        default=local_polynomial,
    ),
]

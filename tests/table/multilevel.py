import numpy as np

import jfda

from common import K, N, gaps, repeated
from table import Row
from table.decomposition import AT


def levels(fit):
    parts = [(x.eigenfunctions(AT), x.eigenvalues, x.scores) for x in (fit.between, fit.within)]
    return parts, fit.fitted(AT), fit.reliability


def fitted(y, t, **options):
    return jfda.multilevel_fpca(y, t, 2, groups=np.arange(len(y)) // 3, **options)


ROWS = [
    Row(
        "multilevel_fpca",
        lambda y, t: fitted(
            y, t, basis=K, visits=np.arange(N) % 3, mask=gaps() | (np.arange(N) > 8)[:, None]
        ),
        levels,
        repeated,
        default=fitted,
    )
]

import jfda

from common import K, gaps
from table import Row
from table.decomposition import components

ROWS = [
    Row(
        "penalized_fpca",
        lambda y, t: jfda.penalized_fpca(y, t, 2, basis=K),
        components,
        default=lambda y, t: jfda.penalized_fpca(y, t, 2),
    ),
    Row(
        "penalized_fpca-norm-gaps",
        lambda y, t: jfda.penalized_fpca(y, t, 2, basis=K, form="norm", mask=gaps()),
        components,
        default=lambda y, t: jfda.penalized_fpca(y, t, 2, form="norm", mask=gaps(shape=y.shape)),
    ),
]

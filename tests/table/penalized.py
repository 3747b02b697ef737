import jfda

from common import K
from table import Row
from table.decomposition import components

ROWS = [
    Row(
        "penalized_fpca",
        lambda y, t: jfda.penalized_fpca(y, t, 2, basis=K),
        components,
        default=lambda y, t: jfda.penalized_fpca(y, t, 2),
    )
]

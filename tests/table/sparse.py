import jfda

from common import K, gaps
from table import Row
from table.decomposition import components

ROWS = [
    Row(
        "fpca-gaps",
        lambda y, t: jfda.fpca(y, t, 2, basis=K, mask=gaps(), method="likelihood"),
        components,
        default=lambda y, t: jfda.fpca(y, t, 2, mask=gaps(shape=y.shape, share=0.8)),
    )
]

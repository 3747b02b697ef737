import jfda

from common import K
from table import Row
from table.decomposition import components

ROWS = [
    Row(
        "joint_fpca",
        lambda y, t: jfda.joint_fpca(y, t, 2, mean_basis=6, basis=K),
        components,
        default=lambda y, t: jfda.joint_fpca(y, t, 2, mean_basis=12, basis=15),
    )
]

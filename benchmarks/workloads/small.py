"""The overhead of a call, on the 39 gait curves."""

from typing import Any

import jfda
from benchmarks.harness import Workload


def gait(scale: float) -> dict[str, Any]:
    return vars(jfda.datasets.gait()).copy()


WORKLOADS = [
    Workload("gait-smooth", "smooth, 39 x 20", gait, lambda d: jfda.smooth(d["y"], d["t"])),
    Workload("gait-fpca", "fpca, 39 x 20", gait, lambda d: jfda.fpca(d["y"], d["t"], 3)),
]

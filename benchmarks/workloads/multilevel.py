"""Principal components of repeated curves."""

from typing import Any

import numpy as np

import jfda
from benchmarks.harness import Baseline, Peer, Session, Workload
from benchmarks.multilevel_designs import simulate
from benchmarks.r import in_r


def days(scale: float) -> dict[str, Any]:
    y, t, groups, *_ = simulate(0, round(2000 * scale), 1440, visits=5)
    return {"y": y, "t": t, "id": groups}


def refund(data: Any) -> Session:
    call = "mfpca.face(y, id, twoway = FALSE, argvals = t, npc = 4)"
    return in_r("refund", call, "fit$evalues$level1, fit$evalues$level2", **data)


WORKLOADS = [
    Workload(
        "multilevel-fpca",
        "`multilevel_fpca`, 10,000 x 1,440",
        make=days,
        fit=lambda d: jfda.multilevel_fpca(d["y"], d["t"], 4, groups=d["id"]),
        answer=lambda fit, _: np.r_[fit.between.eigenvalues, fit.within.eigenvalues],
        peers=[Peer("R refund", refund, 0.05)],
        baseline=Baseline("fpca", lambda d: jfda.fpca(d["y"], d["t"], 4)),
    )
]

"""A mixed model at each time, on data of the size of the photometry study."""

from typing import Any

import numpy as np

import jfda
from benchmarks.harness import Peer, Session, Workload
from benchmarks.r import in_r

LME4 = "suppressMessages(apply(y, 2, function(v) fixef(lmer(v ~ x + (x | id)))))"


def trials(scale: float) -> dict[str, Any]:
    rng, t, n = np.random.default_rng(0), np.linspace(0, 1, 43), round(2120 * scale)
    mouse, x, peak = rng.integers(8, size=n), rng.normal(size=n), np.exp(-(((t - 0.4) / 0.1) ** 2))
    own = rng.normal(size=(2, 8, 1))[:, mouse] * (0.2 + peak)
    y = 3 * peak + own[0] + x[:, None] * (peak + 0.2 * own[1]) + 2 * rng.normal(size=(n, len(t)))
    return {"y": y, "t": t, "x": x, "id": mouse}


def lme4(data: Any) -> Session:
    return in_r("lme4", LME4, "fit", **data)


WORKLOADS = [
    Workload(
        "multilevel-regression",
        "`multilevel_regression`, 2,120 x 43, a random slope",
        make=trials,
        fit=lambda d: jfda.multilevel_regression(
            d["x"], d["y"], d["t"], groups=d["id"], random_slopes=["x"]
        ),
        answer=lambda fit, _: np.ravel(fit.pointwise.fixed),
        peers=[Peer("R lme4", lme4, 1e-3)],
    )
]

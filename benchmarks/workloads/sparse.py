"""Principal components of curves with a few points each, at their own times."""

from typing import Any

import numpy as np

import jfda
from benchmarks.harness import Workload


def visits(n: float) -> dict[str, Any]:
    rng = np.random.default_rng(0)
    t = np.sort(rng.uniform(size=(round(n), 10)), axis=1)
    modes = np.sqrt(2) * np.sin(np.pi * np.arange(1, 4)[:, None, None] * t)
    scores = rng.normal(size=(3, len(t), 1)) * np.array([2, 1, 0.5])[:, None, None]
    return {"y": np.sin(5 * t) + (scores * modes).sum(0) + 0.3 * rng.normal(size=t.shape), "t": t}


def fit(data: Any) -> jfda.FPCAFit:
    return jfda.fpca(data["y"], data["t"], 3)


WORKLOADS = [
    Workload(
        name,
        f"`fpca`, {n:,} curves of 10 points at their own times",
        make=lambda scale, n=n: visits(n * scale),  # type: ignore[misc]
        fit=fit,
    )
    for name, n in (("fpca-sparse", 10_000), ("fpca-sparse-large", 100_000))
]

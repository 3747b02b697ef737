"""Each module here lists its `WORKLOADS`. This one has the data and the floor that they share."""

from typing import Any

import jax
import numpy as np

from benchmarks.harness import Baseline


def curves(n: float, p: int, seed: int = 0) -> dict[str, Any]:
    """Four smooth modes plus white noise."""
    rng, t = np.random.default_rng(seed), np.linspace(0, 1, p)
    modes = np.sin(np.pi * np.outer([1, 2, 3, 4], t)) * np.array([[1], [0.7], [0.5], [0.3]])
    y = rng.normal(0, 0.25, (max(round(n), 5), p))
    for start in range(0, len(y), 1000):
        block = y[start : start + 1000]
        block += rng.normal(size=(len(block), 4)) @ modes
    return {"y": y, "t": t}


def floor(size: int) -> Baseline:
    """One product of the data with a p x K matrix, which no fit can avoid."""
    product = jax.jit(lambda y, matrix: jax.numpy.matmul(y, matrix, precision="highest"))

    def run(data: Any) -> jax.Array:
        return product(data["y"], np.ones((data["y"].shape[1], size), data["y"].dtype))

    return Baseline("one product with the data", run)

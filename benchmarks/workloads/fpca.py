"""Principal components of dense curves."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import jfda
from benchmarks.harness import Baseline, Peer, Workload
from benchmarks.workloads import curves, floor

K = 38


def dense(scale: float) -> dict[str, Any]:
    return curves(20_000 * scale, 2_000)


def fit(data: Any) -> jfda.FPCAFit:
    return jfda.fpca(data["y"], data["t"], 4, basis=K)


def sklearn_pca(data: Any) -> np.ndarray:
    from sklearn.decomposition import PCA

    pca = PCA(4)
    pca.fit_transform(data["y"])
    return pca.explained_variance_ / (len(data["t"]) - 1)


def default_fit(data: Any) -> jfda.FPCAFit:
    return jfda.fpca(data["y"], data["t"], 4)


def few_cells(y: np.ndarray, rng: np.random.Generator) -> None:
    y.flat[rng.choice(y.size, 20, replace=False)] = np.nan


def late_starts(y: np.ndarray, rng: np.random.Generator) -> None:
    """Six curves lack their first few points, like the DTI profiles."""
    for row in rng.choice(len(y), min(6, len(y) // 2), replace=False):
        y[row, : rng.integers(1, 13)] = np.nan


def a_fifth(y: np.ndarray, rng: np.random.Generator) -> None:
    y[rng.uniform(size=y.shape) < 0.2] = np.nan


def with_gaps(key: str, title: str, n: int, p: int, cut: Callable, target: float) -> Workload:
    """The default fit after `cut` has made gaps, beside that of the same curves without them."""

    def make(scale: float) -> dict[str, Any]:
        data = curves(n * scale, p)
        complete = jax.device_put(data["y"].copy())  # where the harness puts the fit's data
        cut(data["y"], np.random.default_rng(1))
        return data | {"complete": complete}

    def whole(data: Any) -> jfda.FPCAFit:
        return default_fit(data | {"y": data["complete"]})

    return Workload(
        key,
        f"fpca, {n:,} x {p:,}, {title}",
        make=make,
        fit=default_fit,
        baseline=Baseline("the complete fit", whole, target),
    )


WORKLOADS = [
    Workload(
        "B",
        "fpca, 20,000 x 2,000, K = 38, 4 components",
        make=dense,
        fit=fit,
        answer=lambda fit, data: fit.eigenvalues,
        peers=[Peer("scikit-learn PCA, unsmoothed", sklearn_pca, 1e-2, target=12)],
        baseline=floor(K, target=2),
    ),
    Workload(
        "B-default",
        "fpca, 20,000 x 2,000, the default basis, 4 components",
        make=dense,
        fit=default_fit,
        answer=lambda fit, data: fit.eigenvalues,
        peers=[Peer("scikit-learn PCA, unsmoothed", sklearn_pca, 1e-2, target=12)],
    ),
    with_gaps("B-cells", "20 missing cells", 20_000, 2_000, few_cells, target=5),
    with_gaps("B-dti", "six incomplete curves", 382, 93, late_starts, target=5),
    with_gaps("B-gaps", "20% missing", 5_000, 256, a_fifth, target=40),
    Workload(
        "E",
        "derivative_fpca, 20,000 x 2,000, both penalties searched",
        make=dense,
        fit=lambda data: jfda.derivative_fpca(data["y"], data["t"], 4, basis=K),
        baseline=Baseline("workload B", fit, target=1.5),
    ),
]

"""Principal components of dense curves."""

from typing import Any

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


WORKLOADS = [
    Workload(
        "B",
        "fpca, 20,000 x 2,000, K = 38, 4 components",
        make=dense,
        fit=fit,
        answer=lambda fit, data: fit.eigenvalues,
        peers=[Peer("scikit-learn PCA, unsmoothed", sklearn_pca, 1e-2, target=8)],
        baseline=floor(K, target=2),
    ),
    Workload(
        "E",
        "derivative_fpca, 20,000 x 2,000, both penalties searched",
        make=dense,
        fit=lambda data: jfda.derivative_fpca(data["y"], data["t"], 4, basis=K),
        baseline=Baseline("workload B", fit, target=1.5),
    ),
]

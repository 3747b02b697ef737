"""Principal components of dense curves."""

from collections.abc import Callable
from typing import Any

import numpy as np

import jfda
from benchmarks.harness import Baseline, Peer, Session, Workload
from benchmarks.r import in_r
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


def refund(data: Any) -> Session:
    shares = "fit$evalues / sum(fit$evalues)"
    return in_r("refund", "fpca.face(Y = y, npc = 4)", shares, y=data["y"])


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


def with_gaps(name: str, title: str, n: int, p: int, cut: Callable, *peers: Peer) -> Workload:
    """The default fit after `cut` has made gaps, beside that of the same curves without them."""

    def make(scale: float) -> dict[str, Any]:
        data = curves(n * scale, p)
        complete = data["y"].copy()
        cut(data["y"], np.random.default_rng(1))
        return data | {"complete": complete}

    def whole(data: Any) -> jfda.FPCAFit:
        return default_fit(data | {"y": data["complete"]})

    return Workload(
        name,
        f"`fpca`, {n:,} x {p:,}, {title}",
        make=make,
        fit=default_fit,
        answer=lambda fit, _: fit.eigenvalues / fit.eigenvalues.sum(),
        peers=peers,
        baseline=Baseline("the complete fit", whole),
    )


WORKLOADS = [
    Workload(
        "fpca-fixed-basis",
        "`fpca`, 20,000 x 2,000, 38 splines",
        make=dense,
        fit=fit,
        answer=lambda fit, data: fit.eigenvalues,
        peers=[Peer("scikit-learn PCA", sklearn_pca, 1e-2, "sklearn.decomposition")],
        baseline=floor(K),
    ),
    Workload(
        "fpca",
        "`fpca`, 20,000 x 2,000",
        make=dense,
        fit=default_fit,
        answer=lambda fit, data: fit.eigenvalues,
        peers=[Peer("scikit-learn PCA", sklearn_pca, 1e-2, "sklearn.decomposition")],
    ),
    with_gaps("fpca-few-cells", "20 missing cells", 20_000, 2_000, few_cells),
    with_gaps("fpca-few-gaps", "six with gaps", 382, 93, late_starts),
    with_gaps("fpca-gaps", "20% missing", 5_000, 256, a_fifth, Peer("R refund", refund, 0.05)),
    Workload(
        "derivative-fpca",
        "`derivative_fpca`, 20,000 x 2,000",
        make=dense,
        fit=lambda data: jfda.derivative_fpca(data["y"], data["t"], 4, basis=K),
        baseline=Baseline("fpca", fit),
    ),
]

"""Penalised components, with lambda chosen by deleting curves."""

from typing import Any

import numpy as np
import scipy.linalg

import jfda
from benchmarks.harness import Peer, Workload
from benchmarks.workloads import curves
from jfda.decomposition._penalized.setup import set_up

BASIS = jfda.BSplineBasis((0, 1), 100)


def fit(data: Any) -> jfda.FPCAFit:
    return jfda.penalized_fpca(data["y"], data["t"], 1, lam_grid=data["lams"], basis=BASIS)


def refit_each_deletion(data: Any) -> np.ndarray:
    """The same scores from the same spline coordinates, with a solve for the top vector alone."""
    frame, log_unit = set_up(data["t"], BASIS, jfda.Derivative(2), np.dtype(float))
    x = (data["y"] - data["y"].mean(axis=0)) @ frame.dual
    (n, size), scores = x.shape, []
    for lam in data["lams"]:
        matrix = x.T @ x / n - np.diag(lam * np.exp(log_unit) * frame.roughness)
        score = np.sum(x**2)
        for row in x:
            deleted = matrix - np.outer(row, row) / n
            _, top = scipy.linalg.eigh(deleted, subset_by_index=[size - 1, size - 1])
            score -= (row @ top[:, 0]) ** 2
        scores.append(score)
    return np.array(scores)


WORKLOADS = [
    Workload(
        "penalized-fpca",
        "`penalized_fpca`, 500 x 100, 20 lambdas",
        make=lambda scale: curves(500 * scale, 100) | {"lams": np.geomspace(1e-9, 1e-3, 20)},
        fit=fit,
        answer=lambda fit, data: fit.path.scores[0],
        peers=[Peer("SciPy", refit_each_deletion, 1e-8, "scipy.linalg", share=0.25)],
        part=lambda data, share: data | {"lams": data["lams"][:: round(1 / share)]},
    )
]

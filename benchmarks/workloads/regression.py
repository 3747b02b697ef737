"""Logistic regression on curves."""

from typing import Any

import numpy as np
from scipy.special import expit

import jfda
from benchmarks.harness import Baseline, Peer, Workload
from benchmarks.workloads import curves

K, LAMS = 20, np.logspace(-7, 0, 20)


def labelled(n: float, p: int) -> dict[str, Any]:
    data = curves(n, p)
    eta = np.trapezoid(data["y"] * 4 * np.sin(2 * np.pi * data["t"]), data["t"])
    return data | {"labels": np.random.default_rng(1).logistic(size=len(eta)) < eta, "lams": LAMS}


def design(data: Any) -> tuple[np.ndarray, np.ndarray]:
    """An intercept and the integrals, with the penalty."""
    basis, t = jfda.BSplineBasis((0, 1), K), data["t"]
    columns = data["y"] * np.trapezoid(np.eye(len(t)), t) @ np.asarray(basis(t))
    penalty = np.asarray(jfda.Derivative(2).matrix(basis), float)
    return np.column_stack([np.ones(len(columns)), columns]), np.pad(penalty, (1, 0))


def deviance(eta: Any, labels: np.ndarray) -> float:
    return 2 * np.sum(np.logaddexp(0, eta) - labels * np.asarray(eta))


def numpy_newton(data: Any) -> list[float]:
    """Each refit starts from the full fit."""
    (z, penalty), y = design(data), data["labels"]

    def fit(weights: np.ndarray, lam: float, theta: np.ndarray) -> np.ndarray:
        while True:
            mean = expit(z @ theta)
            hessian = z.T * (weights * mean * (1 - mean)) @ z + lam * penalty
            step = np.linalg.solve(hessian, (weights * (y - mean)) @ z - lam * penalty @ theta)
            theta = theta + step
            if abs(z @ step).max() < 1e-6:
                return theta

    scores, full = [], np.zeros(K + 1)
    for lam in data["lams"]:
        full = fit(np.ones(len(y)), lam, full)
        eta = [z[i] @ fit(np.arange(len(y)) != i, lam, full) for i in range(len(y))]
        scores.append(deviance(eta, y))
    return scores


def sklearn_refits(data: Any) -> list[float]:
    """It has only a ridge, so columns are scaled by the penalty, and its free ones made huge."""
    from sklearn.linear_model import LogisticRegression
    from sklearn.model_selection import LeaveOneOut, cross_val_predict

    (z, penalty), y = design(data), data["labels"]
    roughness, axes = np.linalg.eigh(penalty[1:, 1:])
    scores = []
    for lam in data["lams"]:
        scaled = z[:, 1:] @ axes / np.sqrt(np.maximum(lam * roughness, 1e-7))
        model = LogisticRegression(solver="newton-cholesky", tol=1e-8)
        eta = cross_val_predict(model, scaled, y, cv=LeaveOneOut(), method="decision_function")
        scores.append(deviance(eta, y))
    return scores


WORKLOADS = [
    Workload(
        "glm-loo",
        "Logistic `glm`, 500 x 100, leave-one-out at 20 lambdas",
        make=lambda scale: labelled(500 * scale, 100),
        fit=lambda d: jfda.glm(
            d["y"], d["labels"], d["t"], family="binomial", basis=K, lam="loo", lam_grid=d["lams"]
        ),
        answer=lambda fit, data: fit.path.scores,
        peers=[
            Peer("scikit-learn", sklearn_refits, 1e-5, "sklearn.linear_model", share=0.1),
            Peer("NumPy", numpy_newton, 1e-8, "scipy.special"),
        ],
        part=lambda data, share: data | {"lams": LAMS[5 :: round(1 / share)]},
    ),
    Workload(
        "glm-large",
        "Logistic `glm`, 1,000,000 x 50",
        make=lambda scale: labelled(1_000_000 * scale, 50),
        fit=lambda d: jfda.glm(d["y"], d["labels"], d["t"], family="binomial", basis=K),
        baseline=Baseline(
            "the fit at a fixed lambda",
            lambda d: jfda.glm(d["y"], d["labels"], d["t"], family="binomial", basis=K, lam=1e-5),
        ),
    ),
]

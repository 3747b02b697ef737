"""The error measures of the derivative FPCA paper."""

from collections.abc import Sequence
from typing import Any

import numpy as np

NAMES = ("RE 1", "RE 2", "ISE 1", "ISE 2", "MSE 1", "MSE 2", "RMISE")


def errors(fit: Any, truths: Sequence[np.ndarray], t: np.ndarray) -> np.ndarray:
    """`NAMES`, against the FPCA of the true (n, p) derivatives of each variable."""

    def joined(curves: Any) -> np.ndarray:
        return np.hstack([c(t) for c in (curves if isinstance(curves, tuple) else [curves])])

    truth, w = np.hstack(truths), np.tile(np.trapezoid(np.eye(len(t)), t), len(truths))
    centred = truth - truth.mean(axis=0)
    _, singular, axes = np.linalg.svd(centred * np.sqrt(w), full_matrices=False)
    values, functions = singular[:2] ** 2 / len(truth), axes[:2] / np.sqrt(w)
    found = joined(fit.eigenfunctions)[:2]
    functions = functions * np.sign((functions * found) @ w)[:, None]
    scores, fitted = centred * w @ functions.T, joined(fit.inverse_transform(fit.scores))
    return np.hstack(
        [
            abs(np.asarray(fit.eigenvalues)[:2] / values - 1),
            (found - functions) ** 2 @ w,
            np.mean((np.asarray(fit.scores)[:, :2] - scores) ** 2, axis=0) / values,
            np.mean(((fitted - truth) ** 2 @ w) / (truth**2 @ w)),
        ]
    )

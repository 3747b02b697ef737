"""Slow, obvious formulas in NumPy, against which the fast paths are checked."""

import numpy as np


def smoother(design, penalty, lam, weights=None):
    """The matrix from data to coefficients, (B'WB + lam R)^-1 B'W."""
    design, penalty = np.asarray(design), np.asarray(penalty)
    weights = np.ones(len(design)) if weights is None else np.asarray(weights)
    dual = design.T @ (np.diag(weights) if weights.ndim == 1 else weights)
    return np.linalg.solve(dual @ design + float(lam) * penalty, dual)


def gcv(y, design, penalty, lam, discount=1.0):
    """Each curve's GCV score."""
    hat = np.asarray(design) @ smoother(design, penalty, lam)
    p = len(hat)
    return p * np.sum((y - y @ hat.T) ** 2, axis=-1) / (p - discount * np.trace(hat)) ** 2


def leave_one_out(y, design, penalty, lam, weights):
    """One curve's weighted squared errors, each from a refit without that point."""
    design, errors = np.asarray(design), []
    for j in range(len(y)):
        without = np.where(np.arange(len(y)) == j, 0, weights)
        errors.append(
            weights[j] * (y[j] - design[j] @ smoother(design, penalty, lam, without) @ y) ** 2
        )
    return np.array(errors)


def reml(parts, penalty, lam, nullity):
    """Minus twice the restricted likelihood, up to a constant, of (y, design) pairs."""
    total = contrasts = log_determinant = 0
    for y, design in parts:
        design = np.asarray(design)
        total += y @ (y - design @ smoother(design, penalty, lam) @ y)
        contrasts += len(y) - nullity
        log_determinant += np.linalg.slogdet(design.T @ design + lam * np.asarray(penalty))[1]
        log_determinant -= (design.shape[1] - nullity) * np.log(lam)
    return contrasts * np.log(total / contrasts) + log_determinant


def argmin(function, near):
    """The lambda that minimises a function, within a factor of 1,000 of `near`."""
    from scipy.optimize import minimize_scalar

    bounds = np.log(float(near)) + np.array([-7, 7])
    found = minimize_scalar(lambda x: function(np.exp(x)), bounds=bounds, options={"xatol": 1e-9})
    return np.exp(found.x)


def operator_eigenpairs(covariance, t):
    """The eigenvalues, and the eigenfunctions as rows, of a surface on a fine grid."""
    root = np.sqrt(np.trapezoid(np.eye(len(t)), t))
    values, vectors = np.linalg.eigh(root[:, None] * np.asarray(covariance) * root)
    return values[::-1], (vectors / root[:, None]).T[::-1]

"""A simulation whose curves have known derivatives."""

from typing import NamedTuple

import numpy as np

from jfda._core.inputs import checks


class DerivativeSimulation(NamedTuple):
    """Two simulated variables, with the truth behind them.

    Attributes:
        y: (2, n, p), the observations.
        t: (p,), their times.
        curves: (2, n, p), the true curves.
        derivatives: (2, n, p), their true slopes.
    """

    y: np.ndarray
    t: np.ndarray
    curves: np.ndarray
    derivatives: np.ndarray


def simulate_derivatives(
    n: int = 100, *, noise: float = 0.25, sparse: bool = False, seed: int = 0
) -> DerivativeSimulation:
    """Simulated curves at 101 times on [0, 1], with their noise-free values and derivatives.

        X1(t) = a + 1 / (ct / 5 + 2b exp(-16 t^2))
        X2(t) = a - cos((ct / 4)(2t - pi)) + 2 exp(-16 b t^2)

    Each subject has its own correlated (a, b, c). This is the design of "Covariance estimation for
    derivatives of functional data using an additive penalty in P-splines".

    Args:
        n: The number of subjects.
        noise: The standard deviation of the white noise in `y`.
        sparse: Keep 50 to 60 points of each curve, and make the rest NaN.
        seed: The same seed gives the same data.
    """
    rng, t = np.random.default_rng(seed), np.linspace(0, 1, 101)
    a, b, c = _parameters(checks.integer(n, "n", 1), rng).T[..., None]
    bump, decay = np.exp(-16 * t**2), np.exp(-16 * b * t**2)
    divisor, angle = c * t / 5 + 2 * b * bump, c * t / 4 * (2 * t - np.pi)
    curves = np.stack([a + 1 / divisor, a - np.cos(angle) + 2 * decay])
    first = (64 * b * t * bump - c / 5) / divisor**2
    second = np.sin(angle) * c * (t - np.pi / 4) - 64 * b * t * decay
    y = curves + noise * rng.normal(size=curves.shape)
    if sparse:
        ranks = rng.permuted(np.broadcast_to(np.arange(len(t)), y.shape), axis=-1)
        y[ranks >= rng.integers(50, 61, (2, n, 1))] = np.nan
    return DerivativeSimulation(y=y, t=t, curves=curves, derivatives=np.stack([first, second]))


def _parameters(n: int, rng: np.random.Generator) -> np.ndarray:
    spread = np.array([1, 0.14, 0.7])
    # The published figures come from the elementwise root of the stated covariance.
    covariance = np.sqrt(np.outer(spread, spread) * (0.2 + 0.8 * np.eye(3)))
    kept = np.empty((0, 3))
    while len(kept) < n:
        drawn = rng.multivariate_normal([0, 0.5, 3.75], covariance, n, method="cholesky")
        kept = np.vstack(
            [kept, drawn[((drawn > [-np.inf, 0.1, 1]) & (drawn < [np.inf, 1, 6.5])).all(1)]]
        )
    return kept[:n]

"""A simulation of repeated visits, with many candidate predictors of which few matter."""

from typing import NamedTuple

import numpy as np

from jfda._core.inputs import checks


class LongitudinalSimulation(NamedTuple):
    """Simulated visits, one to a row.

    Attributes:
        x: The predictors by name: curves, (n, p), and scalars, (n,).
        y: (n,), the response, which is `fixed + random` plus noise.
        t: (p,), the curves' times.
        groups: (n,), each visit's subject.
        inputs: (n,), the time of each visit.
        relevant: The names in `x` that have an effect.
        fixed: (n,), the true effect of the predictors.
        random: (n,), that of the subject.
    """

    x: dict[str, np.ndarray]
    y: np.ndarray
    t: np.ndarray
    groups: np.ndarray
    inputs: np.ndarray
    relevant: tuple[str, ...]
    fixed: np.ndarray
    random: np.ndarray


def simulate_longitudinal(
    subjects: int = 60, visits: int = 6, *, candidates: int = 4, noise: float = 0.3, seed: int = 0
) -> LongitudinalSimulation:
    """Simulated subjects, each seen at its own times between 0 and 4.

        y = 2 + scalar0 + integral of curve0(t) 4 sin(2 pi t) + g(time) + noise

    Each subject's g has a squared exponential kernel with variance 1 and length scale 1.

    Args:
        subjects: The number of subjects.
        visits: The number of visits of each, which come in time order.
        candidates: The number of scalars in `x`, and of curves, which have 40 points on [0, 1].
        noise: The standard deviation of the white noise in `y`.
        seed: The same seed gives the same data.
    """
    shape = checks.integer(subjects, "subjects", 1), checks.integer(visits, "visits", 1)
    rng, t, n = np.random.default_rng(seed), np.linspace(0, 1, 40), subjects * visits
    times = np.sort(rng.uniform(0, 4, shape))
    covariance = np.exp(-((times[:, None] - times[..., None]) ** 2) / 2) + 1e-10 * np.eye(visits)
    random = (np.linalg.cholesky(covariance) @ rng.normal(size=(*shape, 1))).ravel()
    orders = np.arange(12)[:, None]
    modes = np.cos(np.pi * orders * t) / (1 + orders / 2)
    x = {}
    for i in range(checks.integer(candidates, "candidates", 1)):
        x[f"curve{i}"] = rng.normal(size=(n, len(modes))) @ modes
        x[f"scalar{i}"] = rng.normal(size=n)
    fixed = 2 + x["scalar0"] + np.trapezoid(x["curve0"] * 4 * np.sin(2 * np.pi * t), t)
    y, groups = fixed + random + noise * rng.normal(size=n), np.arange(n) // visits
    relevant = "curve0", "scalar0"
    return LongitudinalSimulation(
        x=x,
        y=y,
        t=t,
        groups=groups,
        inputs=times.ravel(),
        relevant=relevant,
        fixed=fixed,
        random=random,
    )

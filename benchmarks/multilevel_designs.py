"""Errors of `multilevel_fpca` on the design of Di and others (2009), in float32.

Run `python -m benchmarks.multilevel_designs`.
"""

import warnings
from typing import Any

import numpy as np

import jfda

EIGENVALUES = 0.5 ** np.arange(4)


def simulate(seed: int, subjects: int = 200, points: int = 100, visits: int | None = None) -> Any:
    """Noisy curves, their times and subjects, the true curves, and both levels' eigenfunctions."""
    rng, t = np.random.default_rng(seed), np.linspace(0, 1, points)
    counts = np.maximum(rng.poisson(3, subjects), 1) if visits is None else visits
    groups = np.repeat(np.arange(subjects), counts)
    waves = np.array([2**0.5 * f(2 * np.pi * k * t) for k in (1, 2) for f in (np.sin, np.cos)])
    legendre = (np.polynomial.legendre.legvander(2 * t - 1, 3) * np.sqrt([1, 3, 5, 7])).T
    between, within = (rng.normal(size=(n, 4)) * EIGENVALUES**0.5 for n in (subjects, len(groups)))
    truth = between[groups] @ waves + within @ legendre
    return truth + rng.normal(size=truth.shape), t, groups, truth, (waves, legendre)


def errors(seed: int, missing: float) -> list[float]:
    y, t, groups, truth, functions = simulate(seed)
    y[np.random.default_rng(seed).uniform(size=y.shape) < missing] = np.nan
    fit = jfda.multilevel_fpca(y, t, 4, groups=groups)
    levels, squared = (fit.between, fit.within), []
    for level, true in zip(levels, functions, strict=True):
        found = np.asarray(level.eigenfunctions(t))
        squared.append(
            np.mean((found * np.sign(np.sum(found * true, axis=1))[:, None] - true) ** 2)
        )
    relative = np.mean([abs(level.eigenvalues / EIGENVALUES - 1) for level in levels])
    return [*squared, relative, np.mean((fit.fitted(t) - truth) ** 2)]


def main() -> None:
    warnings.simplefilter("always")
    print("missing  ISE between  ISE within  eigenvalues  curve MSE")
    for missing, runs in (0, 200), (0.2, 20):
        found = np.mean([errors(seed, missing) for seed in range(runs)], axis=0)
        print(f"{missing:7.0%}" + "".join(f"{x:12.4f}" for x in found), f"({runs} runs)")


if __name__ == "__main__":
    main()

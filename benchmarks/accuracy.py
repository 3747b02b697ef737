"""Errors of derivative FPCA in simulations, beside the published ones.

Run `python -m benchmarks.accuracy --help`.
"""

import argparse
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import jfda
from benchmarks.scoring import NAMES, errors
from jfda.datasets import simulate_derivatives

PAPERS = {"lam": "gcv", "debias": True, "scores": "mme"}
NONE = (None,) * 6


def one_variable(
    seed: int, noise: float = 0.25, sparse: bool = False, **options: Any
) -> np.ndarray:
    data = simulate_derivatives(seed=seed, noise=noise, sparse=sparse)
    return scored(data.y[0], data.t, data.derivatives[0], **options)


def two_variables(seed: int, sparse: bool = False, **options: Any) -> np.ndarray:
    data = simulate_derivatives(seed=seed, sparse=sparse)
    fit = jfda.multivariate_fpca(list(data.y), data.t, 3, derivative=1, **options)
    return errors(fit, list(data.derivatives), data.t)


def waves(seed: int, derivative: int, **options: Any) -> np.ndarray:
    """An unrelated design: 200 sums of slow waves with skewed weights, at 60 uneven times."""
    rng, t = np.random.default_rng(seed), 10 * np.linspace(0, 1, 60) ** 1.3
    speeds = np.array([[0.3], [0.7], [1.1], [1.6]])
    weights = [2, 0, 0.5, 0] + (rng.exponential(size=(200, 4)) - 1) * [3, 1.5, 0.5, 0.15]

    def truth(d: int) -> np.ndarray:
        return weights @ (speeds**d * np.sin(speeds * (t + 2) + d * np.pi / 2))

    y = truth(0) + 0.4 * rng.normal(size=(200, 60))
    return scored(y, t, truth(derivative), derivative=derivative, **options)


def scored(y: np.ndarray, t: np.ndarray, truth: np.ndarray, **options: Any) -> np.ndarray:
    """With as many components as the default keeps, but at least the two that are scored."""
    fit = jfda.derivative_fpca(y, t, **options)
    return errors(
        fit if fit.n_components > 1 else jfda.derivative_fpca(y, t, 2, **options), [truth], t
    )


#: By name: one run, and the published figures.
CASES: dict[str, tuple[Callable[[int], np.ndarray], tuple[Any, ...] | None]] = {
    "dense": (one_variable, (0.11, 0.08, 0.03, 0.05, 0.02, 0.10, 0.03)),
    "dense-paper": (lambda seed: one_variable(seed, **PAPERS), None),
    "noise-free": (lambda seed: one_variable(seed, noise=0), (*NONE, 0.004)),
    "sparse": (lambda seed: one_variable(seed, sparse=True), (*NONE, 0.12)),
    "two-dense": (two_variables, (None, None, 0.036, 0.049, 0.02, 0.06, 0.06)),
    "two-dense-paper": (lambda seed: two_variables(seed, truncate=3, **PAPERS), None),
    "two-sparse": (
        lambda seed: two_variables(seed, True),
        (None, None, 0.117, 0.171, 0.03, 0.12, 0.13),
    ),
    "waves-1": (lambda seed: waves(seed, 1), None),
    "waves-1-paper": (lambda seed: waves(seed, 1, **PAPERS), None),
    "waves-2": (lambda seed: waves(seed, 2), None),
    "waves-2-paper": (lambda seed: waves(seed, 2, **PAPERS), None),
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.accuracy", description=__doc__)
    parser.add_argument("cases", nargs="*", help=f"any of {', '.join(CASES)}; the default is all")
    parser.add_argument("--runs", type=int, default=500)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)

    def show(name: str, cells: Any) -> None:
        texts = ["" if c is None else c if isinstance(c, str) else f"{c:.3g}" for c in cells]
        print(f"{name:16}" + "".join(text.rjust(10) for text in texts), flush=True)

    show(f"{options.runs} runs", NAMES)
    for name in options.cases or CASES:
        run, published = CASES[name]
        show(name, np.mean([run(seed) for seed in range(options.runs)], axis=0))
        if published:
            show("  published", published)


if __name__ == "__main__":
    main()

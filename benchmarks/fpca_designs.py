"""Errors of the default `fpca` beside those of `lam="gcv"`, in float32, on designs of known truth.

Run `python -m benchmarks.fpca_designs --help`.
"""

import argparse
import dataclasses
import itertools
import warnings
from typing import Any

import numpy as np

import jfda

#: Components fitted. One count and two lengths of grid keep the programs few.
COMPONENTS = 4
MISSING = 0.2


@dataclasses.dataclass(frozen=True)
class Design:
    """Curves are the mean, plus independent scores of variance 1 times the modes, plus noise."""

    t: np.ndarray
    mean: np.ndarray
    modes: np.ndarray
    noise: float
    skewed: bool = False

    def curves(self, n: int, rng: np.random.Generator) -> np.ndarray:
        shape = n, len(self.modes)
        scores = rng.exponential(size=shape) - 1 if self.skewed else rng.normal(size=shape)
        return self.mean + scores @ self.modes


def peaks(t: np.ndarray, centres: Any, width: float) -> np.ndarray:
    return np.exp(-0.5 * (np.subtract.outer(centres, t) / width) ** 2)


def cosines(t: np.ndarray, sizes: Any) -> np.ndarray:
    return np.c_[sizes] * np.cos(np.pi * np.outer(np.arange(len(sizes)), t))


def designs() -> dict[str, Design]:
    few, t, hours = np.linspace(0, 1, 24), np.linspace(0, 1, 200), np.geomspace(0.05, 48, 200)
    rough = np.linalg.cholesky(np.exp(-abs(t[:, None] - t) / 0.5)).T  # Ornstein-Uhlenbeck
    lines = [5, 3, 4] @ peaks(t, [0.22, 0.47, 0.81], 0.008)
    decays = np.exp(-hours / np.c_[[0.3, 1.5, 6, 30]])
    onsets = np.c_[[1, 0.8, 0.6, 0.4]] * np.tanh(8 * (few - np.c_[[0.2, 0.4, 0.6, 0.8]]))
    heights = np.c_[[1.5, 1.2, 0.9, 0.6]] * peaks(t, [0.15, 0.4, 0.46, 0.75], 0.01)
    return {
        "rough process": Design(t, np.sin(5 * t), rough, 0.4),
        "shared peaks": Design(t, lines, cosines(t, [1, 0.7, 0.4, 0.2]), 0.2),
        "varying peaks": Design(t, 1 + t + 3 * heights.sum(axis=0), heights, 0.1),
        "uneven times": Design(hours, [-8, 3, 3, 2] @ decays, decays, 0.15),
        "skewed scores": Design(few, 50 + 4 * few**2, onsets, 0.3, skewed=True),
        "heavy noise": Design(few, np.cos(7 * few), cosines(few, [1, 1, 0.7, 0.5]), 2.0),
    }


def errors(design: Design, n: int, missing: float, seed: int, **options: Any) -> list[float]:
    rng, t = np.random.default_rng(seed), design.t
    curves, covariance = design.curves(n, rng), design.modes.T @ design.modes
    y = (curves + rng.normal(0, design.noise, curves.shape)).astype(np.float32)
    y[rng.uniform(size=y.shape) < missing] = np.nan
    with warnings.catch_warnings(action="ignore", category=jfda.FitWarning):
        fit = jfda.fpca(y, t, COMPONENTS, **options)
    return [
        np.linalg.norm(fit.covariance(t) - covariance) / np.linalg.norm(covariance),
        np.sqrt(np.mean((fit.mean(t) - design.mean) ** 2)),
        np.sqrt(np.mean((fit.inverse_transform(fit.scores)(t) - curves) ** 2)) / design.noise,
    ]


def main() -> None:
    known = designs()
    parser = argparse.ArgumentParser(prog="python -m benchmarks.fpca_designs", description=__doc__)
    parser.add_argument("--designs", nargs="+", choices=known, default=list(known))
    parser.add_argument("--sizes", nargs="+", type=int, default=[50, 500, 20_000])
    parser.add_argument("--missing", nargs="+", type=float, default=[0, MISSING])
    parser.add_argument("--seeds", type=int, default=3, help="samples to average over")
    options = parser.parse_args()
    print("Each pair is the default, then GCV.")
    print(f"{'':14}{'n':>6}{'gaps':>6}{'covariance':>16}{'mean RMSE':>16}{'curves / noise':>16}")
    for name, missing, n in itertools.product(options.designs, options.missing, options.sizes):
        default, gcv = (
            np.mean([errors(known[name], n, missing, s, **lam) for s in range(options.seeds)], 0)
            for lam in ({}, {"lam": "gcv"})
        )
        pairs = "".join(f"{a:10.3f}{b:6.3f}" for a, b in zip(default, gcv, strict=True))
        print(f"{name:14}{n:6}{missing:6.0%}{pairs}", flush=True)


if __name__ == "__main__":
    main()

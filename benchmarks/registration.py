"""The accuracy of `register` on simulated designs: `python -m benchmarks.registration`.

Curve i is a sum of features with random heights, at the times g_i(t). The error of warps h_i is
the root mean square spread over curves of g_i(h_i(t)), which is 0 if they undo the g_i.
"""

import argparse
from collections.abc import Callable
from typing import Any

import numpy as np

import jfda


def bumps(*features: tuple[float, float, float]) -> Callable[[np.ndarray], np.ndarray]:
    """Gaussian features, each with its centre, its standard deviation and its mean height."""
    return lambda u: np.array([h * np.exp(-(((u - c) / sd) ** 2) / 2) for c, sd, h in features])


def exponential(rng: np.random.Generator, n: int, t: np.ndarray) -> np.ndarray:
    a = rng.uniform(-1.5, 1.5, (n, 1))
    return np.expm1(a * t) / np.expm1(a)


def wavy(rng: np.random.Generator, n: int, t: np.ndarray) -> np.ndarray:
    k = np.arange(1, 4)[:, None]
    return t + rng.uniform(-0.3, 0.3, (n, 3)) @ (np.sin(np.pi * k * t) / (np.pi * k))


def brownian(rng: np.random.Generator, n: int, t: np.ndarray) -> np.ndarray:
    """The log of the slope is a random walk between six times."""
    walks = np.cumsum(rng.normal(0, 0.3, (n, 6)), axis=1)
    slopes = np.exp([np.interp(t[1:], np.linspace(0, 1, 6), walk) for walk in walks])
    return np.c_[np.zeros(n), slopes.cumsum(1) / slopes.sum(1, keepdims=True)]


def power(rng: np.random.Generator, n: int, t: np.ndarray) -> np.ndarray:
    return t ** np.exp(rng.uniform(-0.35, 0.35, (n, 1)))


def still(rng: np.random.Generator, n: int, t: np.ndarray) -> np.ndarray:
    return np.tile(t, (n, 1))


TWO = bumps((0.25, 1 / 6, 1), (0.75, 1 / 6, 1))
THREE = bumps((0.2, 0.07, 1), (0.5, 0.07, -0.8), (0.8, 0.07, 1.2))
FOUR = bumps((0.15, 0.05, 1), (0.4, 0.06, 0.7), (0.6, 0.05, -1), (0.85, 0.06, 0.8))
NARROW = bumps((0.2, 0.012, 1), (0.45, 0.012, 0.7), (0.6, 0.012, 1), (0.8, 0.012, 1.3))
#: The features, the warps and the noise. The defaults were chosen on these.
TUNED = {
    "two bumps": (TWO, exponential, 0.0),
    "two bumps, noisy": (TWO, exponential, 0.05),
    "two bumps, heights only": (TWO, still, 0.0),
    "two bumps, heights only, noisy": (TWO, still, 0.05),
    "three bumps": (THREE, exponential, 0.05),
    "three bumps, wavy warps": (THREE, wavy, 0.1),
    "three bumps, heights only": (THREE, still, 0.05),
    "four bumps": (FOUR, brownian, 0.05),
    "waves": (lambda u: np.array([np.sin(6 * np.pi * u), u]), exponential, 0.1),
    "narrow peaks": (NARROW, exponential, 0.03),
    "fast waves": (lambda u: np.array([np.sin(24 * np.pi * u) * (1 + u), u]), wavy, 0.1),
    "broad bumps": (bumps((0.2, 0.12, -1), (0.5, 0.1, 1), (0.75, 0.12, 1)), wavy, 0.05),
}
#: These were first run once the defaults were fixed.
HELD_OUT = {
    "five of alternate sign": (
        bumps(*[(c, 0.045, (-1) ** k) for k, c in enumerate(np.linspace(0.12, 0.88, 5))]),
        wavy,
        0.08,
    ),
    "heartbeat": (
        bumps((0.2, 0.05, 0.4), (0.42, 0.025, 1.5), (0.5, 0.025, -0.6), (0.75, 0.07, 0.6)),
        exponential,
        0.05,
    ),
    "three troughs and a peak": (
        bumps((0.15, 0.06, -1), (0.38, 0.08, -0.6), (0.62, 0.05, 1), (0.85, 0.07, -1)),
        power,
        0.1,
    ),
    "damped wave": (
        lambda u: np.array([np.exp(-1.5 * u) * np.sin(5 * np.pi * u), 0.3 * np.cos(2 * np.pi * u)]),
        brownian,
        0.05,
    ),
    "unequal widths": (
        bumps((0.25, 0.1, 1), (0.55, 0.04, -1), (0.78, 0.07, 0.6)),
        exponential,
        0.1,
    ),
    "three peaks": (bumps((0.22, 0.06, 1), (0.5, 0.08, 1.4), (0.8, 0.05, 0.8)), brownian, 0.05),
}


def simulate(design: Any, seed: int, n: int = 50, p: int = 101) -> tuple[np.ndarray, ...]:
    """The curves, their times, and the true g_i at those."""
    (features, warps, noise), rng, t = design, np.random.default_rng(seed), np.linspace(0, 1, p)
    g = warps(rng, n, t)
    parts = features(g)
    y = np.sum(rng.normal(1, 0.25, (len(parts), n, 1)) * parts, axis=0)
    return y + noise * rng.normal(size=y.shape), t, g


def error(warps: Any, t: np.ndarray, g: np.ndarray) -> float:
    composed = [np.interp(h, t, row) for h, row in zip(np.asarray(warps), g, strict=True)]
    return float(np.sqrt(np.var(composed, axis=0).mean()))


def by_fdars(y: np.ndarray, t: np.ndarray) -> np.ndarray:
    from fdars.alignment import karcher_mean

    return karcher_mean(y, t)["gammas"]


def by_fdasrsf(y: np.ndarray, t: np.ndarray) -> np.ndarray:
    from fdasrsf import fdawarp

    fit = fdawarp(y.T.copy(), t)
    fit.srsf_align(parallel=False, verbose=False)
    return fit.gam.T


METHODS = {
    "none": lambda y, t: np.tile(t, (len(y), 1)),
    "smooth": lambda y, t: jfda.register(y, t).warps(t),
    "elastic": lambda y, t: jfda.register(y, t, method="elastic").warps(t),
    "fdars": by_fdars,
    "fdasrsf": by_fdasrsf,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS)[:4])
    options = parser.parse_args()
    print(f"{'Mean error':32}", *(f"{name:>8}" for name in options.methods))
    for name, design in (TUNED | HELD_OUT).items():
        runs = [simulate(design, 100 + seed) for seed in range(options.seeds)]
        cells = []
        for method in map(METHODS.get, options.methods):
            try:
                cells.append(f"{np.mean([error(method(y, t), t, g) for y, t, g in runs]):8.4f}")
            except ImportError:
                cells.append(f"{'absent':>8}")
        print(f"{name:32}", *cells, flush=True)


if __name__ == "__main__":
    main()

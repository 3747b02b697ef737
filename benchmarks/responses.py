"""Coverage, width and false alarms of the regressions with curves as responses, in float32.

The last three columns are for `method="pooled"`, with `gaps="fill"`. A width is the simultaneous
band's, averaged over
time, and the coverage is of a 95% band at each time and then at all times.
"""

import argparse
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

import jfda

T = np.linspace(0, 1, 50)
MODES = np.sqrt(2) * np.sin(np.pi * np.arange(1, 4)[:, None] * T) * [[2], [1], [0.5]]
MARKOV = np.linalg.cholesky(np.exp(-abs(T[:, None] - T) / 0.3)).T


def bump(at: float, width: float = 0.04) -> Any:
    return np.exp(-0.5 * ((T - at) / width) ** 2)


TRUTHS = {
    "none": 0 * T,
    "weak": 0.3 * np.sin(2 * np.pi * T),
    "nearly straight": T + 0.15 * np.sin(np.pi * T),
    "half sine": np.sin(np.pi * T),
    "narrow bumps": 0.6 * (bump(0.3) - bump(0.7)),
}
NOISES: dict[str, Callable[[Any, int], Any]] = {
    "smooth": lambda rng, n: rng.normal(size=(n, 3)) @ MODES + 0.2 * rng.normal(size=(n, len(T))),
    "Markov": lambda rng, n: rng.normal(size=(n, len(T))) @ MARKOV,
    "white": lambda rng, n: rng.normal(size=(n, len(T))),
    "skewed": lambda rng, n: (rng.gamma(4, 0.5, (n, 3)) - 2) @ MODES + NOISES["white"](rng, n) / 5,
}


class Design(NamedTuple):
    sizes: tuple[int, int]
    noise: str
    #: The first group's spread, over the second's.
    spread: float = 1
    gaps: str = ""

    def __str__(self) -> str:
        parts = "{} and {}".format(*self.sizes), f"{self.noise} errors", self.gaps
        return ", ".join(filter(None, parts)) + f", spread {self.spread:.2g}:1" * (self.spread != 1)

    def draw(self, seed: int, effect: Any) -> tuple[Any, Any]:
        rng, n = np.random.default_rng(seed), sum(self.sizes)
        first = np.arange(n) < self.sizes[0]
        noise = NOISES[self.noise](rng, n) * np.where(first, self.spread, 1)[:, None]
        lost = {
            "": np.zeros(noise.shape, bool),
            "dropout": first[:, None] & (rng.uniform(0.4, 1.15, (n, 1)) < T),
            "one group stops": first[:, None] & (T > 0.71),
            "sparse": rng.uniform(size=noise.shape).argsort(axis=1) >= 6,
        }[self.gaps]
        y = 3 * np.sin(2 * np.pi * T) + np.outer(first, effect) + noise
        return first * 1.0, np.where(lost, np.nan, y)


DESIGNS = [
    Design((50, 50), "smooth"),
    Design((50, 50), "Markov"),
    Design((50, 50), "white"),
    Design((15, 85), "smooth", 3),
    Design((15, 85), "Markov", 1 / 3),
    Design((15, 85), "skewed", 3),
    Design((8, 12), "smooth", 2),
    Design((6, 14), "white", 2),
    Design((50, 50), "smooth", 1, "dropout"),
    Design((50, 50), "Markov", 1, "one group stops"),
    Design((50, 50), "smooth", 1, "sparse"),
]


def on_scalars(design: Design, effect: Any, runs: int) -> Iterator[list[Any]]:
    """For each run, by default and pooled: both coverages, the width, and the verdict at 5%."""

    def judged(fit: Any, method: str, seed: int) -> list[Any]:
        bands = np.array([fit.band("x", T, 0.95, whole, method=method) for whole in (False, True)])
        test = fit.permutation_test(n_permutations=199, seed=seed, method=method)
        each, whole = (bands[:, 0] <= effect) & (effect <= bands[:, 1])
        return [each.mean(), whole.all(), np.ptp(bands[1], axis=0).mean(), test.p_value < 0.0501]

    for seed in range(runs):
        x, y = design.draw(seed, effect)
        fit = jfda.function_on_scalar(x, y, T)
        old = jfda.function_on_scalar(x, y, T, gaps="fill") if design.gaps else fit
        yield judged(fit, "robust", seed) + judged(old, "pooled", seed)


SURFACES = {
    "none": 0 * np.outer(T, T),
    "weak": 0.5 * np.outer(np.sin(2 * np.pi * T), np.cos(np.pi * T)),
    "nearly flat": 1 + 0.3 * np.outer(np.sin(np.pi * T), T),
    "wave": 4 * np.sin(2 * np.pi * (T[:, None] + T / 2)),
    "ridge": 3 * np.exp(-0.5 * ((T[:, None] - T) / 0.1) ** 2),
}
SURFACE_DESIGNS = [
    Design((50, 50), "Markov"),
    Design((10, 30), "smooth", 2),
    Design((50, 50), "Markov", 1, "dropout"),
]


def on_curves(design: Design, surface: Any, runs: int) -> Iterator[list[float]]:
    """The coverage of the band and of two standard errors, the width, and the test's verdict."""
    at, truth = T[::7], surface[::7, ::7]
    for seed in range(runs):
        group, y = design.draw(seed, TRUTHS["half sine"])
        x = NOISES["Markov"](np.random.default_rng([seed, 1]), len(y)) + group[:, None]
        y = y + np.trapezoid(x[:, :, None] * surface, T, axis=1)
        fit = jfda.function_on_function({"x": x, "g": group}, y, T, T, basis=16, x_basis=16)
        lower, upper = np.array(fit.surface_band(at, at))
        error = abs(np.array(fit.coefficient_surface(at, at)) - truth)
        yield [
            np.mean((lower <= truth) & (truth <= upper)),
            np.mean(error <= 1.96 * np.array(fit.surface_stderr(at, at))),
            np.mean(upper - lower),
            fit.permutation_test("x", n_permutations=199, seed=seed).p_value < 0.0501,
        ]


def figures(runs: Iterator[list[Any]]) -> str:
    means = np.array(list(runs), float).mean(axis=0).reshape(-1, 4)
    return " | ".join("{:.0%} / {:.0%} | {:.2f} | {:.1%}".format(*four) for four in means)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.responses", description=__doc__)
    parser.add_argument("designs", nargs="*", type=int, help="positions in the list; else all")
    parser.add_argument("--surfaces", action="store_true", help="study function_on_function")
    parser.add_argument("--runs", type=int, default=200)
    options = parser.parse_args()
    warnings.simplefilter("ignore", jfda.FitWarning)
    designs = SURFACE_DESIGNS if options.surfaces else DESIGNS
    if options.surfaces:
        print("| Design | Surface | Band / two errors | Width | Rejected |")
    else:
        print("| Design | Effect | Coverage | Width | Rejected | Pooled | Width | Rejected |")
    for design in [designs[i] for i in options.designs] or designs:
        for name, truth in (SURFACES if options.surfaces else TRUTHS).items():
            found = (on_curves if options.surfaces else on_scalars)(design, truth, options.runs)
            print(f"| {design} | {name} | {figures(found)} |", flush=True)


if __name__ == "__main__":
    main()

"""How well the bands of `smooth` cover under noise that is not white, and how often they warn.

Everything is in float32, with default arguments but for `noise`.
"""

import argparse
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

import jfda

TRUTHS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "wave": lambda t: np.sin(2 * np.pi * t),
    "line": lambda t: 1 + t,
    "bump": lambda t: t + 2 * np.exp(-(((t - 0.4) / 0.04) ** 2) / 2),
    "kink": lambda t: 4 * abs(t - 0.37),
    "decay": lambda t: 3 * np.exp(-8 * t),
    "chirp": lambda t: np.sin(20 * t**2),
}
#: The remedy for each kind of noise.
NOISES = {"white": "ar1", "correlated": "ar1", "varying": "varying"}


def noise(kind: str, n: int, t: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """White; with correlation 0.7 at the median step; or with an sd that grows fivefold."""
    errors = rng.normal(size=(n, len(t)))
    if kind == "correlated":
        for j, carry in enumerate(0.7 ** (np.diff(t) / np.median(np.diff(t)))):
            errors[:, j + 1] = carry * errors[:, j] + np.sqrt(1 - carry**2) * errors[:, j + 1]
    return errors * (5 ** (t - 0.5) if kind == "varying" else 1)


def judged(y: np.ndarray, t: np.ndarray, truth: np.ndarray, **options: Any) -> list[float]:
    """The pointwise 95% band's coverage, in all and in each fifth; its width; and if it warned."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        lower, upper = map(np.asarray, jfda.smooth(y, t, **options).band(t))
    inside = ((lower <= truth) & (truth <= upper)).mean(axis=0)
    fifths = [part.mean() for part in np.array_split(inside, 5)]
    return [inside.mean(), np.mean(upper - lower), bool(caught), *fifths]


def coverage(runs: int) -> None:
    print(
        "| Curves | Noise | `noise=` | Covers | Worst fifth | Width | Warns |\n" + "|---" * 7 + "|"
    )
    truths = [TRUTHS[name] for name in ("wave", "line", "decay", "chirp")]
    for n, p in (1, 500), (20, 100):
        t = np.linspace(0, 1, p)
        for kind, remedy in NOISES.items():
            for model in ["white", remedy, "varying"][: 3 if kind == "white" else 2]:
                rng, found = np.random.default_rng(0), []
                for run in range(runs):
                    truth = truths[run % len(truths)](t)
                    found.append(
                        judged(truth + 0.3 * noise(kind, n, t, rng), t, truth, noise=model)
                    )
                covers, width, warns, *fifths = np.mean(found, axis=0)
                print(
                    f'| {n} x {p} | {kind} | `"{model}"` | {covers:.0%} | {min(fifths):.0%} | '
                    f"{width:.2f} | {warns:.0%} |",
                    flush=True,
                )


def false_alarms(runs: int) -> None:
    """Over shapes, noise levels and numbers of curves, on even and on random times."""
    rng = np.random.default_rng(1)
    for n, p, even in (1, 60, True), (1, 500, True), (20, 60, False), (20, 100, True):
        t, warned = np.linspace(0, 1, p) if even else np.sort(rng.uniform(size=p)), 0.0
        for run in range(runs):
            truth = list(TRUTHS.values())[run % len(TRUTHS)](t) * rng.normal(1, 0.3, (n, 1))
            sd = np.exp(rng.uniform(np.log(0.03), 0))
            warned += judged(truth + sd * noise("white", n, t, rng), t, truth)[2]
        print(f"{n} x {p}: {warned:.0f} of {runs} clean fits warn", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m benchmarks.noise", description=__doc__)
    parser.add_argument("--runs", type=int, default=100)
    runs = parser.parse_args().runs
    coverage(runs)
    false_alarms(3 * runs)

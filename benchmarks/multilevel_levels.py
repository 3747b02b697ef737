"""False alarms, power and coverage of `multilevel_regression` and `concurrent_regression`.

Run `python -m benchmarks.multilevel_levels [runs]`. The simple analysis averages each subject's
curves, or their differences between conditions, and tests those by Box's F.
"""

import sys
from typing import Any

import numpy as np
import scipy.stats

import jfda

T = np.linspace(0, 1, 40)
BUMP = np.exp(-(((T - 0.4) / 0.12) ** 2))
_LAGS = abs(T[:, None] - T)
_SMOOTH, _ROUGH = (
    np.linalg.cholesky(k + 1e-8 * np.eye(len(T)))
    for k in (np.exp(-((_LAGS / 0.25) ** 2)), np.exp(-_LAGS / 0.15))
)


def trials(seed: int, subjects: int, days: bool, effect: float = 0.0) -> dict[str, Any]:
    """4 to 60 trials from each subject, a group between subjects and a condition within them.

    The condition's effect varies between subjects. With `days`, trials come in five clusters, each
    with a curve of its own, and the condition changes only between those.
    """
    rng = np.random.default_rng(seed)
    counts = np.rint(np.exp(rng.uniform(np.log(4), np.log(60), subjects))).astype(int)
    subject, number = (
        np.repeat(np.arange(subjects), counts),
        np.concatenate([*map(np.arange, counts)]),
    )
    day, group = number % 5, subject % 2
    condition = (day if days else number) % 2

    def noise(rows: int, root: np.ndarray) -> np.ndarray:
        return rng.normal(size=(rows, len(T))) @ root.T

    y = np.sin(5 * T) + 0.5 * noise(subjects, _SMOOTH)[subject] + noise(len(day), _ROUGH)
    y += (
        0.5 * rng.normal(size=y.shape)
        + 0.2 * condition[:, None] * noise(subjects, _SMOOTH)[subject]
    )
    y += days * 0.5 * noise(5 * subjects, _SMOOTH)[5 * subject + day]
    y += effect * np.outer(2 * group + condition, BUMP)
    return {"x": {"group": group, "condition": condition}, "y": y, "groups": subject}


def simple(x: dict[str, Any], y: np.ndarray, groups: np.ndarray) -> list[float]:
    means = np.array(
        [[y[(groups == s) & (x["condition"] == c)].mean(0) for c in (0, 1)] for s in set(groups)]
    )
    between = scipy.stats.ttest_ind(means[::2].mean(1), means[1::2].mean(1)).statistic
    within = scipy.stats.ttest_1samp(means[:, 1] - means[:, 0], 0).statistic
    halves = [means[j::2].mean(1) for j in (0, 1)]
    residuals = np.vstack([h - h.mean(0) for h in halves]), np.diff(means, axis=1)[:, 0]
    found = []
    for t, r, lost in zip((between, within), residuals, (2, 1), strict=True):
        scatter, df = np.cov(r.T), len(r) - lost
        dimension = np.trace(scatter) ** 2 / np.sum(scatter**2)
        f = np.average(t**2, weights=np.diag(scatter))
        found.append(scipy.stats.f.sf(f, dimension, dimension * df))
    return found


def multilevel(seed: int, subjects: int, days: bool, effect: float) -> np.ndarray:
    """For the group and the condition: rejections, intervals, coverage, and the simple test."""
    data = trials(seed, subjects, days, effect)
    fit = jfda.multilevel_regression(t=T, **data)
    rows = []
    for name, truth, p in zip(data["x"], (2 * effect, effect), simple(**data), strict=True):
        rejects = np.asarray(fit.test(name).p_value) < 0.05
        rows.append([rejects, p < 0.05, *covers(fit, name, truth * BUMP)])
    return np.array(rows)


def covers(fit: Any, name: str, truth: np.ndarray) -> list[float]:
    (low, high), (lowest, highest) = (map(np.asarray, fit.band(name, T, 0.95, w)) for w in (0, 1))
    return [
        np.mean((low <= truth) & (truth <= high)),
        np.all((lowest <= truth) & (truth <= highest)),
    ]


def concurrent(seed: int, n: int, effect: float) -> list[float]:
    rng = np.random.default_rng(seed)
    x, truth = 3 * T + rng.normal(size=(n, len(T))) @ _SMOOTH.T, effect * BUMP
    y = np.sin(5 * T) + truth * x + (1 + abs(x - 3 * T)) / 2 * (rng.normal(size=x.shape) @ _ROUGH.T)
    fit = jfda.concurrent_regression(x, y, T)
    return [np.asarray(fit.test("x").p_value) < 0.05, *covers(fit, "x", truth)]


def main(runs: int) -> None:
    def shown(shares: Any) -> str:
        return " ".join(f"{share:6.1%}" for share in shares)

    print("Between, then within: rejects, the simple test rejects, covers pointwise and whole")
    for subjects, days, effect in np.ndindex(2, 2, 2):
        design = 6 + 6 * subjects, bool(days), 0.8 * effect
        found = np.mean([multilevel(seed, *design) for seed in range(runs)], axis=0)
        print("{:2} subjects, days {:d}, effect {}:".format(*design), " | ".join(map(shown, found)))
    for n, effect in (20, 0), (20, 1), (100, 0), (100, 0.3):
        found = np.mean([concurrent(seed, n, effect) for seed in range(runs)], axis=0)
        print(f"concurrent, {n} curves, effect {effect}:", shown(found), flush=True)


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 400)

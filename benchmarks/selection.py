"""Tabulate `flars` on simulated data, for each representation and normalisation."""

import argparse
import itertools
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jfda

TRUE = {"x0", "x1", "x2", "z0", "z1", "z2"}
TRAINING_ROWS = 80


def runs(folder: Path, scenario: str) -> Iterator[tuple[dict[str, Any], Any]]:
    """The candidates and the response of each run of "s1" or "s2"."""
    with np.load(folder / "flars_scenarios.npz") as file:
        arrays = [file[f"{scenario}_{part}"].astype(float) for part in ("y", "curves", "scalars")]
    for y, curves, scalars in zip(*arrays, strict=True):
        x = {f"x{j}": curves[:, j] for j in range(curves.shape[1])}
        yield x | {f"z{j}": column for j, column in enumerate(scalars.T)}, y


def score(folder: Path, scenario: str, **options: Any) -> tuple[int, float]:
    """How many runs select exactly the true variables, and the mean of their test RMSEs."""
    exact, errors = 0, []
    for x, y in runs(folder, scenario):
        train = {name: value[:TRAINING_ROWS] for name, value in x.items()}
        fit = jfda.flars(train, y[:TRAINING_ROWS], **options)
        exact += set(fit.selected) == TRUE
        errors.append(np.sqrt(np.mean((np.asarray(fit.predict(x)) - y)[TRAINING_ROWS:] ** 2)))
    return exact, float(np.mean(errors))


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.selection", description=__doc__)
    parser.add_argument("data", type=Path, help="the folder that holds flars_scenarios.npz")
    folder = parser.parse_args().data
    jax.config.update("jax_enable_x64", True)
    print("| Representation | Normalisation | Exact, of 13 | RMSE, 12 candidates | RMSE, 100 |")
    print("|---|---|---|---|---|")
    ways = itertools.product(("basis", "quadrature", "grid"), ("norm", "trace", "identity"))
    for way, norm in ways:
        options = {"representation": way, "normalization": norm, "max_steps": 12}
        few, many = (score(folder, scenario, **options) for scenario in ("s1", "s2"))
        print(f"| {way} | {norm} | {few[0] + many[0]} | {few[1]:.4f} | {many[1]:.4f} |", flush=True)


if __name__ == "__main__":
    main()

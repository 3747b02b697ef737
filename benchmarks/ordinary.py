"""What compiling costs on data of the usual size, in float32 and with default arguments.

Each fit is timed in three situations: on a new machine, with a new number of rows, and in a new
process. `--against` times another checkout of jfda in the same run.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

#: These pin OpenBLAS to slower code, hide the cost of compiling, or turn the store off.
HANDICAPS = "OPENBLAS_", "JAX_", "XLA_FLAGS", "JFDA_CACHE"
NEARBY_SIZES = 20
#: Gaussian `glm` gets data like the gasoline spectra, and the others like the DTI profiles.
SIZES = {"glm": (60, 401), "others": (382, 93)}


def plain_environment() -> dict[str, str]:
    return {name: value for name, value in os.environ.items() if not name.startswith(HANDICAPS)}


def simulate(n: int, p: int, gaps: bool) -> dict[str, Any]:
    """Curves with 20 modes, six of them with a gap if asked, and a response to each."""
    rng, t = np.random.default_rng(0), np.linspace(0, 1, p)
    modes = np.cos(np.pi * np.outer(np.arange(20), t)) / np.arange(1, 21)[:, None]
    x = np.sin(7 * t) + rng.normal(size=(n, 20)) @ modes + 0.1 * rng.normal(size=(n, p))
    y = 4 * x @ np.sin(2 * np.pi * t) / p + 0.5 * rng.normal(size=n)
    for row in range(0, 30 * gaps, 5):
        x[row, p // 2 + row // 5 :][: 2 + row // 5] = np.nan
    return {"x": x, "y": y - np.median(y), "t": t}


def fits(jfda: Any) -> dict[str, Callable[..., Any]]:
    """The first four are the main ones."""
    return {
        "smooth": lambda x, y, t: jfda.smooth(x, t),
        "fpca": lambda x, y, t: jfda.fpca(x, t),
        "glm": lambda x, y, t: jfda.glm(x, y, t),
        "logistic": lambda x, y, t: jfda.glm(x, y > 0, t, family="binomial"),
        "derivative_fpca": lambda x, y, t: jfda.derivative_fpca(x, t, 3),
        "multivariate_fpca": lambda x, y, t: jfda.multivariate_fpca([x, x**2], t, 3),
        "penalized_fpca": lambda x, y, t: jfda.penalized_fpca(x, t, 3),
        "joint_fpca": lambda x, y, t: jfda.joint_fpca(x, t, 3, mean_basis=10, basis=20),
        "smooth_mean": lambda x, y, t: jfda.smooth_mean(x, t),
        "local_polynomial": lambda x, y, t: jfda.local_polynomial(x, t),
        "function_on_scalar": lambda x, y, t: jfda.function_on_scalar({"y": y}, x, t),
        "function_on_function": lambda x, y, t: jfda.function_on_function(x, x**2, t, t),
        "flars": lambda x, y, t: jfda.flars({"x": x, "squares": x**2}, y, t),
        "mixed_model": lambda x, y, t: jfda.mixed_model(
            x, y, t, groups=np.arange(len(y)) // 4, inputs=np.arange(len(y)) % 4
        ),
    }


def data_for(key: str) -> dict[str, Any]:
    name = key.removesuffix("-gaps")
    return simulate(*SIZES.get(name, SIZES["others"]), gaps=name != key)


def here(key: str, sizes: int) -> dict[str, float]:
    """In this process: the first call, a warm one, and the mean over fewer and fewer rows."""
    import jax

    import jfda

    data, fit = data_for(key), fits(jfda)[key.removesuffix("-gaps")]
    jax.devices()  # starting the backend is not the fit's cost

    def seconds(fewer: int) -> float:
        rows = len(data["y"]) - fewer
        start = time.perf_counter()
        with warnings.catch_warnings(action="ignore"):
            jax.block_until_ready(fit(data["x"][:rows], data["y"][:rows], data["t"]))
        return time.perf_counter() - start

    cpu = time.process_time()
    found = {"first": seconds(0), "cpu": time.process_time() - cpu}
    found["warm"] = min(seconds(0) for _ in range(3 if sizes > 1 else 1))
    return found | {"rows": float(np.mean([seconds(i + 1) for i in range(sizes)] or [np.nan]))}


def elsewhere(key: str, source: Path, cache: str, sizes: int) -> dict[str, float]:
    """The same in a new process, with the time of the whole of it."""
    environment = plain_environment() | {"PYTHONPATH": str(source), "XDG_CACHE_HOME": cache}
    start = time.perf_counter()
    command = [sys.executable, "-P", __file__, key, f"--here={sizes}"]
    printed = subprocess.run(command, env=environment, check=True, stdout=subprocess.PIPE).stdout
    return json.loads(printed) | {"script": time.perf_counter() - start}


def main() -> None:
    main_keys = [f"{name}{gaps}" for name in list(fits(None))[:4] for gaps in ("", "-gaps")]
    parser = argparse.ArgumentParser(prog="python -m benchmarks.ordinary", description=__doc__)
    parser.add_argument("keys", nargs="*", default=main_keys, help=", ".join(fits(None)))
    parser.add_argument("--against", type=Path, help="the root of another checkout")
    parser.add_argument("--here", type=int, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.here is not None:
        return print(json.dumps(here(options.keys[0], options.here)))
    for key in options.keys:
        with tempfile.TemporaryDirectory() as cache:
            cold, again = (
                elsewhere(key, Path(__file__).parents[1], cache, n) for n in (NEARBY_SIZES, 0)
            )
            print(
                f"{key}: new machine {cold['first']:.3g} s (CPU {cold['cpu']:.3g}), new rows "
                f"{cold['rows']:.3g} s, new process {again['first']:.3g} s (whole script "
                f"{again['script']:.3g}), warm {cold['warm']:.3g} s",
                flush=True,
            )
            if options.against:
                other = elsewhere(key, options.against, cache, 1)
                print(
                    f"  the other: first call {other['first']:.3g} s (CPU {other['cpu']:.3g}), one "
                    f"row fewer {other['rows']:.3g} s, warm {other['warm']:.3g} s. Shares of that: "
                    f"{cold['first'] / other['first']:.2f}, {cold['rows'] / other['rows']:.3f}, "
                    f"{again['first'] / other['first']:.3f}",
                    flush=True,
                )


if __name__ == "__main__":
    main()

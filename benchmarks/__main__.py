"""Run workloads, each in a new process so that its first call and its memory are its own."""

import argparse
import importlib
import os
import pkgutil
import subprocess
import sys

import jax

from benchmarks import workloads
from benchmarks.harness import Workload, measure

# These pin OpenBLAS to slower code, or hide the cost of compiling.
HANDICAPS = ("OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE", "JAX_COMPILATION_CACHE_DIR")


def catalogue() -> dict[str, Workload]:
    names = [f"{workloads.__name__}.{m.name}" for m in pkgutil.iter_modules(workloads.__path__)]
    found = [w for name in names for w in getattr(importlib.import_module(name), "WORKLOADS", ())]
    return {workload.key: workload for workload in sorted(found, key=lambda w: w.key)}


def main() -> int:
    known = catalogue()
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("keys", nargs="*", help=f"any of {', '.join(known)}; the default is all")
    parser.add_argument("--scale", type=float, default=1.0, help="a multiple of the standard size")
    parser.add_argument("--float32", action="store_true", help="leave x64 off")
    parser.add_argument("--no-peers", action="store_true", help="time jfda alone")
    parser.add_argument("--here", action="store_true", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if unknown := [key for key in options.keys if key not in known]:
        parser.error(f"no workload {unknown[0]!r}; choose from {', '.join(known)}")
    if options.here:
        jax.config.update("jax_enable_x64", not options.float32)
        agreed = measure(known[options.keys[0]], options.scale, not options.no_peers)
        print(f"  (jax {jax.__version__} on {jax.devices()[0].device_kind})")
        return int(not agreed)

    flags = ["--here", f"--scale={options.scale}"]
    flags += ["--float32"] * options.float32 + ["--no-peers"] * options.no_peers
    environment = {name: value for name, value in os.environ.items() if name not in HANDICAPS}
    environment["JFDA_CACHE"] = "off"
    codes = [
        subprocess.call([sys.executable, "-m", "benchmarks", key, *flags], env=environment)
        for key in options.keys or known
    ]
    return int(any(codes))


if __name__ == "__main__":
    sys.exit(main())

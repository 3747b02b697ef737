"""Stream FPCA over float32 curves that are generated batch by batch, beside the in-memory rate.

Run `python -m benchmarks.streaming --help`.
"""

import argparse
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

import jfda
from benchmarks.harness import PeakMemory, clock, warm
from benchmarks.workloads import curves

P, ROWS, IN_MEMORY = 256, 8192, 1_000_000


class Generated:
    """Each batch is a different mix of two blocks of random curves. Keeps its own clock."""

    def __init__(self, n: int) -> None:
        data = curves(2 * ROWS, P)
        self.n, self.t, self.seconds = n, data["t"], 0.0
        self.blocks = data["y"].astype(np.float32).reshape(2, ROWS, P)

    def __call__(self) -> Iterator[np.ndarray]:
        for start in range(0, self.n, ROWS):
            began = time.perf_counter()
            mix = np.array([np.cos(start), np.sin(start)], np.float32)
            batch = np.einsum("b,bnp->np", mix, self.blocks)[: self.n - start]
            batch += 100
            self.seconds += time.perf_counter() - began
            yield batch


def streamed(n: int, out: Any) -> tuple[jfda.FPCAFit, float, float]:
    """The fit, its seconds without generating, and the peak resident megabytes."""
    source = Generated(n)
    with PeakMemory() as memory:
        timed = clock(lambda: jfda.streaming.fpca(source, source.t, 4, out=out))
    return timed.answer, timed.seconds - source.seconds, memory.peak / 1e6


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.streaming", description=__doc__)
    parser.add_argument("sizes", nargs="*", type=int, default=[1_000_000, 10_000_000])
    sizes = parser.parse_args().sizes
    streamed(3 * ROWS, None)
    runs = {}
    with tempfile.TemporaryDirectory() as folder:
        for n in sizes:
            for label, out in (
                ("components", False),
                ("scores on disk", Path(folder, "scores.npy")),
            ):
                runs[f"{n:,} curves, {label}"] = n, *streamed(n, out)[1:]

    source = Generated(IN_MEMORY)
    y = np.concatenate(list(source()))
    expected, found = jfda.fpca(y, source.t, 4), streamed(IN_MEMORY, False)[0]
    np.testing.assert_allclose(found.eigenvalues, expected.eigenvalues, rtol=1e-3)
    rate = IN_MEMORY / warm(lambda: jfda.fpca(y, source.t, 4))[0]
    print(f"in memory: {rate / 1e6:.2f} million curves a second; the streamed answer agrees")
    for label, (n, seconds, peak) in runs.items():
        print(
            f"{label}: {seconds:.2f} s, {n / seconds / rate:.0%} of that rate, peak {peak:.0f} MB"
        )


if __name__ == "__main__":
    main()

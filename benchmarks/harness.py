"""Measure one workload: first call, warm time, peak memory, and ratios to checked peers."""

import dataclasses
import statistics
import threading
import time
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
import psutil


@dataclasses.dataclass(frozen=True)
class Peer:
    """Another way to the same answer. `run` raises ImportError if it is not installed."""

    name: str
    #: From data to an answer, or to `Timed` if the peer keeps its own clock.
    run: Callable[[Any], Any]
    #: The largest difference allowed, relative to the answer's size.
    tolerance: float
    #: How many times faster jfda should be.
    target: float | None = None
    #: A slow peer gets this share of the work, and its time is scaled up.
    share: float = 1.0
    #: jfda's answer from the same data, if it is not the workload's own.
    expected: Callable[[Any], Any] | None = None


@dataclasses.dataclass(frozen=True)
class Timed:
    answer: Any
    seconds: float


@dataclasses.dataclass(frozen=True)
class Baseline:
    """Work in JAX that the fit should stay close to. Both get data that are on the device."""

    name: str
    run: Callable[[Any], Any]
    #: How many times slower the fit may be.
    target: float | None = None


@dataclasses.dataclass(frozen=True)
class Workload:
    key: str
    title: str
    #: From a multiple of the standard size to NumPy data. The key "y" is moved for baselines.
    make: Callable[[float], dict[str, Any]]
    fit: Callable[[Any], Any]
    #: From the fit and the data to what peers must reproduce.
    answer: Callable[[Any, Any], Any] | None = None
    peers: Sequence[Peer] = ()
    baseline: Baseline | None = None
    #: From the data and a share to that share of the work, if `make` cannot give it.
    part: Callable[[Any, float], Any] | None = None


def clock(function: Callable[[], Any]) -> Timed:
    start = time.perf_counter()
    answer = jax.block_until_ready(function())
    return answer if isinstance(answer, Timed) else Timed(answer, time.perf_counter() - start)


def warm(*functions: Callable[[], Any], budget: float = 2.0) -> list[float]:
    """Median times of warm calls. The functions take turns, so that drift hits all alike."""
    rounds: list[list[float]] = []
    while np.sum(rounds) < (budget if len(rounds) >= 3 else 5) and len(rounds) < 200:
        rounds.append([clock(function).seconds for function in functions])
    return [statistics.median(column) for column in zip(*rounds, strict=True)]


class PeakMemory:
    """The most that resident memory rose, sampled every two milliseconds."""

    def __enter__(self) -> "PeakMemory":
        self._process, self._done = psutil.Process(), threading.Event()
        self.start = self.peak = self._process.memory_info().rss
        self._thread = threading.Thread(target=self._watch)
        self._thread.start()
        return self

    def _watch(self) -> None:
        while not self._done.wait(0.002):
            self.peak = max(self.peak, self._process.memory_info().rss)

    def __exit__(self, *_: object) -> None:
        self._done.set()
        self._thread.join()


def measure(workload: Workload, scale: float, peers: bool) -> bool:
    """Print a workload's figures, and return whether every answer agreed."""
    data = workload.make(scale)
    if not jax.config.jax_enable_x64 and isinstance(data.get("y"), np.ndarray):
        data["y"] = data["y"].astype(np.float32)
    jax.block_until_ready(jax.numpy.zeros(1))  # starting the backend is not the fit's cost
    first = clock(lambda: workload.fit(data)).seconds
    with PeakMemory() as memory:
        clock(lambda: workload.fit(data))
    (seconds,) = warm(lambda: workload.fit(data))
    print(f"{workload.key}: {workload.title}" + f" (size x {scale:g})" * (scale != 1))
    print(
        f"  jfda: first call {first:.2f} s, warm {seconds:.3g} s, peak memory "
        f"{memory.peak / 1e6:.0f} MB of which {(memory.peak - memory.start) / 1e6:.0f} in the call"
    )
    if baseline := workload.baseline:
        moved = data | {"y": jax.device_put(data["y"])}
        pair = lambda: workload.fit(moved), lambda: baseline.run(moved)
        warm(*pair, budget=0)
        ours, theirs = warm(*pair, budget=3)
        verdict = _verdict(baseline.target, ours / theirs <= (baseline.target or 0))
        print(
            f"  on the device {ours:.3g} s; {baseline.name} {theirs:.3g} s: "
            f"{ours / theirs:.2f} x as long{verdict}"
        )
    agreed = [_race(workload, peer, data, scale, seconds) for peer in workload.peers if peers]
    return all(agreed)


def _race(workload: Workload, peer: Peer, data: Any, scale: float, seconds: float) -> bool:
    def part(share: float) -> Any:
        return workload.part(data, share) if workload.part else workload.make(scale * share)

    given = data if peer.share == 1 else part(peer.share)
    try:
        with warnings.catch_warnings(action="ignore"):
            runs = [clock(lambda: peer.run(given)) for _ in range(2)]  # the first one imports
    except ImportError:
        print(f"  {peer.name}: absent")
        return True
    theirs = min(run.seconds for run in runs) / peer.share
    ours = peer.expected(given) if peer.expected else workload.answer(workload.fit(given), given)
    difference = abs(np.asarray(runs[0].answer) - ours).max() / abs(np.asarray(ours)).max()
    agrees = bool(difference <= max(peer.tolerance, 0 if jax.config.jax_enable_x64 else 1e-3))
    print(
        f"  {peer.name}: {theirs:.3g} s"
        + f" (scaled up from {peer.share:.3g} of the work)" * (peer.share != 1)
        + f": jfda is {theirs / seconds:.1f} x as fast"
        + _verdict(peer.target, theirs / seconds >= (peer.target or 0))
        + f"; answers {'agree' if agrees else 'DISAGREE'} ({difference:.1e})"
    )
    return agrees


def _verdict(target: float | None, met: bool) -> str:
    return "" if target is None else f" [target {target:g}: {'met' if met else 'MISSED'}]"

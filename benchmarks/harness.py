"""Measure one workload in this process, and race it against peers whose answers are checked."""

import dataclasses
import statistics
import subprocess
import sys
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
    #: From data to an answer, or to a `Session` if the peer runs in a process of its own.
    run: Callable[[Any], Any]
    #: The largest difference allowed, relative to the answer's size.
    tolerance: float
    #: The modules that a script would import for it.
    imports: str = "numpy"
    #: A slow peer gets this share of the work, and its time is extrapolated.
    share: float = 1.0


@dataclasses.dataclass(frozen=True)
class Timed:
    answer: Any
    seconds: float


@dataclasses.dataclass(frozen=True, kw_only=True)
class Session:
    """A peer's answer, and the seconds that it took to start and then for each of two calls."""

    answer: Any
    start: float
    first: float
    second: float


@dataclasses.dataclass(frozen=True)
class Baseline:
    """Simpler work in JAX, to compare the fit with. Both get data that are on the device."""

    name: str
    run: Callable[[Any], Any]


@dataclasses.dataclass(frozen=True)
class Workload:
    name: str
    title: str
    #: From a multiple of the standard size to NumPy data.
    make: Callable[[float], dict[str, Any]]
    #: From the data to a fit, or to `Timed` if part of its time does not count.
    fit: Callable[[Any], Any]
    #: From the fit and the data to what peers must reproduce.
    answer: Callable[[Any, Any], Any] | None = None
    peers: Sequence[Peer] = ()
    baseline: Baseline | None = None
    #: From the data and a share to that share of the work, if `make` cannot give it.
    part: Callable[[Any, float], Any] | None = None
    #: Whether x64 stays off, as it does in a script that sets nothing.
    float32: bool = False


def clock(function: Callable[[], Any]) -> Timed:
    start = time.perf_counter()
    answer = jax.block_until_ready(function())
    return answer if isinstance(answer, Timed) else Timed(answer, time.perf_counter() - start)


def warm(*functions: Callable[[], Any], budget: float = 1.5) -> list[float]:
    """Median times of warm calls. The functions take turns, so that drift hits all alike."""
    rounds: list[list[float]] = []
    while np.sum(rounds) < (budget if len(rounds) >= 3 else 5) and len(rounds) < 200:
        rounds.append([clock(function).seconds for function in functions])
    return [statistics.median(column) for column in zip(*rounds, strict=True)]


class PeakMemory:
    """Resident memory at the start and at its highest, sampled every five milliseconds."""

    def __enter__(self) -> "PeakMemory":
        self._process, self._done = psutil.Process(), threading.Event()
        self.start = self.peak = self._process.memory_info().rss
        self._thread = threading.Thread(target=self._watch)
        self._thread.start()
        return self

    def _watch(self) -> None:
        while not self._done.wait(0.005):
            self.peak = max(self.peak, self._process.memory_info().rss)

    def __exit__(self, *_: object) -> None:
        self._done.set()
        self._thread.join()


def as_script(workload: Workload, scale: float, launched: float) -> tuple[Any, dict[str, Any]]:
    """The data, and the cost of this process up to its first result, less making those data."""
    start = time.time() - launched
    data = workload.make(scale)
    if not jax.config.jax_enable_x64 and isinstance(data.get("y"), np.ndarray):
        data["y"] = data["y"].astype(np.float32)
    with PeakMemory() as memory:
        first = clock(lambda: workload.fit(data)).seconds
    return data, {"script": start + first, "megabytes": (memory.peak - memory.start) / 1e6}


def against_baseline(workload: Workload, baseline: Baseline, data: Any) -> dict[str, Any]:
    moved = data | {key: jax.device_put(data[key]) for key in ("y", "complete") if key in data}
    pair = lambda: workload.fit(moved), lambda: baseline.run(moved)
    for function in pair:
        clock(function)
    ours, theirs = warm(*pair)
    return {"name": baseline.name, "ours": ours, "theirs": theirs}


def race(workload: Workload, peer: Peer, data: Any, scale: float) -> dict[str, Any]:
    """A peer's times for the whole of the work, and how far its answer is from jfda's."""
    if peer.share != 1:
        part = workload.part or (lambda _, share: workload.make(scale * share))
        data = part(data, peer.share)
    try:
        with warnings.catch_warnings(action="ignore"):
            session = _session(peer, data)
    except ImportError:
        return {"name": peer.name, "absent": True}
    ours = np.asarray(workload.answer(workload.fit(data), data))
    difference = float(abs(np.asarray(session.answer) - ours).max() / abs(ours).max())
    call = min(session.first, session.second)
    return {
        "name": peer.name,
        "absent": False,
        "share": peer.share,
        "warm": call / peer.share,
        # What only a first call pays is not multiplied.
        "script": session.start + session.first - call + call / peer.share,
        "difference": difference,
        "agrees": difference <= max(peer.tolerance, 0 if jax.config.jax_enable_x64 else 1e-3),
    }


def _session(peer: Peer, data: Any) -> Session:
    """This process has JAX loaded, so a peer's imports are timed in another."""
    for module in peer.imports.split(", "):
        __import__(module)
    first = clock(lambda: peer.run(data))
    if isinstance(first.answer, Session):
        return first.answer
    command = [sys.executable, "-W", "ignore", "-c", f"import {peer.imports}"]
    return Session(
        answer=first.answer,
        start=clock(lambda: subprocess.run(command, check=True)).seconds,
        first=first.seconds,
        second=clock(lambda: peer.run(data)).seconds,
    )

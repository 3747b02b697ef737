"""Curves that are not in memory: files of text, and a stream."""

import tempfile
from typing import Any

import numpy as np

import jfda
from benchmarks.harness import Peer, Timed, Workload, clock
from benchmarks.streaming import Generated, P
from benchmarks.workloads import curves


def written(header: str, rows: np.ndarray, formats: list[str]) -> dict[str, Any]:
    """The file lasts as long as the data do."""
    folder = tempfile.TemporaryDirectory()
    path = f"{folder.name}/curves.csv"
    np.savetxt(path, rows, formats, ",", header=header, comments="")
    return {"path": path, "folder": folder}


def wide(scale: float) -> dict[str, Any]:
    y = curves(5_000 * scale, 1_000)["y"]
    header = ",".join(["id", *map(str, range(1_000))])
    return written(header, np.column_stack([np.arange(len(y)), y]), ["c%d"] + ["%.4f"] * 1_000)


def long(scale: float) -> dict[str, Any]:
    y = curves(10_000 * scale, 100)["y"]
    rows = np.column_stack([*np.indices(y.shape).reshape(2, -1), y.ravel()])
    return written("id,time,value", rows, ["c%05d", "%d", "%.4f"])


def with_pandas(data: Any, layout: str) -> np.ndarray:
    import pandas as pd

    frame = pd.read_csv(data["path"], index_col="id")
    return (frame if layout == "wide" else frame.pivot(columns="time", values="value")).to_numpy()


def reading(layout: str, title: str, make: Any) -> Workload:
    return Workload(
        f"read-{layout}",
        f"`read_curves`, {title}",
        make=make,
        fit=lambda data: jfda.io.read_curves(data["path"]),
        answer=lambda found, _: found.y,
        peers=[Peer("pandas", lambda data: with_pandas(data, layout), 1e-12, "pandas")],
    )


def streamed(data: Any) -> Timed:
    """The time to generate the curves does not count."""
    source = data["source"]
    source.seconds = 0.0
    timed = clock(lambda: jfda.streaming.fpca(source, source.t, 4, out=False))
    return Timed(timed.answer, timed.seconds - source.seconds)


WORKLOADS = [
    reading("wide", "5,000 x 1,000 in a CSV of 37 MB", wide),
    reading("long", "1,000,000 rows in a long CSV of 17 MB", long),
    Workload(
        "streaming-fpca",
        f"`streaming.fpca`, 4,000,000 x {P} (4 GB)",
        make=lambda scale: {"source": Generated(round(4_000_000 * scale))},
        fit=streamed,
        float32=True,
    ),
]

"""Run a peer in R."""

import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.harness import Session

_ABSENT = 3


def in_r(package: str, call: str, answer: str, **arrays: np.ndarray) -> Session:
    """The times of `fit <- call` on these vectors and matrices, and the numbers of `answer`."""
    if not shutil.which("Rscript"):
        raise ImportError("R is not installed")
    lines = [f'if (!suppressMessages(require("{package}"))) quit(status = {_ABSENT})']
    lines.append('seconds <- proc.time()[["elapsed"]]')
    with tempfile.TemporaryDirectory() as folder:
        for name, array in arrays.items():
            np.asarray(array, float).T.tofile(path := Path(folder, name))
            values = f'readBin("{path.as_posix()}", "double", {array.size})'
            lines.append(
                f"{name} <- " + (f"matrix({values}, {len(array)})" if array.ndim > 1 else values)
            )
        lines += [f'seconds <- c(seconds, system.time(fit <- {call})[["elapsed"]])'] * 2
        lines.append(f'cat("\\n", format(c(seconds, {answer}), digits = 15))')
        Path(folder, "peer.R").write_text("\n".join(lines))
        run = subprocess.run(["Rscript", Path(folder, "peer.R")], capture_output=True, text=True)
    if run.returncode == _ABSENT:
        raise ImportError(f"{package} is not installed")
    if run.returncode:
        raise RuntimeError(run.stderr)
    start, first, second, *numbers = map(float, run.stdout.splitlines()[-1].split())
    return Session(answer=np.array(numbers), start=start, first=first, second=second)

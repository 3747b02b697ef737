"""Time jfda beside other packages, and print the manual's table.

Each workload runs in two new processes: one with no stored programs, and one that finds them.
"""

import argparse
import importlib
import importlib.metadata
import json
import os
import pkgutil
import platform
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import jfda
from benchmarks import report, workloads
from benchmarks.ordinary import plain_environment

ROOT = Path(__file__).parents[1]
KEPT = ROOT / "build" / "benchmarks"


def catalogue() -> dict[str, tuple[str, str]]:
    """Each workload's module and title."""
    modules = [f"{workloads.__name__}.{m.name}" for m in pkgutil.iter_modules(workloads.__path__)]
    return {w.name: (m, w.title) for m in modules for w in importlib.import_module(m).WORKLOADS}


def measure(**job: Any) -> report.Figures:
    def in_new_process(cache: str, whole: bool) -> report.Figures:
        given = json.dumps(job | {"whole": whole, "launched": time.time()})
        command, environment = [sys.executable, "-m", "benchmarks.one", given], plain_environment()
        environment |= {"XDG_CACHE_HOME": cache, "TMPDIR": cache}
        run = subprocess.run(command, cwd=ROOT, env=environment, check=True, stdout=subprocess.PIPE)
        return json.loads(run.stdout.splitlines()[-1])

    with tempfile.TemporaryDirectory() as cache:
        first = in_new_process(cache, whole=False)
        return in_new_process(cache, whole=True) | {"first_script": first["script"]}


def machine(device: str) -> str:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    where = f"{cores} {platform.machine()} CPU cores" if device == "cpu" else device
    versions = f"JAX {importlib.metadata.version('jax')} and Python {platform.python_version()}"
    return f"Measured on {where}, with jfda {jfda.__version__}, {versions}."


def read_options(known: list[str]) -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    add = parser.add_argument
    add("names", nargs="*", help=f"any of {', '.join(known)}; the default is the manual's")
    add("--others", action="store_true", help="run those that are not in the manual's table")
    add("--scale", type=float, default=1.0, help="a multiple of the standard size")
    add("--float32", action="store_true", help="leave x64 off in every workload")
    add("--no-peers", action="store_true", help="time jfda alone")
    add("--resume", action="store_true", help="reuse the figures kept in build/benchmarks")
    add("--write", action="store_true", help="put the tables in the manual and the README")
    options = parser.parse_args()
    if unknown := [name for name in options.names if name not in known]:
        parser.error(f"no workload {unknown[0]!r}; choose from {', '.join(known)}")
    options.names += [name for name in known if options.others and name not in report.MANUAL]
    options.standard = options.scale == 1 and not (options.float32 or options.no_peers)
    if options.resume and not options.standard:
        parser.error("--resume needs the standard size, precision and peers")
    if options.write and (options.names or not options.standard):
        parser.error("--write needs the whole table as it stands, so add only --resume")
    return options


def main() -> int:
    known = catalogue()
    options = read_options(list(known))
    settings = {"scale": options.scale, "float32": options.float32, "peers": not options.no_peers}
    rows, failed = {}, []
    for name in options.names or report.MANUAL:
        (module, title), kept = known[name], KEPT / f"{name}.json"
        if options.resume and kept.exists():
            found = json.loads(kept.read_text())
        else:
            try:
                found = measure(module=module, name=name, **settings)
            except subprocess.CalledProcessError:
                failed.append(name)
                continue
        title += f" (size x {options.scale:g})" * (options.scale != 1)
        rows[name] = found | {"name": name, "title": title}
        print(report.describe(rows[name]), flush=True)
        if not all(peer["absent"] or peer["agrees"] for peer in found["peers"]):
            failed.append(name)
        elif options.standard:
            KEPT.mkdir(parents=True, exist_ok=True)
            kept.write_text(json.dumps(found))
    if rows:
        text = f"{report.table(list(rows.values()))}\n\n{machine(found['device'])}"
        print(f"\n{text}")
    if failed:
        print(f"Failed, or disagreed with a peer: {', '.join(failed)}", file=sys.stderr)
    elif options.write:
        report.replace_table(ROOT / "docs" / "performance.md", text)
        headlines = report.table([rows[name] for name in report.README], brief=True)
        report.replace_table(ROOT / "README.md", headlines)
    return int(bool(failed))


if __name__ == "__main__":
    sys.exit(main())

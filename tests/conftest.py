import csv
import gc
import json
import os
from pathlib import Path

import jax
import numpy as np
import pytest
from hypothesis import HealthCheck, settings

# Workers inherit this. Idle BLAS threads spin, and starve the other worker.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

ROOT = Path(__file__).parents[1]
SHARED = ROOT.parent / "shared"

# Compiling dominates the suite, and these flags make it several times quicker. Set XLA_FLAGS to
# nothing to test under the settings that users have, as CI does for tests/defaults.
QUICK = "--xla_backend_optimization_level=0"
if jax.__version_info__ < (0, 11):  # XLA aborts on a flag that it has dropped
    QUICK += " --xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1"
os.environ.setdefault("XLA_FLAGS", QUICK)
# Tracing makes millions of objects that live on, and the collector would keep walking them.
gc.set_threshold(200_000, 20, 100)
jax.config.update("jax_traceback_in_locations_limit", 0)  # only dumps of programs show these
jax.config.update("jax_enable_x64", True)
jax.config.update(
    "jax_compilation_cache_dir",
    os.environ.get("JAX_COMPILATION_CACHE_DIR", str(ROOT / ".cache" / "jax")),
)
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)

settings.register_profile(
    "quick",
    max_examples=15,
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("quick")


@pytest.fixture
def x32():
    """JAX as most users have it, with x64 off."""
    with jax.enable_x64(False):
        yield


@pytest.fixture(scope="session")
def shared():
    """The folder of public data sets and R results, which is not part of the project."""
    if not (SHARED / "reference" / "values.json").exists():
        pytest.skip("needs the reference data in ../shared")
    return SHARED


@pytest.fixture(scope="session")
def reference(shared):
    return json.loads((shared / "reference" / "values.json").read_text())


@pytest.fixture(scope="session")
def wide(shared):
    """Read a wide data set as (y, t, the other columns as text)."""

    def read(name):
        with open(shared / "data" / f"{name}.csv", newline="") as file:
            header, *rows = csv.reader(file)
        cells = np.array(rows)
        timed = np.array([h.replace(".", "").isdigit() for h in header])
        y = np.where(cells[:, timed] == "", "nan", cells[:, timed]).astype(float)
        others = {h: cells[:, j] for j, h in enumerate(header) if not timed[j]}
        return y, np.array(header)[timed].astype(float), others

    return read


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Keep each file on one worker, where its tests share what they compile."""
    for item in items:
        if not item.get_closest_marker("xdist_group"):
            item.add_marker(pytest.mark.xdist_group(item.path.stem))


@pytest.hookimpl(trylast=True)
def pytest_runtest_teardown(item, nextitem):
    """Between groups, drop old programs: each maps memory, and Linux allows 65,530 maps."""
    maps = Path("/proc/self/maps")
    groups = {test and test.get_closest_marker("xdist_group").args for test in (item, nextitem)}
    if len(groups) > 1 and maps.exists() and maps.read_bytes().count(b"\n") > 15_000:
        jax.clear_caches()

import csv
import gc
import json
import os
import re
from pathlib import Path

import jax
import numpy as np
import pytest
from hypothesis import HealthCheck, settings

# Workers inherit this. Idle BLAS threads spin, and starve the other worker.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

# The tests of the store turn it on, in folders of their own.
os.environ["JFDA_CACHE"] = "off"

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
if not hasattr(jax, "enable_x64"):  # before JAX 0.8
    jax.enable_x64 = jax.experimental.enable_x64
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


def pytest_addoption(parser):
    parser.addoption(
        "--require-shared",
        action="store_true",
        help="fail, rather than skip, the tests whose data in ../shared are missing",
    )


def pytest_generate_tests(metafunc):
    """A test that takes `row` runs for each row of the table of estimators."""
    if "row" in metafunc.fixturenames:
        import table  # jfda's kernels read XLA_FLAGS on import

        metafunc.parametrize("row", table.rows(), ids=lambda row: row.name)


@pytest.fixture
def x32():
    """JAX as most users have it, with x64 off."""
    with jax.enable_x64(False):
        yield


@pytest.fixture(scope="session")
def shared(pytestconfig):
    """The folder of public data sets and R results, which is not part of the project."""
    if not (SHARED / "reference" / "values.json").exists():
        stop = pytest.fail if pytestconfig.getoption("require_shared") else pytest.skip
        stop("needs the reference data in ../shared")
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


#: Tests that share programs, as a pattern in the name of their file or estimator. The first match
#: counts. Groups start in this order, the longest first, so that the workers finish together.
GROUPS = {
    "smooth": "smooth|bi_resolution",
    "face": "^(test_)?(derivative_|multivariate_)?fpca(?!-gaps|-em|_gaps)",
    "glm": "^(test_)?glm",
    "multilevel": "multilevel|concurrent|interactions",
    "responses": "function_on",
    "register": "regist",
    "docs": "test_docs",
    "repeated": "repeated",
    "flars": "flars|canonical",
    "mixed": "mixed",
    "sparse": "fpca-gaps|sparse",
    "em": "fpca-em|fpca_gaps",
    "devices": "test_devices",
    "joint": "joint",
    "penalized": "penalized",
    "local": "local",
    "sklearn": "sklearn",
}
#: Files whose tests are run for every estimator, and have its name first in their id.
ACROSS_ESTIMATORS = "test_transforms", "test_inputs", "test_saving", "test_defaults", "test_entry"
#: These tests compile a whole fit once more. Plain `pytest` runs them for the main rows of the
#: table alone, and `pytest -m slow` for the rest.
COSTLY = (
    "jit_of|grad_of|lapack_calls_is|nan_under|program_for_accelerators"
    "|no_result_reads|order_of_times_and_curves"
)
MAIN_ROWS = "smooth", "fpca", "glm"


def group(item):
    name = item.path.stem
    if name in ACROSS_ESTIMATORS and hasattr(item, "callspec"):
        name = item.callspec.id
    return next((key for key in GROUPS if re.search(GROUPS[key], name)), item.path.stem)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Keep each group, and each other file, on one worker."""
    places = {key: place for place, key in enumerate(GROUPS)}
    items.sort(key=lambda item: places.get(group(item), len(places)))
    for item in items:
        row = getattr(item, "callspec", None) and item.callspec.params.get("row")
        if row and row.name not in MAIN_ROWS and re.search(COSTLY, item.name):
            item.add_marker(pytest.mark.slow)
        item.add_marker(pytest.mark.xdist_group(group(item)))


@pytest.hookimpl(trylast=True)
def pytest_runtest_teardown(item, nextitem):
    """Between groups, drop old programs: each maps memory, and Linux allows 65,530 maps."""
    maps = Path("/proc/self/maps")
    groups = {test and test.get_closest_marker("xdist_group").args for test in (item, nextitem)}
    if len(groups) > 1 and maps.exists() and maps.read_bytes().count(b"\n") > 15_000:
        from jfda._core.runtime import programs

        jax.clear_caches()
        programs.clear()


@pytest.fixture
def read(tmp_path):
    """Save text or bytes as a file, and read its curves."""
    from jfda.io import read_curves

    def call(content, name="in.csv", **options):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return read_curves(tmp_path / name, **options)

    return call


@pytest.fixture
def run(monkeypatch, tmp_path, capsys):
    """The `jfda` command in this process, whose JAX configuration must stay as it is."""
    from jfda.cli import main

    monkeypatch.setattr(jax.config, "update", lambda name, value: None)
    monkeypatch.chdir(tmp_path)

    def call(line):
        with jax.enable_x64(True):
            return main(line.split()), *capsys.readouterr()

    return call

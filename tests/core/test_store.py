"""Programs on the disk and in memory: whatever goes wrong, the numbers stay the same."""

import os
import shutil
import subprocess
import sys
import zlib
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest

import jfda
from jfda._core.runtime import files, programs, store
from jfda._core.runtime.compile import kernel
from jfda._core.runtime.padding import _cut_on_device
from jfda._core.runtime.pytree import Pytree
from jfda._core.runtime.rows import add

from common import T, close, compilations


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("JFDA_CACHE", "on")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.delenv("JAX_COMPILATION_CACHE_DIR", raising=False)
    monkeypatch.setattr(programs, "_held", type(programs._held)())
    return tmp_path / "jfda"


def compiles(x=T):
    """Whether a new process would have to compile a sum, which has to come out right."""
    programs.clear()
    with compilations() as seen:
        close(add(x, x), 2 * x)
    return bool(seen)


def test_a_program_is_kept_privately_and_found_again(folder):
    settings = dict(jax.config.values)
    assert compiles() and not compiles() and compiles(T[1:])
    assert {path.stat().st_mode & 0o077 for path in [folder, *folder.iterdir()]} == {0}
    assert jax.config.values == settings


@pytest.mark.parametrize("part", range(3), ids=["source", "versions", "processor"])
def test_another_installation_does_not_share_it(folder, part, monkeypatch):
    compiles()
    other = [("other" if i == part else x) for i, x in enumerate(store._installation())]
    monkeypatch.setattr(store, "_installation", lambda: tuple(other))
    assert compiles()


def test_other_flags_or_settings_do_not_share_it(folder, monkeypatch):
    compiles()
    with jax.numpy_rank_promotion("warn"):
        assert compiles()
    monkeypatch.setenv("XLA_FLAGS", "--xla_cpu_enable_fast_math=true")
    assert compiles()


class Mine(Pytree):
    x: object


def test_a_program_with_a_users_code_is_not_kept(folder):
    close(add(Mine(T), Mine(T)).x, 2 * T)
    assert not list(folder.iterdir())
    with pytest.raises(TypeError, match="must be a module's own"):
        kernel()(lambda x: x)


def test_a_damaged_entry_is_replaced(folder):
    compiles(T[1:])
    other = next(folder.iterdir()).read_bytes()
    next(folder.iterdir()).unlink()
    compiles()
    (path,) = folder.iterdir()
    whole = path.read_bytes()
    for spoiled in b"", whole[:-9], whole[:500] + bytes([whole[500] ^ 1]) + whole[501:], other:
        path.write_bytes(spoiled)
        assert compiles() and not compiles()


def test_what_others_could_write_is_not_loaded(folder):
    compiles()
    next(folder.iterdir()).chmod(0o666)
    assert compiles() and not compiles()
    folder.chmod(0o777)
    assert compiles() and compiles()


@pytest.mark.parametrize("error", [OSError(28, "No space left"), PermissionError(30, "Read-only")])
def test_a_full_or_read_only_disk_only_costs_compiling(folder, error, monkeypatch):
    def failing(*_):
        raise error

    compiles(T[1:])
    monkeypatch.setattr(files.Path, "replace", failing)
    monkeypatch.setattr(os, "utime", failing)
    assert compiles() and compiles() and not compiles(T[1:])
    assert len(list(folder.iterdir())) == 1


def test_it_can_be_off_or_have_no_place(folder, monkeypatch):
    monkeypatch.setenv("JFDA_CACHE", "off")
    assert compiles() and compiles() and not folder.exists()
    monkeypatch.setenv("JFDA_CACHE", "on")
    folder.touch()
    assert compiles() and compiles()


def test_the_entries_used_longest_ago_make_room(folder, monkeypatch):
    compiles()
    monkeypatch.setattr(store, "MOST_BYTES", 2.5 * next(folder.iterdir()).stat().st_size)
    compiles(T[1:])
    for path in folder.iterdir():
        os.utime(path, (0, 0))
    assert not compiles() and compiles(T[2:])
    assert not compiles() and compiles(T[1:])


def test_writers_at_once_leave_a_sound_entry(folder):
    with ThreadPoolExecutor(4) as pool:
        for found in pool.map(lambda _: add(T, T), range(4)):
            close(found, 2 * T)
    assert len(list(folder.iterdir())) == 1 and not compiles()


@pytest.mark.skipif(sys.platform != "linux", reason="counts Linux's memory maps")
def test_memory_maps_level_off(monkeypatch):
    def maps(sizes):
        for n in sizes:
            _cut_on_device(np.zeros(100), n)
        with open("/proc/self/maps") as file:
            return len(file.readlines())

    monkeypatch.setattr(programs, "_held", type(programs._held)())
    monkeypatch.setattr(programs, "MOST_HELD", 20)
    start, full, later = maps([1]), maps(range(2, 22)), maps(range(22, 62))
    assert later - full < (full - start) / 2


FIT = """
import sys
import jax, jfda
assert "jfda._core" not in sys.modules
traced = []
listen = jax.monitoring.register_event_duration_secs_listener
listen(lambda *_, **about: traced.append(about.get("fun_name")))
hip = jfda.datasets.gait("hip")
fit = jfda.fpca(hip.y, hip.t, 3, mask=hip.y < 60)
print(fit.scores.tobytes().hex(), "complete_moments" in str(traced))
"""


def test_a_new_process_runs_stored_calls_to_lapack_with_the_same_result(folder):
    """jaxlib crashes on such a call unless it has lowered one itself."""
    first, second = (subprocess.check_output([sys.executable, "-c", FIT]).split() for _ in "12")
    stored = [zlib.decompress(path.read_bytes()[32:]) for path in folder.iterdir()]
    assert any(b"lapack_" in program for program in stored)
    assert first[0] == second[0]
    assert (first[1], second[1]) == (b"True", b"False")


@pytest.mark.slow
def test_a_store_that_is_deleted_beside_jaxs_own_cache_fills_soundly_again(folder, monkeypatch):
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", str(folder.parent))
    monkeypatch.setenv("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
    script = "from jfda._core.runtime.rows import add; print(add([1.0, 2.0], [3.0, 4.0])[1])"
    for run in range(3):
        assert subprocess.check_output([sys.executable, "-c", script]).strip() == b"6.0"
        if run == 0:
            shutil.rmtree(folder)


def test_help_imports_no_jax_and_a_first_use_may_be_inside_jit():
    script = """
import sys, jfda.cli
jfda.cli.main(["--version"])
assert "jax" not in sys.modules
import jax, numpy as np
jax.eval_shape(lambda y: jfda.smooth(y).df, np.ones((2, 9)))
assert jfda._core.runtime.compile.outside_transforms()
"""
    subprocess.run([sys.executable, "-c", script], check=True)
    assert set(jfda.__all__) <= set(dir(jfda))

"""Streamed fits equal the in-memory ones, and survive being killed."""

import subprocess
import sys
import time

import h5py
import jax
import numpy as np
import pytest
import zarr

import jfda
from jfda import streaming

from common import K, N, P, T, close, compilations, curves

Y = curves()


def batches(y=Y):
    return lambda: (y[:3], y[3:3], y[3:17], y[17:])


def fpca(source, **options):
    return streaming.fpca(source, T, 2, **{"basis": K, "batch_size": 7} | options)


def same_components(found, expected, tolerance=1e-8):
    for name in ("eigenvalues", "scores", "lam", "noise_variance"):
        close(getattr(found, name), getattr(expected, name), tolerance)
    close(found.eigenfunctions(T), expected.eigenfunctions(T), tolerance)
    close(found.mean(T), expected.mean(T), tolerance)


@pytest.mark.parametrize("kind", ["array", "function", "path", "memmap", "hdf5", "zarr"])
def test_every_source_gives_the_in_memory_components(kind, tmp_path):
    np.save(tmp_path / "y.npy", Y)
    with h5py.File(tmp_path / "y.h5", "w") as file:
        source = {
            "array": lambda: Y,
            "function": batches,
            "path": lambda: tmp_path / "y.npy",
            "memmap": lambda: np.load(tmp_path / "y.npy", "r"),
            "hdf5": lambda: file.create_dataset("y", data=Y),
            "zarr": lambda: zarr.create_array(tmp_path / "y.zarr", data=Y, chunks=(5, P)),
        }[kind]()
        same_components(fpca(source), jfda.fpca(Y, T, 2, basis=K))


def test_derivative_components():
    found = streaming.derivative_fpca(batches(), T, 2, basis=K, batch_size=7)
    same_components(found, jfda.derivative_fpca(Y, T, 2, basis=K))


@pytest.mark.parametrize("lam", ["gcv", "loo"])
def test_smoothing_with_coefficients_on_disk(lam, tmp_path):
    found = streaming.smooth(batches(), T, basis=K, lam=lam, batch_size=7, out=tmp_path / "c.npy")
    expected = jfda.smooth(Y, T, basis=K, lam=lam)
    close(np.load(tmp_path / "c.npy"), expected.curves.coefficients, 1e-8)
    close(found.curves[3:5](T), expected.fitted[3:5], 1e-8)
    close(found.lam, expected.lam, 1e-8)


def test_regression_from_arrays_and_from_batches():
    rng, x = np.random.default_rng(0), curves(n=120, noise=1.0)
    z, y = rng.normal(size=120), x[:, 3] + rng.normal(size=120)
    expected = jfda.glm({"x": x, "z": z}, y, T, basis=8)

    def pairs():
        return (({"x": x[i : i + 50], "z": z[i : i + 50]}, y[i : i + 50]) for i in (0, 50, 100))

    for arguments in (({"x": x, "z": z}, y), (pairs, None)):
        found = streaming.glm(*arguments, T, basis=8, batch_size=32)
        close(found.coefficients["x"](T), expected.coefficients["x"](T), 1e-8)
        close(found.intercept, expected.intercept, 1e-8)
        close(found.lam["x"], expected.lam["x"], 1e-8)
        new = {"x": np.where(np.arange(P) < 9, np.nan, x), "z": z}
        with pytest.warns(jfda.FitWarning, match="end early or start late"):
            close(found.predict(new), expected.predict(new), 1e-8)


def test_scores_go_to_an_array_or_nowhere():
    out = np.zeros((N, 2))
    assert fpca(Y, out=out).scores is out
    close(out, fpca(Y).scores)
    assert "scores not kept" in str(fpca(Y, out=False))
    with pytest.raises(ValueError, match="out has only 9 rows"):
        fpca(Y, out=out[:9])


def test_a_ragged_last_batch_compiles_nothing():
    fpca(Y[:21], out=False)
    with compilations() as seen:
        fpca(Y[:17], out=False)
    assert not seen


def test_float32_holds_over_many_batches_with_a_large_mean():
    y = (1e4 + curves(n=7000)).astype(np.float32)
    expected = jfda.fpca(y.astype(float), T, 2, basis=K)
    with jax.enable_x64(False):
        found = fpca(y)
    close(found.eigenvalues, expected.eigenvalues, 1e-5)
    close(found.noise_variance, expected.noise_variance, 1e-4)
    close(found.scores, expected.scores, 1e-3)


def test_bad_batches_are_named_by_row():
    y = Y.copy()
    y[[15, 18], 4] = np.nan
    with pytest.raises(ValueError, match="rows 15, 18 of source: nan in column 4"):
        streaming.smooth(batches(y), T, basis=K, batch_size=7)
    with pytest.raises(ValueError, match="rows 15, 18 of source: inf in column 4"):
        fpca(batches(np.nan_to_num(y, nan=np.inf)))
    with pytest.raises(ValueError, match=r"from row 3 has shape \(5, 29\)"):
        fpca(lambda: (Y[:3], Y[:5, 1:]))
    with pytest.raises(TypeError, match="an iterator will not do"):
        fpca(iter([Y]))
    with pytest.raises(TypeError, match="takes no 'mask'"):
        fpca(Y, mask=Y > 0)


class Failing:
    """Sliceable curves that fail at one of their reads of the last batch."""

    def __init__(self, y, lives):
        self.y, self.shape, self.lives, self.rows = y, y.shape, lives, 0

    def __getitem__(self, rows):
        self.lives -= rows.start == 21 and rows.stop > 22
        if self.lives == 0:
            raise OSError("the disk went away")
        self.rows += (rows.stop - rows.start) * (1 < rows.stop - rows.start <= 7)
        return self.y[rows]


@pytest.mark.parametrize(("lives", "reread"), [(1, 10 + N), (2, 10)], ids=["sums", "scores"])
def test_a_run_resumes_where_it_stopped(lives, reread, tmp_path):
    options = {"checkpoint": tmp_path / "run", "checkpoint_every": 0, "out": tmp_path / "s.npy"}
    with pytest.raises(OSError, match="went away"):
        fpca(Failing(Y, lives), **options)
    assert not (tmp_path / "s.npy").exists()
    with pytest.raises(ValueError, match="other settings"):
        fpca(Y, lam=0.1, **options)
    with pytest.raises(ValueError, match="other data"):
        fpca(np.where(np.arange(N)[:, None] == 13, 0, Y), **options)
    source = Failing(Y, -1)
    same_components(fpca(source, **options), fpca(Y), 0)
    assert source.rows == reread
    assert [path.name for path in tmp_path.iterdir()] == ["s.npy"]


def test_another_file_is_not_taken_for_a_checkpoint(tmp_path):
    (tmp_path / "notes").write_text("keep me")
    with pytest.raises(ValueError, match="not a checkpoint"):
        fpca(Y, checkpoint=tmp_path / "notes")
    assert (tmp_path / "notes").read_text() == "keep me"


STALLS = """
import sys, time, jax, numpy as np, jfda
jax.config.update("jax_enable_x64", True)
y, t = np.load("y.npy"), np.load("t.npy")
def batches():
    yield y[:16]
    time.sleep(600)
jfda.streaming.fpca(batches, t, 2, basis=10, batch_size=7, checkpoint="run", checkpoint_every=0)
"""


def test_a_killed_process_resumes_to_the_same_result(tmp_path):
    np.save(tmp_path / "y.npy", Y)
    np.save(tmp_path / "t.npy", T)
    with subprocess.Popen([sys.executable, "-c", STALLS], cwd=tmp_path) as process:
        while not (tmp_path / "run").exists() and process.poll() is None:
            time.sleep(0.05)
        assert process.poll() is None
        process.kill()
    resumed = fpca(lambda: (Y[:16], Y[16:]), checkpoint=tmp_path / "run")
    same_components(resumed, fpca(Y))


def test_a_terminal_gets_a_progress_bar(monkeypatch, capsys):
    monkeypatch.setattr(streaming._progress, "_DELAY", 0)
    fpca(Y)
    assert capsys.readouterr().err == ""
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    fpca(Y)
    assert "7 of 24 curves" in capsys.readouterr().err

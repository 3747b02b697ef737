import os
import subprocess
import sys

import jax
import numpy as np
import pytest

import jfda
from jfda.cli import _runtime, main


@pytest.fixture
def run(monkeypatch, tmp_path, capsys):
    """The command in this process, whose JAX configuration must stay as it is."""
    monkeypatch.setattr(_runtime, "configure", lambda x64: None)
    monkeypatch.chdir(tmp_path)

    def call(line):
        with jax.enable_x64(True):
            return main(line.split()), *capsys.readouterr()

    return call


def test_fpca_in_its_own_process(tmp_path):
    env = {k: v for k, v in os.environ.items() if "COMPILATION_CACHE" not in k and "X64" not in k}
    line = ["-m", "jfda", "fpca", "--example", "gait-hip", "--n-components", "3", "--out", tmp_path]
    env["XDG_CACHE_HOME"] = str(tmp_path)
    done = subprocess.run([sys.executable, *line], env=env, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "eigenvalue" in done.stdout
    assert any((tmp_path / "jfda").iterdir())
    hip = jfda.datasets.gait("hip")
    with jax.enable_x64(True):
        fit = jfda.fpca(hip.y, hip.t, 3)
        expected = {
            "scores": fit.scores,
            "eigenfunctions": fit.eigenfunctions(hip.t),
            "mean": fit.mean(hip.t),
        }
    for name, values in expected.items():
        cells = np.loadtxt(tmp_path / f"{name}.csv", str, delimiter=",", skiprows=1)
        np.testing.assert_allclose(cells[..., 1:].astype(float), values, atol=1e-9, rtol=0)


def test_slopes_of_lines(run, tmp_path):
    np.save("y.npy", np.outer([2, -3], np.linspace(10, 14, 12)))
    status, _, err = run("smooth y.npy --domain 10 14 --lam 1 --derivative 1 --grid 5 --out o")
    assert (status, err) == (0, "")
    slopes = jfda.io.read_curves(tmp_path / "o" / "derivative1.csv")
    assert slopes.t.tolist() == [10, 11, 12, 13, 14]
    np.testing.assert_allclose(slopes.y, np.outer([2, -3], np.ones(5)), atol=1e-8)
    status, _, err = run("smooth y.npy --lam 1 --derivative 3")
    assert status == 0
    assert err.startswith("jfda: warning: derivative 3") and err.count("\n") == 1


@pytest.mark.parametrize(
    ("line", "status", "message"),
    [
        ("", 2, "required"),
        ("fpca", 2, "FILE --example"),
        ("fpca absent.csv", 1, "absent.csv: No such file"),
        ("fpca a.csv --pve 95", 2, "such as 0.95"),
        ("fpca a.csv --lam reml", 2, "gcv, risk"),
        ("fpca a.csv --domain 0 1", 2, "for .npy files"),
        ("smooth a.csv --lam 1 --df 4", 2, "not allowed"),
        ("smooth --example growth --df 400", 1, "df must lie between"),
    ],
)
def test_errors_are_one_line(run, line, status, message):
    code, out, err = run(line)
    assert (code, out, err.count("\n")) == (status, "", 1)
    assert message in err


def test_version(run):
    assert run("--version") == (0, f"jfda {jfda.__version__}\n", "")


def test_an_unwritable_cache_is_passed_over(monkeypatch, tmp_path):
    (tmp_path / "file").touch()
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "file"))
    assert _runtime.cache_folder() is None

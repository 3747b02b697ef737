import json
import os
import subprocess
import sys
from xml.etree import ElementTree

import jax
import numpy as np
import pytest

import jfda
from jfda.cli import _stream
from jfda.streaming._sinks import InFile


@pytest.fixture
def hip(run):
    data = jfda.datasets.gait("hip")
    np.save("hip.npy", data.y)
    return data


def numbers(path):
    return np.loadtxt(path, str, delimiter=",", skiprows=1, ndmin=2)[:, 1:].astype(float)


def files(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


WITHOUT_EXTRAS = """
import json, runpy, sys, jax.monitoring
sys.modules.update(dict.fromkeys(["matplotlib", "pandas", "polars", "openpyxl", "sklearn"]))
events = []
listen = jax.monitoring.register_event_duration_secs_listener
listen(lambda *_, **about: events.append(about.get("fun_name")))
try:
    runpy.run_module("jfda", run_name="__main__")
finally:
    print(json.dumps(events))
"""


def test_fpca_in_its_own_process_without_extras(tmp_path):
    env = {k: v for k, v in os.environ.items() if "COMPILATION_CACHE" not in k and "X64" not in k}
    line = ["fpca", "--example", "gait-hip", "--n-components", "3", "--out", tmp_path]
    env |= {"XDG_CACHE_HOME": str(tmp_path), "JFDA_CACHE": "on"}
    for first in True, False:
        command = [sys.executable, "-c", WITHOUT_EXTRAS, *line]
        done = subprocess.run(command, env=env, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        assert "eigenvalue" in done.stdout
        events = json.loads(done.stdout.splitlines()[-1])
        assert any(str(name).startswith("_smooth") for name in events) == first
    hip = jfda.datasets.gait("hip")
    with jax.enable_x64(True):
        fit = jfda.fpca(hip.y, hip.t, 3)
        expected = {
            "scores": fit.scores,
            "eigenfunctions": fit.eigenfunctions(hip.t),
            "mean": fit.mean(hip.t),
        }
    for name, values in expected.items():
        found = numbers(tmp_path / f"{name}.csv")
        np.testing.assert_allclose(found, np.atleast_2d(values), atol=1e-9, rtol=0)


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


def test_derivative_fpca_keeps_its_own_defaults(run, hip):
    assert run("fpca --example gait-hip --derivative 1 --out o")[0] == 0
    with jax.enable_x64(True):
        expected = jfda.derivative_fpca(hip.y, hip.t).scores
    np.testing.assert_allclose(numbers("o/scores.csv"), expected)


def test_a_saved_fit_scores_new_curves(run, hip):
    assert run("fpca --example gait-hip --n-components 3 --out a --save a/fit.npz")[0] == 0
    np.save("short.npy", hip.y[:, :9])
    assert run("score a/fit.npz hip.npy --out b")[0] == 0  # at the fit's times, not on [0, 1]
    assert run("score a/fit.npz hip.npy --out b --stream")[0] == 0
    for found in numbers("b/scores.csv"), np.load("b/scores.npy"):
        np.testing.assert_allclose(found, numbers("a/scores.csv"), atol=1e-9)
    assert "--domain" in run("score a/fit.npz short.npy")[2]
    assert "replace the input" in run("fpca hip.npy --save hip.npy")[2]
    jfda.save("basis.npz", jfda.FourierBasis((0, 1), 3))
    assert "gives no scores" in run("score basis.npz hip.npy")[2]


def test_a_long_table_with_dates(run, tmp_path):
    days = {"a": [1, 2, 4, 6], "b": [3, 5, 7], "c": [8, 9, 10]}
    dose = {"a": "1", "b": "", "c": "2,5"}
    rows = [f"{k};{dose[k]};{d:02}/02/2024;{d},5" for k in days for d in days[k]]
    (tmp_path / "v.csv").write_text("\n".join(["rat;dose;when;mass", *rows]))
    line = "smooth v.csv --id rat --time when --value mass --sep ; --decimal , --basis 5 --out o"
    assert "Pass --dayfirst or --no-dayfirst" in run(line)[2]
    status, out, err = run(f"{line} --dayfirst --lam 1e15")
    assert (status, err) == (0, "")
    assert "10 observations at each curve's own times" in out and "missing" not in out
    assert "seconds since 1970" in out and "2024-02-01 to 2024-02-10" in out
    assert "1970" not in run(f"{line} --dayfirst --lam 1e15 --no-dates")[1]
    cells = np.loadtxt("o/fitted.csv", str, delimiter=",", skiprows=1)
    assert cells[:, :2].tolist() == [["a", "1"], ["b", ""], ["c", "2.5"]]
    np.testing.assert_allclose(cells[:, 2:].astype(float), [np.arange(1.5, 11)] * 3, atol=1e-6)


def test_a_figure_has_the_files_names_and_dates(run, tmp_path):
    matplotlib = pytest.importorskip("matplotlib")
    rows = [f"{k},2024-0{m}-01,{m * m}" for k in ("_a", "$b$") for m in range(1, 5)]
    (tmp_path / "v.csv").write_text("\n".join(["rat,seen,$kg$", *rows]))
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        assert run("smooth v.csv --id rat --time seen --value $kg$ --lam 1 --figure f.svg")[0] == 0
    texts = {text.strip() for text in ElementTree.parse("f.svg").getroot().itertext()}
    assert {"_a", "$b$", "$kg$", "seen", "Feb"} <= texts


def test_a_curve_is_named_by_its_id(run, tmp_path):
    (tmp_path / "a.csv").write_text("id,1,2,3,4\n0,,,,\n1,5,6,8,9\n2,,7,,\n3,1,,2,4\n")
    assert "error: curve '2': too few distinct times" in run("smooth a.csv")[2]
    (tmp_path / "a.csv").write_text("id,1,2,3,4\na,,,,\nb,5,6,8,9\na,,7,,\nc,1,,2,4\n")
    err = run("smooth a.csv")[2]
    assert "empty cells: id 'a #1'" in err and "error: curve 'a #2'" in err


def test_a_streamed_fpca_resumes(run, hip, monkeypatch, tmp_path):
    line = "fpca hip.npy --n-components 3 --out o"
    assert run(line)[0] == 0
    earlier = files(tmp_path)

    def interrupt(*_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(InFile, "finish", interrupt)
        assert run(f"{line} --stream")[0] == 130
        assert files(tmp_path) == earlier
        assert run(f"{line} --checkpoint run")[0] == 130
    with monkeypatch.context() as patch:
        patch.setattr(InFile, "write", interrupt)  # every row was written before
        assert run(f"{line} --checkpoint run --save fit.npz")[0] == 0
    assert {path.name for path in files(tmp_path).keys() - earlier} == {"scores.npy", "fit.npz"}
    assert run("score fit.npz hip.npy --out b")[0] == 0
    for found in np.load("o/scores.npy"), numbers("b/scores.csv"):
        np.testing.assert_allclose(found, numbers("o/scores.csv"), atol=1e-8)


def test_a_large_file_is_streamed_in_double_precision(run, hip, monkeypatch):
    monkeypatch.setattr(_stream, "STREAM_ABOVE_MB", 0)
    np.save("hip.npy", hip.y.astype(np.float32))
    line = "smooth hip.npy --derivative 1 --out o"
    assert "39 curves streamed" in run(line)[1]
    assert "streamed" not in run(f"{line} --no-stream")[1]
    slopes = np.load("o/coefficients.npy") @ numbers("o/basis.csv")
    np.testing.assert_allclose(slopes, numbers("o/derivative1.csv"), atol=1e-7, rtol=0)
    np.save("hip.npy", np.where(hip.y > 60, np.nan, hip.y))
    assert "For gaps, use --no-stream" in run(line)[2]


def test_a_failed_run_keeps_every_earlier_file(run, hip, monkeypatch, tmp_path):
    pytest.importorskip("matplotlib")
    line = "fpca hip.npy --n-components 3 --out o --figure f.png --save fit.npz"
    assert run(line)[0] == 0
    earlier = files(tmp_path)
    assert earlier[tmp_path / "f.png"].startswith(b"\x89PNG")

    def fill_the_disk(*_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(jfda, "save", fill_the_disk)
    status, _, err = run(f"{line} --domain 0 2")
    assert (status, err) == (1, "jfda: error: cannot write fit.npz: No space left on device\n")
    assert files(tmp_path) == earlier


def test_a_missing_extra_is_named_before_reading(run, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)
    status, _, err = run("fpca absent.csv --figure f.png")
    assert status == 1
    assert err.startswith("jfda: error: --figure") and ".[plot]" in err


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
        ("smooth --example growth --df 400", 1, "--df must lie between"),
        ("fpca --example gait-hip --n-components 90", 1, "--n-components is 90"),
        ("fpca --example growth --id a", 2, "--id does not apply"),
        ("fpca a.csv --stream", 2, "for .npy files"),
        ("fpca a.csv --derivative 1 --no-center", 2, "does not apply"),
        ("fpca a.csv --figure f.doc", 2, ".png"),
        ("fpca a.csv --save absent/fit.npz", 1, "no folder absent"),
        ("fpca a.npy --save a --checkpoint a", 1, "two results"),
        ("smooth a.npy --stream --per-curve", 2, "--no-stream"),
        ("smooth a.npy --stream --noise ar1", 2, "--no-stream"),
        ("fpca a.npy --stream --normalize-time", 2, "--no-stream"),
        ("fpca a.npy --no-header", 2, "--no-header does not apply"),
        ("smooth a.csv --robust --family poisson", 2, "not allowed"),
        ("smooth a.csv --robust --noise ar1", 2, "--noise does not apply with --robust"),
        ("smooth a.csv --trials 5", 2, "needs --family binomial"),
        ("smooth a.csv --family poisson --normalize-time", 2, "blend counts"),
        ("fpca a.csv --visits v", 2, "needs --groups"),
        ("fpca a.csv --groups id --no-debias", 2, "--no-debias does not apply with --groups"),
        ("fpca --example growth --groups id", 1, "differs for every curve"),
        ("register a.csv --method elastic --periodic", 2, "is for --method shift"),
        ("register a.csv --method landmark", 2, "needs --landmarks"),
        ("register --example growth --landmarks sex", 1, "needs numbers"),
        ("regress --example growth", 1, "The covariates are 'sex'"),
        ("regress --example growth --response age", 1, "has no 'age'"),
        ("regress --example growth --response sex --family poisson", 1, "needs numbers"),
        ("regress a.csv --response a --covariates b,A", 2, "'A' cannot be a predictor"),
        ("regress a.csv --covariates intercept", 2, "rename"),
        ("regress a.csv --family poisson", 2, "needs --response"),
        ("regress a.csv --random-slopes a", 2, "needs --groups"),
        ("regress a.csv --baseline a", 2, "arm=placebo"),
        ("regress --example growth --baseline sex=boy", 1, "no 'boy', only the levels 'female'"),
        ("fpca a.csv --reconstruct", 2, "needs --out"),
        ("regress a.csv --interactions a", 2, "pairs"),
        ("regress a.csv --covariates a --lam reml", 2, "a number or cv"),
    ],
)
def test_errors_are_one_line(run, line, status, message):
    code, out, err = run(line)
    assert (code, out, err.count("\n")) == (status, "", 1)
    assert message in err


def test_version(run):
    assert run("--version") == (0, f"jfda {jfda.__version__}\n", "")

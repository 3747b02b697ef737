"""The benchmarks' runner gives the manual's tables. No time is judged here."""

import dataclasses

import numpy as np
import pytest

from benchmarks import __main__ as runner
from benchmarks import harness, report

from conftest import ROOT


def peer(name, warm, share=1.0, agrees=True):
    times = {"share": share, "warm": warm, "script": warm + 1}
    return {"name": name, "absent": False, "agrees": agrees, **times}


def test_the_table_shows_the_fastest_peer_that_agrees_and_marks_an_extrapolation():
    peers = [peer("slow", 900), peer("wrong", 1, agrees=False), peer("quick", 123, share=0.1)]
    row = {"title": "A fit", "first_script": 4, "script": 2.04, "warm": 0.0123, "megabytes": 1234}
    lines = report.table([row | {"peers": [*peers, {"absent": True}]}, row | {"peers": []}])
    ours = "| A fit | 4.0 s | 2.0 s | 0.012 s | 1,200 MB |"
    assert lines.splitlines()[2:] == [rf"{ours} quick | 120 s\* | 120 s\* |", f"{ours}  |  |  |"]


@pytest.mark.parametrize("page", ["README.md", "docs/performance.md"])
def test_writing_replaces_the_table_and_nothing_else(page, tmp_path):
    before = (ROOT / page).read_text("utf-8")
    (copy := tmp_path / "page.md").write_text(before, "utf-8")
    report.replace_table(copy, r"| 1 s\* |")
    after = copy.read_text("utf-8")
    assert r"| 1 s\* |" in after and "| Workload |" not in after
    assert report.MARKED.sub("", after) == report.MARKED.sub("", before)


def test_each_row_of_the_tables_is_a_workload():
    assert set(report.README) < set(report.MANUAL) < set(runner.catalogue())


def test_a_peer_that_is_wrong_or_absent_is_reported():
    ones = harness.Workload("ones", "", make=None, fit=np.ones, answer=lambda fit, _: fit)
    right = harness.Peer("right", np.ones, 1e-3)
    assert harness.race(ones, right, 3, 1)["agrees"]
    assert not harness.race(ones, dataclasses.replace(right, run=np.zeros), 3, 1)["agrees"]
    assert harness.race(ones, dataclasses.replace(right, imports="no_such_peer"), 3, 1)["absent"]


@pytest.mark.slow
def test_a_workload_runs_in_new_processes(monkeypatch, capsys):
    monkeypatch.setattr("sys.argv", ["benchmarks", "read-wide", "--scale", "0.01"])
    assert runner.main() == 0
    printed = capsys.readouterr().out
    assert "answers agree" in printed and "| pandas |" in printed

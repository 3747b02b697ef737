import contextlib
import os
import select
import subprocess
import sys

import pytest

from jfda.cli import _terminal


def screen(text):
    """The lines that a terminal is left showing."""
    lines = []
    for line in text.split("\n"):
        shown = ""
        for part in line.split("\r"):
            shown = part + shown[len(part) :]
        lines.append(shown.rstrip())
    return lines


def test_progress_shows_during_a_long_step_and_leaves_no_trace(monkeypatch):
    reader, writer = pytest.importorskip("pty").openpty()
    monkeypatch.setattr(_terminal, "_DELAY", 0)
    monkeypatch.setattr(_terminal, "_INTERVAL", 0.01)
    seen = []

    def wait_for(text):
        while text not in "".join(seen):
            assert select.select([reader], [], [], 60)[0], seen
            seen.append(os.read(reader, 4096).decode())

    with open(writer, "w") as terminal, contextlib.redirect_stderr(terminal):
        with _terminal.showing_progress():
            _terminal.stage("a long fit")
            wait_for("jfda: a long fit... ")
            print("oh", file=sys.stderr)
            _terminal.stage("drawing")
            wait_for("jfda: drawing... ")
        print("end", file=sys.stderr, flush=True)
        wait_for("end\r\n")
    os.close(reader)
    assert screen("".join(seen)) == ["oh", "end", ""]


def test_only_a_terminal_gets_progress(run, monkeypatch):
    monkeypatch.setattr(_terminal, "_DELAY", 0)
    assert run("outliers --example growth")[::2] == (0, "")


def test_help_imports_no_numerical_library():
    script = (
        "import sys; from jfda.cli import main; main(['regress', '--help']); "
        "assert not {'jax', 'numpy'} & set(sys.modules)"
    )
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
    assert "--random-slopes" in done.stdout

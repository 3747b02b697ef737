import jax
import pytest

from jfda.cli import main


@pytest.fixture
def run(monkeypatch, tmp_path, capsys):
    """The command in this process, whose JAX configuration must stay as it is."""
    monkeypatch.setattr(jax.config, "update", lambda name, value: None)
    monkeypatch.chdir(tmp_path)

    def call(line):
        with jax.enable_x64(True):
            return main(line.split()), *capsys.readouterr()

    return call

"""`save` and `load`. The table of estimators takes every fit through them too."""

import json
import os
import pickle
from pathlib import Path

import jax
import numpy as np
import pytest

import jfda
from jfda._core.pytree import Pytree
from jfda._core.summary import Fit
from jfda._saving import _records

from common import T, close
from saved.uses import CURVES, USES

SAVED = Path(__file__).parent / "saved" / "v1"


@pytest.fixture
def path(tmp_path):
    jfda.save(tmp_path / "curves", CURVES["curves-FourierBasis"])
    return tmp_path / "curves"


def rewrite(path, old, new):
    with np.load(path) as file:
        arrays = dict(file)
    arrays["header"] = np.frombuffer(arrays["header"].tobytes().replace(old, new), np.uint8)
    with open(path, "wb") as file:
        np.savez(file, **arrays)


@pytest.mark.parametrize("name", CURVES)
def test_curves_of_format_version_1_open_whole(name):
    loaded = jfda.load(SAVED / f"{name}.npz")
    assert loaded.basis == CURVES[name].basis
    close(loaded(1.7e9 + T, 1), CURVES[name](1.7e9 + T, 1))


@pytest.mark.parametrize("name", USES)
def test_fits_of_format_version_1_predict_as_they_did(name):
    answers = jax.tree.leaves_with_path(USES[name](jfda.load(SAVED / f"{name}.npz")))
    with np.load(SAVED / f"{name}.uses.npz") as expected:
        assert [jax.tree_util.keystr(key) for key, _ in answers] == expected.files
        for (_, answer), key in zip(answers, expected.files, strict=True):
            close(answer, expected[key], 1e-8)


def test_every_kind_of_fit_has_a_file_of_format_version_1():
    def kinds(base):
        return {k for child in base.__subclasses__() for k in kinds(child)} or {base}

    files = [path for path in SAVED.glob("*.npz") if len(path.suffixes) == 1]
    assert kinds(Fit) <= {type(jfda.load(path)) for path in files}


def test_no_two_records_share_a_name():
    assert not [name for name, record in _records(Pytree).items() if record is None]


def test_the_header_is_json_with_a_version(path):
    with np.load(path) as file:
        assert json.loads(file["header"].tobytes())["version"] == 1


def test_truncated_and_damaged_files_are_named(path):
    whole = path.read_bytes()
    at = whole.index(np.sin(np.arange(1, 3)).tobytes())
    for spoiled in (
        whole[:40],
        whole[: len(whole) // 2],
        whole[:-5],
        whole[:at] + b"x" + whole[at + 1 :],
    ):
        path.write_bytes(spoiled)
        with pytest.raises(ValueError, match="truncated or damaged"):
            jfda.load(path)


def test_foreign_files_are_named(tmp_path):
    np.savez(tmp_path / "arrays.npz", y=T)
    (tmp_path / "pickle").write_bytes(pickle.dumps(T))
    (tmp_path / "empty").touch()
    for path in tmp_path.iterdir():
        with pytest.raises(ValueError, match=r"is not a file from jfda\.save"):
            jfda.load(path)


def test_a_newer_file_asks_for_an_upgrade(path):
    rewrite(path, b'"version": 1', b'"version": 2')
    with pytest.raises(ValueError, match=r"version 2.*Upgrade"):
        jfda.load(path)


def test_only_jfdas_types_are_built_or_saved(path):
    class Mine(jfda.Curves):
        pass

    with pytest.raises(TypeError, match="only jfda's own types"):
        jfda.save(path, Mine._build(**vars(jfda.load(path))))
    rewrite(path, b"basis.Curves", b"pathlib.Path")
    with pytest.raises(ValueError, match="not one of this jfda's types"):
        jfda.load(path)


def test_a_failed_save_leaves_the_earlier_file_whole(path, monkeypatch):
    def full(_):
        raise OSError("no space left")

    before = path.read_bytes()
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="no space"):
        jfda.save(path, CURVES["curves-LegendreBasis"])
    assert path.read_bytes() == before
    assert list(path.parent.iterdir()) == [path]

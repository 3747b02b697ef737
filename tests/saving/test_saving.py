"""`save` and `load`. The table of estimators takes every fit through them too."""

import dataclasses
import json
import os
import pickle
import shutil
from pathlib import Path

import jax
import numpy as np
import pytest

import jfda
from jfda._core.results.fit import Fit
from jfda._saving import upgrades
from jfda._saving.records import RECORDS
from jfda._saving.upgrades import VERSION

from common import T, close
from saved.uses import CURVES, USES

SAVED = Path(__file__).parents[1] / "saved" / "v1"


@pytest.fixture
def path(tmp_path):
    jfda.save(tmp_path / "curves", CURVES["curves-FourierBasis"])
    return tmp_path / "curves"


def header(path):
    with np.load(path) as file:
        return file["header"].tobytes().decode()


def rewrite(path, old, new):
    assert old.decode() in header(path)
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


def test_every_kind_of_fit_and_every_record_has_a_file():
    def kinds(base):
        return {k for child in base.__subclasses__() for k in kinds(child)} or {base}

    files = [path for path in SAVED.parent.glob("v*/*.npz") if len(path.suffixes) == 1]
    assert kinds(Fit) <= {type(jfda.load(path)) for path in files}
    headers = "".join(header(path) for path in files)
    assert not [tag for tag in RECORDS if f'["{tag}", {{' not in headers]


def test_the_records_are_those_listed_for_this_version():
    """Where this fails, raise `VERSION` if it has been released, and run saved/write.py."""
    listed = json.loads((SAVED.parent / f"v{VERSION}" / "records.json").read_text())
    assert {tag: [f.name for f in dataclasses.fields(r)] for tag, r in RECORDS.items()} == listed


def test_the_header_is_json_with_a_version(path):
    assert json.loads(header(path))["version"] == VERSION


def test_a_missing_field_takes_its_default(tmp_path):
    old = shutil.copy(SAVED / "fpca.npz", tmp_path)
    rewrite(old, b', "weights": null', b"")
    assert vars(jfda.load(old))["weights"] is None


def test_a_file_without_a_needed_field_is_damaged(path):
    rewrite(path, b', "n_basis": 6', b"")
    with pytest.raises(ValueError, match=r"damaged.*lacks its n_basis"):
        jfda.load(path)


def test_upgrades_run_in_order_and_children_first(path, monkeypatch):
    def inner(fields):
        return {"length": fields["n_basis"]}

    def outer(fields):
        return fields | {"basis": jfda.LegendreBasis((0, 1), fields["basis"]["length"])}

    def doubled(fields):
        return fields | {"coefficients": 2 * fields["coefficients"][: fields["basis"].n_basis]}

    rewrite(path, b"basis.FourierBasis", b"basis.Retired")
    monkeypatch.setattr(upgrades, "VERSION", VERSION + 2)
    monkeypatch.setitem(upgrades.UPGRADES, ("basis.Retired", VERSION), inner)
    monkeypatch.setitem(upgrades.UPGRADES, ("basis.Curves", VERSION), outer)
    monkeypatch.setitem(upgrades.UPGRADES, ("basis.Curves", VERSION + 1), doubled)
    loaded = jfda.load(path)
    assert loaded.basis == jfda.LegendreBasis((0, 1), 6)
    close(loaded.coefficients, 2 * CURVES["curves-FourierBasis"].coefficients)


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


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (b'"version": %d' % VERSION, b'"version": 99', r"newer jfda.*version 99.*Upgrade"),
        (b"basis.FourierBasis", b"basis.Wavelets", r"intact.*'basis.Wavelets'.*newer jfda"),
        (b'"n_basis"', b'"phase": 0, "n_basis"', r"intact.*field 'phase'.*newer jfda"),
    ],
)
def test_a_sound_file_from_a_newer_jfda_asks_for_an_upgrade(path, old, new, message):
    rewrite(path, old, new)
    with pytest.raises(ValueError, match=message):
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

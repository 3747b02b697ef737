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

import table
from common import T, close
from saved.uses import CURVES, PLAIN, RARE, USES

SAVED = Path(__file__).parents[1] / "saved"
FILES = sorted(path for path in SAVED.glob("v*/*.npz") if len(path.suffixes) == 1)
CURRENT = [path for path in FILES if path.parent.name == f"v{VERSION}"]
#: Using a fit compiles its methods, so CI alone uses the files of this version but for these.
MAIN = "smooth", "fpca", "glm", *PLAIN


def each(files):
    return [
        pytest.param(
            file,
            id=f"{file.stem}-{file.parent.name}",
            marks=[pytest.mark.slow] * (file in CURRENT and file.stem not in MAIN),
        )
        for file in files
    ]


@pytest.fixture
def path(tmp_path):
    jfda.save(tmp_path / "curves", CURVES["curves-FourierBasis"])
    return tmp_path / "curves"


def header(path):
    with np.load(path) as file:
        return file["header"].tobytes().decode()


def content(path):
    """The header, with each array's type and bytes in place of its name."""

    def filled(node):
        array = file[node] if isinstance(node, str) and node in file else None
        return node if array is None else (array.dtype.str, array.shape, array.tobytes())

    with np.load(path) as file:
        return jax.tree.map(filled, json.loads(header(path)))


def rewrite(path, old, new):
    assert old.decode() in header(path)
    with np.load(path) as file:
        arrays = dict(file)
    arrays["header"] = np.frombuffer(arrays["header"].tobytes().replace(old, new), np.uint8)
    with open(path, "wb") as file:
        np.savez(file, **arrays)


@pytest.mark.parametrize("file", each(file for file in FILES if file.stem in PLAIN))
def test_curves_and_bases_of_every_version_open_whole(file):
    loaded, original = jfda.load(file), PLAIN[file.stem]
    assert getattr(loaded, "basis", loaded) == getattr(original, "basis", original)
    close(loaded(1.7e9 + T, 1), original(1.7e9 + T, 1))


@pytest.mark.parametrize("file", each(file for file in FILES if file.stem in USES))
def test_fits_of_every_version_predict_as_they_did(file):
    answers = jax.tree.leaves_with_path(USES[file.stem](jfda.load(file)))
    with np.load(file.with_suffix(".uses.npz")) as expected:
        assert [jax.tree_util.keystr(key) for key, _ in answers] == expected.files
        for (_, answer), key in zip(answers, expected.files, strict=True):
            close(answer, expected[key], 1e-8)


def test_files_of_this_version_are_saved_again_as_they_were(tmp_path):
    for file in CURRENT:
        jfda.save(tmp_path / "again", jfda.load(file))
        assert content(tmp_path / "again") == content(file), file.name


def test_everything_that_can_be_saved_has_a_file_of_this_version():
    def kinds(base):
        return {k for child in base.__subclasses__() for k in kinds(child)} or {base}

    rows = {row.name for row in table.rows()}
    assert {file.stem for file in CURRENT} == rows | RARE.keys() | PLAIN.keys()
    assert RARE.keys() <= USES.keys()
    public = [kind for kind in RECORDS.values() if kind.__name__ in jfda.__all__]
    savable = {kind for kind in public if issubclass(kind, Fit | jfda.Curves | jfda.Basis)}
    assert kinds(Fit) | savable <= {type(jfda.load(file)) for file in CURRENT}
    headers = "".join(map(header, CURRENT))
    assert not [tag for tag in RECORDS if f'["{tag}", {{' not in headers]


def test_the_records_are_those_listed_for_this_version():
    """Where this fails, raise `VERSION` if it has been released, and run saved/write.py."""
    listed = json.loads((SAVED / f"v{VERSION}" / "records.json").read_text())
    assert {tag: [f.name for f in dataclasses.fields(r)] for tag, r in RECORDS.items()} == listed


def test_the_header_is_json_with_a_version(path):
    assert json.loads(header(path))["version"] == VERSION


def test_a_missing_field_takes_its_default(tmp_path):
    old = shutil.copy(SAVED / "v1" / "fpca.npz", tmp_path)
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

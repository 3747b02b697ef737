"""Compressed files, MATLAB's, R's and sktime's, and folders."""

import bz2
import gzip
import io
import lzma
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
from numpy.testing import assert_array_equal

from jfda import FitWarning
from jfda.io import _options, read_curves

R = Path(__file__).parent / "r"
T = np.array([0, 0.5, 1, 2, 4])
Y = 10 * np.arange(1, 4)[:, None] + T**2
Y[1, 1] = np.nan
IDS = ["a", "b", "é"]


def trial(y, t=T, name="knee"):
    return f"time,{name}\n" + "".join(f"{a},{b}\n" for a, b in zip(t, y, strict=True))


def assert_curves(data, ids=IDS):
    assert_array_equal(data.y, Y)
    assert_array_equal(data.t, T)
    assert data.ids.tolist() == ids


@pytest.mark.parametrize("name", ["a.csv.gz", "a.csv", "a.xz"])
@pytest.mark.parametrize("codec", [gzip, bz2, lzma])
def test_compression_is_known_by_its_mark(read, codec, name):
    packed = codec.compress(trial(Y[0]).encode())
    assert_array_equal(read(packed, name).y, Y[:1])
    with pytest.raises(ValueError, match="not a whole compressed file"):
        read(packed[:-9], name)
    with pytest.raises(ValueError, match="compressed twice"):
        read(codec.compress(packed), name)


def test_what_unpacks_past_the_limit_is_refused(read, monkeypatch):
    with pytest.raises(ValueError, match="unpack to at least 16,000 MB, above the limit"):
        read_curves(R / "huge.rds")
    monkeypatch.setattr(_options, "TEXT_LIMIT", 2_000_000)
    scipy.io.savemat(mat := io.BytesIO(), {"y": np.zeros((999, 999))}, do_compression=True)
    for name, content in (("a.gz", gzip.compress(b"1\n" * 10**7)), ("a.mat", mat.getvalue())):
        with pytest.raises(ValueError, match="unpack to at least 2 MB, above the limit"):
            read(content, name)


@pytest.mark.parametrize(
    ("name", "options", "sex"),
    [
        ("long.rds", {}, "sex"),
        ("by_row.rds", {}, None),
        ("by_column.rds", {}, None),
        ("matrix_column.rda", {}, "sex"),
        ("two.RData", {"table": "wide"}, "sex"),
        ("growth.rda", {"value": "boys", "time": "age"}, None),
        ("gait.rda", {"value": "hip"}, None),
        ("fdata.rds", {}, "about.sex"),
    ],
)
def test_r(name, options, sex):
    data = read_curves(R / name, **options)
    assert_curves(data)
    assert {k: v.tolist() for k, v in data.covariates.items()} == (
        {sex: list("fmf")} if sex else {}
    )
    if options:
        with pytest.raises(ValueError, match=f"{next(iter(options))}="):
            read_curves(R / name)


def test_r_dates_and_lists():
    assert_array_equal(read_curves(R / "dates.rds").t, 2 * 86400 * T)
    data = read_curves(R / "sparse.rds")
    assert_array_equal(data.t, [T, [0, 1, 2, 4, np.nan], [4] + [np.nan] * 4])
    assert_array_equal(data.y, 10 * np.arange(1, 4)[:, None] + data.t**2)
    with pytest.raises(ValueError, match="coefficients, not curves"):
        read_curves(R / "fd.rds")


def cells(*items):
    array = np.empty(len(items), object)
    array[:] = items
    return array


@pytest.mark.parametrize(
    "variables",
    [
        {"y": Y, "t": T, "ids": cells(*IDS), "rate": 100},
        {"knee": Y.T, "time": T[:, None], "id": np.array(IDS)},
        {"study": {"spectra": Y, "wavelength": T, "id": cells(*IDS), "note": "made up"}},
        {"trials": cells(*Y), "t": T, "id": cells(*IDS)},
        {
            "s": np.array(
                list(zip(Y, [T] * 3, IDS, strict=True)), [(k, "O") for k in ("y", "t", "id")]
            )
        },
    ],
)
@pytest.mark.parametrize("compress", [False, True])
def test_matlab(tmp_path, variables, compress):
    scipy.io.savemat(tmp_path / "a.mat", variables, do_compression=compress)
    data = read_curves(tmp_path / "a.mat")
    assert_array_equal(data.y, Y)
    assert_array_equal(np.broadcast_to(data.t, Y.shape), [T] * 3)
    assert data.ids.tolist() == IDS


def test_matlab_in_hdf5_follows_no_link(tmp_path):
    with h5py.File(tmp_path / "other.h5", "w") as file:
        file["y"] = -Y
    with h5py.File(tmp_path / "a.mat", "w", userblock_size=512) as file:
        file["knee"], file["t"] = Y.T, T[:, None]
        file["y"] = h5py.ExternalLink(tmp_path / "other.h5", "y")
        names = [file.create_dataset(f"#refs#/{k}", data=[[ord(s)]]) for k, s in enumerate(IDS)]
        for name in names:
            name.attrs["MATLAB_class"] = np.bytes_("char")
        file.create_dataset("id", data=[[name.ref for name in names]], dtype=h5py.ref_dtype)
    with (tmp_path / "a.mat").open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")
    assert_curves(read_curves(tmp_path / "a.mat"))


def test_a_matrix_with_no_times_may_lie_either_way(tmp_path):
    curves = np.sin(np.linspace(0, 3, 40)) + np.array([[0], [3], [1]])
    scipy.io.savemat(tmp_path / "a.mat", {"knee": curves.T})
    with pytest.warns(FitWarning, match="layout='columns'"):
        read_curves(tmp_path / "a.mat")
    assert_array_equal(read_curves(tmp_path / "a.mat", layout="columns").y, curves)


def test_sktime(read):
    text = "# made up\n@classLabel true oak elm\n@data\n1,?,3:4,5,6:oak\n\n7,8:9,10:elm\n"
    data = read(text, "a.ts", value="1")
    assert_array_equal(data.y, [[1, np.nan, 3], [7, 8, np.nan]])
    assert (data.t.tolist(), data.covariates["class"].tolist()) == ([0, 0.5, 1], ["oak", "elm"])
    with pytest.raises(ValueError, match="value=, from '1' to '2'"):
        read(text, "a.ts")
    with pytest.raises(ValueError, match="line 6: 'x' is not"):
        read(text.replace("8", "x"), "a.ts", value="1")
    stamped = (
        "@timeStamps true\n@targetLabel true\n@data\n(1970-01-01 00:01:00,2),(1970-01-02,3):.5"
    )
    data = read(stamped, "a.ts")
    assert (data.t.tolist(), data.y.tolist()) == ([60, 86400], [[2, 3]])
    assert data.covariates["target"].tolist() == [0.5]


@pytest.fixture
def folder(tmp_path):
    def call(files, **options):
        for name, text in files.items():
            (tmp_path / name).parent.mkdir(exist_ok=True)
            (tmp_path / name).write_text(text)
        return read_curves(tmp_path, **options)

    return call


def test_a_folder_has_a_curve_in_each_file(folder):
    ids = ["a/s1_2", "a/s1_10", "b/s2_1"]
    files = {f"{id}.csv": trial(y) for id, y in zip(ids, Y, strict=True)}
    data = folder(files | {"README.md": "Made up", ".hidden.csv": ""})
    assert_curves(data, ids)
    found = {name: values.tolist() for name, values in data.covariates.items()}
    assert found == {"folder": list("aab"), "part1": ["s1", "s1", "s2"], "part2": ["2", "10", "1"]}
    with pytest.warns(FitWarning, match="left out: 'a.png'"):
        folder({"a.png": ""})
    with pytest.raises(ValueError, match=r"b/s3_1\.csv: row 3, column 2"):
        folder({"b/s3_1.csv": trial([1, "x", 3, 4, 5])})


def test_trials_keep_their_own_times(folder):
    data = folder({"a.csv": trial(Y[0]), "b.csv": trial([1, 2], [7, 8])})
    assert_array_equal(data.t, [T, [7, 8, np.nan, np.nan, np.nan]])
    assert_array_equal(data.y, [Y[0], [1, 2, np.nan, np.nan, np.nan]])


def test_a_folder_never_mixes_variables(folder):
    files = {f"{k}.csv": trial([f"0,{x}" for x in y], name="hip,knee") for k, y in enumerate(Y)}
    with pytest.raises(ValueError, match="value=, one of 'hip', 'knee'"):
        folder(files)
    assert_curves(folder(files, value="knee"), ["0", "1", "2"])
    markers = {name: text.replace("hip,knee", "a/X,a/Y") for name, text in files.items()}
    with pytest.raises(ValueError, match="value=, one of 'a/X', 'a/Y'"):
        folder(markers, value="a")
    files = {name: text.replace("hip,knee", "trial1,trial2") for name, text in files.items()}
    assert folder(files).ids[:3].tolist() == ["0/trial1", "0/trial2", "1/trial1"]

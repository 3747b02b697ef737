"""Frames, workbooks, Parquet and NumPy's files."""

import datetime
import io

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_array_equal

from jfda.io import read_curves

Y = np.array([[1.25, np.nan, 3], [4, -0.5, 1 / 3]])
T = [0, 0.5, 1]
LABELS = {"id": ["007", "010"], "sex": ["f", "m"], "mass": [61, 70]}
WIDE = pd.DataFrame(LABELS | dict(zip(map(str, T), Y.T, strict=True)))
LONG = WIDE.melt(list(LABELS), var_name="time").astype({"time": float})


def saved(suffix, method, **options):
    def save(frame, folder):
        getattr(frame, method)(folder / f"in.{suffix}", **options)
        return folder / f"in.{suffix}"

    return save


SOURCES = {
    "pandas": lambda frame, _: frame,
    "indexed": lambda frame, _: frame.set_index(["id", "sex"]),
    "filtered": lambda frame, _: frame.set_axis(3 * frame.index + 2),
    "nullable": lambda frame, _: frame.convert_dtypes(),
    "arrow": lambda frame, _: frame.convert_dtypes(dtype_backend="pyarrow"),
    "categories": lambda frame, _: frame.astype({"id": "category", "sex": "category"}),
    "polars": lambda frame, _: pl.from_pandas(frame),
    "parquet": saved("parquet", "to_parquet"),
    "xlsx": saved("xlsx", "to_excel", startrow=2, startcol=1),
    "csv": saved("csv", "to_csv", sep=";", decimal=","),
}


@pytest.mark.parametrize("frame", [WIDE, LONG], ids=["wide", "long"])
@pytest.mark.parametrize("source", SOURCES)
def test_sources_of_one_table(tmp_path, frame, source):
    data = read_curves(SOURCES[source](frame, tmp_path))
    assert_array_equal(data.y, Y)
    assert data.t.tolist() == T
    assert {"id": data.ids.tolist()} | {k: v.tolist() for k, v in data.covariates.items()} == LABELS
    assert data.covariates["mass"].dtype == float


@pytest.mark.parametrize("convert", [lambda f: f, lambda f: pl.from_pandas(f.reset_index())])
@pytest.mark.parametrize(
    ("index", "t"),
    [
        (pd.Index(T), T),
        (pd.to_timedelta(T, "s"), T),
        (pd.date_range("1970-01-02", periods=3), [86400, 172800, 259200]),
        (pd.date_range("1970-01-01 01:00", periods=3, freq="s", tz="Etc/GMT-1"), [0, 1, 2]),
    ],
)
def test_times_in_the_index(convert, index, t):
    data = read_curves(convert(pd.DataFrame(Y.T, index, ["a", "b"])))
    assert_array_equal(data.y, Y)
    assert (data.t.tolist(), data.ids.tolist()) == (t, ["a", "b"])


def test_other_sources_are_refused(tmp_path):
    with pytest.raises(TypeError, match="path, or a pandas or Polars DataFrame"):
        read_curves(Y)
    WIDE.to_pickle(tmp_path / "in.pkl")
    with pytest.raises(ValueError, match="never read"):
        read_curves(tmp_path / "in.pkl")


def test_workbooks(tmp_path):
    book, path = openpyxl.Workbook(), tmp_path / "in.xlsx"
    for name, cell in (("Good", 2), ("Error", "#DIV/0!"), ("Formula", "=1+1")):
        page = book.create_sheet(name)
        for row in (["A title"], ["id", 0, 1], [7, 1, cell]):
            page.append(row)
        page["A3"].number_format = "000"
    book.save(path)
    data = read_curves(path, sheet="good")
    assert (data.ids.tolist(), data.y.tolist()) == (["007"], [[1, 2]])
    for sheet, message in (
        (None, r"sheet=, one of \['Good', 'Error', 'Formula'\]"),
        ("Error", "row 3, column 3.*#DIV/0!"),
        ("Formula", "row 3, column 3 is a formula"),
    ):
        with pytest.raises(ValueError, match=message):
            read_curves(path, sheet=sheet)


def test_a_workbooks_clock_runs_past_a_day(tmp_path):
    book = openpyxl.Workbook()
    times = datetime.time(12), datetime.timedelta(hours=36), datetime.datetime(1900, 1, 2)
    for row in (("Time", "A1"), *zip(times, [1, 2, 3], strict=True)):
        book.active.append([None, *row, *row[1:]])
    book.active["A6"], book.active["B8"] = 600, "Time"  # the next read
    book.save(tmp_path / "in.xlsx")
    assert (read_curves(tmp_path / "in.xlsx").t / 3600).tolist() == [12, 36, 48]


def test_arrays(tmp_path):
    np.save(tmp_path / "y.npy", Y.T)
    data = read_curves(tmp_path / "y.npy", layout="columns")
    assert_array_equal(data.y, Y)
    assert (data.t.tolist(), data.ids.tolist()) == (T, ["1", "2"])
    np.savez(tmp_path / "a.npz", hip=Y, knee=-Y, t=[2, 3, 5], y=[1, 0], **LABELS)
    with pytest.raises(ValueError, match=r"value=, one of \['hip', 'knee'\]"):
        read_curves(tmp_path / "a.npz")
    data = read_curves(tmp_path / "a.npz", value="knee")
    assert_array_equal(data.y, -Y)
    assert (data.t.tolist(), data.ids.tolist()) == ([2, 3, 5], LABELS["id"])
    assert list(data.covariates) == ["y", "sex", "mass"]
    np.savez(tmp_path / "a.npz", y=Y, depth=[2, 3, 5])
    with pytest.raises(ValueError, match="time='depth'"):
        read_curves(tmp_path / "a.npz")


@pytest.mark.parametrize(("save", "name"), [(np.save, "y.npy"), (np.savez, "y.npz")])
@pytest.mark.parametrize(
    ("array", "message"),
    [
        (np.array([{}, 1]), "Pickles"),
        (np.ones((2, 2, 2)), "shape"),
        (np.ones(3, complex), "real numbers"),
        (np.array([[1, np.inf]]), "row 1, column 2"),
    ],
)
def test_bad_arrays(tmp_path, save, name, array, message):
    save(tmp_path / name, array)
    with pytest.raises(ValueError, match=message):
        read_curves(tmp_path / name)


@pytest.mark.parametrize("name", ["a.npy", "a.npz", "a.xlsx", "a.parquet", "a.csv"])
def test_broken_files_are_named(tmp_path, name):
    np.savez(buffer := io.BytesIO(), y=Y)
    (tmp_path / name).write_bytes(buffer.getvalue()[:60])
    with pytest.raises(ValueError, match=name):
        read_curves(tmp_path / name)

import csv

import numpy as np
import pytest

from jfda.cli._read import read
from jfda.cli._write import Table, write_tables

TEXT = "id,sex,0,0.5,1\n007,é,1,,3\n010,m,NA,-5e-1,6\n"


def read_bytes(tmp_path, raw):
    (tmp_path / "in.csv").write_bytes(raw)
    return read(tmp_path / "in.csv")


@pytest.mark.parametrize(
    "raw",
    [
        TEXT.encode(),
        TEXT.replace("\n", "\r\n").encode("utf-8-sig"),
        TEXT.replace(",", "\t").encode("utf-16"),
        TEXT.replace(",", ";").encode(),
        ("\n" + TEXT.replace(",", " , ").replace("\n", ",\n\n")).encode(),
    ],
)
def test_spellings_of_one_file(tmp_path, raw):
    data = read_bytes(tmp_path, raw)
    np.testing.assert_array_equal(data.y, [[1, np.nan, 3], [np.nan, -0.5, 6]])
    assert data.t.tolist() == [0, 0.5, 1]
    assert data.ids.tolist() == ["007", "010"]
    assert data.covariates["sex"].tolist() == ["é", "m"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "no curves"),
        ("id,0,1\n\na,1,x\n", r"row 3, column 3 \(time 1\): 'x'"),
        ("id,0,1\na,1_0,2\n", "row 2, column 2"),
        ("id,0,1\na,1e999,2\n", "not a finite"),
        ("id;0;1\na;1,5;2\n", "decimal point"),
        ("id;0;1;1,5\na;1;2;3\n", "'1,5' is not a time"),
        ("id,0,l,2\na,1,2,3\n", "'l' is not a time"),
        ("id,#REF!,1,2\na,1,2,3\n", "'#REF!' is not a time"),
        ("id,0,1,about 2\na,1,2,3\n", "'about 2' is not a time"),
        ("id,0,1\na,1\n", "row 2 has 2 cells"),
        ('id,0,1\n"a,1,2\n', "row 2 is not valid CSV"),
        ("id,t,y\na,1,2\n", "fewer than two times"),
        ("3,1,2\n4,2,3\n", "looks like a curve"),
        ("boy1,1,2\nboy2,2,3\n", "looks like a curve"),
        ("id,0,1\na,1,2\nid,0,1\n", "repeats the header"),
        ("id,0,1\na,1,2\nTotal,1,2\n", "summarises"),
        ("id,0,1,\na,1,2,3\n", "no header"),
        ("id,0,1\né,1,2\n", "UTF-8"),
    ],
)
def test_refusals(tmp_path, text, message):
    with pytest.raises(ValueError, match=message):
        read_bytes(tmp_path, text.encode("cp1252"))


@pytest.mark.parametrize(
    ("array", "message"),
    [
        (np.array([{}, 1]), "Pickles"),
        (np.ones((2, 2, 2)), "shape"),
        (np.ones(3, complex), "real numbers"),
        (np.array([[1, np.inf]]), "row 1, column 2"),
    ],
)
def test_bad_arrays(tmp_path, array, message):
    np.save(tmp_path / "y.npy", array)
    with pytest.raises(ValueError, match=message):
        read(tmp_path / "y.npy")


def test_text_is_never_a_formula(tmp_path):
    ids = ["=1+1", "@A1", "-2+3", "a;=1", "-2.5", "007"]
    write_tables(tmp_path, {"a.csv": Table([("+id", ids)], ["x"], np.ones((6, 1)))})
    cells = [row[0] for row in csv.reader((tmp_path / "a.csv").read_text().splitlines())]
    assert cells == ["'+id", "'=1+1", "'@A1", "'-2+3", "a;'=1", "-2.5", "007"]


def test_a_failed_write_changes_nothing(tmp_path):
    good = Table([("id", ["a"])], ["x"], [[1.0]])
    (tmp_path / "a.csv").write_text("earlier")
    with pytest.raises(ValueError, match="longer"):
        write_tables(tmp_path, {"a.csv": good, "b.csv": good._replace(values=[[1.0], [2.0]])})
    with pytest.raises(ValueError, match="replace the input"):
        write_tables(tmp_path, {"a.csv": good}, keep=tmp_path / "a.csv")
    assert {p.name: p.read_text() for p in tmp_path.iterdir()} == {"a.csv": "earlier"}

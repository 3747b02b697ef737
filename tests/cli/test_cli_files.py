import csv

import numpy as np
import pytest

from jfda.cli._wording import with_flags
from jfda.cli._write import Outputs, OutputTable


def write_tables(folder, tables, keep=None):
    with Outputs(folder, [keep]) as outputs:
        outputs.tables(tables)


def test_text_is_never_a_formula(tmp_path):
    ids = ["=1+1", "@A1", "-2+3", "a;=1", "-2.5", "007"]
    write_tables(tmp_path, {"a.csv": OutputTable([("+id", ids)], ["x"], np.ones((6, 1)))})
    cells = [row[0] for row in csv.reader((tmp_path / "a.csv").read_text().splitlines())]
    assert cells == ["'+id", "'=1+1", "'@A1", "'-2+3", "a;'=1", "-2.5", "007"]


def test_a_failed_write_changes_nothing(tmp_path):
    good = OutputTable([("id", ["a"])], ["x"], [[1.0]])
    (tmp_path / "a.csv").write_text("earlier")
    with pytest.raises(ValueError, match="longer"):
        write_tables(tmp_path, {"a.csv": good, "b.csv": good._replace(values=[[1.0], [2.0]])})
    with pytest.raises(ValueError, match="replace the input"):
        write_tables(tmp_path, {"a.csv": good}, keep=tmp_path / "a.csv")
    assert {p.name: p.read_text() for p in tmp_path.iterdir()} == {"a.csv": "earlier"}


@pytest.mark.parametrize(
    ("message", "expected"),
    [
        ("Pass layout='rows', or id= and time=", "Pass --layout rows, or --id and --time"),
        ("the file's encoding=, split at sep=';'", "the file's --encoding, split at --sep ';'"),
        ("Try basis=76, or set df", "Try --basis 76, or set --df"),
        ("id=3.csv: 'time=4' is no n_components", "id=3.csv: 'time=4' is no --n-components"),
    ],
)
def test_messages_name_flags(message, expected):
    assert with_flags(message, "id=3.csv") == expected

import csv
import re

import numpy as np
import pytest

from jfda._core.inputs.dataset import Dataset
from jfda.cli._columns import named
from jfda.cli._wording import naming_curves, with_flags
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
        ("Pass header=False, covariates=[0, 'a']", "Pass --no-header, --covariates 0 a"),
        ("x['dose'] is constant. Try table=2", "'dose' is constant. Try --table 2"),
        ('Pass a larger basis, or use lam="auto"', "Pass a larger --basis, or use --lam auto"),
        ("Look at jfda.plot.registration(fit)", "Look at the --figure"),
        ("complete them with fpca", "complete them with 'jfda fpca --reconstruct'"),
        ("but y has 3. Curves are rows", "but the file has 3. If it has more, check --layout"),
        ("Try basis=76, or set df", "Try --basis 76, or set --df"),
        ("id=3.csv: 'time=4' is no n_components", "id=3.csv: 'time=4' is no --n-components"),
    ],
)
def test_messages_name_flags(message, expected):
    assert with_flags(message, "id=3.csv") == expected


def test_no_file_is_written_among_a_folder_of_trials(tmp_path):
    tables = {"a.csv": OutputTable([("id", ["a"])], ["x"], [[1.0]])}
    (trials := tmp_path / "trials").mkdir()
    (tmp_path / "a.csv").write_text("a trial")
    (trials / "linked.csv").symlink_to(tmp_path / "a.csv")
    for inside in trials, trials / "results":
        with pytest.raises(ValueError, match="among the input's files"):
            write_tables(inside, tables, keep=trials)
    with pytest.raises(ValueError, match="replace the input"):
        write_tables(tmp_path, tables, keep=trials)
    write_tables(tmp_path / "results", tables, keep=trials)


def test_a_covariate_does_not_take_the_name_of_a_result(tmp_path):
    labels = [("id", ["a"]), ("depth", [30.0])]
    write_tables(tmp_path, {"a.csv": OutputTable(labels, ["depth"], [[0.5]])})
    assert (tmp_path / "a.csv").read_text().split() == ["id,depth_,depth", "a,30,0.5"]


@pytest.mark.parametrize(
    ("message", "expected"),
    [
        ("curve 1 of y holds 90%", "curve 'b' holds 90%"),
        ("far from its fit in rows 0, 1, which", "far from its fit in curves 'a', 'b', which"),
        ("y[1, 0] = -999, at t = 5, is far", "in curve 'b', the value -999, at t = 5, is far"),
        ("y[0, 1] is -1, but", "curve 'a' at time 7 is -1, but"),
        ("x['arm'][1] is 'y[0]'", "x['arm'] of curve 'b' is 'y[0]'"),
    ],
)
def test_messages_name_curves_by_their_ids(message, expected):
    data = Dataset(y=np.zeros((2, 2)), t=np.array([5.0, 7]), ids=np.array(["a", "b"]))
    with pytest.raises(ValueError, match=f"^{re.escape(expected)}$"), naming_curves(named(data)):
        raise ValueError(message)

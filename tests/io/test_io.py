"""Text as people save it gives the clean file's curves, or a message that names the cause."""

import datetime
import re
import sys
import unicodedata

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from jfda import FitWarning
from jfda.io import _options, read_curves

WIDE = "id,site,mass,0,0.5,1\n007,Zürich,61.5,1.25,NA,3\n010,Genève,70,4,-0.5,1234.5\n"
LONG = """id,site,mass,time,value
007,Zürich,61.5,1,3
007,Zürich,61.5,0,1.25
010,Genève,70,0,4
007,Zürich,61.5,0.5,NA
010,Genève,70,0.5,-0.5
010,Genève,70,1,1234.5
"""
COLUMNS = "time,007,010\n0,1.25,4\n0.5,NA,-0.5\n1,3,1234.5\n"
Y = [[1.25, np.nan, 3], [4, -0.5, 1234.5]]


def european(text):
    return text.replace(",", ";").replace(".", ",")


def indexed(text, name=""):
    return "".join(f"{i - 1 if i else name},{s}\n" for i, s in enumerate(text.splitlines()))


def upper_header(text):
    return re.sub(".*", lambda line: line[0].upper(), text, count=1)


FORMS = {
    "clean": lambda s: s,
    "bom": lambda s: s.replace("\n", "\r\n").encode("utf-8-sig"),
    "old mac": lambda s: s.replace("\n", "\r"),
    "utf-16": lambda s: s.replace(",", "\t").encode("utf-16"),
    "unmarked utf-16": lambda s: s.encode("utf-16-be"),
    "utf-32": lambda s: s.encode("utf-32"),
    "cp1252": lambda s: european(s).encode("cp1252"),
    "decomposed": lambda s: unicodedata.normalize("NFD", s),
    "semicolons": lambda s: s.replace(",", ";"),
    "spaces": lambda s: s.replace(",", "   "),
    "decimal commas": european,
    "quoted commas": lambda s: re.sub(r"[^;\n]+", r'"\g<0>"', european(s)).replace(";", ","),
    "thousands": lambda s: european(s).replace("1234", "1.234"),
    "spaced thousands": lambda s: european(s).replace("1234", "1\xa0234"),
    "sep line": lambda s: "sep=|\n" + s.replace(",", "|"),
    "title": lambda s: "Gait study 2024\n\nSubject,12\n" + s,
    "padded title": lambda s: "Gait study" + "," * s.split("\n")[0].count(",") + "\n" + s,
    "blank rows": lambda s: "\n" + s.replace(",", " , ").replace("\n", ",\n\n,,\n"),
    "capitals": upper_header,
    "minus": lambda s: s.replace("-", "\N{MINUS SIGN}"),
    "index": indexed,
    "index read twice": lambda s: indexed(s, "Unnamed: 0"),
    **{na: lambda s, na=na: s.replace("NA", na) for na in ("", "n/a", "#N/A", "NaN", "NULL", ".")},
}


@pytest.fixture
def no_extras(monkeypatch):
    for module in ("pandas", "charset_normalizer", "openpyxl", "pyarrow", "polars"):
        monkeypatch.setitem(sys.modules, module, None)


@pytest.mark.parametrize("text", [WIDE, LONG, COLUMNS], ids=["rows", "long", "columns"])
@pytest.mark.parametrize("form", FORMS)
def test_forms_of_one_file(read, no_extras, text, form):
    data = read(FORMS[form](text))
    assert_array_equal(data.y, Y)
    assert data.t.tolist() == [0, 0.5, 1]
    assert data.ids.tolist() == ["007", "010"]
    covariates = {name.lower(): values.tolist() for name, values in data.covariates.items()}
    assert covariates == (
        {} if text is COLUMNS else {"site": ["Zürich", "Genève"], "mass": [61.5, 70]}
    )


def utc(*date):
    return datetime.datetime(*date, tzinfo=datetime.UTC).timestamp()


@pytest.mark.parametrize(
    ("header", "t"),
    [
        ("X0;X0.5;X1", [0, 0.5, 1]),
        ("X.1.5;X.1;X1e.04", [-1.5, -1, 1e-4]),
        ("850 nm;852,5nm;855 NM", [850, 852.5, 855]),
        ("400 cm-1;500 cm-1;600 cm-1", [400, 500, 600]),
        ("t=-1;t=0;t=1", [-1, 0, 1]),
        ("day-1;day-2;day-3", [1, 2, 3]),
        ("0;0.5;1", [0, 0.5, 1]),
        ("2024-01;2024-02;2024-03", [utc(2024, m, 1) for m in (1, 2, 3)]),
    ],
)
def test_times_in_the_header(read, header, t):
    data = read(f"id;{header}\na;1,5;2;3\n")
    assert (data.t.tolist(), data.y.tolist()) == (t, [[1.5, 2, 3]])


@pytest.mark.parametrize(
    "pattern", ["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y %H:%M", "%Y/%m/%d", "%d %b %Y"]
)
def test_dates_are_seconds_since_1970(read, pattern):
    days = [(2024, 1, 2), (2024, 2, 1), (2024, 3, 25)]
    rows = [f"a,{datetime.date(*day):{pattern}},{k}\n" for k, day in enumerate(days)]
    data = read("id,date,count\n" + "".join(rows))
    assert (data.t.tolist(), data.y.tolist()) == ([utc(*day) for day in days], [[0, 1, 2]])


DATED = "id,date,y\na,01/02/2024,1\na,02/01/2024,2\n"


@pytest.mark.parametrize(
    ("content", "option", "y"),
    [
        (DATED, {"dayfirst": True}, [[2, 1]]),
        (DATED, {"dayfirst": False}, [[1, 2]]),
        ("id;0;1\na;1.234;5\n", {"decimal": ","}, [[1234, 5]]),
        ("id;0;1\na;1,234;5\n", {"decimal": ","}, [[1.234, 5]]),
        ('id,0,1\na,"1,234",5.5\n', {"decimal": "."}, [[1234, 5.5]]),
        ("id:0:1\na:1:2\n", {"sep": ":"}, [[1, 2]]),
        ("id,0,1\n\u0416\u0443\u043a,1,2\n".encode("cp1251"), {"encoding": "cp1251"}, [[1, 2]]),
        ("id,t,x,y\na,0,1,2\na,1,3,4\n", {"value": "Y"}, [[2, 4]]),
        ("id,age,month,y\na,1,2,3\na,2,1,4\n", {"time": "month", "value": "y"}, [[4, 3]]),
        ("rat,time,mass\n1,0,5\n1,1,6\n2,0,7\n2,1,8\n", {"id": "rat"}, [[5, 6], [7, 8]]),
        ("id,hip_0,hip_1,knee_0,knee_1\na,1,2,3,4\n", {"value": "knee"}, [[3, 4]]),
        ("depth,1,2\n0.5,3,4\n0.7,5,6\n", {"layout": "columns"}, [[3, 5], [4, 6]]),
        ("year,1,2\n2020,3,4\n2021,5,6\n", {"layout": "rows"}, [[3, 4], [5, 6]]),
        ("time,a,b,Mean\n0,1,3,2\n1,5,7,6\n", {"value": ["b", "a"]}, [[3, 7], [1, 5]]),
    ],
)
def test_an_ambiguity_names_the_option_that_settles_it(read, content, option, y):
    with pytest.raises(ValueError, match=f"{next(iter(option))}="):
        read(content)
    assert read(content, **option).y.tolist() == y


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "no curves"),
        ("id,0,1\n\na,1,x\n", r"in.csv: row 3, column 3 \('1'\): 'x'"),
        ("id,0,1\na,1_0,2\n", "row 2, column 2"),
        ("id,0,1\na,1e999,2\n", "not a finite"),
        ("id,0,1\na,10²,2\n", "not a finite"),
        ("id;0;1\na;1,5;2,5\nb;1.5;2\n", "row 3, column 2.*decimal="),
        ("id,0,l,2\na,1,2,3\n", "'l' is not a time"),
        ("id,#REF!,1,2\na,1,2,3\n", "'#REF!' is not a time"),
        ("id,0,1,about 2\na,1,2,3\n", "'about 2' is not a time"),
        ("id,500ms,1s,2s\na,1,2,3\n", "'500ms' is not a time"),
        ("id,day1,week1,week2\na,1,2,3\n", "'day1' is not a time"),
        ("id,0,1\na,1\n", "row 2 has 2 cells"),
        ("id,0,1\na,1,5,2,5\nb,1,5,2,5\n", "row 2 has 5 cells"),
        ('id,0,1\n"a,1,2\n', "row 2 is not valid CSV"),
        ("3,1,2\n4,2,3\n", "looks like a curve"),
        ("81,88,91\n76,85,87\n79,90,95\n", "looks like a curve"),
        ("boy1,1,2\nboy2,2,3\n", "looks like a curve"),
        ("x,1,2\n0,3,4\n1,5,6\n", "layout="),
        ("id,t,y\n1,0,1\n1,1,2\nNA,0,3\n", "row 4, column 1.*id is missing"),
        ("s1,s2,s3\n1,2,3\n4,5,6\n", "layout="),
        ("id,0,1\na,1,2\nid,0,1\n", "repeats the header"),
        ("id,0,1,\na,1,2,3\n", "no header"),
        ("id,t,y\na,0,1\n,1,2\n", "row 3, column 1.*id is missing"),
        ("id,t,y\na,0,1\na,,2\n", "row 3, column 2.*time is missing"),
        ("id,t,y\na,2024-02-28,1\na,2024-02-30,2\n", "row 3, column 2.*not a time"),
        ("id,t,y\na,13/01/2024,1\na,01/14/2024,2\n", "dayfirst="),
    ],
)
def test_refusals(read, text, message):
    with pytest.raises(ValueError, match=message):
        read(text)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("id,t,y\na,0,1\na,0,2\na,1,3\n", "rows 2 and 3 give curve 'a' the same time"),
        ("id,sex,t,y\na,f,0,1\na,F,1,2\n", "changing along a curve: 'sex'"),
        ("id,0,1\na,1,2\nTotal,1,2\n", "summarise the others, and were left out: 'Total'"),
        ("id,date,y\na,20240131,1\na,20240201,2\n", "'date' holds numbers"),
        ("id,mass,0,1\na,1,1,2\nb,2,1,2\nc,3 kg,1,2\n", "row 4, column 2.*column is text"),
    ],
)
def test_warnings(read, text, message):
    with pytest.warns(FitWarning, match=message):
        read(text)


def test_own_times_are_sorted_and_padded(read):
    text = "subject,trial,zip,time (s),y\nb,1,01,0:01:00,2\nb,1,,0:00:01,1\nb,2,02,0:00:07,3\n"
    data = read(text, id=["subject", "trial"])
    assert data.ids.tolist() == ["b/1", "b/2"]
    assert_array_equal(data.t, [[1, 60], [7, np.nan]])
    assert_array_equal(data.y, [[1, 2], [3, np.nan]])
    assert data.covariates["zip"].tolist() == ["01", "02"]


def test_a_covariate_may_have_its_own_decimal_mark(read):
    assert read("id;mass;0;1\na;61.5;1,5;2,5\n").covariates["mass"].tolist() == [61.5]


def test_a_skipped_visit_keeps_the_shared_grid(read):
    assert_array_equal(read(LONG.replace("007,Zürich,61.5,0.5,NA\n", "")).y, Y)


def test_the_first_column_names_curves_unless_it_measures_them(read):
    assert read("town,0,1\nOslo,5,6\nRome,7,8\n").ids.tolist() == ["Oslo", "Rome"]
    data = read("fat,900,850\n22.5,5,6\n40.1,7,8\n")
    assert (data.ids.tolist(), data.covariates["fat"].tolist()) == (["1", "2"], [22.5, 40.1])
    assert (data.t.tolist(), data.y.tolist()) == ([850, 900], [[6, 5], [8, 7]])


@pytest.mark.parametrize("sizes", ["nRows=2\nnColumns=3", "datacolumns 3\ndatarows 2"])
def test_opensim(read, no_extras, sizes):
    text = f"Walk\n{sizes}\n\nendheader\ntime\thip_1\thip_2\t\n  0.0\t  1.5\t 2\n  0.1\t -nan\t 4\n"
    data = read(text, "walk.MOT")
    assert_array_equal(data.y, [[1.5, np.nan], [2, 4]])
    assert (data.t.tolist(), data.ids.tolist()) == ([0, 0.1], ["hip_1", "hip_2"])
    assert read(text, "walk.sto", value="hip_2").y.tolist() == [[2, 4]]
    with pytest.warns(FitWarning, match="states 2 rows, but there are 1"):
        read(text[: text.index("  0.1")], "walk.sto")
    with pytest.raises(ValueError, match="endheader"):
        read(COLUMNS, "walk.sto")


def test_a_missing_extra_is_named(read, no_extras):
    with pytest.raises(ImportError, match=r'pip install "\.\[io\]"'):
        read(b"PAR1", "in.parquet")


def test_options_are_checked(read):
    for options in ({"layout": "wide"}, {"sheet": "a"}, {"encoding": "utf-9"}, {"id": "rat"}):
        with pytest.raises(ValueError, match=next(iter(options))):
            read(WIDE, **options)


def test_large_files_are_sent_to_streaming(read, monkeypatch):
    monkeypatch.setattr(_options, "TEXT_LIMIT", 10)
    with pytest.raises(ValueError, match=r"jfda\.streaming"):
        read(WIDE)


def test_public_data_sets(shared, wide):
    for path in (shared / "data").glob("*.csv"):
        data = read_curves(path)
        if path.stem == "cd4_long":
            seen = ~np.isnan(data.y)
            triples = [data.ids[np.nonzero(seen)[0]].astype(float), data.t[seen], data.y[seen]]
            assert_array_equal(np.transpose(triples), np.loadtxt(path, delimiter=",", skiprows=1))
        elif path.stem == "refinery":
            assert_array_equal([data.t, *data.y], np.loadtxt(path, delimiter=",", skiprows=1).T)
        else:
            y, t, others = wide(path.stem)
            assert_array_equal(data.y, y)
            assert_array_equal(data.t, t)
            if "id" in others:
                assert_array_equal(data.ids, others.pop("id"))
            assert list(data.covariates) == list(others)

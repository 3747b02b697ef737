"""Any spelling of a table gives its curves, and any damage gives curves or a clear error."""

import gzip
import io
import os
import random
import tracemalloc
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from test_io_exports import EXPORTS

from jfda import FitWarning
from jfda.io import read_curves

#: Raise it for a longer search.
ROUNDS = int(os.environ.get("JFDA_FUZZ_ROUNDS", "300"))
ABOVE = [
    "Study 7",
    "# gain: 2.5",
    "Operator{s}A. N.",
    "Rate{s}100",
    "Date: 2021-03-04",
    "[Data]",
    "",
]
BELOW = ["End of data", "# checksum 12", "Exported: 2021-03-04 10:00", ">>>End<<<"]
PIECES = [*',;\t "\n\n\r:#.-e()@?/', "1e999", "NA", "time", "id", "9" * 30, "2021-13-01", "\0", "é"]
OPTIONS = [{}] * 6 + [
    *({"layout": layout} for layout in ("rows", "columns", "long")),
    *({"header": header} for header in (True, False)),
    {"covariates": [0]},
    {"covariates": [-1], "header": False},
    {"time": "time"},
    {"id": "id"},
    {"value": "a"},
    {"skip": 1},
    {"table": 1},
    {"sep": " "},
    {"decimal": ","},
]


def spell(y, t, ids, rng):
    """The bytes of a file that holds these curves."""
    sep, mark = rng.choice([",.", ";,", ";.", "\t.", "\t,", "|.", " .", " ,"])
    gap, form = rng.choice(["NA", "NaN", "#N/A", ""][: 3 + (sep != " ")]), rng.choice(["g", ".5e"])

    def cell(x):
        if isinstance(x, str):
            return f'"{x}"' if quote else x
        return gap if np.isnan(x) else f"{x:{form}}".replace(".", mark)

    quote, layout = rng.random() < 0.3, rng.choice(["rows", "columns", "long"])
    if layout == "rows":
        rows = [[rng.choice(["id", "Sample"]), *t], *([i, *v] for i, v in zip(ids, y, strict=True))]
    elif layout == "columns":
        units = [["s", *["mm"] * len(y)]] * (rng.random() < 0.3)
        rows = [[rng.choice(["time", "Wavelength"]), *ids], *units, *zip(t, *y, strict=True)]
    else:
        readings = [[i, t[k], v[k]] for k in range(len(t)) for i, v in zip(ids, y, strict=True)]
        rows = [["subject", "time", "value"], *readings]
    end, pad = sep * (rng.random() < 0.2), " " * (rng.random() < 0.2)
    lines = [(sep + pad).join(map(cell, row)) + end for row in rows]
    above = [line.format(s=sep) for line in rng.sample(ABOVE, rng.randrange(4))]
    below = [""] * rng.randrange(2) + rng.sample(BELOW, rng.randrange(3))
    text = rng.choice(["\n", "\r\n", "\r"]).join([*above, *[""] * (sep == " "), *lines, *below])
    raw = text.encode(rng.choice(["utf-8", "utf-8-sig", "utf-16"]))
    return gzip.compress(raw) if rng.random() < 0.2 else raw


@pytest.mark.filterwarnings("ignore:row .* holds no numbers")  # a footer as wide as the table
def test_any_spelling_reads_back(read):
    for seed in range(ROUNDS):
        rng, numbers = random.Random(seed), np.random.default_rng(seed)
        n, p = rng.randint(2, 9), rng.randint(4, 15)
        t = rng.choice([0, 400, -2]) + np.cumsum(numbers.integers(1, 9, p)) / rng.choice([1, 4])
        y = np.round(numbers.normal(rng.choice([0, 50]), 9, (n, p)), 2)
        y[numbers.random((n, p)) < rng.choice([0, 0.15])] = np.nan
        ids = rng.choice([[f"s{k}" for k in range(n)], ["oak", "elm", *"abcdefg"][:n]])
        content = spell(y, t, ids, rng)
        try:
            data = read(content)
            assert_array_equal(data.y, y)
            assert (data.t.tolist(), data.ids.tolist()) == (t.tolist(), ids)
        except Exception as error:
            error.add_note(f"seed {seed}: {content!r}")
            raise


def damage(text, rng):
    for _ in range(rng.randint(1, 4)):
        lines, at = text.split("\n"), rng.randrange(len(text) + 1)
        k = rng.randrange(len(lines))
        text = rng.choice(
            [
                text[:at],
                text[at:],
                text[:at] + text[at + rng.randint(1, 30) :],
                text[:at] + rng.choice(PIECES) * rng.randint(1, 3) + text[at:],
                text.replace(rng.choice(PIECES), rng.choice(PIECES)),
                "\n".join(lines[:k] + lines[k + 1 :]),
                "\n".join([*lines[:k], rng.choice(lines), *lines[k:]]),
            ]
        )
    return text


def assert_curves_or_a_clear_error(read, content, name, **options):
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", FitWarning)
            data = read(content, name, **options)
    except Exception as error:
        error.add_note(f"{content!r}, {options}")
        cause = error.__context__
        while cause and (trace := cause.__traceback__) and trace.tb_next:
            cause.__traceback__ = trace.tb_next
        if not isinstance(error, ValueError) or not cause:
            raise
        # Not NumPy's complaint from somewhere inside, but a sentence that the reader raised.
        source = Path(trace.tb_frame.f_code.co_filename)
        code = source.read_text().splitlines()[trace.tb_lineno - 1]
        if "jfda" not in source.parts or "raise " not in code:
            raise
        return
    assert data.y.ndim == 2
    assert data.y.size, content
    assert data.t.shape in (data.y.shape, data.y.shape[1:])
    assert not np.isinf(data.y).any()
    assert all(len(values) == len(data.y) for values in (data.ids, *data.covariates.values()))


def test_damaged_text(read):
    cases = [(case[0], "in.csv") for case in EXPORTS.values()]
    cases += [("@classLabel true\n@data\n1,?,3:a\n4,5:b\n", "in.ts")] * 3
    cases += [("@timeStamps true\n@data\n(0,1),(2,3)\n(2021-03-04,1)\n", "in.ts")] * 3
    for seed in range(3 * ROUNDS):
        rng = random.Random(seed)
        text, name = rng.choice(cases)
        assert_curves_or_a_clear_error(read, damage(text, rng), name, **rng.choice(OPTIONS))


def test_damaged_r_files(read):
    sound = [path.read_bytes() for path in sorted((Path(__file__).parent / "r").glob("*.rd?"))]
    sound = [gzip.decompress(raw) for raw in sound if raw.startswith(b"\x1f\x8b")]
    for seed in range(ROUNDS):
        rng = random.Random(seed)
        raw = bytearray(rng.choice(sound))
        raw[rng.randrange(len(raw))] = rng.choice([0, 1, 2, 3, 13, 14, 16, 19, 255])
        assert_curves_or_a_clear_error(read, bytes(raw), "in.rda")


def large(kind):
    rng, text = np.random.default_rng(0), io.StringIO()
    y = rng.normal(100, 20, (200, 500)).round(1)
    if kind == "long":
        pd.DataFrame(y).rename_axis(index="id", columns="time").stack().rename("y").to_csv(text)
    elif kind == "a long note":
        pd.DataFrame(y.reshape(-1, 20)).assign(note=["a" * 10**5] + ["b"] * 4999).to_csv(text)
    elif kind == "rows":
        pd.DataFrame(y).to_csv(text, index_label="id")
    else:
        pd.DataFrame(y.reshape(-1, 2), columns=["a", "b"]).to_csv(text, index_label="time")
    return text.getvalue().encode()


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["rows", "columns", "long", "a long note"])
def test_memory_is_a_small_multiple_of_the_file(tmp_path, kind):
    (tmp_path / "in.csv").write_bytes(content := large(kind))
    tracemalloc.start()
    try:
        data = read_curves(tmp_path / "in.csv")
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert data.y.size == 100_000
    assert peak < 10 * max(len(content), data.y.nbytes)


def test_a_table_that_would_be_all_padding_is_refused(read):
    rows = [f"0,{k},1\n" for k in range(10_000)] + [f"{k},0.5,1\n" for k in range(1, 10_000)]
    with pytest.raises(ValueError, match="padding 10,000 curves to the longest, of 10,000 points"):
        read("id,t,y\n" + "".join(rows))
    times = ",".join(map(str, range(10_000)))
    with pytest.raises(ValueError, match="padding 10,001 curves"):
        read(f"id,{times}\n" + "a,1,2\n" * 10_000 + f"z,{times}")

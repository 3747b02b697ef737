"""Each analysis, from a file whose truth is known to the tables that are written."""

import csv
from pathlib import Path

import numpy as np
import pytest

T = np.linspace(0, 1, 30)
IDS = [f"{i:03}" for i in range(24)]
SUBJECT = np.arange(24) // 3


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def save(y, ids=IDS, id_name="id", **columns):
    with Path("a.csv").open("w", newline="") as file:
        rows = zip(ids, *columns.values(), *y.T, strict=True)
        csv.writer(file).writerows([[id_name, *columns, *T], *rows])


def read(name, **where):
    with Path("o", name).open(newline="") as file:
        return [row for row in csv.DictReader(file) if where.items() <= row.items()]


def column(name, header, **where):
    return np.array([float(row[header]) for row in read(name, **where)])


def curves(name, p=30):
    return np.array([list(row.values())[-p:] for row in read(name)], float)


def succeed(run, line):
    status, out, err = run(f"{line} --out o")
    assert (status, err) == (0, "")
    return out


def bumps(peaks, t=T):
    return np.exp(-50 * (t - peaks[:, None]) ** 2)


def test_outliers_keep_their_ids_and_their_text(run, rng):
    pytest.importorskip("matplotlib")
    y = np.sin(6 * T) + rng.uniform(-1, 1, (24, 1)) + 0.05 * rng.normal(size=(24, 30))
    y[2], y[5], y[9] = np.nan, y[5] + 30, np.sin(40 * T)
    ids = [*IDS[:5], "=$\\a$\x1b[2J", *IDS[6:]]
    save(y, ids, **{"@dose": np.arange(24)})
    status, out, err = run("outliers a.csv --out o --figure f.svg")
    assert (status, err) == (0, "jfda: warning: left out 1 curve with only empty cells: id '002'\n")
    assert "\x1b" not in out and "=$\\a$\\x1b[2J" in out
    assert "\x1b" not in Path("f.svg").read_text()
    assert column("outliers.csv", "'@dose").tolist() == [0, 1, *range(3, 24)]
    assert [row["id"] for row in read("outliers.csv", magnitude="1")] == [f"'{ids[5]}"]
    assert [row["id"] for row in read("outliers.csv", shape="1")] == ["009"]


@pytest.mark.slow
def test_landmarks_in_trials_of_unequal_length(run, rng):
    peaks, rows = rng.uniform(0.4, 0.6, 6), [["id", "peak", "time", "value"]]
    for i, peak in enumerate(peaks):
        u, start, length = np.linspace(0, 1, 40 + i), 10 * i, 1 + i / 5
        points = zip(start + length * u, bumps(peak[None], u)[0], strict=True)
        rows += [[IDS[i], start + length * peak, *point] for point in points]
    with Path("a.csv").open("w", newline="") as file:
        csv.writer(file).writerows(rows)
    succeed(run, "register a.csv --normalize-time 21 --landmarks peak --targets 50")
    np.testing.assert_allclose(column("warps.csv", "50"), 100 * peaks, atol=1e-6)
    assert (curves("aligned.csv", 21).argmax(axis=1) == 10).all()
    assert (np.sign(column("registration.csv", "shift")) == np.sign(peaks - 0.5)).all()


def test_a_scalar_response(run, rng):
    y = rng.normal(size=(24, 3)) @ np.stack([T**0, T, np.sin(6 * T)])
    arm = np.arange(24) % 2 + 1
    response = np.trapezoid(y * 4 * T, T) + 2 * arm + 0.01 * rng.normal(size=24)
    save(y, arm=arm, mass=[*response[:3], "", *response[4:]])
    status, _, err = run("regress a.csv --response MASS --categorical arm --out o --save f.npz")
    assert (status, err) == (0, "jfda: warning: left out 1 curve with 'MASS' missing: id '003'\n")
    np.testing.assert_allclose(column("coefficients.csv", "estimate", level="2"), 2, atol=0.02)
    beta = column("coefficients.csv", "estimate", term="curve")
    np.testing.assert_allclose(beta, 4 * T, atol=0.1)
    errors = column("predictions.csv", "held_out") - np.delete(response, 3)
    rmse = column("accuracy.csv", "held_out", measure="RMSE")
    np.testing.assert_allclose(rmse, np.sqrt(np.mean(errors**2)))
    assert np.std(column("predictions.csv", "fitted") - np.delete(response, 3)) < rmse < 0.03
    succeed(run, "score f.npz a.csv")
    np.testing.assert_allclose(column("predictions.csv", "predicted"), response, atol=0.05)
    assert run("regress a.csv --response mass --baseline arm=2 --out o")[0] == 0
    np.testing.assert_allclose(column("coefficients.csv", "estimate", level="1"), -2, atol=0.02)
    np.testing.assert_allclose(column("accuracy.csv", "held_out", measure="RMSE"), rmse, rtol=1e-3)
    assert "not percent" in run("score f.npz a.csv --normalize-time")[2]


@pytest.mark.slow
def test_curves_of_subjects_as_the_response(run, rng):
    pytest.importorskip("matplotlib")
    arm, effect = np.arange(24) % 3 == 0, 3 * bumps(np.array([0.5]))
    y = arm[:, None] * effect + rng.normal(size=(8, 1))[SUBJECT] + 0.1 * rng.normal(size=(24, 30))
    save(y, [f"m{i}" for i in SUBJECT], "subject", arm=np.where(arm, "_$\\b$", "$\\a$"))
    out = succeed(run, "regress a.csv --covariates arm --groups subject --figure f.png")
    found = column("coefficients.csv", "estimate", term="arm", level="_$\\b$")
    np.testing.assert_allclose(found, effect[0], atol=0.15)
    (stretch,) = read("intervals.csv", sign="positive")
    assert 0.1 < float(stretch["start"]) < 0.4 and 0.6 < float(stretch["end"]) < 0.9
    assert column("tests.csv", "p_value") < 1e-3 and "8 subjects" in out
    assert len(read("random_effects.csv")) == 8


@pytest.mark.slow
def test_repeated_curves_are_not_taken_as_independent(run, rng):
    save(rng.normal(size=(24, 30)), SUBJECT, ill=SUBJECT % 2, hit=np.arange(24) % 2, one=[1] * 24)
    assert "never changes within a subject" in run("regress a.csv --response ill --groups id")[2]
    assert "needs a Gaussian response" in run("regress a.csv --response hit --groups id")[2]
    assert "add --groups id" in run("regress a.csv --response one")[2]
    save(rng.normal(size=(24, 30)), SUBJECT, "who", trial=np.arange(24) % 3, one=[1] * 24)
    assert "add --groups who" in run("regress a.csv --id who --id trial --response one")[2]
    save(rng.normal(size=(24, 30)), Patient_ID=SUBJECT, one=[1] * 24)
    assert "add --groups Patient_ID" in run("regress a.csv --id id --response one")[2]


@pytest.mark.slow
def test_sparse_curves_are_completed_and_cross_validated(run, rng):
    levels, times = rng.normal(size=24), np.sort(rng.uniform(size=(24, 6)))
    rows = [
        [IDS[i], level.round(1), t, level + t + 0.01 * rng.normal()]
        for i, level in enumerate(levels)
        for t in times[i]
    ]
    with Path("a.csv").open("w", newline="") as file:
        csv.writer(file).writerows([["id", "mass", "time", "value"], *rows])
    succeed(run, "fpca a.csv --reconstruct --grid 30")
    truth = levels[:, None] + np.linspace(times.min(), times.max(), 30)
    np.testing.assert_allclose(curves("reconstructed.csv"), truth, atol=0.05)
    succeed(run, "regress a.csv --response mass")
    assert column("accuracy.csv", "held_out", measure="R2") > 0.95
    assert "add --normalize-time" in run("register a.csv --method shift")[2]


@pytest.mark.slow
def test_a_random_intercept_for_a_scalar_response(run, rng):
    y, own = rng.normal(size=(24, 2)) @ np.stack([T**0, T]), 5 * rng.normal(size=8)[SUBJECT]
    save(y, SUBJECT, mass=np.trapezoid(y, T) + own + 0.01 * rng.normal(size=24))
    assert "8 subjects" in succeed(run, "regress a.csv --response mass --groups id --folds 0")
    np.testing.assert_allclose(column("coefficients.csv", "estimate", term="curve"), 1, atol=0.1)


@pytest.mark.slow
def test_two_labels_as_the_response(run):
    succeed(run, "regress --example growth --response sex --figure f.png")
    male, chance = (column("predictions.csv", name) for name in ("observed", "held_out"))
    assert male.tolist() == [row["sex"] == "male" for row in read("predictions.csv")]
    area = np.mean(chance[male == 1, None] > chance[male == 0])
    np.testing.assert_allclose(column("accuracy.csv", "held_out", measure="AUC"), area)
    assert area > 0.9


@pytest.mark.slow
def test_independent_curves_as_the_response(run, rng):
    dose, arm = rng.normal(size=24), np.arange(24) % 2
    save(np.outer(dose * arm, T) + 0.05 * rng.normal(size=(24, 30)), dose=dose, arm=arm)
    succeed(run, "regress a.csv --interactions dose:arm --n-permutations 99")
    np.testing.assert_allclose(
        column("coefficients.csv", "estimate", term="dose:arm"), T, atol=0.05
    )
    np.testing.assert_allclose(column("tests.csv", "p_value", term="dose:arm"), 0.01)


@pytest.mark.slow
def test_components_between_subjects_and_within(run, rng):
    between, within = rng.normal(size=8), 0.3 * rng.normal(size=24)
    y = np.outer(between[SUBJECT], np.sin(np.pi * T)) + np.outer(within, np.cos(np.pi * T))
    save(y + 0.01 * rng.normal(size=y.shape), rat=7 - SUBJECT)
    succeed(run, "fpca a.csv --groups rat --n-components 1 --figure f.png")
    assert column("between_scores.csv", "rat").tolist() == list(range(8))
    for name, truth in ("between", between[::-1]), ("within", within):
        assert abs(np.corrcoef(column(f"{name}_scores.csv", "pc1"), truth)[0, 1]) > 0.9


@pytest.mark.slow
def test_shifts(run, rng):
    peaks = rng.uniform(0.4, 0.6, 24)
    save(bumps(peaks))
    succeed(run, "register a.csv --periodic --figure f.png")
    np.testing.assert_allclose(column("registration.csv", "shift"), peaks - peaks.mean(), atol=2e-3)


@pytest.mark.slow
def test_spikes_shapes_and_counts(run, rng):
    y = T + 0.05 * rng.normal(size=(24, 30))
    y[4, 10] += 5
    save(y)
    succeed(run, "smooth a.csv --robust")
    assert T[10] in column("outliers.csv", "time", id="004")
    status, _, err = run("smooth a.csv --constraint increasing --lam 1e-6 --out o")
    assert status == 0 and "in curve '004', the value" in err
    assert np.diff(curves("fitted.csv")).min() > -1e-12
    hours = rng.uniform(100, 900, 24)
    save(rng.poisson(np.outer(hours, np.exp(T))), hours=hours)
    succeed(run, "smooth a.csv --family poisson --exposure hours")
    np.testing.assert_allclose(curves("fitted.csv"), [np.exp(T)] * 24, rtol=0.1)


def test_the_readers_flags(run, rng):
    y = np.sin(6 * T) + rng.uniform(-1, 1, (24, 1))
    np.savetxt("a.txt", np.c_[y, np.arange(24) / 4], header="1 2 3\n4 5 6", comments="")
    succeed(run, "outliers a.txt --skip 2 --no-header --layout rows --covariates -1")
    np.testing.assert_allclose(column("outliers.csv", "30"), np.arange(24) / 4)
    assert len(read("boxplot.csv")[0]) == 1 + 30
    tables = [np.vstack([T, y[:n]]).astype(str) for n in (24, 9)]
    lines = [[",".join([f"s{i}" if i else "id", *r]) for i, r in enumerate(x)] for x in tables]
    Path("b.csv").write_text("\n\n".join(map("\n".join, lines)))
    assert "--table 2" in "".join(run("outliers b.csv")[1:])
    assert "9 curves" in succeed(run, "outliers b.csv --table 2")


def test_a_needed_column_is_kept_out_of_the_curves(run, rng):
    y = rng.normal(size=(24, 3)) @ np.stack([T**0, T, np.sin(6 * T)])
    response = np.trapezoid(y * 4 * T, T) + 0.01 * rng.normal(size=24)
    np.savetxt("a.txt", np.c_[y, response])
    out = succeed(run, "regress a.txt --no-header --layout rows --response 30 --folds 0")
    assert "30 times" in out
    np.testing.assert_allclose(
        column("coefficients.csv", "estimate", term="curve"), 4 * T, atol=0.1
    )


@pytest.mark.slow
def test_a_folder_of_trials(run, rng):
    Path("trials").mkdir()
    for i, subject in enumerate(SUBJECT):
        pace, t = ("fast", "slow")[i % 3 == 0], T * (1 + i / 24)
        knee = np.sin(6 * T) + 2 * (pace == "slow") + subject / 8 + 0.1 * rng.normal(size=30)
        cells, name = np.c_[t, knee, np.cos(6 * T)], f"trials/S{subject}_{pace}_{i}.csv"
        np.savetxt(name, cells, delimiter=",", header="time,knee,hip", comments="")
    assert "Pass --value, one of 'knee', 'hip'" in run("outliers trials")[2]
    line = "regress trials --value knee --normalize-time 30 --covariates part2 --groups part1"
    assert "8 subjects" in succeed(run, line)
    np.testing.assert_allclose(column("coefficients.csv", "estimate", level="slow"), 2, atol=0.15)
    assert read("predictions.csv")[0]["id"] == "S0_fast_1"

"""What instruments and other programs export. Each file holds the same made-up curves."""
# ruff: noqa: E501

import json
import re
import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jfda import FitWarning
from jfda.io import read_curves

K = np.arange(12)
Y = np.round(
    np.sin(K / 2.5 + 0.3 * np.arange(6)[:, None]) + 2 + 0.2 * np.cos(np.arange(6) ** 2)[:, None], 3
)
NM, SECONDS, YEARS, UNIT = 400 + K / 2, 600.0 * K, 2000 + K, np.linspace(0, 1, 12)
WELLS = ["A1", "A2", "A3", "B1", "B2", "B3"]
LANDS = ["Aland", "Bland", "Cland", "Dland", "Eland", "Fland"]
CLOCK = [f"{s // 3600:.0f}:{s % 3600 // 60:02.0f}:00" for s in SECONDS]
STAMP = [f"2021-03-14T0{clock}" for clock in CLOCK]
EPOCH = 1615680000 + SECONDS
WARM = 30 + K % 2 / 10


def line(*cells, sep=","):
    return sep.join(str(c) for part in cells for c in np.atleast_1d(part)) + "\n"


def down(*columns, sep=","):
    """A line for each time. A scalar is repeated."""
    columns = [np.broadcast_to(c, 12) for part in columns for c in np.atleast_2d(part)]
    return "".join(line(*row, sep=sep) for row in zip(*columns, strict=True))


def across(*labels, y=Y, sep=",", end=()):
    """A line for each curve, after its labels."""
    rows = zip(*(np.broadcast_to(label, len(y)) for label in labels), y, strict=True)
    return "".join(line(*row, *end, sep=sep) for row in rows)


def long(*labels, t=YEARS, sep=","):
    return "".join(down(*row[:-1], t, row[-1], sep=sep) for row in zip(*labels, Y, strict=True))


def spelt(pattern, values):
    return [pattern.format(value) for value in values]


TAB = {"sep": "\t"}
ONE = Y[:1]
# name: text, curves, times, a warning, options
EXPORTS = {
    "bare spectrum": (down(NM, ONE), ONE, NM),
    "bare spectra": (down(NM, Y, **TAB), Y, NM),
    "falling axis": (down(NM[::-1], ONE[:, ::-1], sep="  "), ONE, NM),
    "spaces and decimal commas": (down(NM, ONE, sep=" ").replace(".", ","), ONE, NM),
    "one column": (down(ONE), ONE, UNIT),
    "one named column": ("force\n" + down(ONE), ONE, UNIT),
    "marked spectrum": (
        "Data from a.txt Node\n\nDate: Mon Mar 01 10:00:00 CET 2021\nIntegration Time (sec): 1.0E-1\n"
        "Number of Pixels in Spectrum: 12\n>>>>>Begin Spectral Data<<<<<\n"
        + down(NM, ONE, **TAB) + ">>>>>End Spectral Data<<<<<\n", ONE, NM),
    "settings above and below": (
        "TITLE,a\nDATA TYPE,INFRARED\nDELTAX,0.5\nFIRSTX,400\nLASTX,405.5\nNPOINTS,12\nXYDATA\n"
        + down(NM, ONE) + "\n##### Extended Information\n[Comments]\nSample name,a\nScan speed,100\n"
        "Accumulation,4\nGain,2\n", ONE, NM),
    "commented": (
        "#Acq. time (s)=\t1\n#Accumulations=\t2\n#Wave\t\t#Intensity\n" + down(NM, ONE, **TAB), ONE, NM),
    "mineral": ("##NAMES=Quartz\n##ID=R04\n" + down(NM, ONE, sep=", ") + "##END=\n", ONE, NM),
    "titled": ('"a - RawData"\n"Wavelength nm.","Abs."\n' + down(NM, ONE), ONE, NM),
    "shift": ("Raman shift (cm-1),a,b\n" + down(NM, Y[:2]), Y[:2], NM),
    "samples named like times": ("Raman shift (cm-1),T101,T102\n" + down(NM, Y[:2]), Y[:2], NM),
    "x and y": ("x,y\n" + down(NM, ONE), ONE, NM),
    "sample and reference": ("Wavelength,Sample,Reference\n" + down(NM, Y[:2]), Y[:2], NM),
    "pixels": ("Pixel,Wavelength,Counts\n" + down(K, NM, ONE), ONE, NM),
    "two axes": ("Wavelength,Wavenumber,a,b\n" + down(NM, 1e7 / NM, Y[:2]), Y[:2], NM, "'Wavenumber'"),
    "units": ("Wave;Sample;Dark\n[nm];[counts];[counts]\n\n" + down(NM, Y[:2], sep=";"), Y[:2], NM),
    "an axis for each": (
        "a,,b,,\nWavelength (nm),Abs,Wavelength (nm),Abs,\n" + down(NM, Y[0], NM, Y[1], "")
        + "\na\nCollection Time: 1/2/2021 10:00:00\nScan Rate (nm/min)  600.0\n", Y[:2], NM),
    "x1 y1 x2 y2": ("x1,y1,x2,y2\n" + down(NM, Y[0], NM, Y[1]), Y[:2], NM),
    "second row of times": (
        line("Sample/Wavelength", NM) + line("Sample/Wavenumber", 1e7 / NM) + across(LANDS),
        Y, NM, "time='Sample/Wavenumber'"),
    "chosen row of times": (
        line("Wavenumber", 1e7 / NM) + line("Wavelength", NM) + across(LANDS),
        Y, NM, None, {"time": "wavelength"}),
    "units below times": (line("id", NM) + line("", ["nm"] * 12) + across(LANDS), Y, NM),
    "plate in columns": (
        "Software Version,3.1\n\nPlate Number,Plate 1\nDate,3/4/2021\n\n600\n\n"
        + line("", "Time", "T° 600", WELLS) + down("", CLOCK, WARM, Y)
        + line("", "0:00:00", "0.0", [""] * 6) * 2 + "\nResults\n,,1,2,3\n,A,0.1,0.2,0.3,Max V\n",
        Y, SECONDS, "T° 600"),
    "plate in a block": (
        "##BLOCKS= 1\nPlate:\tP1\t1.3\tTimeFormat\tKinetic\tAbsorbance\tRaw\tFALSE\t12\t6600\t600\n"
        + line("Time(hh:mm:ss)", "Temperature(¡C)", WELLS, **TAB) + down(CLOCK, WARM, Y, **TAB)
        + "\n~End\nOriginal Filename: a; Date Last Saved: 3/4/2021\n", Y, SECONDS, "Temperature"),
    "plate in rows": (
        "Mode,,,,Absorbance\nWavelength,,,,600,nm\nStart Time:,04.03.2021 09:00:00\n\n"
        + line("Cycle Nr.", K + 1) + line("Time [s]", SECONDS) + line("Temp. [°C]", WARM)
        + across(WELLS) + "\nEnd Time:,04.03.2021 11:00:00\n", Y, SECONDS, "Temp"),
    "plate with cycles": (
        line("Cycle Nr.", "Time [s]", "Temp. [°C]", WELLS) + down(K + 1, SECONDS, WARM, Y),
        Y, SECONDS, "Temp"),
    "plate with spelt times": (
        line("", spelt("{:.0f}s", SECONDS), **TAB) + line("", spelt("{} °C", WARM), **TAB)
        + across(WELLS, **TAB) + "Date of measurement: 2021-03-04/Time of measurement: 09:00:00\n",
        Y, SECONDS),
    "plate with hours and minutes": (
        "User: a\nPath: b\n\n" + line("Well", "Content", ["Raw Data (600)"] * 12)
        + line("", "Time", [f"{k // 6} h {k % 6}0 min".removesuffix(" 00 min") for k in K])
        + across(WELLS, spelt("Sample X{}", range(6))), Y, SECONDS),
    "plate with spelt rows": (line("", WELLS) + down(spelt("{:.0f}s", SECONDS), Y), Y, SECONDS),
    "glucose log": (
        "Index,Timestamp (YYYY-MM-DDThh:mm:ss),Event Type,Patient Info,Source Device ID,"
        "Glucose Value (mg/dL),Carb Value (grams),Transmitter Time (Long Integer),Transmitter ID\n"
        "1,,FirstName,A,,,,,\n2,,Alert,,G6,250,,,\n" + down(K + 3, STAMP, "EGV", "", "G6", ONE, "", SECONDS, "8A")
        + "15,2021-03-14T01:52:00,Calibration,,G6,99,,,8A\n16,2021-03-14T01:55:00,Carbs,,G6,,40,,\n",
        ONE, EPOCH, "not 'EGV'"),
    "glucose history": (
        "Glucose Data,Generated on,03-15-2021 10:00 AM UTC,Generated by,A\n"
        "Device,Serial Number,Device Timestamp,Record Type,Historic Glucose mg/dL,Scan Glucose mg/dL,Notes\n"
        + down("Libre", "AB-1", [f"03-14-2021 {12 if k < 6 else 1:02}:{k % 6}0 AM" for k in K], 0, ONE, "", "")
        + "Libre,AB-1,03-14-2021 12:13 AM,1,,104,\n", ONE, EPOCH, "not '0'"),
    "date and time": ("Date,Time,Glucose\n" + down("2021-03-14", CLOCK, ONE), ONE, EPOCH),
    "dates and times of several": (
        "id,date,time,gl\n" + long(LANDS, ["2021-03-14"] * 6, t=CLOCK), Y, EPOCH),
    "midnight": (
        "time,hr\n" + down([f"{(23 + k // 6) % 24}:{k % 6}0:00" for k in K], ONE), ONE, SECONDS + 82800),
    "markers": (
        "PathFileType\t4\t(X/Y/Z)\ta.trc\nDataRate\tCameraRate\tNumFrames\tNumMarkers\tUnits\n"
        "100\t100\t12\t2\tmm\nFrame#\tTime\tHEEL\t\t\tTOE\n\t\tX1\tY1\tZ1\tX2\tY2\tZ2\n\n"
        + down(K + 1, K / 100, Y, **TAB), Y, K / 100),
    "one marker of two": (
        "Trajectories\n100\n,,S:HEEL,,,S:TOE,,,\nFrame,Sub Frame,X,Y,Z,X,Y,Z\n,,mm,mm,mm,mm,mm,mm\n"
        + down(K + 1, 0, Y), Y[3:], K + 1, None, {"value": "S:TOE"}),
    "sub-frames": (
        "Devices\n400\n,,Plate - Force,,,\nFrame,Sub Frame,Fx,Fy,Fz\n,,N,N,N\n"
        + down(K // 4 + 1, K % 4, Y[:3]), Y[:3], 1 + K / 4),
    "second table": (
        "Devices\n400\n,,Force,,\nFrame,Sub Frame,Fx,Fy,Fz\n,,N,N,N\n" + down(K // 4 + 1, K % 4, Y[:3])
        + "\nTrajectories\n100\n,,HEEL,,\nFrame,Sub Frame,X,Y,Z\n,,mm,mm,mm\n" + down(K + 1, 0, Y[3:]),
        Y[3:], K + 1, None, {"table": 2}),
    "five rows of names": (
        line("", ["walk1.c3d"] * 3, ["walk2.c3d"] * 3, **TAB) + line("", ["RKnee"] * 6, **TAB)
        + line("", ["LINK_MODEL_BASED"] * 6, **TAB) + line("", ["ORIGINAL"] * 6, **TAB)
        + line("ITEM", list("XYZXYZ"), **TAB) + down(K + 1, Y, **TAB), Y, K + 1),
    "five rows for one angle": (
        line("", spelt("walk{}.c3d", range(6)), **TAB) + line("", ["RKnee"] * 6, **TAB)
        + line("", ["LINK_MODEL_BASED"] * 6, **TAB) + line("", ["ORIGINAL"] * 6, **TAB)
        + line("ITEM", ["X"] * 6, **TAB) + down(K + 1, Y, **TAB), Y, K + 1),
    "marker names above": (
        "NO_OF_FRAMES\t12\nNO_OF_MARKERS\t1\nFREQUENCY\t100\nMARKER_NAMES\tHEEL\n"
        "Frame\tTime\tHEEL X\tHEEL Y\tHEEL Z\n" + down(K + 1, K / 100, Y[:3], **TAB), Y[:3], K / 100),
    "rigid body": (
        "Format Version,1.23,Take Name,a,Capture Frame Rate,100\n\n,Type,Marker,Marker,Marker\n"
        ",Name,HEEL,HEEL,HEEL\n,ID,1A,1A,1A\n,,Position,Position,Position\nFrame,Time (Seconds),X,Y,Z\n"
        + down(K, K / 100, Y[:3]), Y[:3], K / 100),
    "gait cycle": (line("% Gait cycle", spelt("S{}", range(6))) + down(2 * K, Y), Y, 2 * K),
    "no axis": (line(spelt("s{}", range(6))) + down(Y), Y, UNIT, "no column", {"layout": "columns"}),
    "write.table": (line(spelt('"X{}"', NM), sep=" ") + across(spelt('"{}"', range(1, 7)), sep=" "), Y, NM),
    "write.table by time": (line(spelt('"{}"', LANDS), sep=" ") + down(spelt('"{}"', NM), Y, sep=" "), Y, NM),
    "write.table long": (
        '"id" "time" "y"\n' + "".join(f'"{k}" {s}\n' for k, s in enumerate(long(LANDS, sep=" ").splitlines(), 1)),
        Y, YEARS),
    "write.csv by year": (line('""', spelt("kid{}", range(6))) + down(YEARS, Y), Y, YEARS),
    "write.csv of a matrix": (line('""', spelt("V{}", K + 1)) + across(range(1, 7)), Y, K + 1),
    "write.csv of spectra": (
        line('""', "fat", spelt("NIR.{}.nm", 900 + K)) + across(range(1, 7), Y[:, 0]), Y, 900 + K),
    "write.csv of dates": (
        line("place", spelt("X2021.03.{:02}", 14 + K)) + across(LANDS), Y, EPOCH[0] + 86400 * K),
    "classes first": (
        across(spelt("{:.7e}", [1, 2] * 3), sep="   "), Y, UNIT, None, {"header": False, "covariates": [0]}),
    "classes last": (across(end=[1]), Y, UNIT, None, {"header": False, "covariates": [-1]}),
    "named classes last": (across(end=["oak"]), Y, UNIT, None, {"header": False}),
    "attributes": (
        "% made up\n@relation a\n" + "".join(spelt("@attribute att{} numeric\n", K))
        + "@attribute target {1,2}\n\n@data\n" + across(end=[1]), Y, UNIT, None, {"header": False, "covariates": -1}),
    "named rows": (across(LANDS), Y, UNIT, None, {"header": False}),
    "long without a header": (long(LANDS), Y, YEARS, None, {"header": False}),
    "bank": (
        '"Data Source","Made up",\n\n"Last Updated Date","2021-03-04",\n\n'
        + line("Country Name", "Country Code", "Indicator Name", spelt('"{}"', YEARS), "")
        + across(LANDS, WELLS, '"Births, total"', end=[""]), Y, YEARS),
    "bank with codes": (
        line("Series Name", "Country Name", spelt("{0} [YR{0}]", YEARS)) + across("Births", LANDS)
        + ("," * 13 + "\n") * 2 + "Data from database: made up" + "," * 13 + "\nLast Updated: 03/04/2021" + "," * 13,
        Y, YEARS),
    "codes in one cell": (
        line("freq,unit,geo\\TIME_PERIOD", spelt("{} ", YEARS), **TAB) + across(spelt("A,NR,{}", LANDS), **TAB), Y, YEARS),
    "years with a letter": (line("Area", spelt("Y{}", YEARS)) + across(LANDS), Y, YEARS),
    "panel": ("Entity,Code,Year,Births\n" + long(LANDS, ["", *WELLS[1:]]), Y, YEARS),
    "panel in groups": ("continent,country,year,births\n" + long(["N", "S"] * 3, LANDS), Y, YEARS),
    "open age group": (line("country", K[:-1], "11+") + across(LANDS), Y, K),
    "minutes": (line("SEQN", "WEEKDAY", spelt("MIN{}", K + 1)) + across([7, 7, 7, 9, 9, 9], [1, 2, 3] * 2), Y, K + 1),
    "mean and SD": (
        line("id", NM) + across(LANDS) + line("Mean", Y.mean(0)) + line("SD", Y.std(0)), Y, NM, "'Mean', 'SD'"),
    "a ruled line": (line("id", NM) + line("", ["-"] * 12) + across(LANDS), Y, NM),
    "a total in the margin": (",time,a\n" + down("", NM, ONE) + "Total,,30\n", ONE, NM, "'Total'"),
    "wide digits": (down(NM, ONE).replace("4", "\uff14", 1), ONE, NM),
    "plate stopped early": (
        line("Time", CLOCK, ["0:00:00"] * 2) + line("T OD:600", WARM, 0, 0) + across(WELLS, end=["", ""]),
        Y, SECONDS, "T OD:600"),
    "types and flags": (line("type", NM) + line("d", ["c"] * 12) + "class\n" + across("oak"), Y, NM),
    "map": (line("", "", NM) + across([1, 1, 1, 2, 2, 2], [4, 7, 9] * 2), Y, NM),
    "months": (line("id", ["Jan", "Feb", "Mar", "Apr", "May", "June", "July", "Aug", "Sep", "Oct", "Nov", "Dec"]) + across(LANDS), Y, K + 1),
    "a note below": (line("id", NM) + across(LANDS) + "Source: made up, 2021\n", Y, NM),
    "skipped": ("1,2,3\n4,5,6\n" + line("time", "a", "b") + down(NM, Y[:2]), Y[:2], NM, None, {"skip": 2}),
}  # fmt: skip


def read_and_hear(read, *args, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", FitWarning)
        return read(*args, **options), "\n".join(str(warning.message) for warning in caught)


@pytest.mark.parametrize("name", EXPORTS)
def test_exports(read, name):
    text, y, t, warning, options = (*EXPORTS[name], None, None)[:5]
    data, heard = read_and_hear(read, text, **options or {})
    assert_array_equal(data.y, y)
    assert_allclose(data.t, t, rtol=1e-14)
    assert warning in heard if warning else not heard


@pytest.mark.parametrize(
    ("name", "ids"),
    [
        ("markers", ["HEEL/X", "HEEL/Y", "HEEL/Z", "TOE/X", "TOE/Y", "TOE/Z"]),
        ("five rows of names", [f"walk{k}.c3d/{axis}" for k in (1, 2) for axis in "XYZ"]),
        ("an axis for each", ["a", "b"]),
        ("plate in rows", WELLS),
        ("plate with hours and minutes", WELLS),
        ("named rows", LANDS),
        ("panel in groups", LANDS),
    ],
)
def test_names_of_the_curves(read, name, ids):
    text, *_, options = (*EXPORTS[name], None, None)[:5]
    assert read_and_hear(read, text, **options or {})[0].ids.tolist() == ids


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (across(), {}, "header=False"),
        (across([1, 2] * 3), {"layout": "rows"}, "header=False"),
        (across(LANDS), {}, "header=False"),
        (across(y=ONE), {}, "header=False"),
        (down(Y), {"layout": "columns"}, "header=False"),
        (EXPORTS["second table"][0], {}, "table=1 for rows 6 to 17; table=2"),
        ("##TITLE=a\n##XYDATA=(X++(Y..Y))\n400 1 2 3\n403 4 5 6\n", {}, "JCAMP"),
        ("time\n0\n1\n2\n", {}, "no curves"),
        (down(K + 1, Y), {}, "is in order.*layout='columns'"),
        ("time,a,b\n" + down(NM, Y[:2]), {"covariates": "b"}, "changes along the curves"),
    ],
)
def test_doubts_that_stop(read, text, options, message):
    with pytest.raises(ValueError, match=message):
        read(text, **options)


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (across([1, 2] * 3), {"header": False}, r"covariates=\[0\]"),
        (down(Y[[0, 5, 2, 4]]), {"header": False}, "layout='columns'"),
        (down(K, NM, ONE), {"layout": "columns"}, "'1' changes in equal steps"),
        ("time,gl\n" + down(NM, ["Low", *Y[0, 1:]]), {}, "range became gaps: 1, from 'Low'"),
        ("time,note,y\n" + down(NM, "ok", ONE), {}, "text were left out: 'note'"),
        ("id,t,y\nRex,0,1\nrex,1,2\nrex,2,2\n", {}, "'Rex', 'rex' differ only in case"),
        (
            line("", spelt("V{}", range(1, 5))) + down(K + 1, Y[[0, 5, 2, 4]]),
            {},
            "layout='columns'",
        ),
        ("depth,101,105\n" + down(NM, Y[:2]), {}, "'depth' is in order.*layout='columns'"),
        ("c. " + down(NM, ONE), {}, "taken for the header"),
        ("id,t,y\n1,0,1\n2,1,2\n3,2,2\n", {}, "every curve has one reading"),
        ("Frame,Time,a\n" + down(K, NM, ONE), {"value": "a"}, "in frames.*time='Time'"),
    ],
)
def test_doubts_that_warn(read, text, options, message):
    assert re.search(message, read_and_hear(read, text, **options)[1])


def test_shared_files(shared):
    for name, case in json.loads((shared / "files" / "expected.json").read_text()).items():
        try:
            data, heard = read_and_hear(read_curves, shared / "files" / name, **case["options"])
        except ValueError as error:
            data, heard = None, str(error)
        assert case.get("message", "") in heard, name
        if "shape" in case:
            assert list(data.y.shape) == case["shape"], name
            assert_allclose(np.nansum(data.y), case["sum"], err_msg=name)
            assert_allclose(data.t[[0, -1]], case.get("t", [1, 6]), err_msg=name)

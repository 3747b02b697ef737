"""Each command's flags. One that is not given is None, and leaves the function's default."""

import argparse
from typing import Any

from jfda.cli._values import Names, count, finite, lam, number, path, positive, positive_or_name

STREAM_ABOVE_MB = 500
_FILE = "the curves: a table, a workbook, an array or an instrument's file, or a folder of trials"
_COUNTS = ("poisson", "binomial", "quasipoisson", "quasibinomial")
_SHAPES = ("increasing", "decreasing", "convex", "concave", "nonnegative")
_SWITCH: dict[str, Any] = {"action": "store_true", "default": None}
_EITHER = argparse.BooleanOptionalAction

Command = argparse.ArgumentParser


def fpca(command: Command) -> None:
    _fitting(command, streams=True)
    _curves(command)
    add, size = command.add_argument, command.add_mutually_exclusive_group().add_argument
    size("--n-components", type=count(1), metavar="K", help="how many components to keep")
    size(
        "--pve",
        type=number("a share above 0 and at most 1, such as 0.95", lambda x: 0 < x <= 1),
        metavar="SHARE",
        help="keep the fewest that explain this share of the variance (default: 0.99)",
    )
    add("--penalty", type=count(0), metavar="M", help="penalise M-th differences (default: 2)")
    _lam(add, "auto", "gcv", "risk")
    add(
        "--method",
        choices=("auto", "face", "likelihood"),
        help="the estimator (default: auto, which is likelihood for sparse curves only)",
    )
    add(
        "--debias",
        action=_EITHER,
        help="subtract the noise from the covariance first (default: with --lam auto)",
    )
    add("--no-center", **_SWITCH, help="take the mean to be zero")
    add(
        "--derivative",
        type=count(0),
        default=0,
        metavar="M",
        help="analyse M-th derivatives. The defaults become --pve 0.95 --lam risk --debias, and a "
        "blend of two penalties",
    )
    add("--reconstruct", **_SWITCH, help="also write each curve, completed from its components")
    _groups(command, "find components between subjects and within them")
    add("--visits", metavar="NAME", help="with --groups, the column of occasions, each with a mean")


def smooth(command: Command) -> None:
    _fitting(command, streams=True)
    _curves(command)
    add = command.add_argument
    add("--penalty", type=count(0), metavar="M", help="penalise the M-th derivative (default: 2)")
    amount = command.add_mutually_exclusive_group().add_argument
    _lam(amount, "auto", "gcv", "loo", "reml")
    amount("--df", type=positive, help="each curve's degrees of freedom, in place of --lam")
    add("--per-curve", **_SWITCH, help="give each curve its own lambda")
    add("--derivative", type=count(0), default=0, metavar="M", help="write the M-th derivative")
    add(
        "--noise",
        choices=("white", "ar1", "varying"),
        help="independent (default), correlated along time, or of changing size",
    )
    kind = command.add_mutually_exclusive_group().add_argument
    kind("--robust", **_SWITCH, help="find spikes, and leave them out")
    kind("--constraint", action="append", choices=_SHAPES, help="keep this shape; repeat for two")
    kind("--family", choices=_COUNTS, help="the values count events or successes")
    for name, meaning in ("exposure", "Poisson count"), ("trials", "binomial count"):
        text = f"the {name} behind each {meaning}: a number, or a column (default: 1)"
        add(f"--{name}", type=positive_or_name, metavar="N", help=text)


def register(command: Command) -> None:
    _fitting(command)
    add = command.add_argument
    add(
        "--method",
        choices=("smooth", "shift", "elastic", "landmark"),
        help="the kind of warp (default: smooth, or the one that the next flags belong to)",
    )
    add("--periodic", **_SWITCH, help="shift: the curves are cycles, which wrap around")
    add("--period", type=positive, help="shift: the length of a cycle (default: by the data)")
    add("--landmarks", action=Names, help="landmark: the columns of the events' times, in order")
    add(
        "--targets",
        nargs="+",
        type=finite,
        metavar="TIME",
        help="landmark: the times to which the events move (default: their means)",
    )
    add("--flexibility", type=count(1), metavar="N", help="smooth: warp parameters (default: 8)")


def outliers(command: Command) -> None:
    _fitting(command)
    command.add_argument(
        "--factor",
        type=positive,
        help="widths of the central band between it and each fence (default: 1.5, and more for "
        "few curves)",
    )


def regress(command: Command) -> None:
    _fitting(command)
    _curves(command)
    add = command.add_argument
    add("--response", metavar="NAME", help="the column to predict (default: the curves)")
    add("--categorical", action=Names, help="predictors whose numbers are codes for categories")
    add(
        "--baseline",
        action=Names,
        metavar="NAME=LEVEL",
        help="the level with which a category's others are compared (default: the first in order)",
    )
    add(
        "--interactions",
        "--interaction",
        action=Names,
        metavar="A:B",
        help="products of two predictors. With --response, the curves are called curve",
    )
    _groups(command, "give each subject a random intercept")
    add("--penalty", type=count(0), metavar="M", help="penalise the M-th derivative (default: 2)")
    add(
        "--lam",
        type=lam("reml", "gcv", "loo", "alo", "cv", "risk"),
        help="the smoothing parameter, or with --response its criterion: reml (default), gcv, loo "
        "or alo",
    )
    add(
        "--level",
        type=number("a share between 0 and 1, such as 0.95", lambda x: 0 < x < 1),
        default=0.95,
        help="the coverage of bands and intervals (default: 0.95)",
    )
    add = command.add_argument_group("with --response").add_argument
    add(
        "--family",
        choices=("gaussian", *_COUNTS),
        help="default: binomial for two labels or for 0 and 1, and otherwise gaussian",
    )
    add("--link", choices=("identity", "log", "logit", "probit", "cloglog"))
    add(
        "--folds",
        type=number("0 or a whole number of at least 2", lambda x: x == 0 or x > 1, int),
        metavar="K",
        help="folds for the held-out accuracy, or 0 for none (default: 5)",
    )
    add = command.add_argument_group("with the curves as the response").add_argument
    add(
        "--random-slopes",
        "--random-slope",
        action=Names,
        help="with --groups, predictors whose effects differ between subjects",
    )
    add("--n-permutations", type=count(1), metavar="N", help="draws for each test (default: 999)")
    add("--seed", type=count(0), metavar="N", help="the seed of those draws (default: 0)")


def score(command: Command) -> None:
    add = command.add_argument
    add("fit", type=path, metavar="FIT", help="from --save in 'jfda fpca' or 'regress --response'")
    add("file", type=path, metavar="FILE", help=_FILE)
    _running(command, streams=True)


def _fitting(command: Command, streams: bool = False) -> None:
    source = command.add_mutually_exclusive_group(required=True).add_argument
    source("file", nargs="?", type=path, metavar="FILE", help=_FILE)
    source("--example", choices=("gait-hip", "gait-knee", "growth"), help="use bundled data")
    _running(command, streams)
    add = command.add_argument
    add("--figure", type=path, metavar="FILE", help="draw the fit in a .png, .pdf or .svg file")
    add("--save", type=path, metavar="FILE", help="save the fit as an .npz file")
    if streams:
        add("--checkpoint", type=path, metavar="FILE", help="stream, and resume from this file")


def _running(command: Command, streams: bool) -> None:
    add = command.add_argument
    add("--out", type=path, metavar="DIR", help="write the results in this folder")
    add(
        "--normalize-time",
        nargs="?",
        const=101,
        type=count(2),
        metavar="N",
        help="put each trial on N equal steps from 0 to 100 percent of its length (N: 101)",
    )
    add("--float32", action="store_true", help="compute in single precision")
    if streams:
        text = f"read a .npy file in batches (default: above {STREAM_ABOVE_MB} MB)"
        add("--stream", action=_EITHER, help=text)


def _curves(command: Command) -> None:
    add = command.add_argument
    add("--grid", type=count(2), metavar="N", help="write curves at N equally spaced times")
    add("--basis", type=count(1), metavar="N", help="the number of splines (default: by the data)")


def _groups(command: Command, effect: str) -> None:
    text = f"the column of subjects, if each has several curves: {effect}"
    command.add_argument("--groups", metavar="NAME", help=text)


def _lam(add: Any, *criteria: str) -> None:
    text = f"the smoothing parameter, or its criterion: {', '.join(criteria)} (default: auto)"
    add("--lam", type=lam(*criteria), help=text)


def reading(command: Command, predicts: bool) -> None:
    add = command.add_argument_group("reading FILE", "Each is detected if left out.").add_argument
    add(
        "--layout",
        choices=("rows", "columns", "long"),
        help="a curve in each row or column, or an observation in each row",
    )
    add("--id", action="append", metavar="NAME", help="the column of ids; repeat it for several")
    add("--time", metavar="NAME", help="the column of times")
    add("--value", action="append", metavar="NAME", help="the column of values, or a curve to read")
    (command.add_argument if predicts else add)(
        "--covariates",
        "--covariate",
        action=Names,
        help=f"{'the predictors: ' * predicts}columns that describe a curve, and are not its "
        "values. Give names, or positions from 0",
    )
    add("--header", action=_EITHER, help="whether the first row names the columns")
    add("--skip", type=count(0), metavar="N", help="pass over N rows at the top")
    add(
        "--table",
        type=lambda text: count(1)(text) if text.isdecimal() else text,
        help="which of several tables, counted from 1, or the name of an R or MATLAB object",
    )
    add(
        "--sep",
        type=lambda text: "\t" if text in ("tab", r"\t") else text,
        metavar="CHAR",
        help="the character between cells, or the word tab",
    )
    add("--decimal", choices=(".", ","), metavar="CHAR", help="the decimal mark: . or ,")
    add("--encoding", metavar="NAME", help="the text's encoding, such as cp1251")
    add("--sheet", metavar="NAME", help="the workbook's sheet")
    add("--dayfirst", action=_EITHER, help="01/02/2024 is in February")
    add("--dates", action=_EITHER, help="whether to show the times as dates")
    add(
        "--domain",
        nargs=2,
        type=finite,
        metavar=("START", "END"),
        help="the first and last of a .npy array's equally spaced times (default: 0 1)",
    )

"""The command's options. One that is not given is None, and leaves the function's default."""

import argparse
import math
import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NoReturn

from jfda import __version__

#: The flags that are passed to `read_curves` under their own names.
READER = ("layout", "id", "time", "value", "sep", "decimal", "encoding", "sheet", "dayfirst")
STREAM_ABOVE_MB = 500
_FILE = "the curves: CSV or other text, .xlsx, .parquet, .npy, .npz, .mot or .sto"


class UsageError(Exception):
    """The command line is wrong, whatever the data hold."""


class _Parser(argparse.ArgumentParser):
    def __init__(self, **settings: Any) -> None:
        # An abbreviation would stop working as soon as a similar option was added.
        super().__init__(allow_abbrev=False, **settings)

    def error(self, message: str) -> NoReturn:
        raise UsageError(f"{message}. See '{self.prog} --help'")


def parse(argv: Sequence[str] | None) -> argparse.Namespace:
    root = _Parser(prog="jfda", description="Functional data analysis of a file of curves.")
    root.add_argument("--version", action="version", version=f"jfda {__version__}")
    optional = "fit", "example", "figure", "save", "checkpoint", "center", "per_curve"
    root.set_defaults(**dict.fromkeys(optional))
    commands = root.add_subparsers(dest="command", required=True)
    for name, add_options, purpose in (
        ("fpca", _fpca, "Find the principal components of curves."),
        ("smooth", _smooth, "Smooth each curve, or estimate its derivative."),
        ("score", _score, "Score new curves on the components of a saved FPCA."),
    ):
        command = commands.add_parser(name, help=purpose, description=purpose)
        add_options(command)
        _shared(command)
    options = root.parse_args(argv)
    _require_consistent(options)
    return options


def given(options: argparse.Namespace, *names: str) -> dict[str, Any]:
    return {name: value for name in names if (value := getattr(options, name)) is not None}


def is_array(options: argparse.Namespace) -> bool:
    return options.file is not None and options.file.suffix.lower() == ".npy"


def _require_consistent(options: argparse.Namespace) -> None:
    """A flag that would be ignored is an error."""
    array = is_array(options)
    for name in ("domain", "stream", "checkpoint"):
        if getattr(options, name) and not array:
            raise UsageError(f"--{name} is for .npy files")
    for name in given(options, *READER):
        if options.example or (array and name != "layout"):
            raise UsageError(
                f"--{name} does not apply to {'a .npy file' if array else '--example'}"
            )
    if options.domain and options.domain[0] == options.domain[1]:
        raise UsageError("--domain needs two different times")
    if options.checkpoint and options.stream is False:
        raise UsageError("--checkpoint is for a streamed fit, so leave out --no-stream")
    if options.center is False and options.derivative:
        raise UsageError("--no-center does not apply with --derivative")


def _shared(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("--out", type=_path, metavar="DIR", help="write the results in this folder")
    add("--float32", action="store_true", help="compute in single precision")
    add(
        "--stream",
        action=argparse.BooleanOptionalAction,
        help=f"read a .npy file in batches (default: above {STREAM_ABOVE_MB} MB)",
    )
    add = command.add_argument_group("reading FILE", "Each is detected if left out.").add_argument
    add(
        "--layout",
        choices=("rows", "columns", "long"),
        help="a curve in each row or column, or an observation in each row",
    )
    add("--id", action="append", metavar="NAME", help="the column of ids; repeat it for several")
    add("--time", metavar="NAME", help="the column of times")
    add("--value", action="append", metavar="NAME", help="the column of values, or a curve to read")
    add(
        "--sep",
        type=lambda text: "\t" if text in ("tab", r"\t") else text,
        metavar="CHAR",
        help="the character between cells, or the word tab",
    )
    add("--decimal", choices=(".", ","), metavar="CHAR", help="the decimal mark: . or ,")
    add("--encoding", metavar="NAME", help="the text's encoding, such as cp1251")
    add("--sheet", metavar="NAME", help="the workbook's sheet")
    add("--dayfirst", action=argparse.BooleanOptionalAction, help="01/02/2024 is in February")
    add(
        "--domain",
        nargs=2,
        type=_number("a number", math.isfinite),
        metavar=("START", "END"),
        help="the first and last of a .npy array's equally spaced times (default: 0 1)",
    )


def _fitting(command: argparse.ArgumentParser) -> None:
    source = command.add_mutually_exclusive_group(required=True).add_argument
    source("file", nargs="?", type=_path, metavar="FILE", help=_FILE)
    source("--example", choices=("gait-hip", "gait-knee", "growth"), help="use bundled data")
    add = command.add_argument
    add("--grid", type=_count(2), metavar="N", help="write curves at N equally spaced times")
    add("--figure", type=_path, metavar="FILE", help="draw the fit in a .png, .pdf or .svg file")
    add("--save", type=_path, metavar="FILE", help="save the fit as an .npz file")
    add("--checkpoint", type=_path, metavar="FILE", help="stream, and resume from this file")
    add("--basis", type=_count(1), metavar="N", help="the number of splines (default: by the data)")


def _score(command: argparse.ArgumentParser) -> None:
    command.add_argument("fit", type=_path, metavar="FIT", help="a file from 'jfda fpca --save'")
    command.add_argument("file", type=_path, metavar="FILE", help=_FILE)


def _fpca(command: argparse.ArgumentParser) -> None:
    _fitting(command)
    add, size = command.add_argument, command.add_mutually_exclusive_group().add_argument
    size("--n-components", type=_count(1), metavar="K", help="how many components to keep")
    size(
        "--pve",
        type=_number("a share above 0 and at most 1, such as 0.95", lambda x: 0 < x <= 1),
        metavar="SHARE",
        help="keep the fewest that explain this share of the variance (default: 0.99)",
    )
    add("--penalty", type=_count(0), metavar="M", help="penalise M-th differences (default: 2)")
    _add_lam(add, "auto", "gcv", "risk")
    add(
        "--method",
        choices=("auto", "face", "likelihood"),
        help="the estimator (default: auto, which is likelihood for sparse curves only)",
    )
    add(
        "--debias",
        action=argparse.BooleanOptionalAction,
        help="subtract the noise from the covariance first (default: with --lam auto)",
    )
    add(
        "--no-center",
        dest="center",
        action="store_false",
        default=None,
        help="take the mean to be zero",
    )
    add(
        "--derivative",
        type=_count(0),
        default=0,
        metavar="M",
        help="analyse M-th derivatives. The defaults become --pve 0.95 --lam risk --debias, and a "
        "blend of two penalties",
    )


def _smooth(command: argparse.ArgumentParser) -> None:
    _fitting(command)
    add = command.add_argument
    add("--penalty", type=_count(0), metavar="M", help="penalise the M-th derivative (default: 2)")
    amount = command.add_mutually_exclusive_group().add_argument
    _add_lam(amount, "gcv", "loo", "reml")
    amount(
        "--df",
        type=_number("a positive number", lambda x: x > 0),
        help="each curve's degrees of freedom, in place of --lam",
    )
    add("--per-curve", action="store_true", default=None, help="give each curve its own lambda")
    add("--derivative", type=_count(0), default=0, metavar="M", help="write the M-th derivative")


def _add_lam(add: Callable[..., Any], *criteria: str) -> None:
    names = ", ".join(criteria)
    number = _number(f"a number of at least 0 or one of {names}", lambda x: x >= 0)
    add(
        "--lam",
        type=lambda text: text if text in criteria else number(text),
        help=f"the smoothing parameter, or its criterion: {names} (default: {criteria[0]})",
    )


def _path(text: str) -> Path:
    return Path(os.path.expanduser(text))


def _count(least: int) -> Callable[[str], Any]:
    return _number(f"a whole number of at least {least}", lambda x: x >= least, int)


def _number(wanted: str, valid: Callable[[Any], bool], kind: type = float) -> Callable[[str], Any]:
    def convert(text: str) -> Any:
        try:
            value = kind(text)
        except ValueError:
            value = math.nan
        if not (abs(value) < math.inf and valid(value)):
            raise argparse.ArgumentTypeError(f"expected {wanted}, got {text!r}")
        return value

    return convert

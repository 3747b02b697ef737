"""The command's options. One that is not given is None, and leaves the function's default."""

import argparse
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any, NoReturn

from jfda import __version__


class UsageError(Exception):
    """The command line is wrong, whatever the data hold."""


class _Parser(argparse.ArgumentParser):
    def __init__(self, **settings: Any) -> None:
        # An abbreviation would stop working as soon as a similar option was added.
        super().__init__(allow_abbrev=False, **settings)

    def error(self, message: str) -> NoReturn:
        raise UsageError(f"{message}. See '{self.prog} --help'")


def parser() -> argparse.ArgumentParser:
    root = _Parser(prog="jfda", description="Functional data analysis of a file of curves.")
    root.add_argument("--version", action="version", version=f"jfda {__version__}")
    commands = root.add_subparsers(dest="command", required=True)
    _fpca(_command(commands, "fpca", "Find the principal components of curves."))
    _smooth(_command(commands, "smooth", "Smooth each curve, or estimate its derivative."))
    return root


def _command(commands: Any, name: str, purpose: str) -> argparse.ArgumentParser:
    command = commands.add_parser(name, help=purpose, description=purpose)
    source = command.add_mutually_exclusive_group(required=True).add_argument
    source(
        "file",
        nargs="?",
        type=Path,
        metavar="FILE",
        help="a CSV file with a curve in each row and the times in its header, or a .npy array",
    )
    source("--example", choices=("gait-hip", "gait-knee", "growth"), help="use bundled data")
    add = command.add_argument
    add(
        "--domain",
        nargs=2,
        type=_number("a number", math.isfinite),
        metavar=("START", "END"),
        help="the first and last of a .npy array's equally spaced times (default: 0 1)",
    )
    add("--out", type=Path, metavar="DIR", help="write the results as CSV files in this folder")
    add("--grid", type=_count(2), metavar="N", help="write curves at N equally spaced times")
    add("--float32", action="store_true", help="compute in single precision")
    add("--basis", type=_count(1), metavar="N", help="the number of splines (default: by the data)")
    return command


def _fpca(command: argparse.ArgumentParser) -> None:
    add, size = command.add_argument, command.add_mutually_exclusive_group().add_argument
    size("--n-components", type=_count(1), metavar="K", help="how many components to keep")
    size(
        "--pve",
        type=_number("a share above 0 and at most 1, such as 0.95", lambda x: 0 < x <= 1),
        metavar="SHARE",
        help="keep the fewest that explain this share of the variance (default: 0.99)",
    )
    add("--penalty", type=_count(0), metavar="M", help="penalise M-th differences (default: 2)")
    _add_lam(add, "gcv", "risk")
    add("--debias", action="store_true", help="subtract the noise from the covariance first")
    add("--no-center", dest="center", action="store_false", help="take the mean to be zero")


def _smooth(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("--penalty", type=_count(0), metavar="M", help="penalise the M-th derivative (default: 2)")
    amount = command.add_mutually_exclusive_group().add_argument
    _add_lam(amount, "gcv", "loo", "reml")
    amount(
        "--df",
        type=_number("a positive number", lambda x: x > 0),
        help="each curve's degrees of freedom, in place of --lam",
    )
    add("--per-curve", action="store_true", help="give each curve its own lambda")
    add("--derivative", type=_count(0), default=0, metavar="M", help="write the M-th derivative")


def _add_lam(add: Callable[..., Any], *criteria: str) -> None:
    names = ", ".join(criteria)
    number = _number(f"a number of at least 0 or one of {names}", lambda x: x >= 0)
    add(
        "--lam",
        type=lambda text: text if text in criteria else number(text),
        help=f"the smoothing parameter, or its criterion: {names} (default: {criteria[0]})",
    )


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

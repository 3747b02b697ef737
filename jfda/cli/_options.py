"""Parse a command line, and refuse flags that would be ignored."""

import argparse
from collections.abc import Sequence
from typing import Any, NoReturn

from jfda import __version__
from jfda.cli import _flags

#: The flags that are passed to `read_curves` under their own names.
READER = (
    *("layout", "id", "time", "value", "sep", "decimal", "encoding", "sheet", "dayfirst"),
    *("header", "skip", "table"),
)
_COMMANDS = {
    "smooth": "Smooth each curve, or estimate its derivative.",
    "fpca": "Find the principal components of curves.",
    "register": "Align curves in time.",
    "outliers": "Find curves that are odd in magnitude or in shape.",
    "regress": "Predict a column from the curves, or explain the curves by covariates.",
    "score": "Score new curves by a saved FPCA, or predict from a saved regression.",
}
#: The method of registration that each flag belongs to.
_METHOD_OF = {
    "periodic": "shift",
    "period": "shift",
    "landmarks": "landmark",
    "targets": "landmark",
    "flexibility": "smooth",
}


class UsageError(Exception):
    """The command line is wrong, whatever the data hold."""


class _Parser(argparse.ArgumentParser):
    def __init__(self, **settings: Any) -> None:
        # An abbreviation would stop working as soon as a similar option was added.
        super().__init__(allow_abbrev=False, **settings)

    def error(self, message: str) -> NoReturn:
        raise UsageError(f"{message}. See '{self.prog} --help'")


def parse(argv: Sequence[str] | None) -> argparse.Namespace:
    """The options, among which every flag of another command is None."""
    root = _Parser(prog="jfda", description="Functional data analysis of a file of curves.")
    root.add_argument("--version", action="version", version=f"jfda {__version__}")
    commands = root.add_subparsers(dest="command", required=True)
    for name, purpose in _COMMANDS.items():
        command = commands.add_parser(name, help=purpose, description=purpose)
        getattr(_flags, name)(command)
        _flags.reading(command, predicts=name == "regress")
        root.set_defaults(**dict.fromkeys(action.dest for action in command._actions))
    options = root.parse_args(argv)
    _check_source(options)
    if check := _CHECKS.get(options.command):
        check(options)
    return options


def given(options: argparse.Namespace, *names: str) -> dict[str, Any]:
    return {name: value for name in names if (value := getattr(options, name)) is not None}


def is_array(options: argparse.Namespace) -> bool:
    return options.file is not None and options.file.suffix.lower() == ".npy"


def refuse(options: argparse.Namespace, why: str, *names: str) -> None:
    for name, value in given(options, *names).items():
        raise UsageError(f"--{'no-' * (value is False)}{name.replace('_', '-')} {why}")


def _check_source(options: argparse.Namespace) -> None:
    if is_array(options):
        refuse(options, "does not apply to a .npy file", *(x for x in READER if x != "layout"))
    else:
        if options.stream:
            raise UsageError("--stream is for .npy files")
        refuse(options, "is for .npy files", "domain", "checkpoint")
    if options.example:
        if options.command != "regress":
            refuse(options, "does not apply to --example", "covariates")
        refuse(options, "does not apply to --example", *READER)
    if options.dates and options.normalize_time:
        raise UsageError("--dates does not apply with --normalize-time")
    if options.domain and options.domain[0] == options.domain[1]:
        raise UsageError("--domain needs two different times")
    if options.stream is False:
        refuse(options, "is for a streamed fit, so leave out --no-stream", "checkpoint")


def _check_smooth(options: argparse.Namespace) -> None:
    if options.noise not in (None, "white") and (options.robust or options.family):
        refuse(
            options, f"does not apply with --{'robust' if options.robust else 'family'}", "noise"
        )
    for name, family in ("exposure", "poisson"), ("trials", "binomial"):
        if family not in (options.family or ""):
            refuse(options, f"needs --family {family} or quasi{family}", name)
    if options.family:
        refuse(options, "would blend counts, so it does not apply with --family", "normalize_time")
    if options.lam == "loo" and (options.family or options.noise == "ar1"):
        raise UsageError("--lam loo does not apply with --family or --noise ar1. Use reml or gcv")


def _check_fpca(options: argparse.Namespace) -> None:
    if not options.out:
        refuse(options, "needs --out, the folder to write in", "reconstruct")
    if options.derivative:
        refuse(options, "does not apply with --derivative", "no_center", "groups")
    if options.groups:
        refuse(options, "does not apply with --groups", "method", "debias", "no_center")
    else:
        refuse(options, "needs --groups, the column of subjects", "visits")


def _check_register(options: argparse.Namespace) -> None:
    for name in given(options, *_METHOD_OF):
        options.method = options.method or _METHOD_OF[name]
        if options.method != _METHOD_OF[name]:
            refuse(options, f"is for --method {_METHOD_OF[name]}, not {options.method}", name)
    if options.method == "landmark" and not options.landmarks:
        raise UsageError("--method landmark needs --landmarks, the columns of the events' times")


def _check_regress(options: argparse.Namespace) -> None:
    if options.response or options.groups:
        why = "is for the curves as the response, without --groups"
        refuse(options, why, "n_permutations", "seed")
    if not options.groups:
        refuse(options, "needs --groups, the column of subjects", "random_slopes")
    if options.response:
        refuse(options, "is for the curves as the response", "random_slopes")
        criteria = ["reml"] if options.groups else ["reml", "gcv", "loo", "alo"]
        if options.groups:
            refuse(options, "does not apply to --response with --groups", "interactions", "link")
    else:
        refuse(options, "needs --response, the column to predict", "family", "link", "folds")
        criteria = ["risk" if options.groups else "cv"]
    if isinstance(options.lam, str) and options.lam not in criteria:
        raise UsageError(f"for this model, --lam must be a number or {', '.join(criteria)}")


_CHECKS = {
    "smooth": _check_smooth,
    "fpca": _check_fpca,
    "register": _check_register,
    "regress": _check_regress,
}

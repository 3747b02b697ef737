"""From the text of a flag to its value."""

import argparse
import math
import os
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

Converter = Callable[[str], Any]


def path(text: str) -> Path:
    return Path(os.path.expanduser(text))


def number(wanted: str, valid: Callable[[Any], bool], kind: type = float) -> Converter:
    def convert(text: str) -> Any:
        try:
            value = kind(text)
        except ValueError:
            value = math.nan
        if not (abs(value) < math.inf and valid(value)):
            raise argparse.ArgumentTypeError(f"expected {wanted}, got {text!r}")
        return value

    return convert


def count(least: int) -> Converter:
    return number(f"a whole number of at least {least}", lambda x: x >= least, int)


finite = number("a number", math.isfinite)
positive = number("a positive number", lambda x: x > 0)


def lam(*criteria: str) -> Converter:
    fixed = number(f"a number of at least 0 or one of {', '.join(criteria)}", lambda x: x >= 0)
    return lambda text: text if text in criteria else fixed(text)


def positive_or_name(text: str) -> float | str:
    try:
        float(text)
    except ValueError:
        return text
    return float(positive(text))


class Names(argparse.Action):
    """A list, from `--flag a b`, `--flag a,b` or the flag repeated."""

    def __init__(self, *flags: Any, **settings: Any) -> None:
        settings.setdefault("metavar", "NAME")
        settings["nargs"] = "+"
        super().__init__(*flags, **settings)

    def __call__(self, _: Any, options: argparse.Namespace, texts: Any, __: Any = None) -> None:
        # A comma belongs to the name if a space follows it, or a backslash comes before.
        parts = (part for text in texts for part in re.split(r"(?<!\\),(?!\s)", text) if part)
        names = [*(getattr(options, self.dest) or ()), *(x.replace(r"\,", ",") for x in parts)]
        setattr(options, self.dest, list(dict.fromkeys(names)))

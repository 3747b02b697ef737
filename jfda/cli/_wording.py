"""The library's messages, with flags for its arguments and ids for its row numbers."""

import contextlib
import re
import sys
import unicodedata
import warnings
from collections.abc import Iterator
from typing import Any

from jfda.cli._options import READER

_FLAGS = (
    *READER,
    *("covariates", "basis", "lam", "df", "pve", "penalty", "derivative", "domain", "noise"),
    *("family", "link", "exposure", "trials", "constraint", "method", "period", "flexibility"),
    *("groups", "visits", "factor", "folds"),
)
_COMPLETED = "'jfda fpca --reconstruct'"
_PHRASES = {
    "dayfirst=True": "--dayfirst",
    "dayfirst=False": "--no-dayfirst",
    "header=True": "--header",
    "header=False": "--no-header",
    "periodic=True": "--periodic",
    "random_slopes": "--random-slopes",
    "jfda.robust_smooth": "'jfda smooth --robust'",
    "robust_smooth": "'jfda smooth --robust'",
    "per_curve=True": "--per-curve",
    "per_curve": "--per-curve",
    "center=False": "--no-center",
    "debias=True": "--debias",
    "debias=False": "--no-debias",
    "n_components": "--n-components",
    "turn on jax_enable_x64": "leave out --float32",
    "jfda.streaming": "--stream",
    "jfda.save": "--save",
    "a penalty of lower order with lam > 0": "a lower --penalty with --lam above 0",
    "normalize_time first": "--normalize-time",
    "but y has": "but the file has",
    "Curves are rows": "If it has more, check --layout",
    "y is far from": "the response is far from",
    "y is overdispersed": "the response is overdispersed",
    "y holds shares": "the response holds shares",
    "Pass the numbers of trials as weights, or use": "Use",
    "drop it or give it a weight of 0": "empty its cell",
    "set it to NaN": "empty its cell",
    "larger lam": "larger --lam",
    "set df": "set --df",
    "df must": "--df must",
    "sep must": "--sep must",
    "basis must": "--basis must",
    "larger basis": "larger --basis",
    "smaller basis": "smaller --basis",
    "leave out basis": "leave out --basis",
    "a penalty of lower order": "a lower --penalty",
    "lam > 0": "--lam above 0",
    "lam is so small": "--lam is so small",
    "so small a lam": "so small a --lam",
    "df sets lambda": "--df sets lambda",
    "a fixed df": "a fixed --df",
    "or df, or pass error_covariance": "or --df",
    "their exposure or trials": "their --exposure or --trials",
    "Pass exposure": "Pass --exposure",
    "Pass trials": "Pass --trials",
    "change family": "change --family",
    "visits has": "--visits has",
    "Look at jfda.plot.registration(fit)": "Look at the --figure",
    "use jfda.fpca": "use --no-stream",
    "use fpca": f"use {_COMPLETED}",
    "them with fpca": f"them with {_COMPLETED}",
    "Drop predictors, select among them with flars": "Drop predictors",
    'noise="varying", or pass weights': "--noise varying",
    "pass it to mixed_model as groups": "give it as --groups",
    "or to a pandas category": "or list it in --categorical",
    "Replace it with NaN": "Empty its cell",
    "is too large for float32. Rescale it": "is too large for --float32",
}
_QUOTED = r"""'[^']*'|"[^"]*\""""
_PLAIN = re.compile(r"""^['"](\w+)['"]$""")
_MENTION = re.compile(
    rf"(?<![\w./\\-])(?:(?P<phrase>{'|'.join(map(re.escape, _PHRASES))})(?!(?<=\w)\w)"
    rf"|(?P<name>{'|'.join(_FLAGS)})=(?P<value>{_QUOTED}|\d+|\[[^]]*\])?"
    rf"|x\[(?P<column>{_QUOTED})\]|{_QUOTED})"
)
_POSITION = re.compile(
    r"(?P<noun>^curves?|(?<=fit in )rows?) (?P<rows>\d+(?:, \d+)*)"
    rf"|\b(?P<of>y|x\[(?:{_QUOTED})\])\[(?P<row>\d+)(?:, (?P<cell>\d+))?\](?P<equals> =)?"
    rf"|(?<!\w)(?:{_QUOTED})"
)
#: The controls that reverse the direction of what follows them.
_REORDERING = frozenset(map(chr, [*range(0x202A, 0x202F), *range(0x2066, 0x206A)]))


def with_flags(message: str, path: str | None = None) -> str:
    """Quoted text and `path` are the user's own, and stay as they are."""
    if path and message.startswith(path):
        return path + with_flags(message.removeprefix(path))
    if (jax := sys.modules.get("jax")) and jax.config.jax_enable_x64:
        message = message.replace(", or turn on jax_enable_x64", "")
    return _MENTION.sub(_flag, message)


def _flag(match: re.Match[str]) -> str:
    if match["phrase"]:
        return _PHRASES[match["phrase"]]
    if not match["name"]:
        return match["column"] or match[0]
    value = match["value"] or ""
    items = re.findall(rf"{_QUOTED}|[^\s,\[\]]+", value)
    return " ".join([f"--{match['name']}", *(_PLAIN.sub(r"\1", x) for x in items)])


def printable(text: Any) -> str:
    """Text that cannot move a terminal's cursor or change its state."""
    hidden = ("Cc", "Cs", "Zl", "Zp")
    return "".join(
        ascii(c)[1:-1] if unicodedata.category(c) in hidden or c in _REORDERING else c
        for c in str(text)
    )


@contextlib.contextmanager
def naming_curves(data: Any) -> Iterator[None]:
    """The library counts curves from 0, which a reader of the file would take for their ids."""

    def named(match: re.Match[str]) -> str:
        if match["noun"]:
            rows = (repr(str(data.names[int(i)])) for i in match["rows"].split(", "))
            return f"{match['noun'].replace('row', 'curve')} {', '.join(rows)}"
        if not match["row"]:
            return match[0]
        row = int(match["row"])
        curve = f"curve {str(data.names[row])!r}"
        if match["equals"]:  # the message goes on to give the time
            return f"in {curve}, the value"
        if not match["cell"]:
            return f"{'the response' if match['of'] == 'y' else match['of']} of {curve}"
        time = (data.t[row] if data.t.ndim == 2 else data.t)[int(match["cell"])]
        return f"{curve} at time {time:.12g}"

    def reworded(message: object) -> str:
        return _POSITION.sub(named, re.sub(r"^(curve[^:]*?) of y\b", r"\1", str(message)))

    show = warnings.showwarning
    warnings.showwarning = lambda text, *rest, **more: show(reworded(text), *rest, **more)
    try:
        yield
    except ValueError as error:
        raise ValueError(reworded(error)) from None
    finally:
        warnings.showwarning = show

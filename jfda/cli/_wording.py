"""The library's messages, with flags for its arguments and ids for its row numbers."""

import contextlib
import re
from collections.abc import Iterator
from typing import Any

from jfda.cli._options import READER

_FLAGS = (*READER, "basis", "lam", "df", "pve", "penalty", "derivative", "domain")
_PHRASES = {
    "dayfirst=True": "--dayfirst",
    "dayfirst=False": "--no-dayfirst",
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
    "set df": "set --df",
    "df must": "--df must",
    "sep must": "--sep must",
    "basis must": "--basis must",
}
_QUOTED = r"""'[^']*'|"[^"]*\""""
_MENTION = re.compile(
    rf"(?<![\w./\\-])(?:(?P<phrase>{'|'.join(map(re.escape, _PHRASES))})\b"
    rf"|(?P<name>{'|'.join(_FLAGS)})=(?P<value>{_QUOTED}|\d+)?|{_QUOTED})"
)


def with_flags(message: str, path: str | None = None) -> str:
    """Quoted text and `path` are the user's own, and stay as they are."""
    if path and message.startswith(path):
        return path + with_flags(message.removeprefix(path))
    return _MENTION.sub(_flag, message)


def _flag(match: re.Match[str]) -> str:
    if match["phrase"]:
        return _PHRASES[match["phrase"]]
    if not match["name"]:
        return match[0]
    value = re.sub(r"^'(\w+)'$", r"\1", match["value"] or "")
    return f"--{match['name']} {value}".rstrip()


@contextlib.contextmanager
def naming_curves(ids: Any) -> Iterator[None]:
    """The library counts curves from 0, which a reader of the file would take for their ids."""

    def named(match: re.Match[str]) -> str:
        return f"{match[1]} {', '.join(repr(str(ids[int(i)])) for i in match[2].split(', '))}"

    try:
        yield
    except ValueError as error:
        message = re.sub(r"^(curves?) (\d+(?:, \d+)*)", named, str(error))
        raise ValueError(message.replace(" of y:", ":")) from None

"""The library's messages, with its arguments named as the command's flags."""

import re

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

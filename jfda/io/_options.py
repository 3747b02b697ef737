"""What the caller says about a source, and how large a source may be."""

import dataclasses
from collections.abc import Sequence

from jfda._core.inputs import checks

#: Text and sheets are held cell by cell, in about ten times their size.
TEXT_LIMIT = 200_000_000
ARRAY_LIMIT = 4_000_000_000

Names = str | Sequence[str] | None


@dataclasses.dataclass(frozen=True)
class ReadOptions:
    layout: str | None
    id: Names
    time: str | None
    value: Names
    sep: str | None
    decimal: str | None
    encoding: str | None
    sheet: str | None
    dayfirst: bool | None

    def __post_init__(self) -> None:
        if self.layout is not None:
            checks.option(self.layout, "layout", ("rows", "columns", "long"))
        if self.decimal is not None:
            checks.option(self.decimal, "decimal", (".", ","))
        if self.sep is not None and (not isinstance(self.sep, str) or len(self.sep) != 1):
            raise ValueError(f"sep must be one character, such as ';' or '\\t'; got {self.sep!r}")
        if self.dayfirst not in (None, True, False):
            raise TypeError(f"dayfirst must be True or False, got {self.dayfirst!r}")

    def refuse(self, kind: str, *names: str) -> None:
        """An option that would be ignored is an error."""
        for name in names:
            if getattr(self, name) is not None:
                raise ValueError(f"{name}= does not apply to {kind}")


def listed(names: Names) -> list[str]:
    if names is None:
        return []
    return [str(name) for name in (names if isinstance(names, list | tuple) else [names])]


def single(names: Names, option: str) -> str | None:
    given = listed(names)
    if len(given) > 1:
        raise ValueError(f"{option}= takes one name here, got {len(given)}")
    return given[0] if given else None


def require_size(size: int, *, text: bool = False) -> None:
    limit = TEXT_LIMIT if text else ARRAY_LIMIT
    if size > limit:
        raise ValueError(
            f"the data take {size / 1e6:,.0f} MB, above the limit of {limit / 1e6:,.0f} MB. Fit "
            "them in batches with jfda.streaming, which reads a .npy file a part at a time"
        )

"""What the caller says about a source, and how large a source may be."""

import dataclasses
import numbers
from collections.abc import Iterable, Sequence

from jfda._core.inputs import checks

#: Bytes of text, and of whatever is unpacked before it can be looked at.
TEXT_LIMIT = 200_000_000
ARRAY_LIMIT = 4_000_000_000
#: Arrays beyond this many bytes must not be nearly all padding.
PADDED_LIMIT, LEAST_FILL = 500_000_000, 0.05

Names = str | Sequence[str] | None


@dataclasses.dataclass(frozen=True)
class ReadOptions:
    layout: str | None
    id: Names
    time: Names
    value: Names
    header: bool | None
    covariates: Sequence[str | int]
    skip: int | None
    table: int | str | None
    sep: str | None
    decimal: str | None
    encoding: str | None
    sheet: str | None
    dayfirst: bool | None
    #: Warnings, kept until the source has been read.
    notes: list[str] = dataclasses.field(default_factory=list)

    def __post_init__(self) -> None:
        if self.layout is not None:
            checks.option(self.layout, "layout", ("rows", "columns", "long"))
        if self.decimal is not None:
            checks.option(self.decimal, "decimal", (".", ","))
        if self.sep is not None and (not isinstance(self.sep, str) or len(self.sep) != 1):
            raise ValueError(f"sep must be one character, such as ';' or '\\t'; got {self.sep!r}")
        if self.dayfirst not in (None, True, False):
            raise TypeError(f"dayfirst must be True or False, got {self.dayfirst!r}")
        if not isinstance(self.header, bool | None):  # pandas's header=0 means that there is one
            raise TypeError(f"header must be True or False, got {self.header!r}. See also skip=")
        if self.skip is not None and (not isinstance(self.skip, numbers.Integral) or self.skip < 0):
            raise ValueError(f"skip must be a number of rows, got {self.skip!r}")

    def refuse(self, kind: str, *names: str) -> None:
        """An option that would be ignored is an error."""
        for name in names:
            if getattr(self, name) not in (None, ()):
                raise ValueError(f"{name}= does not apply to {kind}")

    def warn(self, message: str) -> None:
        if message not in self.notes:
            self.notes.append(message)


def listed(names: Names) -> list[str]:
    if names is None:
        return []
    return [str(name) for name in (names if isinstance(names, list | tuple) else [names])]


def single(names: Names, option: str) -> str | None:
    given = listed(names)
    if len(given) > 1:
        raise ValueError(f"{option}= takes one name here, got {len(given)}")
    return given[0] if given else None


def quoted(names: Iterable[str]) -> str:
    """The first few names, for a message."""
    shown = [repr(str(name)[:40]) for _, name in zip(range(9), names, strict=False)]
    return ", ".join(shown[:8]) + (", ..." if len(shown) > 8 else "")


def require_size(size: int, *, text: bool = False, verb: str = "take") -> None:
    limit = TEXT_LIMIT if text else ARRAY_LIMIT
    if size > limit:
        raise ValueError(
            f"the data {verb} {size / 1e6:,.0f} MB, above the limit of {limit / 1e6:,.0f} MB. Fit "
            "them in batches with jfda.streaming, which reads a .npy file a part at a time"
        )


def require_fill(n: int, p: int, values: int, *, arrays: int = 1) -> None:
    """Refuse `arrays` arrays of shape (n, p) that would hold few values in much memory."""
    size = 8 * arrays * n * p
    if size > PADDED_LIMIT and values < LEAST_FILL * n * p:
        raise ValueError(
            f"padding {n:,} curves to the longest, of {p:,} points, would take {size / 1e6:,.0f} "
            f"MB for {values:,} values, above the limit of {PADDED_LIMIT / 1e6:,.0f} MB. Check "
            "which column names the curves, or thin or leave out the longest"
        )
    require_size(8 * n * p)

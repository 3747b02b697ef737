"""R's .rda and .rds files, as nested dicts, lists and arrays.

The rdata package parses them. Only vectors, lists and their attributes are looked at, so no
function or class that a file names is ever run.
"""

import codecs
import warnings
from collections.abc import Iterator
from typing import IO, Any

import numpy as np

from jfda._core.runtime.extras import require
from jfda.io._layouts.objects import Frame, Labelled
from jfda.io._options import require_size
from jfda.io._sources.packed import damaged

_LATIN1 = 4
#: How an ASCII, a UTF-8 and a missing string begin, and the bytes that the parser takes for each.
_STRINGS, _PER_STRING = (b"\0\4\0\t", b"\0\0\x80\t", b"\0\0\0\t\xff\xff"), 400


def read_r(file: IO[bytes], encoding: str | None) -> dict[str, Any]:
    """The objects by name. An .rds file holds one, which has no name."""
    parser, raw = require("rdata.parser", "io"), file.read()
    require_size(_PER_STRING * sum(map(raw.count, _STRINGS)))
    budget = _Budget(parser.DEFAULT_ALTREP_MAP)
    with damaged("R file"), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about a suffix that does not match the format
        parsed = parser.parse_data(raw, altrep_constructor_dict=budget.constructors())
        reader = _Reader(codecs.lookup(encoding).name if encoding else None)
        found = reader.read(parsed.object)
    return found if isinstance(found, dict) and not isinstance(found, Frame) else {"data": found}


class _Budget:
    """R stores 1:n as three numbers, so a small file can stand for a huge one."""

    def __init__(self, usual: Any) -> None:
        self.usual, self.size = usual, 0

    def constructors(self) -> dict[bytes, Any]:
        def counted(name: bytes) -> Any:
            def construct(state: Any) -> Any:
                self.size += 8 * abs(int(state.value[0]))
                require_size(self.size, text=True, verb="unpack to at least")
                return self.usual[name](state)

            return construct

        return {**self.usual, **{n: counted(n) for n in (b"compact_intseq", b"compact_realseq")}}


class _Reader:
    def __init__(self, encoding: str | None) -> None:
        self.encoding = encoding

    def read(self, node: Any) -> Any:
        kind = node.info.type.name
        if kind == "LIST":
            return {name: self.read(item) for name, item in self._pairs(node)}
        if kind not in ("VEC", "STR", "REAL", "INT", "LGL"):
            return None
        about = {name: self.read(item) for name, item in self._pairs(node.attributes)}
        classes = set(about.get("class", ()))
        if kind == "VEC":
            return _listed([self.read(item) for item in node.value], about, classes)
        if kind == "STR":
            values = np.array([self._text(item) for item in node.value], object)
        else:
            values = _meant(np.ma.filled(node.value.astype(float), np.nan), about, classes)
        if "dim" not in about or len(about["dim"]) < 2:
            return values
        values = np.reshape(values, about["dim"].astype(int), order="F")
        labels = about.get("dimnames") or [None] * values.ndim
        return Labelled(values, list(labels.values() if isinstance(labels, dict) else labels))

    def _pairs(self, node: Any) -> Iterator[tuple[str, Any]]:
        while node is not None and node.info.type.name == "LIST":
            if (tag := node.tag) is not None:
                yield self._text((tag.referenced_object or tag).value), node.value[0]
            node = node.value[1]

    def _text(self, node: Any) -> str:
        raw = node.value or b""
        try:
            return str(
                raw.decode("latin-1" if node.info.gp & _LATIN1 else self.encoding or "utf-8")
            )
        except UnicodeDecodeError:
            return str(raw.decode("cp1252", "replace"))


def _listed(items: list[Any], about: dict[str, Any], classes: set[str]) -> Any:
    if "fd" in classes:
        raise ValueError("an fd object holds coefficients, not curves. Save eval.fd(t, fd) and t")
    names = list(about.get("names", ()))
    if "data.frame" in classes:
        if len(set(names)) < len(names):
            raise ValueError("a data frame has two columns of one name. Rename one")
        rows = about.get("row.names", np.empty(0))
        own = {"": rows} if rows.dtype == object else {}
        return Frame(own | dict(zip(names, items, strict=True)))
    distinct = names and all(names) and len(set(names)) == len(names)
    return dict(zip(names, items, strict=True)) if distinct else items


def _meant(values: np.ndarray, about: dict[str, Any], classes: set[str]) -> np.ndarray:
    """Factors and dates as text."""
    if "factor" in classes:
        return np.asarray(np.append("", about["levels"])[np.nan_to_num(values).astype(int)], object)
    if "integer64" in classes:  # whole numbers in the bits of doubles
        whole = values.view(np.int64)
        return np.where(whole == np.iinfo(np.int64).min, "", whole.astype(str)).astype(object)
    if classes & {"Date", "POSIXct"}:
        unit, ticks = ("D", values) if "Date" in classes else ("ms", np.round(1000 * values))
        dates = np.nan_to_num(ticks).astype(np.int64).astype(f"M8[{unit}]").astype(str)
        return np.where(np.isnan(values), "", dates).astype(object)
    return values

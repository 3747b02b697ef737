"""Open a file, which may be compressed, without trusting what it says of its size."""

import bz2
import contextlib
import gzip
import lzma
import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import IO, cast

from jfda.io._options import require_size

SUFFIXES = (".gz", ".gzip", ".bz2", ".xz")
_CODECS = {rb"\x1f\x8b": gzip, rb"BZh\d1AY&SY": bz2, rb"\xfd7zXZ\0": lzma}
CHUNK = 1 << 20


def opened(path: Path, *, text: bool) -> IO[bytes]:
    """The file's contents, whatever its name says about compression."""
    with path.open("rb") as file:
        start = file.read(10)
    codec = next((codec for mark, codec in _CODECS.items() if re.match(mark, start)), None)
    if codec is None:
        require_size(path.stat().st_size, text=text)
        return path.open("rb")
    with damaged("compressed file"), codec.open(path) as file:
        if any(re.match(mark, file.peek(10)) for mark in _CODECS):
            raise ValueError("the file is compressed twice. Unpack it first")
        require_unpacked(iter(lambda: file.read(CHUNK), b""))
    return cast(IO[bytes], codec.open(path))


def require_unpacked(chunks: Iterable[bytes]) -> None:
    """Count without keeping, so that a file past the limit costs no memory."""
    size = 0
    for chunk in chunks:
        require_size(size := size + len(chunk), text=True, verb="unpack to at least")


@contextlib.contextmanager
def damaged(kind: str) -> Iterator[None]:
    """Other libraries' parsers fail in many ways, which all mean one thing to the user."""
    try:
        yield
    except (ImportError, Warning):
        raise
    except Exception as error:
        trace = error.__traceback__
        while trace and trace.tb_next:
            trace = trace.tb_next
        ours = trace and trace.tb_frame.f_globals["__name__"].startswith("jfda.")
        if ours and type(error) is ValueError:
            raise
        raise ValueError(f"not a whole {kind}: {str(error)[:200] or repr(error)}") from None

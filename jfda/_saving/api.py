"""`save` and `load`: the archive, and what to say of one that cannot be read."""

import json
import zipfile
import zlib
from typing import Any

import numpy as np

from jfda._core.results.fit import Fit
from jfda._core.runtime.files import replacing
from jfda._core.runtime.precision import is_traced
from jfda._saving.format import Unknown, decode, encode
from jfda._saving.upgrades import VERSION
from jfda._types import FilePath
from jfda.basis import Basis, Curves

_SAVED = Fit | Curves | Basis
_DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    AttributeError,
    EOFError,
    KeyError,
    TypeError,
    ValueError,
    NotImplementedError,
)


def save(path: FilePath, fit: Fit | Curves | Basis) -> None:
    """Write a fit, `Curves` or a basis to `path`. An earlier file stays whole if this fails.

    The file holds all that the fit does, which includes scores, and for a regression its
    responses and design.

    >>> import jfda, os, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     jfda.save(os.path.join(folder, "basis.npz"), jfda.FourierBasis((0, 1), 5))
    ...     jfda.load(os.path.join(folder, "basis.npz"))
    FourierBasis((0, 1), 5)
    """
    if not isinstance(fit, _SAVED):
        swapped = isinstance(path, _SAVED)
        raise TypeError(
            f"save takes a fit, Curves or a basis, got {type(fit).__name__}."
            + " The path comes first" * swapped
        )
    if is_traced(fit):
        raise ValueError("a fit has no values inside a transform. Return it, and save it outside")
    arrays: dict[str, Any] = {}
    header = {"format": "jfda", "version": VERSION, "content": encode(fit, arrays)}
    with replacing(path) as file:
        np.savez(
            file,
            header=np.frombuffer(json.dumps(header).encode(), np.uint8),
            allow_pickle=False,
            **arrays,
        )


def load(path: FilePath) -> Fit | Curves | Basis | Any:
    """Read what `save` wrote. It builds only jfda's own types, and runs no code from the file.

    With x64 off, a float64 fit comes back in float32.
    """
    with open(path, "rb") as file:
        if file.read(2) != b"PK":
            raise ValueError(f"{path} is not a file from jfda.save")
        try:
            with np.lib.npyio.NpzFile(file, allow_pickle=False) as arrays:
                return _read(arrays)
        except _Refused as refusal:
            raise ValueError(f"{path} {refusal}") from None
        except Unknown as unknown:
            raise ValueError(
                f"{path} is intact, but holds {unknown}. If a newer jfda saved it, upgrade"
            ) from None
        except _DAMAGE as error:
            raise ValueError(
                f"{path} is truncated or damaged ({error}). Restore it, or fit again"
            ) from None


class _Refused(Exception):
    """The file is intact, but not for this jfda."""


def _read(arrays: Any) -> Any:
    try:
        header = json.loads(arrays["header"].tobytes())
    except (KeyError, UnicodeDecodeError, json.JSONDecodeError):
        header = None
    if not isinstance(header, dict) or header.get("format") != "jfda":
        raise _Refused("is not a file from jfda.save")
    if header["version"] > VERSION:
        raise _Refused(
            f"comes from a newer jfda: it has format version {header['version']}, and this one "
            f"reads up to {VERSION}. Upgrade jfda"
        )
    content = decode(header["content"], arrays, header["version"])
    if not isinstance(content, _SAVED):
        raise _Refused("holds no fit, curves or basis")
    return content

"""MATLAB's files, as nested dicts, lists and arrays."""

import struct
import warnings
import zlib
from collections.abc import Iterator
from typing import IO, Any

import numpy as np

from jfda._core.runtime.extras import require
from jfda.io._options import require_size
from jfda.io._sources.packed import CHUNK, damaged, require_unpacked

_COMPRESSED = 15
_OBJECTS = "Save tables and other objects with writetable, or as plain arrays"


def read_mat(file: IO[bytes]) -> dict[str, Any]:
    import scipy.io  # slow to import, and seldom needed

    head = file.read(128)
    with damaged("MATLAB file"), warnings.catch_warnings():
        if head.startswith((b"MATLAB 7.3", b"\x89HDF")):
            with require("h5py", "io").File(file) as root:
                return dict(_Hdf5(root).read(root))
        if head[126:] in (b"IM", b"MI"):
            require_unpacked(_unpacked(file, "<" if head[126:] == b"IM" else ">"))
        warnings.simplefilter("ignore", scipy.io.matlab.MatReadWarning)  # objects are all "None"
        found = scipy.io.loadmat(file, simplify_cells=True)
    opaque = [k for k, v in found.items() if isinstance(v, scipy.io.matlab.MatlabOpaque)]
    plain = {k: v for k, v in found.items() if not k.startswith("__") and k not in opaque}
    if opaque and not plain:
        raise ValueError(f"no curves: only MATLAB can read what the file holds. {_OBJECTS}")
    return plain


def _unpacked(file: IO[bytes], order: str) -> Iterator[bytes]:
    """The contents of the compressed variables, a part at a time."""
    while len(tag := file.read(8)) == 8:
        kind, size = struct.unpack(f"{order}II", tag)
        end, stream = file.tell() + size, zlib.decompressobj()
        while kind == _COMPRESSED and not stream.eof:
            if not (packed := stream.unconsumed_tail or file.read(min(CHUNK, end - file.tell()))):
                break
            yield stream.decompress(packed, CHUNK)
        file.seek(end)


class _Hdf5:
    """Version 7.3 is HDF5, with the axes reversed. Links to other files are not followed."""

    def __init__(self, root: Any) -> None:
        self.root, self.size, self.h5py = root, 0, require("h5py", "io")

    def read(self, node: Any) -> Any:
        self.size += 10_000 + getattr(node, "nbytes", 0)  # references may also form a loop
        require_size(self.size, text=True, verb="unpack to at least")
        if isinstance(node, self.h5py.Group):
            own = (k for k in node if isinstance(node.get(k, getlink=True), self.h5py.HardLink))
            return {name: self.read(node[name]) for name in own if not name.startswith("#")}
        if node.external or node.is_virtual or "MATLAB_object_decode" in node.attrs:
            return None
        values = np.empty(0) if node.attrs.get("MATLAB_empty") else np.asarray(node[()]).T
        if self.h5py.check_ref_dtype(node.dtype):
            return [self.read(self.root[reference]) for reference in values.ravel()]
        if node.attrs.get("MATLAB_class") == b"char":
            return np.array(["".join(map(chr, row)) for row in np.atleast_2d(values)]).squeeze()
        return values.squeeze()

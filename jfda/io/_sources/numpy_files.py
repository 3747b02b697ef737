"""NumPy's .npy and .npz files. Nothing is ever unpickled."""

import zipfile
from typing import IO

import numpy as np

from jfda.io._options import require_size
from jfda.io._sources.packed import damaged


def read_npz(file: IO[bytes]) -> dict[str, np.ndarray]:
    arrays = {}
    with damaged(".npz file"), zipfile.ZipFile(file) as archive:
        require_size(sum(member.file_size for member in archive.infolist()), verb="unpack to")
        for name in archive.namelist():
            with archive.open(name) as member:
                arrays[name.removesuffix(".npy")] = read_npy(member, repr(name))
    return arrays


def read_npy(file: IO[bytes], name: str = "the file") -> np.ndarray:
    try:
        with damaged("array"):
            return np.lib.format.read_array(file, allow_pickle=False)
    except ValueError:
        raise ValueError(
            f"{name} is not a whole .npy array of numbers or text. Pickles are never read"
        ) from None

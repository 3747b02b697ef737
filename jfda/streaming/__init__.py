"""Fits to data that do not fit in memory, a batch of curves at a time.

A source is a sliceable array such as a memmap, a Zarr array or an HDF5 data set; the path of a
.npy file; or a function that returns an iterable of batches, the same each time it is called.
"""

import typing as _typing

from jfda import _lazy

if _typing.TYPE_CHECKING:
    from jfda.streaming._fpca import derivative_fpca, fpca
    from jfda.streaming._glm import glm
    from jfda.streaming._smooth import smooth
else:
    __getattr__, __dir__ = _lazy.on_first_use(
        __name__,
        {
            "_fpca": "derivative_fpca fpca",
            "_glm": "glm",
            "_smooth": "smooth",
        },
    )


__all__ = ["derivative_fpca", "fpca", "glm", "smooth"]

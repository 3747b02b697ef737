"""Exchanges between the processes of `jax.distributed`."""

import io

import numpy as np
from jax.experimental import multihost_utils


def from_every_process(arrays: list[np.ndarray]) -> list[list[np.ndarray]]:
    """Each process's arrays. They travel as bytes, since JAX may have float64 turned off."""
    packed = io.BytesIO()
    np.savez(packed, *arrays, allow_pickle=False)
    sent = np.frombuffer(packed.getvalue(), np.uint8)
    sizes = multihost_utils.process_allgather(np.int32(len(sent)))
    received = multihost_utils.process_allgather(np.pad(sent, (0, sizes.max() - len(sent))))
    files = [
        np.load(io.BytesIO(row[:size].tobytes())) for row, size in zip(received, sizes, strict=True)
    ]
    return [[file[name] for name in file.files] for file in files]

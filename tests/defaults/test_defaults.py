"""Every estimator as users run it: default arguments, float32, and XLA's own settings.

The optimiser rounds differently, and is slow, so plain `pytest` leaves this folder out. Run
`XLA_FLAGS= pytest tests/defaults`.
"""

import functools
import os

import jax
import numpy as np
import pytest

from jfda import Status

from common import all_close

N, T = 100, np.linspace(0, 1, 100)


@pytest.fixture(autouse=True)
def no_flags():
    assert not os.environ["XLA_FLAGS"], "run XLA_FLAGS= pytest tests/defaults"


def run(row, data):
    fit = row.default(data, T)
    return fit.status, row.outputs(fit)


@functools.cache
def in_float64(row):
    status, outputs = run(row, row.data(0, N, T))
    assert np.all(status == Status.OK)
    return jax.device_get(outputs)


@pytest.mark.parametrize("transform", [lambda f: f, jax.jit], ids=["eager", "jit"])
def test_float32_agrees_with_float64(row, transform):
    expected = in_float64(row)
    with jax.enable_x64(False):
        status, outputs = transform(functools.partial(run, row))(row.data(0, N, T))
    assert np.all(status == Status.OK)
    assert {x.dtype for x in jax.tree.leaves(outputs)} == {np.dtype("float32")}
    all_close(outputs, expected, 1e-3)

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

import common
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


def test_a_fit_traces_in_shard_map_under_the_strict_modes(row):
    def one(data):
        fit = row.fit(jax.tree.map(lambda x: x[0], data), common.T)
        return jax.tree.map(lambda x: jax.numpy.asarray(x)[None], fit)

    mesh, spec = jax.sharding.Mesh(jax.devices()[:1], ("d",)), jax.sharding.PartitionSpec("d")
    data = jax.tree.map(lambda x: x[None], row.data(0))
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        fits = jax.eval_shape(jax.shard_map(one, mesh=mesh, in_specs=spec, out_specs=spec), data)
    assert fits.status.shape[0] == 1


def test_tiny_units_with_x64_off_give_what_float64_does(row):
    data = jax.tree.map(lambda x: 1e-16 * x, row.data(0, N, T))
    expected = run(row, data)[1]
    with jax.enable_x64(False):
        found = run(row, data)[1]
    all_close(found, expected, 1e-6)

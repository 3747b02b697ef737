"""Every row of the table of estimators, under every transform."""

import functools
import re
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jfda
from jfda import Status

from common import T, all_close, close, compilations


@functools.cache
def eager(row, seed=0):
    fit = row.fit(row.data(seed), T)
    assert np.all(fit.status == Status.OK)
    return jax.device_get(row.outputs(fit))


@functools.cache
def batched(row):
    return jax.jit(jax.vmap(lambda data: row.fit(data, T)))


def stack(*trees):
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)


def loss(row):
    """A fixed random mix of the outputs, each scaled to size 1."""
    rng = np.random.default_rng(0)
    mix = [rng.normal(size=x.shape) / abs(x).max() for x in jax.tree.leaves(eager(row))]

    def of(data):
        outputs = jax.tree.leaves(row.outputs(row.fit(data, T)))
        return sum(jnp.sum(x * m) for x, m in zip(outputs, mix, strict=True))

    return of


@functools.cache
def gradient(row):
    return jax.device_get(jax.grad(jax.jit(loss(row)))(row.data(0)))


@functools.cache
def in_float32(row):
    data = jax.tree.map(lambda x: x.astype(np.float32), row.data(0))
    return jax.jit(jax.value_and_grad(loss(row))), data


def test_compilations_are_noticed():
    with compilations() as seen:
        jax.jit(lambda x: x + 1)(1.0)
    assert seen


def test_new_values_on_a_new_grid_compile_nothing(row):
    eager(row)
    with compilations() as seen:
        row.outputs(row.fit(row.data(1), 1.1 * T**1.05))
    assert not seen


def test_jit_of_vmap_equals_separate_fits(row):
    fits = batched(row)(stack(row.data(0), row.data(1)))
    assert np.all(fits.status == Status.OK)
    for seed in (0, 1):
        all_close(row.outputs(jax.tree.map(lambda x, i=seed: x[i], fits)), eager(row, seed), 1e-6)


def test_a_saved_fit_comes_back_the_same(row, tmp_path):
    fit = row.fit(row.data(0), T)
    jfda.save(tmp_path / "fit.npz", fit)
    loaded = jfda.load(tmp_path / "fit.npz")
    assert jax.tree.structure(loaded) == jax.tree.structure(fit)
    jax.tree.map(np.testing.assert_array_equal, loaded, fit)
    assert str(loaded) == str(fit)
    all_close(row.outputs(loaded), eager(row), 0)
    with jax.enable_x64(False):
        outputs = row.outputs(jfda.load(tmp_path / "fit.npz"))
    all_close(outputs, eager(row), 1e-3)


def test_files_of_every_format_version_open_whole(row):
    paths = list(Path(__file__).parent.glob(f"saved/v*/{row.name}.npz"))
    assert paths
    for path in paths:
        outputs = jax.tree.leaves(row.outputs(jfda.load(path)))
        with np.load(path.with_suffix(".outputs.npz")) as expected:
            all_close(outputs, [expected[name] for name in expected.files], 1e-9)


def lapack_batches(function, *data):
    batches = r'lapack_.*num_batch_dims = "[1-9]|lapack_.trsm.*: \(tensor<\d+x\d+x\d+'
    return re.findall(batches, function.lower(*data).as_text())


@pytest.mark.parametrize(
    "call",
    [jnp.linalg.cholesky, jnp.linalg.eigh, lambda a: jax.scipy.linalg.solve_triangular(a, a)],
    ids=["cholesky", "eigh", "triangular"],
)
def test_batches_of_lapack_calls_are_noticed(call):
    assert not lapack_batches(jax.jit(call), np.eye(3))
    assert lapack_batches(jax.jit(jax.vmap(call)), np.ones((2, 3, 3)))


def test_no_batch_of_lapack_calls_is_left_to_hang_the_cpu(row):
    assert not lapack_batches(batched(row), stack(row.data(0), row.data(1)))


def test_nan_under_a_transform_is_reported_and_spoils_no_other_fit(row):
    spoiled = jax.tree.map(lambda x: np.where(np.arange(x.shape[-1]) < 9, np.nan, x), row.data(1))
    fits = batched(row)(stack(row.data(0), spoiled))
    assert np.all(fits.status[0] == Status.OK)
    assert np.any(fits.status[1] == Status.NONFINITE)
    all_close(row.outputs(jax.tree.map(lambda x: x[0], fits)), eager(row), 1e-6)


def test_grad_of_jit_equals_finite_differences(row):
    data, rng, step = row.data(0), np.random.default_rng(1), 1e-4
    direction = jax.tree.map(lambda x: rng.normal(size=x.shape), data)
    moved = [jax.tree.map(lambda x, d, s=s: x + s * d, data, direction) for s in (step, -step)]
    expected = (loss(row)(moved[0]) - loss(row)(moved[1])) / (2 * step)
    close(sum(jax.tree.leaves(jax.tree.map(np.vdot, gradient(row), direction))), expected, 1e-4)


def test_float32_agrees_with_float64(row):
    expected = eager(row)
    with jax.enable_x64(False):
        fit = row.fit(row.data(0), T)
        outputs = row.outputs(fit)
    assert np.all(fit.status == Status.OK)
    assert {x.dtype for x in jax.tree.leaves(outputs)} == {np.dtype("float32")}
    all_close(outputs, expected, 1e-3)


def test_float32_jit_of_grad_agrees_with_float64(row):
    expected, (function, data) = gradient(row), in_float32(row)
    with jax.enable_x64(False):
        found = function(data)[1]
    all_close(found, expected, 1e-2)


def test_float32_data_give_float32_results_with_x64_on(row):
    data = jax.tree.map(lambda x: x.astype(np.float32), row.data(0))
    shapes = jax.eval_shape(lambda data: row.outputs(row.fit(data, T)), data)
    assert {x.dtype for x in jax.tree.leaves(shapes)} == {np.dtype("float32")}


def unfit_for_accelerators(program):
    """Which of the four faults the text of a program has."""
    calls = " ".join(re.findall(r"custom_call @(\w+)", program))
    products = re.findall(r"stablehlo.dot_general.*xf32>.*", program)
    faults = {
        "callback": "callback" in calls,
        "lapack": "lapack" in calls,
        "float64": re.search(r"[x<]f64>", program),
        "low precision": any("HIGHEST, HIGHEST" not in line for line in products),
    }
    return {name for name, found in faults.items() if found}


@pytest.mark.parametrize(
    ("fault", "function", "platform"),
    [
        ("callback", lambda a: jax.pure_callback(np.sin, a, a), "cpu"),
        ("lapack", jnp.linalg.cholesky, "cpu"),
        ("float64", lambda a: a.astype(np.float64), "cuda"),
        ("low precision", lambda a: a @ a, "cuda"),
    ],
    ids=lambda x: x if isinstance(x, str) else "",
)
def test_faults_in_a_program_are_noticed(fault, function, platform):
    traced = jax.jit(function).trace(np.eye(3, dtype=np.float32))
    program = traced.lower(lowering_platforms=(platform,)).as_text()
    assert unfit_for_accelerators(program) == {fault}


def test_the_program_for_accelerators(row):
    """No host callback, no float64, and full precision in every product, gradients included."""
    function, data = in_float32(row)
    with jax.enable_x64(False):
        program = jax.export.export(function, platforms=["cuda", "tpu"])(data).mlir_module()
    assert "stablehlo.dot_general" in program
    assert not unfit_for_accelerators(program)

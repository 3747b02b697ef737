"""What every public call does: precision, JAX's modes, batches, and the caller's arrays."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jfda
from jfda import FitWarning, Status
from jfda._core.runtime.padding import aligned

from common import K, P, T, all_close, close, curves, gaps

Y = curves()


@pytest.mark.usefixtures("x32")
def test_a_large_offset_leaves_derivatives_and_smoothness_alone(tmp_path):
    plain = jfda.smooth(Y, T, basis=K)
    with pytest.warns(FitWarning, match="level of 5.5e.06, which float32 cannot hold"):
        far = jfda.smooth(0.01 * Y + 5.5e6, T, basis=K)
    jfda.save(tmp_path / "far.npz", far)
    for fit in far, jfda.load(tmp_path / "far.npz"):
        close(100 * fit.curves(T, 1), plain.curves(T, 1), 1e-3)
        close(100 * (fit.curves[2] - 5.5e6)(T), plain.curves[2](T), 1e-3)
        close(100 * fit.stderr(T), plain.stderr(T), 1e-3)
        close(fit.df, plain.df, 1e-3)
    close(jfda.smooth(Y + 1e5, T, basis=K).curves(T, 1), plain.curves(T, 1), 1e-3)
    assert not jax.config.jax_enable_x64


@pytest.mark.usefixtures("x32")
@pytest.mark.parametrize(("unit", "dtype"), [(1e-26, float), (1e20, float), (1e-26, np.float32)])
def test_extreme_units_give_the_same_fit(unit, dtype):
    plain = jfda.fpca(Y, T, 2, basis=K)
    with pytest.warns(FitWarning, match="ran in float64"):
        fit = jfda.fpca((unit * Y).astype(dtype), T, 2, basis=K)
    close(fit.explained_variance_ratio, plain.explained_variance_ratio, 1e-3)
    close(fit.eigenvalues / unit**2, plain.eigenvalues, 1e-3)
    close(fit.transform(unit * Y) / unit, plain.scores, 1e-3)
    close(fit.covariance(T) / unit**2, plain.covariance(T), 1e-3)
    assert "nan" not in str(fit)


@pytest.mark.usefixtures("x32")
def test_digits_that_are_already_lost_get_a_warning():
    with pytest.warns(FitWarning, match="Subtract the level"):
        jfda.smooth((Y + 1e7).astype(np.float32), T, basis=K)


def test_no_result_reads_the_callers_arrays_later(row):
    def in_place(x):
        copy = aligned(x.shape, x.dtype)  # JAX takes such an array without copying it
        copy[...] = x
        return copy

    data, t = jax.tree.map(in_place, (row.data(0), T))
    fit = row.fit(data, t)
    before = jax.tree.map(np.array, (fit, row.outputs(fit)))
    for array in jax.tree.leaves((data, t)):
        array[...] = 0
    jax.tree.map(np.testing.assert_array_equal, (fit, row.outputs(fit)), before)
    all_close(row.outputs(row.fit(row.data(0), T)), before[1], 0)


def test_methods_of_a_batch_apply_to_each_fit():
    fits = [jfda.fpca(curves(seed), T, 2, basis=K) for seed in (0, 1)]
    batch = jax.tree.map(lambda *leaves: jnp.stack(leaves), *fits)
    assert batch.n_components == 2
    close(batch.covariance(T[:3]), [fit.covariance(T[:3]) for fit in fits])
    close(batch.transform(Y), [fit.transform(Y) for fit in fits])
    close(batch.score_covariance, [fit.score_covariance for fit in fits])


def test_fits_run_under_the_strict_modes():
    holed = np.where(gaps(), Y, np.nan)
    expected, on_device = jfda.smooth(holed, T, basis=K).fitted, jax.device_put(holed)
    with (
        jax.numpy_rank_promotion("raise"),
        jax.numpy_dtype_promotion("strict"),
        jax.transfer_guard("disallow"),
        jax.debug_nans(True),
    ):
        found = jfda.smooth(on_device, T, basis=K).fitted
    close(found, expected)


def test_vmap_over_ragged_curves():
    basis, t = jfda.BSplineBasis((0, 1), K), np.stack([T, np.where(np.arange(P) < 20, T, np.nan)])

    def one(y, t):
        return jfda.smooth(y, t, basis=basis, lam=1e-4, mask=~jnp.isnan(t))

    fits = jax.jit(jax.vmap(one))(Y[:2], t)
    assert np.all(fits.status == Status.OK)
    close(fits.curves(T)[1], jfda.smooth(Y[1, :20], T[:20], basis=basis, lam=1e-4).curves(T), 1e-7)


def test_saving_keeps_permissions_and_links(tmp_path):
    path, link = tmp_path / "a.npz", tmp_path / "link.npz"
    jfda.save(path, jfda.BSplineBasis((0, 1), 8))
    link.symlink_to(path)
    for mode in 0o600, 0o664:
        path.chmod(mode)
        jfda.save(link, jfda.BSplineBasis((0, 1), 9))
        assert path.stat().st_mode & 0o777 == mode
    assert link.is_symlink()
    assert jfda.load(path).n_basis == 9

"""A nearby number of curves compiles nothing, and the rows that pad it change nothing."""

import numpy as np
import pytest

import jfda
from jfda._core.runtime import padding

from common import K, T, close, compilations, curves, gaps

HOLED = np.where(gaps(), curves(), np.nan)
FITS = {
    "fpca": (curves(), lambda y: jfda.fpca(y, T, basis=K)),
    "em": (HOLED, lambda y: jfda.fpca(y, T, 2, basis=K)),
    "likelihood": (HOLED, lambda y: jfda.fpca(y, T, 2, basis=K, method="likelihood")),
    "multivariate": (curves(), lambda y: jfda.multivariate_fpca([y, y**2], T, 2, basis=K)),
    "penalized": (curves(), lambda y: jfda.penalized_fpca(y, T, 2, basis=K)),
    "joint": (curves(), lambda y: jfda.joint_fpca(y, T, 2, mean_basis=6, basis=K)),
}


@pytest.mark.parametrize(("y", "fit"), FITS.values(), ids=FITS)
def test_one_curve_fewer_compiles_nothing(y, fit):
    """The table of estimators shows that padded fits equal those under `jit`, which has none."""
    fit(y)
    with compilations() as seen:
        found = fit(y[1:])
    assert not seen and len(found.scores) == len(y) - 1
    close(np.mean(found.scores, axis=0) + 10, np.full(found.n_components, 10), 0.01)


def test_large_data_gain_at_most_an_eighth_and_have_few_sizes():
    rows = np.arange(10_000, 100_000, 7)
    sizes = np.array([padding.size_for(n, 256) for n in rows])
    assert np.all((sizes >= rows) & (sizes <= 1.125 * rows)) and len(set(sizes)) < 30

import numpy as np
import pytest
from scipy.linalg import block_diag

import jfda

import textbook
from common import K, T, close, curves, gaps

Y = curves()
WAVE, SPLINES = jfda.FourierBasis((0, 1), 3), jfda.BSplineBasis((0, 1), K)
BOTH = np.hstack([WAVE(T), SPLINES(T)])


@pytest.mark.parametrize("form", ["complete", "gaps", "own times"])
def test_both_parts_equal_a_dense_solve(form):
    mask = np.ones(Y.shape, bool) if form == "complete" else gaps()
    t = np.where(mask, T, np.nan) if form == "own times" else T
    y = np.where(mask, Y, np.nan)
    fit = jfda.bi_resolution(y, t, smooth_basis=WAVE, rough_basis=SPLINES, penalty=0, lam=2.0)
    penalty = block_diag(np.zeros((3, 3)), SPLINES.gram())
    expected = textbook.smoother(BOTH, penalty, 2.0, 1.0 * mask[4]) @ Y[4]
    close(fit.smooth_part.coefficients[4], expected[:3], 1e-8)
    close(fit.rough_part.coefficients[4], expected[3:], 1e-8)
    close(fit.curves(T, 1), fit.smooth_part(T, 1) + fit.rough_part(T, 1))


def test_a_constant_that_both_bases_leave_free_goes_to_the_smooth_part():
    fit = jfda.bi_resolution(Y, T, smooth_basis=WAVE, rough_basis=SPLINES, lam=1e-3)
    penalty = block_diag(np.zeros((3, 3)), jfda.Derivative(2).matrix(SPLINES))
    inverse = np.linalg.pinv(BOTH.T @ BOTH + 1e-3 * penalty, 1e-12)
    close(fit.fitted, Y @ BOTH @ inverse @ BOTH.T, 1e-8)
    close(fit.rough_part.integral(), np.zeros(len(Y)))

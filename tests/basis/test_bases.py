"""Bases against SciPy, closed forms and quadrature."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.interpolate import BSpline
from scipy.special import legendre

from jfda import BSplineBasis, FourierBasis, LegendreBasis, PSplineBasis

DOMAIN = (-1.0, 3.0)
T = np.r_[-1, np.random.default_rng(0).uniform(-1, 3, 38), 3]
KINDS = {
    "spline": lambda domain: BSplineBasis(domain, 7),
    "periodic": lambda domain: BSplineBasis(domain, 7, periodic=True),
    "p-spline": lambda domain: PSplineBasis(domain, 7),
    "fourier": lambda domain: FourierBasis(domain, 7),
    "legendre": lambda domain: LegendreBasis(domain, 7),
}
each_kind = pytest.mark.parametrize("make", KINDS.values(), ids=KINDS)


def agree(actual, expected, tolerance=1e-10):
    assert_allclose(actual, expected, rtol=0, atol=tolerance * np.abs(expected).max())


def scipy_splines(knots, order, t, derivative):
    return BSpline(knots, np.eye(len(knots) - order), order - 1)(t, derivative)


@pytest.mark.parametrize("order", range(1, 9))
@pytest.mark.parametrize("periodic", [False, True])
def test_b_splines_match_scipy(order, periodic):
    kink, jump = [0.2] * max(order - 1, 1), [1.5] * order
    for inner in [], [1], [-0.9, 0, 0.1, 2.5], [*kink, 2], [*kink, *jump], [*[0] * order, *jump]:
        breaks = np.array([-1, *inner, 3.0])
        basis = BSplineBasis(DOMAIN, order=order, breaks=breaks, periodic=periodic)
        knots = np.pad(breaks, order - 1, "edge")
        if periodic:
            tiled = np.concatenate([breaks[:-1] + 4 * k for k in range(-8, 9)])
            knots = tiled[8 * (len(breaks) - 1) - order + 1 :][: len(knots)]
        fold = np.eye(basis.n_basis)[np.arange(len(knots) - order) % basis.n_basis]
        t = np.r_[T[:-1] if periodic else T, inner]
        for m in range(order + 1):
            expected = scipy_splines(knots, order, t, m)
            assert_allclose(basis(t, m), expected @ fold, atol=1e-10 * abs(expected).max())


@pytest.mark.parametrize("order", range(1, 9))
def test_p_splines_match_scipy(order):
    knots = -1 + 0.8 * np.arange(1 - order, 5 + order)
    for m in range(order):
        agree(PSplineBasis(DOMAIN, 4 + order, order=order)(T, m), scipy_splines(knots, order, T, m))


@pytest.mark.parametrize("size", [1, 2, 6, 7, 60])
def test_fourier_is_orthonormal_sines_and_cosines(size):
    basis, index = FourierBasis(DOMAIN, size), np.arange(size)
    omega = np.pi / 2 * np.ceil(index / 2)
    for m in range(4):
        waves = omega**m * np.cos(np.outer(T + 1, omega) + (m - index % 2) * np.pi / 2)
        agree(basis(T, m), waves / np.where(index, 2**0.5, 2))
    agree(basis.gram(), np.eye(size))


@pytest.mark.parametrize("size", [1, 2, 9])
def test_legendre_matches_scipy(size):
    for m in range(4):
        columns = [legendre(k).deriv(m)((T - 1) / 2) / 2**m for k in range(size)]
        agree(LegendreBasis(DOMAIN, size)(T, m), np.transpose(columns))


@each_kind
def test_gram_matches_quadrature(make):
    basis, t = make(DOMAIN), -1 + (np.arange(28000) + 0.5) / 7000
    for m in range(4):
        values = np.asarray(basis(t, m))
        agree(basis.gram(m), values.T @ values / 7000, 1e-6)


@each_kind
def test_transforms_in_time_and_domain(make):
    basis = make(DOMAIN)

    @jax.jit
    def traced(domain, t):
        slopes = jax.vmap(jax.jacfwd(basis))(t)
        stretch = jax.grad(lambda ends: make(ends).gram().trace())(domain)
        return slopes, make(domain)(t, 2), make(domain).gram(1), stretch[1], make(domain)

    slopes, second, gram, stretch, returned = traced(np.array(DOMAIN), T)
    agree(slopes, basis(T, 1))
    agree(second, basis(T, 2))
    agree(gram, basis.gram(1))
    longer, shorter = (np.trace(make((-1, end)).gram()) for end in (3.5, 2.5))
    assert_allclose(stretch, longer - shorter, atol=1e-10)
    assert returned == basis and hash(returned) == hash(basis)


def test_traced_breaks():
    def values(breaks):
        return BSplineBasis(DOMAIN, breaks=breaks)(T, 1)

    breaks = np.array([-1, 0.3, 0.3, 2, 3])
    agree(jax.jit(values)(breaks), values(breaks))


@each_kind
def test_time_stamps_in_float32(make, x32):
    steps = np.arange(401)
    dates = np.datetime64("2024-03-01") + steps * np.timedelta64(10, "ms")
    for t in 1.7e9 + 0.01 * steps, 2450000.01 + 0.01 * steps, dates:
        values = make((t[0], t[-1]))(t, 1)
        assert values.dtype == np.float32
        agree(values, make((0, 4))(0.01 * steps, 1), 1e-5)


def test_traced_time_stamps_are_exact_or_refused(x32):
    steps = np.arange(1, 40)
    line = LegendreBasis((1_700_000_001, 1_700_000_041), 2)
    agree(jax.jit(line)(1_700_000_001 + steps)[:, 1], steps / 20 - 1, 1e-6)
    offset = LegendreBasis((1e6 + 0.03, 1e6 + 40.03), 2)
    agree(jax.jit(offset)(1e6 + steps)[:, 1], (steps - 0.03) / 20 - 1, 1e-6)
    slope = jax.jit(jax.grad(lambda t: offset(t)[1]))(1e6 + 1)
    assert slope == pytest.approx(0.05)
    for evaluate in jax.jit(line), lambda t: line(jnp.asarray(t)):
        with pytest.raises(ValueError, match="float32, which cannot tell apart"):
            evaluate(1.7e9 + steps)


@each_kind
def test_outside_the_domain(make):
    basis = make(DOMAIN)
    agree(basis([-1 - 1e-12, 3 + 1e-12]), basis([-1, 3]))
    assert np.isnan(basis([0, np.nan]).sum(1)).tolist() == [False, True]
    with pytest.raises(ValueError, match=r"t\[1\].* inf"):
        basis([0, np.inf])
    if basis.periodic:
        agree(basis([T - 8, T + 4]), basis([T, T]))
        return
    with pytest.raises(ValueError, match=r"t\[1\] = 3.01 is outside the domain \(-1, 3\)"):
        basis([0, 3.01])
    assert np.isnan(jax.jit(jax.value_and_grad(lambda t: basis(t).sum()))(3.01)).all()


@each_kind
def test_values_keep_the_shape_of_t(make):
    for shape in (), (0,), (1,), (2, 3):
        assert make(DOMAIN)(np.ones(shape, int)).shape == (*shape, 7)


@settings(derandomize=True, deadline=None, max_examples=40, database=None)
@given(
    st.lists(st.floats(0.01, 10), min_size=1, max_size=8),
    st.floats(-1e4, 1e4),
    st.integers(1, 8),
    st.booleans(),
)
def test_b_splines_are_a_partition_of_unity(gaps, start, order, periodic):
    breaks = start + np.cumsum([0, *gaps])
    basis = BSplineBasis(breaks[[0, -1]], breaks=breaks, order=order, periodic=periodic)
    values = np.asarray(basis(np.r_[breaks, np.linspace(*basis.domain, 20)]))
    assert values.min() >= 0
    assert_allclose(values.sum(1), 1)
    assert_allclose(np.asarray(basis.gram()).sum(), sum(gaps))
    assert_allclose(basis.breaks, breaks, atol=1e-10)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: FourierBasis((0, 1, 2), 3), "domain must be a pair"),
        (lambda: FourierBasis((1, 0), 3), "start < end"),
        (lambda: LegendreBasis((0, np.inf), 3), "domain must be finite"),
        (lambda: LegendreBasis(DOMAIN, 0), "n_basis must be at least 1"),
        (lambda: LegendreBasis(DOMAIN, 2.5), "n_basis must be an integer"),
        (lambda: LegendreBasis(DOMAIN, 2)(0, -1), "derivative must be at least 0"),
        (lambda: PSplineBasis(DOMAIN, 3), r"for order 4\) must be at least 4"),
        (lambda: BSplineBasis(DOMAIN, 3), r"for order 4\) must be at least 4"),
        (lambda: BSplineBasis(DOMAIN, 3, order=0), "order must be at least 1"),
        (lambda: BSplineBasis(DOMAIN), "needs n_basis or breaks"),
        (lambda: BSplineBasis(DOMAIN, 9, breaks=[-1, 3]), "make 4 functions"),
        (lambda: BSplineBasis(DOMAIN, breaks=[0]), "include both ends"),
        (lambda: BSplineBasis(DOMAIN, breaks=[-1, np.nan, 3]), r"breaks\[1\] is NaN"),
        (lambda: BSplineBasis(DOMAIN, breaks=[-1, 2, 1, 3]), "must not decrease"),
        (lambda: BSplineBasis(DOMAIN, breaks=[0, 3]), "start and end at"),
        (lambda: BSplineBasis(DOMAIN, breaks=[-1, 3, 3]), "each end only once"),
        (lambda: BSplineBasis(DOMAIN, breaks=[-1, 0, 0, 3], order=1), "up to order = 1"),
        (lambda: jax.vmap(KINDS["legendre"])(np.array([[0, 1], [2, 4.0]]))([1, 1]), "in vmap"),
    ],
)
def test_errors(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()

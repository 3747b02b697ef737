"""Curves against quadrature, and against the same operations on their values."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import simpson

from jfda import BSplineBasis, Curves, FourierBasis, LegendreBasis, PSplineBasis

DOMAIN = (1.0, 4.0)
T = np.linspace(*DOMAIN, 3601)
C = np.random.default_rng(0).normal(size=(3, 2, 6))
BASES = [
    BSplineBasis(DOMAIN, breaks=[1, 1.5, 3, 4]),
    BSplineBasis(DOMAIN, 6, periodic=True),
    PSplineBasis(DOMAIN, 6),
    FourierBasis(DOMAIN, 6),
    LegendreBasis(DOMAIN, 6),
]
CURVES = Curves(BASES[0], C)
each_basis = pytest.mark.parametrize("basis", BASES, ids=repr)


@each_basis
def test_calculus(basis):
    curves, values = Curves(basis, C), C @ np.asarray(basis(T)).T
    assert_allclose(curves(T), values, atol=1e-12)
    assert_allclose(curves.derivative().derivative()(T), C @ np.asarray(basis(T, 2)).T, atol=1e-10)
    assert_allclose(curves.derivative().integral(), values[..., -1] - values[..., 0], atol=1e-10)
    assert_allclose(curves.integral(), simpson(values, x=T), atol=1e-8)
    for other in BASES:
        products = values[:, :, None] * (C[0] @ np.asarray(other(T)).T)
        assert_allclose(curves.inner(Curves(other, C[0])), simpson(products, x=T), atol=1e-8)


@each_basis
def test_algebra_acts_on_values(basis):
    curves, each = Curves(basis, C), np.array([2.0, -3.0])
    values = np.asarray(curves(T))
    for operation in (
        lambda x: 2 * x - x[0] / 4,
        lambda x: 1 - x + 0.5,
        lambda x: np.float64(3) + -x,
        lambda x: x - x.mean(0),
        sum,
    ):
        assert_allclose(operation(curves)(T), operation(values), atol=1e-12)
    assert_allclose((each * curves)(T), each[:, None] * values, atol=1e-12)
    assert_allclose(curves.mean(-1)(T), values.mean(1), atol=1e-12)
    assert_allclose(curves[0, 0].mean()(T), values[0, 0], atol=1e-12)


@pytest.mark.parametrize(
    "index",
    [-1, np.int64(1), np.s_[::2], (2, 1), (..., 0), None, [2, 0], [], range(2), C[:, 0, 0] > 0],
    ids=repr,
)
def test_indexing_follows_numpy(index):
    expected = C.reshape(6, 6)[np.arange(6).reshape(3, 2)[index]]
    np.testing.assert_array_equal(CURVES[index].coefficients, expected, strict=True)


@pytest.mark.parametrize("index", [3, -4, np.int64(3), [0, 3], (0, 2), (0, 0, 0)], ids=repr)
def test_an_index_out_of_range_raises(index):
    with pytest.raises(IndexError, match=r"curves have shape \(3, 2\)"):
        CURVES[index]


def test_transforms():
    @jax.jit
    def traced(curves, t, i):
        one = curves[i, 0]
        norm = jax.grad(lambda c: c.inner(c))(one).coefficients
        return jax.vmap(jax.grad(one))(t), jax.vmap(lambda c: c(t))(curves), norm

    slopes, values, norm = traced(CURVES, T, 1)
    assert_allclose(slopes, CURVES[1, 0](T, 1), atol=1e-10)
    assert_allclose(values, CURVES(T), atol=1e-12)
    assert_allclose(norm, 2 * np.asarray(BASES[0].gram()) @ C[1, 0])


def test_traced_domains_agree_or_give_nan():
    def combine(first, second):
        a, b = (Curves(FourierBasis((1.0, end), 6), C) for end in (first, second))
        return (a + b + 1).integral(), a.inner(b.derivative())

    for actual, expected in zip(jax.jit(combine)(4.0, 4.0), combine(4.0, 4.0), strict=True):
        assert_allclose(actual, expected, atol=1e-10)
    assert all(np.isnan(result).all() for result in jax.jit(combine)(4.0, 5.0))


def test_float32_with_time_stamps(x32):
    steps = 0.01 * np.arange(301)
    stamped = Curves(PSplineBasis((1.7e9, 1.7e9 + 3), 6), C)
    plain = Curves(PSplineBasis((0, 3), 6), C)
    values = jax.jit(lambda curves: curves(1.7e9 + steps, 1))(stamped)
    assert values.dtype == stamped.integral().dtype == np.float32
    assert_allclose(values, plain(steps, 1), atol=1e-5)
    assert_allclose(stamped.integral(), plain.integral(), atol=1e-6)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Curves(6, C), "basis must be a basis"),
        (lambda: Curves(BASES[0], C.T), "must match the 6 basis functions"),
        (lambda: CURVES(5), "outside the domain"),
        (lambda: CURVES.mean(2), "axis 2 is out of range"),
        (lambda: CURVES.inner(C), "inner needs other Curves"),
        (lambda: CURVES.inner(Curves(FourierBasis((0, 4), 6), C)), "needs one domain"),
        (lambda: CURVES + Curves(BASES[2], C), "must share a basis.*PSplineBasis"),
        (lambda: CURVES + Curves(BSplineBasis(DOMAIN, 6), C), "other breaks"),
        (lambda: CURVES * CURVES, "Multiply their values"),
        (lambda: len(CURVES[0, 0]), "a single curve has no length"),
    ],
)
def test_errors(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()

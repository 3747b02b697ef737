"""Penalty matrices against quadrature, and their null spaces against known dimensions."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jfda import (
    BSplineBasis,
    Curves,
    Derivative,
    Difference,
    DifferentialOperator,
    FourierBasis,
    HarmonicAcceleration,
    LegendreBasis,
    PSplineBasis,
)
from jfda.basis._penalties import frees_constants, read_penalty

DOMAIN = (1.0, 4.0)
SPLINE = BSplineBasis(DOMAIN, 9, order=5)
BASES = [
    SPLINE,
    BSplineBasis(DOMAIN, breaks=[1, 1.2, 2, 2, 2, 3.5, 4]),
    BSplineBasis(DOMAIN, breaks=[1, 2, 2, 2, 2, 4]),
    BSplineBasis(DOMAIN, breaks=[1, 2, 2, 2, 3, 3, 4], periodic=True),
    BSplineBasis(DOMAIN, 6, periodic=True),
    PSplineBasis(DOMAIN, 8),
    FourierBasis(DOMAIN, 6),
    FourierBasis(DOMAIN, 1),
    LegendreBasis(DOMAIN, 7),
    LegendreBasis(DOMAIN, 2),
]
each_basis = pytest.mark.parametrize("basis", BASES, ids=repr)


def integrated(basis, weights):
    """Gauss quadrature on 120 panels, whose edges include every break used here."""
    nodes, w = np.polynomial.legendre.leggauss(10)
    t = 1 + (np.arange(120)[:, None] + (nodes + 1) / 2).ravel() / 40
    scales = [np.reshape(weight(t) if callable(weight) else weight, (-1, 1)) for weight in weights]
    applied = sum(np.asarray(scale) * np.asarray(basis(t, m)) for m, scale in enumerate(scales))
    return applied.T @ (np.tile(w, 120)[:, None] / 80 * applied)


def check(penalty, basis, expected):
    penalty = read_penalty(penalty)
    assert_allclose(penalty.matrix(basis), expected, rtol=0, atol=1e-10 * abs(expected).max())
    assert penalty._root(basis).nullity == len(expected) - np.linalg.matrix_rank(
        expected, rtol=1e-13
    )


@each_basis
def test_derivative(basis):
    for m in range(4):
        check(m, basis, integrated(basis, np.eye(m + 1)[m]))
        assert frees_constants(Derivative(m)._root(basis), basis) == (m > 0)


@each_basis
def test_differential_operators(basis):
    tent = Curves(BSplineBasis(DOMAIN, breaks=[1, 1.7, 4], order=2), [0, 2, 1])
    for weights in [0, 0, 1], [2, -1, 0.5], [lambda t: np.sin(9 * t), np.exp, 1], [tent, 1]:
        check(DifferentialOperator(weights), basis, integrated(basis, weights))
    check(HarmonicAcceleration(2), basis, integrated(basis, [0, np.pi**2, 0, 1]))


@pytest.mark.parametrize("size", [3, 4, 65])
@pytest.mark.parametrize("period", [0.7, 1, 12, 365, 86400])
def test_harmonic_acceleration_frees_one_sinusoid(size, period):
    basis, penalty = FourierBasis((0, period), size), HarmonicAcceleration(period)
    k = np.ceil(np.arange(size) / 2)
    expected = (2 * np.pi / period) ** 6 * (k**3 - k) ** 2
    assert_allclose(np.diag(penalty.matrix(basis)), expected)
    assert penalty._root(basis).nullity == read_penalty((penalty,) * 2)._root(basis).nullity == 3


@pytest.mark.parametrize("m", range(4))
def test_difference(m):
    rows = np.diff(np.eye(9), m, axis=0)
    check(Difference(m), SPLINE, rows.T @ rows)
    wrapped = np.diff(np.eye(9)[np.arange(9 + m) % 9], m, axis=0)
    check(Difference(m), BSplineBasis(DOMAIN, 9, periodic=True), wrapped.T @ wrapped)
    for basis in FourierBasis(DOMAIN, 6), LegendreBasis(DOMAIN, 7):
        check(Difference(m), basis, 3.0 ** (2 * m - 1) * integrated(basis, np.eye(m + 1)[m]))


def test_tuples_add_and_matrices_pass_through():
    first, second = integrated(SPLINE, [0, 1]), integrated(SPLINE, [0, 0, 1])
    check((1, 2), SPLINE, first + second)
    check((second, 1), SPLINE, first + second)
    for given in second, second.tolist(), (2,):
        check(given, SPLINE, second)
    check(np.eye(9, dtype=int), SPLINE, np.eye(9))
    rows = np.vstack([np.diff(np.eye(4), m, axis=0) for m in (2, 3)])
    check((Difference(2), Difference(3)), PSplineBasis(DOMAIN, 4), rows.T @ rows)


@pytest.mark.parametrize("length", [1e-8, 1, 1e9])
def test_nullity_does_not_depend_on_units(length):
    basis = BSplineBasis((0, length), 120, order=6)
    cases = (4, 4), ((1, 4), 1), ((3, Difference(2)), 1), (DifferentialOperator([0, 0, 0, 1]), 3)
    for penalty, nullity in (*cases, (Derivative(2).matrix(basis), 2)):
        assert read_penalty(penalty)._root(basis).nullity == nullity


def test_traced_domain_and_parameters():
    second = integrated(SPLINE, [0, 0, 1])

    def total(end, period, scale):
        penalty = read_penalty((1, HarmonicAcceleration(period), scale * second))
        return penalty.matrix(BSplineBasis((1.0, end), 9, order=5))[3, 4]

    point = np.array([4.0, 2.0, 1.5])
    value, gradient = jax.jit(jax.value_and_grad(lambda x: total(*x)))(point)
    assert_allclose(value, total(*point))
    steps = [(total(*(point + h)) - total(*(point - h))) / 2e-5 for h in 1e-5 * np.eye(3)]
    assert_allclose(gradient, steps, rtol=1e-5)


def test_float32_with_time_stamps(x32):
    start = np.datetime64("2024-03-01")
    dated = BSplineBasis((start, start + np.timedelta64(3, "s")), 9, order=5)
    matrix = HarmonicAcceleration(np.timedelta64(2, "s")).matrix(dated)
    expected = integrated(SPLINE, [0, np.pi**2, 0, 1])
    assert matrix.dtype == np.float32
    assert_allclose(matrix, expected, atol=1e-5 * expected.max())


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: -1, "order of a penalty must be at least 0"),
        (lambda: 5, "order above 5, but the basis has order 5. Use order=7"),
        (lambda: 2.0, "penalty must be a derivative's order"),
        (lambda: None, "pass lam=0"),
        (lambda: Difference(9), "needs more than 9 basis functions"),
        (lambda: HarmonicAcceleration(0), "period must be one positive number"),
        (lambda: DifferentialOperator([]), "one entry for each derivative"),
        (lambda: DifferentialOperator([[1, 2], 1]), r"weights\[0\] must be a number"),
        (lambda: DifferentialOperator([1, np.nan]), r"weights\[1\] is NaN"),
        (lambda: np.eye(3), r"shape \(3, 3\), but the basis has 9"),
        (lambda: -np.eye(9), "no negative eigenvalue"),
        (lambda: np.tri(9), "must be symmetric"),
        (lambda: np.full((9, 9), np.inf), r"penalty\[0, 0\] is infinite"),
    ],
)
def test_errors(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        read_penalty(make()).matrix(SPLINE)

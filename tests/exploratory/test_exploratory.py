"""Depth against its definition, and outliers against known ones."""

import itertools

import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest

import jfda

from common import T, close, curves, gaps

EVEN = np.linspace(0, 1, 50)


def by_pairs(y, reference, widths=1):
    pairs = np.array(list(itertools.combinations(reference, 2)))
    low, high = pairs.min(axis=1), pairs.max(axis=1)
    held = ((low <= y[:, None]) & (y[:, None] <= high)).sum(axis=1) / (~np.isnan(low)).sum(axis=0)
    return np.average(held, axis=1, weights=widths * ~np.isnan(y))


def gaussian(seed, n, power=1):
    values, vectors = np.linalg.eigh(np.exp(-((abs(EVEN - EVEN[:, None]) / 0.5) ** power)))
    normal = np.random.default_rng(seed).normal(size=(n, len(EVEN)))
    return 4 * EVEN + normal * np.sqrt(values.clip(0)) @ vectors.T


@pytest.mark.parametrize("transform", [lambda f: f, jax.jit], ids=["eager", "jit"])
def test_depth_equals_its_definition_with_ties_and_gaps(transform):
    y, new = (np.where(gaps(seed), curves(seed).round(), np.nan) for seed in (0, 1))
    close(transform(jfda.depth)(y), by_pairs(y, y))
    against = transform(lambda new, y: jfda.depth(new, T, reference=y))
    close(against(new, y), by_pairs(new, y, np.gradient(T)))


def test_curves_on_their_own_times_are_joined_by_lines():
    rng, levels = np.random.default_rng(0), np.arange(7.0)
    t = [np.r_[1, rng.uniform(size=3 + i), 0] for i in range(7)]
    y = [level + 20 * times for level, times in zip(levels, t, strict=True)]
    close(jfda.depth(y, t), by_pairs(levels[:, None], levels[:, None]))


def test_the_boxplot_follows_its_definition():
    y = gaussian(0, 40)
    y[7] += 9
    found, order = jfda.outlying_curves(y, EVEN, factor=1.5), np.argsort(-by_pairs(y, y))
    low, high = y[order[:20]].min(axis=0), y[order[:20]].max(axis=0)
    close(found.median, y[order[0]])
    close(found.central_band, (low, high))
    outside = (y < low - 1.5 * (high - low)) | (y > high + 1.5 * (high - low))
    np.testing.assert_array_equal(found.magnitude, outside.any(axis=1))
    assert found.magnitude[7] and not found.shape[7]
    ax = jfda.plot.boxplot(found)
    close(ax.lines[0].get_ydata(), found.median)
    assert "Odd in magnitude" in ax.get_legend_handles_labels()[1]
    plt.close(ax.figure)


@pytest.mark.parametrize("share", [0, 0.2])
def test_odd_shapes_inside_the_fences_are_found(share):
    y = gaussian(1, 100, power=2)
    y[3], y[4] = 4 * EVEN + 0.3 * np.sin(40 * EVEN), 4 - 4 * EVEN**0.5 + 2 * EVEN
    found = jfda.outlying_curves(np.where(gaps(0, y.shape, share), y, np.nan), EVEN)
    assert found.shape[3] and found.shape[4] and not found.magnitude[3]


@pytest.mark.parametrize("n", [12, 30, 200])
@pytest.mark.parametrize("power", [1, 2])
def test_few_gaussian_curves_are_flagged(n, power):
    found = [jfda.outlying_curves(gaussian(seed, n, power)) for seed in range(1200 // n)]
    assert np.mean([np.asarray(f.magnitude) | np.asarray(f.shape) for f in found]) < 0.02


def test_the_shape_score_has_a_gradient_despite_gaps():
    def total(y):
        return jfda.outlying_curves(y, T, mask=gaps()).shape_score.sum()

    y, step = curves(), 1e-7 * curves(1)
    close(np.vdot(jax.jit(jax.grad(total))(y), step), (total(y + step) - total(y - step)) / 2, 1e-5)


def test_identical_curves_are_not_odd():
    found = jfda.outlying_curves(np.tile(np.sin(T), (9, 1)))
    assert not found.magnitude.any() and not found.shape.any()
    close(found.depth, np.ones(9))


def test_errors_name_the_cause():
    with pytest.raises(ValueError, match="needs two curves"):
        jfda.depth(T)
    with pytest.raises(ValueError, match="at least 5 curves"):
        jfda.outlying_curves(curves(n=3))
    with pytest.raises(ValueError, match="curve 2: not observed at any time at which two"):
        jfda.depth([[1, np.nan], [2, np.nan], [np.nan, 3]])

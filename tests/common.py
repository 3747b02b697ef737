"""Data and comparisons that many tests share. One shape serves most, so little is compiled."""

import contextlib

import jax
import numpy as np

N, P, K = 24, 30, 10
T = np.linspace(0, 1, P) + 0.01 * np.sin(np.linspace(0, 2 * np.pi, P))


def signal(seed=0, n=N, t=T):
    """A mean plus three modes, without noise."""
    modes = np.array([np.sin(np.pi * t), np.cos(3 * np.pi * t), np.sin(4 * np.pi * t)])
    return 1 + np.sin(5 * t) + np.random.default_rng(seed).normal(size=(n, 3)) * [2, 1, 0.5] @ modes


def curves(seed=0, n=N, t=T, noise=0.3):
    return signal(seed, n, t) + noise * np.random.default_rng([seed, 1]).normal(size=(n, len(t)))


def repeated(seed=0, n=N, t=T):
    """Three curves from each subject, in a row."""
    own = np.random.default_rng([seed, 3]).normal(size=(n, 2)) * [1, 0.5] @ [t**0, np.cos(5 * t)]
    noise = curves(seed, n, t) - signal(seed, n, t)
    return signal(seed, n, t)[np.arange(n) // 3] + own + noise


def gaps(seed=0, shape=(N, P), share=0.25):
    """A mask that is False at about this share of the values."""
    return np.random.default_rng([seed, 2]).uniform(size=shape) > share


def close(actual, expected, tolerance=1e-9):
    """Equal in shape, finite, and alike relative to the largest expected value."""
    actual, expected = np.asarray(actual, float), np.asarray(expected, float)
    assert actual.shape == expected.shape
    scale = abs(expected).max(initial=0) or 1
    np.testing.assert_allclose(actual, expected, 0, tolerance * scale, equal_nan=False)


def all_close(actual, expected, tolerance):
    """`close` for each leaf of a pytree, on that leaf's own scale."""
    jax.tree.map(lambda a, e: close(a, e, tolerance), actual, expected)


def aligned(functions, like):
    """Rows of `functions`, each with the sign that matches the same row of `like`."""
    functions = np.asarray(functions)
    return functions * np.sign(np.sum(functions * np.asarray(like), axis=-1, keepdims=True))


@contextlib.contextmanager
def compilations():
    """A list that gets an entry for each program compiled."""
    seen = []

    def listen(event, duration, **_):
        if event.endswith("jaxpr_to_mlir_module_duration"):
            seen.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)

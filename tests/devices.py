"""Run by test_devices.py in new processes, since JAX fixes its devices when it starts.

With no arguments there are four devices. With a port and a number, this is one of two processes.
"""

import contextlib
import re
import sys

import jax
import numpy as np

import jfda

import conftest  # noqa: F401
from common import K, T, close, curves, gaps

X = curves(n=120, noise=1.0)
RESPONSE = X[:, 3] + np.random.default_rng(0).normal(size=120)
#: Each gives a result for all the curves, and one for each curve.
FITS = {
    "smooth": lambda module, x, y: (lambda f: (f.lam, f.curves.coefficients))(
        module.smooth(x, T, basis=K)
    ),
    "fpca": lambda module, x, y: (lambda f: (f.eigenvalues, f.scores))(
        module.fpca(x, T, 2, basis=K)
    ),
    "derivative_fpca": lambda module, x, y: (lambda f: (f.eigenvalues, f.scores))(
        module.derivative_fpca(x, T, 2, basis=K)
    ),
    "glm": lambda module, x, y: (lambda f: (f.df, f.fitted))(module.glm(x, y, T, basis=8)),
}

WITH_GAPS = {
    "smooth": lambda x: jfda.smooth(x, T, basis=K, lam=1e-3),
    "smooth_mean": lambda x: jfda.smooth_mean(x, T, basis=K),
    "fpca": lambda x: jfda.fpca(x, T, 2),
    "likelihood": lambda x: jfda.fpca(x, T, 2, basis=K, method="likelihood"),
    "glm": lambda x: jfda.glm(x, RESPONSE, T, basis=8),
    "function_on_scalar": lambda x: jfda.function_on_scalar({"y": RESPONSE}, x, T, basis=K),
}


def check(found, expected, n):
    close(found[0], expected[0], 1e-8)
    assert len(found[1].addressable_shards[0].data) == 30
    close(np.asarray(found[1])[:n], expected[1], 1e-8)


def sharded():
    jax.config.update("jax_num_cpu_devices", 4)
    for fit in FITS.values():
        x, y = jfda.shard(X[:117]), jfda.shard(RESPONSE[:117])
        program = jax.jit(lambda x, y, fit=fit: fit(jfda, x, y)).lower(x, y).compile()
        assert not re.search(r"\[120[,\]].* all-(gather|reduce)|all-to-all", program.as_text())
        check(program(x, y), fit(jfda, X[:117], RESPONSE[:117]), 117)

    rows = jax.NamedSharding(jax.make_mesh((4,), ("rows",)), jax.P("rows"))
    for name in ("smooth", "fpca", "glm"):
        x, y = jax.device_put((X, RESPONSE), rows)
        check(FITS[name](jfda, x, y), FITS[name](jfda, X, RESPONSE), 120)

    gappy = np.where(gaps(shape=X.shape), X, np.nan)
    fits = [jfda.smooth(y, T, basis=K, lam=1e-3) for y in (jfda.shard(gappy), gappy)]
    check(*((fit.df, fit.curves.coefficients) for fit in fits), 120)

    def without_host_copies(fit):
        with host_copies() as sizes, jax.transfer_guard_device_to_host("disallow"):
            jax.block_until_ready(fit(jfda.shard(gappy)))
        return max(sizes, default=0) < X.size / 4

    assert not without_host_copies(jax.device_get)
    for name, fit in WITH_GAPS.items():
        assert without_host_copies(fit), name


@contextlib.contextmanager
def host_copies():
    """The sizes of the arrays that the host gathers. On a CPU, JAX's guard lets those pass."""
    kind, sizes = type(jax.numpy.zeros(1)), []
    gather = kind._value
    kind._value = property(lambda array: sizes.append(array.size) or gather.fget(array))
    yield sizes
    kind._value = gather


def two_processes(port, number):
    jax.config.update("jax_cpu_collectives_implementation", "gloo")
    address = f"127.0.0.1:{port}"
    jax.distributed.initialize(address, 2, number, coordinator_bind_address=address)
    own = slice(0, 50) if number == 0 else slice(50, 120)
    for name in ("smooth", "fpca", "glm"):
        found, expected = (
            FITS[name](jfda.streaming, X[own], RESPONSE[own]),
            FITS[name](jfda, X, RESPONSE),
        )
        close(found[0], expected[0], 1e-8)
        close(found[1], expected[1] if name == "glm" else expected[1][own], 1e-8)

    values, scores = FITS["fpca"](jfda, jfda.shard(X), None)
    expected = FITS["fpca"](jfda, X, None)
    close(values, expected[0], 1e-8)
    close(scores.addressable_shards[0].data, expected[1][60 * number :][:60], 1e-8)

    spoiled = np.where(np.arange(120)[:, None] == 110, np.inf, X)
    try:
        jfda.streaming.fpca(spoiled[own], T, 2, basis=K)
    except (ValueError, RuntimeError) as error:
        assert "row 60 of source" in str(error)
    else:
        raise AssertionError("a bad batch in one process must stop both")


if __name__ == "__main__":
    two_processes(*map(int, sys.argv[1:])) if sys.argv[1:] else sharded()

"""Selection among many curves and scalars."""

import functools
from typing import Any

import numpy as np
import scipy.linalg
from scipy.interpolate import BSpline

import jfda
from benchmarks.harness import Peer, Workload

K, LAMS, STEPS = 18, np.logspace(1, -9, 21), 9


def candidates(n: float, count: int) -> dict[str, Any]:
    """`count` curves and as many scalars. Three of each matter."""
    rng, t, rows = np.random.default_rng(0), np.linspace(0, 1, 100), int(n)
    modes = np.cos(np.pi * np.arange(12)[:, None] * t) / (1 + np.arange(12)[:, None])
    curves, scalars = rng.normal(size=(count, rows, 12)) @ modes, rng.normal(size=(count, rows))
    effects = [np.trapezoid(curves[j] * (1 + 2 * np.sin((3 + j) * t)), t) for j in range(3)]
    y = sum(e / e.std() for e in effects) + scalars[:3].sum(axis=0) + 0.2 * rng.normal(size=rows)
    x = {f"x{j}": curve for j, curve in enumerate(curves)}
    return {"x": x | {f"z{j}": z for j, z in enumerate(scalars)}, "y": y, "t": t}


@functools.cache
def functionals(p: int) -> np.ndarray:
    """From a curve to its integrals against splines that are orthonormal under the penalty."""
    spline = BSpline(np.r_[0, 0, 0, np.linspace(0, 1, K - 2), 1, 1, 1], np.eye(K), 3)
    nodes, weights = np.polynomial.legendre.leggauss(4)
    u = ((np.arange(K - 3)[:, None] + (nodes + 1) / 2) / (K - 3)).ravel()
    weights = np.tile(weights, K - 3) / 2 / (K - 3)
    penalty = sum(spline(u, m).T * weights @ spline(u, m) for m in (0, 2))
    t = np.linspace(0, 1, p)
    whiten = np.linalg.inv(np.linalg.cholesky(penalty)).T
    return np.trapezoid(np.eye(p), t)[:, None] * spline(t) @ whiten


def gcv(total: Any, seen: Any, savings: Any, df: Any, n: int) -> Any:
    room = n - 1 - 1.4 * df
    rss = total - (savings @ seen[..., None] ** 2)[..., 0]
    return np.argmin(np.where(room > 0, rss / room**2, np.inf), axis=-1)


def diagonalised(block: np.ndarray) -> tuple[np.ndarray, ...]:
    """What GCV and the quadratic need from one curve's columns, or from a stack of them."""
    values, vectors = np.linalg.eigh(block.mT @ block)
    gains = 1 / (values[..., None, :] + LAMS[:, None])
    kept = values[..., None, :] * gains
    normalised = gains / np.linalg.norm(kept, axis=-1, keepdims=True)
    return vectors.mT @ block.mT, normalised, gains * (2 - kept), kept.sum(axis=-1)


def direction(free: np.ndarray, smooth: np.ndarray, r: np.ndarray) -> np.ndarray:
    """The unit fit to r, on unpenalised and penalised columns."""
    q = scipy.linalg.qr(free, mode="economic", check_finite=False)[0]
    smooth, rest = smooth - q @ (q.T @ smooth), r - q @ (q.T @ r)
    values, vectors = np.linalg.eigh(smooth.T @ smooth)
    seen, gains = rest @ smooth @ vectors, 1 / (values + LAMS[:, None])
    df = q.shape[1] + gains @ values
    best = gcv(rest @ rest, seen, gains * (2 - values * gains), df, len(r))
    u = r - rest + smooth @ (vectors @ (gains[best] * seen))
    return u / np.linalg.norm(u)


def hat_forms(block: np.ndarray, pair: np.ndarray) -> np.ndarray:
    """A curve's quadratic forms from its n x n smoother, as the paper writes them."""
    axes, gains, savings, df = diagonalised(block)
    r = pair[:, 0]
    return (
        pair.T @ (axes.T * gains[gcv(r @ r, axes @ r, savings, df, len(r))] @ axes) @ pair
    ).ravel()


def numpy_path(data: Any, style: str) -> list[float]:
    """The path in NumPy, always vectorised over scalars and lambdas.

    The "plain" style forms each curve's smoother at each step. "tuned" is jfda's algorithm, in
    which a curve is diagonalised once and nothing is n x n. "batched" also stacks the curves.
    """
    batched = style == "batched"
    r, to_columns = data["y"] - data["y"].mean(), functionals(len(data["t"]))
    blocks = np.array([v @ to_columns for v in data["x"].values() if v.ndim == 2])
    blocks -= blocks.mean(axis=1, keepdims=True)
    blocks /= np.linalg.norm(blocks, axis=(1, 2), keepdims=True)
    z = np.array([v - v.mean() for v in data["x"].values() if v.ndim == 1])
    z /= np.linalg.norm(z, axis=1, keepdims=True)
    plain = blocks if style == "plain" else []
    screens = [diagonalised(b) for b in {"plain": [], "tuned": blocks, "batched": [blocks]}[style]]

    def forms(r: np.ndarray, u: np.ndarray) -> np.ndarray:
        pair, total = np.column_stack([r, u]), r @ r
        found = [hat_forms(block, pair) for block in plain]
        for axes, gains, savings, df in screens:
            seen = axes @ pair
            best = gcv(total, seen[..., 0], savings, df, len(r))
            gain = gains[np.arange(len(best)), best] if batched else gains[best]
            found.append((seen.mT * gain[..., None, :] @ seen).reshape(-1, 4))
        seen = z @ pair
        return np.vstack([*found, (seen[:, None] * seen[..., None]).reshape(-1, 4)]).T

    active, rss = [int(np.argmax(forms(r, r)[0]))], []
    for _ in range(STEPS):
        smooth = np.hstack([z[:0].T, *(blocks[j] for j in active if j < len(blocks))])
        u = direction(z[[j - len(blocks) for j in active if j >= len(blocks)]].T, smooth, r)
        (rr, ru, _, uu), reach = forms(r, u), u @ r
        lead, slope, bend = rr - reach**2, ru - reach, uu - 1
        with np.errstate(all="ignore"):
            roots = np.where(lead > 0, -lead, lead / (slope - np.sqrt(slope**2 - bend * lead)))
        roots[active] = np.inf
        active.append(int(np.argmin(roots)))
        r = r - np.clip(roots.min(), 0, reach) * u
        rss.append(r @ r)
    return rss


WORKLOADS = [
    Workload(
        "flars",
        "`flars`, 80 rows, 100 candidates, 9 steps",
        make=lambda scale: candidates(max(80 * scale, 40), 50),
        fit=lambda d: jfda.flars(d["x"], d["y"], d["t"], max_steps=STEPS),
        answer=lambda fit, data: fit.path.rss,
        peers=[
            Peer("NumPy, plain", lambda d: numpy_path(d, "plain"), 1e-7, "scipy.interpolate"),
            Peer("NumPy, as in jfda", lambda d: numpy_path(d, "tuned"), 1e-7, "scipy.interpolate"),
            Peer("NumPy, batched", lambda d: numpy_path(d, "batched"), 1e-7, "scipy.interpolate"),
        ],
    ),
    Workload(
        "flars-large",
        "`flars`, 200 rows, 700 candidates, 20 steps",
        make=lambda scale: candidates(max(200 * scale, 40), 350),
        fit=lambda d: jfda.flars(d["x"], d["y"], d["t"]),
    ),
]

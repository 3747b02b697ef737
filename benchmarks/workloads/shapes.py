"""Spikes, shapes and counts, beside packages that fit one curve at a time; and depth.

The peers use other bases and choose a lambda for each curve, so answers agree only as estimates of
the same curves do.
"""

from typing import Any

import numpy as np

import jfda
from benchmarks.harness import Peer, Session, Workload
from benchmarks.r import in_r
from benchmarks.workloads import curves

SCAM = 'apply(y, 1, function(v) fitted(scam(v ~ s(t, bs = "mpi", k = 15))))'
MGCV = 'apply(y, 1, function(v) fitted(gam(v ~ s(t, k = 20), family = poisson, method = "REML")))'


def spiked(scale: float) -> dict[str, Any]:
    data, rng = curves(10_000 * scale, 100), np.random.default_rng(1)
    data["y"] += rng.choice([-4, 0, 4], data["y"].shape, p=[0.04, 0.92, 0.04])
    return data


def rising(scale: float) -> dict[str, Any]:
    rng, t, n = np.random.default_rng(0), np.linspace(0, 1, 50), round(2000 * scale)
    y = rng.uniform(1, 3, (n, 1)) / (1 + np.exp(-15 * (t - rng.uniform(0.3, 0.7, (n, 1)))))
    return {"y": y + 0.1 * rng.normal(size=y.shape), "t": t}


def counts(scale: float) -> dict[str, Any]:
    rng, t, n = np.random.default_rng(0), np.linspace(0, 1, 100), round(10_000 * scale)
    eta = 2 + rng.normal(0, 0.4, (n, 3)) @ np.sin(np.pi * np.outer([1, 2, 3], t))
    return {"y": rng.poisson(np.exp(eta)).astype(float), "t": t}


def lowess(data: Any) -> np.ndarray:
    from statsmodels.nonparametric.smoothers_lowess import lowess

    return np.ravel([lowess(y, data["t"], 0.15, return_sorted=False) for y in data["y"]])


def scam(data: Any) -> Session:
    return in_r("scam", SCAM, "fit", **data)


def mgcv(data: Any) -> Session:
    return in_r("mgcv", MGCV, "fit", **data)


def fitted(fit: Any, _: Any) -> np.ndarray:
    return np.ravel(fit.fitted)


WORKLOADS = [
    Workload(
        "robust-smooth",
        "`robust_smooth`, 10,000 x 100, 8% spiked",
        make=spiked,
        fit=lambda d: jfda.robust_smooth(d["y"], d["t"]),
        # Lowess follows a spike at an end now and then, so the curves' averages are compared.
        answer=lambda fit, _: np.mean(fit.fitted, axis=1),
        peers=[
            Peer(
                "statsmodels lowess",
                lambda d: lowess(d).reshape(d["y"].shape).mean(axis=1),
                0.15,
                "statsmodels.nonparametric.smoothers_lowess",
                share=0.01,
            )
        ],
    ),
    Workload(
        "constrained-smooth",
        "`constrained_smooth`, increasing, 2,000 x 50",
        make=rising,
        fit=lambda d: jfda.constrained_smooth(d["y"], d["t"], constraint="increasing"),
        answer=fitted,
        peers=[Peer("R scam", scam, 0.1, share=0.02)],
    ),
    Workload(
        "generalized-smooth",
        "`generalized_smooth`, Poisson, 10,000 x 100",
        make=counts,
        fit=lambda d: jfda.generalized_smooth(d["y"], d["t"], family="poisson"),
        answer=fitted,
        peers=[Peer("R mgcv", mgcv, 0.15, share=0.004)],
    ),
    Workload(
        "depth",
        "`depth`, 100,000 x 256",
        make=lambda scale: curves(100_000 * scale, 256),
        fit=lambda d: jfda.depth(d["y"], d["t"]),
    ),
]

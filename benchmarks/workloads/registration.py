"""Registration. The methods find different warps, so answers are compared as mean curves."""

from typing import Any

import numpy as np

import jfda
from benchmarks.harness import Peer, Workload
from benchmarks.registration import TUNED, TWO, simulate


def bumps(n: float, p: int = 101) -> dict[str, Any]:
    y, t, _ = simulate(TUNED["two bumps"], 0, max(round(n), 5), p)
    return {"y": y, "t": t, "template": TWO(t).sum(axis=0)}


def mean_aligned(fit: jfda.RegistrationFit, _: Any) -> np.ndarray:
    return np.mean(fit.aligned, axis=0)


def fdars_to_template(data: Any) -> np.ndarray:
    from fdars.alignment import align_to_target

    found = align_to_target(data["y"].astype(float), data["template"], data["t"])
    return found["aligned_data"].mean(axis=0)


def fdasrsf_to_template(data: Any) -> np.ndarray:
    from fdasrsf.utility_functions import f_to_srsf, optimum_reparam, warp_f_gamma

    t, y = data["t"], data["y"].astype(float)
    target = f_to_srsf(data["template"], t)
    aligned = [warp_f_gamma(t, row, optimum_reparam(target, t, f_to_srsf(row, t))) for row in y]
    return np.mean(aligned, axis=0)


def fdars_with_template(data: Any) -> np.ndarray:
    from fdars.alignment import karcher_mean

    return karcher_mean(data["y"].astype(float), data["t"])["aligned_data"].mean(axis=0)


WORKLOADS = [
    Workload(
        "register-elastic",
        "Elastic `register` to a template, 1,000 x 101",
        make=lambda scale: bumps(1000 * scale),
        fit=lambda d: jfda.register(d["y"], d["t"], method="elastic", template=d["template"]),
        answer=mean_aligned,
        peers=[
            Peer("fdars", fdars_to_template, 0.05, "fdars.alignment", share=0.25),
            Peer("fdasrsf", fdasrsf_to_template, 0.05, "fdasrsf", share=0.05),
        ],
    ),
    Workload(
        "register",
        "`register`, 50 x 101",
        make=lambda scale: bumps(50 * scale),
        fit=lambda d: jfda.register(d["y"], d["t"]),
        answer=mean_aligned,
        peers=[Peer("fdars", fdars_with_template, 0.1, "fdars.alignment")],
    ),
    Workload(
        "register-long",
        "Elastic `register`, 50 x 5,000",
        make=lambda scale: bumps(50 * scale, 5000),
        fit=lambda d: jfda.register(d["y"], d["t"], method="elastic"),
    ),
]

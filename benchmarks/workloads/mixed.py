"""A Gaussian process for each subject."""

from typing import Any

import numpy as np

import jfda
from benchmarks.harness import Peer, Session, Workload
from benchmarks.r import in_r

VISITS = 8

# corGaus is exp(-(d / range)^2), and its nugget is the noise's share of the variance.
GLS = "gls(y ~ z, data.frame(y, z, id, time), corGaus(form = ~ time | id, nugget = TRUE))"
ANSWER = """{
found <- coef(fit$modelStruct$corStruct, unconstrained = FALSE)
c(coef(fit), fit$sigma^2 * c(1 - found[2], found[2]), found[1] / sqrt(2), fit$logLik / length(y))
}"""


def visits(scale: float) -> dict[str, Any]:
    data = jfda.datasets.simulate_longitudinal(round(5000 * scale), VISITS, candidates=1)
    z = data.x["scalar0"]
    return {"y": data.y - data.fixed + 2 + z, "z": z, "id": data.groups, "time": data.inputs}


def nlme(data: Any) -> Session:
    return in_r("nlme", GLS, ANSWER, **data)


def answer(fit: Any, data: Any) -> np.ndarray:
    variances = fit.kernel.variance, fit.noise_variance
    rest = fit.kernel.length_scale, fit.log_likelihood / len(data["y"])
    return np.array([fit.intercept, fit.coefficients["z"], *variances, *rest])


WORKLOADS = [
    Workload(
        "mixed-model",
        "`mixed_model`, 5,000 subjects with 8 visits",
        make=visits,
        fit=lambda d: jfda.mixed_model({"z": d["z"]}, d["y"], groups=d["id"], inputs=d["time"]),
        answer=answer,
        peers=[Peer("R nlme", nlme, 1e-4)],
    )
]

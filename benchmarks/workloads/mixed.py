"""A Gaussian process for each subject."""

import shutil
import subprocess
from typing import Any

import numpy as np

import jfda
from benchmarks.harness import Peer, Timed, Workload

VISITS = 8

# corGaus is exp(-(d / range)^2), and its nugget is the noise's share of the variance.
NLME = """
if (!requireNamespace("nlme", quietly = TRUE)) quit(status = 3)
d <- read.table(file("stdin"), col.names = c("y", "z", "id", "time"))
correlation <- nlme::corGaus(form = ~ time | id, nugget = TRUE)
seconds <- system.time(fit <- nlme::gls(y ~ z, d, correlation = correlation))[["elapsed"]]
found <- coef(fit$modelStruct$corStruct, unconstrained = FALSE)
variances <- fit$sigma^2 * c(1 - found[2], found[2])
cat(format(c(seconds, coef(fit), variances, found[1] / sqrt(2), fit$logLik / nrow(d)), digits = 15))
"""


def visits(scale: float) -> dict[str, Any]:
    data = jfda.datasets.simulate_longitudinal(round(5000 * scale), VISITS, candidates=1)
    z = data.x["scalar0"]
    return {"y": data.y - data.fixed + 2 + z, "z": z, "id": data.groups, "time": data.inputs}


def nlme(data: Any) -> Timed:
    if not shutil.which("Rscript"):
        raise ImportError("R is not installed")
    rows = "\n".join(" ".join(map(str, row)) for row in zip(*data.values(), strict=True))
    run = subprocess.run(
        ["Rscript", "-e", NLME], input=rows, capture_output=True, text=True, check=False
    )
    if run.returncode == 3:
        raise ImportError("nlme is not installed")
    run.check_returncode()
    seconds, *answer = map(float, run.stdout.split())
    return Timed(answer, seconds)


def answer(fit: Any, data: Any) -> np.ndarray:
    variances = fit.kernel.variance, fit.noise_variance
    rest = fit.kernel.length_scale, fit.log_likelihood / len(data["y"])
    return np.array([fit.intercept, fit.coefficients["z"], *variances, *rest])


WORKLOADS = [
    Workload(
        "H",
        "mixed_model, 5,000 subjects x 8 visits, REML",
        make=visits,
        fit=lambda d: jfda.mixed_model({"z": d["z"]}, d["y"], groups=d["id"], inputs=d["time"]),
        answer=answer,
        peers=[Peer("R nlme", nlme, 1e-4, target=60)],
    )
]

"""Data of the usual size, in float32 and with default arguments."""

from typing import Any

import jfda
from benchmarks.harness import Peer, Workload
from benchmarks.ordinary import SIZES, fits, simulate
from benchmarks.r import in_r


def small(name: str, title: str, *refund: str, gaps: bool = False) -> Workload:
    """`refund` is the call of that package, and the fitted values in its `fit`."""
    n, p = SIZES.get(name, SIZES["others"])

    def fitted(fit: Any, data: Any) -> Any:
        if isinstance(fit, jfda.FPCAFit):
            return fit.inverse_transform(fit.scores)(data["t"]).ravel()
        return fit.fitted

    # The bases and penalties differ, so the fits agree only as two estimates of one truth do.
    peer = Peer("R refund", lambda data: in_r("refund", *refund, **data), 0.2)
    return Workload(
        f"{name}-small",
        title.format(f"{n} x {p}"),
        make=lambda scale: simulate(max(round(n * scale), 40), p, gaps),
        fit=lambda data: fits(jfda)[name](**data),
        answer=fitted,
        peers=[peer] if refund else [],
        float32=True,
    )


WORKLOADS = [
    small("smooth", "`smooth`, {}, six with gaps", gaps=True),
    small("fpca", "`fpca`, {}, six with gaps", "fpca.face(Y = x)", "t(fit$Yhat)", gaps=True),
    small("glm", "Gaussian `glm`, {}", "pfr(y ~ lf(x, k = 30))", "fitted(fit)"),
    small(
        "logistic",
        "Logistic `glm`, {}",
        "{z <- 1 * (y > 0); pfr(z ~ lf(x, k = 30), family = binomial)}",
        "fitted(fit)",
    ),
]

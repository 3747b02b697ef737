"""The library's fit for a command line, and the tables that describe its result."""

import argparse
from typing import Any, NamedTuple

import numpy as np

import jfda
from jfda._core.results.status import warn
from jfda._core.results.summary import count
from jfda._core.runtime.pytree import thaw
from jfda.cli._options import given, is_array
from jfda.cli._write import OutputTable

SMOOTHING = ("lam", "df", "gcv", "noise_variance")


class Outcome(NamedTuple):
    """What a command prints, saves, writes in --out, and draws."""

    lines: list[str]
    fit: Any
    tables: dict[str, OutputTable]
    drawn: Any


def estimator(options: argparse.Namespace) -> tuple[str, dict[str, Any]]:
    """The function's name, in `jfda` and in `jfda.streaming`, and its keyword arguments."""
    if options.command == "smooth":
        settings, m = (
            given(options, "basis", "penalty", "lam", "df", "per_curve"),
            options.derivative,
        )
        if m > max(settings.get("penalty", 2), 1):
            warn(f"derivative {m} is not smooth under this penalty. Try --penalty {m + 2}")
        return "smooth", settings
    settings = given(options, "n_components", "pve", "basis", "lam", "debias", "center", "method")
    if options.penalty is not None:
        settings["penalty"] = jfda.Difference(options.penalty)
    if options.derivative:
        return "derivative_fpca", settings | {"derivative": options.derivative}
    return "fpca", settings


def component_names(fit: jfda.FPCAFit) -> list[str]:
    return [f"pc{k + 1}" for k in range(fit.n_components)]


def component_tables(fit: jfda.FPCAFit, t: np.ndarray) -> dict[str, OutputTable]:
    components = [("component", component_names(fit))]
    variances = np.column_stack([fit.eigenvalues, fit.explained_variance_ratio])
    return {
        "components.csv": OutputTable(
            labels=components, header=["eigenvalue", "explained_variance_ratio"], values=variances
        ),
        "eigenfunctions.csv": OutputTable(
            labels=components, header=t.tolist(), values=fit.eigenfunctions(t)
        ),
        "mean.csv": OutputTable(
            labels=[("id", ["mean"])], header=t.tolist(), values=fit.mean(t)[None]
        ),
    }


def smoothing_table(fit: jfda.SmoothFit, labels: list[tuple[str, Any]]) -> OutputTable:
    n = len(labels[0][1])
    figures = [np.broadcast_to(getattr(fit, name), n) for name in SMOOTHING]
    return OutputTable(labels=labels, header=SMOOTHING, values=np.column_stack(figures))


def saved_fpca(options: argparse.Namespace) -> jfda.FPCAFit:
    fit = jfda.load(options.fit)
    if not isinstance(fit, jfda.FPCAFit):
        raise ValueError(
            f"{options.fit} holds a {type(fit).__name__}, which gives no scores. Make one with "
            "'jfda fpca --save'"
        )
    if isinstance(fit.mean, tuple):
        raise ValueError(f"{options.fit} has several variables. Use its transform, in Python")
    return fit


def scoring_times(fit: jfda.FPCAFit, t: np.ndarray, options: argparse.Namespace) -> np.ndarray:
    """An array has no times of its own, so without --domain it has those of the fit."""
    if options.domain or not is_array(options):
        return t
    trained = fit._models[0].t
    if trained is None or len(thaw(trained)) != len(t):
        raise ValueError(
            f"{options.file} has {count(len(t), 'time')}, which are not those of the fit. Give "
            "the first and the last with --domain"
        )
    return np.asarray(thaw(trained))

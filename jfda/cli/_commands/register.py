"""`jfda register`."""

import argparse
import functools
from typing import Any

import numpy as np

import jfda
from jfda._core.inputs.dataset import Dataset
from jfda._core.results.summary import table
from jfda.cli import _figure, _input
from jfda.cli._columns import Columns, numbers
from jfda.cli._options import given
from jfda.cli._wording import printable
from jfda.cli._write import Outcome, curves_table, numbers_table

_SHOWN = 5


def needs(options: argparse.Namespace) -> list[str]:
    return options.landmarks or []


def run(data: Dataset, columns: Columns, options: argparse.Namespace) -> Outcome:
    settings = given(options, "method", "periodic", "period", "targets", "flexibility")
    if columns:
        marks = [numbers(columns, name, "--landmarks") for name in columns]
        settings["landmarks"] = np.column_stack(marks)
    fit = jfda.register(data.y, data.t, **settings)
    t, labels, warps = np.asarray(fit.t), _input.labels(data), np.asarray(fit.warps())
    delays, span = warps - t, t[-1] - t[0]
    each = {
        "shift": np.trapezoid(delays, t) / span if fit.shifts is None else np.asarray(fit.shifts),
        "rms_shift": np.sqrt(np.trapezoid(delays**2, t) / span),
        "max_shift": abs(delays).max(axis=1),
    }
    most = np.argsort(-each["rms_shift"], kind="stable")[:_SHOWN]
    rows = [[printable(data.ids[i]), *(x[i] for x in each.values())] for i in most]
    return Outcome(
        lines=[
            *repr(fit).splitlines(),
            "The curves that moved most. One with a positive shift was late on average:",
            *table(["id", *each], rows),
        ],
        fit=fit,
        tables={
            "aligned.csv": curves_table(labels, t, fit.aligned),
            "warps.csv": curves_table(labels, t, warps),
            "template.csv": curves_table([("id", ["template"])], t, fit.template(t)),
            "registration.csv": numbers_table(labels, **each),
        },
        draw=functools.partial(_draw, fit),
    )


def _draw(fit: jfda.RegistrationFit, canvas: Any) -> None:
    axs = _figure.panels(canvas, 3, across=3)
    axs[1].sharey(axs[0])
    jfda.plot.registration(fit, ax=axs)

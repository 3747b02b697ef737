"""`jfda register`."""

import argparse
import functools
from typing import Any

import numpy as np

import jfda
from jfda._core.results.status import warn
from jfda._core.results.summary import count, table
from jfda.cli import _figure, _input
from jfda.cli._columns import Columns, Named, numbers
from jfda.cli._options import given
from jfda.cli._wording import printable
from jfda.cli._write import Outcome, curves_table, numbers_table

_SHOWN = 5
#: A curve is short if it leaves more than this share of all the times unobserved at its ends.
_SHORT = 0.1


def needs(options: argparse.Namespace) -> list[str]:
    return options.landmarks or []


def run(data: Named, columns: Columns, options: argparse.Namespace) -> Outcome:
    settings = given(options, "method", "periodic", "period", "targets", "flexibility")
    if columns:
        marks = [numbers(columns, name, "--landmarks") for name in columns]
        settings["landmarks"] = np.column_stack(marks)
    _warn_of_short_curves(data)
    fit = jfda.register(data.y, data.t, **settings)
    t, labels, warps = np.asarray(fit.t), _input.labels(data), np.asarray(fit.warps())
    delays, span = warps - t, t[-1] - t[0]
    each = {
        "shift": np.trapezoid(delays, t) / span if fit.shifts is None else np.asarray(fit.shifts),
        "rms_shift": np.sqrt(np.trapezoid(delays**2, t) / span),
        "max_shift": abs(delays).max(axis=1),
    }
    most = np.argsort(-each["rms_shift"], kind="stable")[:_SHOWN]
    rows = [[printable(data.names[i]), *(x[i] for x in each.values())] for i in most]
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


def _warn_of_short_curves(data: Named) -> None:
    times = np.where(np.isnan(data.y), np.nan, data.t)
    spans = np.nanmax(times, axis=1) - np.nanmin(times, axis=1)
    if short := int(np.sum(spans < (1 - _SHORT) * (np.nanmax(times) - np.nanmin(times)))):
        warn(
            f"the ends of {count(short, 'curve')} are extrapolated, over more than {_SHORT:.0%} of "
            "the times. For trials of unequal length, add --normalize-time"
        )


def _draw(fit: jfda.RegistrationFit, canvas: Any) -> None:
    axs = _figure.panels(canvas, 3, across=3)
    axs[1].sharey(axs[0])
    jfda.plot.registration(fit, ax=axs)

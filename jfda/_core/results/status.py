"""How a fit reports numerical trouble."""

import enum
import sys
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jfda._core.runtime.precision import is_traced, like


class Status(enum.IntEnum):
    """The outcome of a fit, held in its `.status` as an integer array.

    Under a transform nothing can be raised, so compare `fit.status == Status.OK`. Outside one,
    every other value also raises a `ValueError` or warns with a `FitWarning`.
    """

    OK = 0
    #: The data or the result hold a NaN or an infinity.
    NONFINITE = 1
    #: An iteration stopped before it settled.
    NOT_CONVERGED = 2
    #: The data and the penalty together do not determine the fit.
    UNIDENTIFIED = 3
    #: A traced argument is outside its range, such as a negative `lam`.
    INVALID = 4
    #: Some classes are predicted perfectly, so the coefficients grow without limit.
    SEPARATED = 5


class FitWarning(UserWarning):
    """A fit was returned, but it needs a second look."""


def first_failure(**failed: Any) -> jax.Array:
    """The first status, named by keyword, whose condition holds; `OK` if none does."""
    status = jnp.int32(Status.OK)
    for name, condition in reversed(failed.items()):
        status = jnp.where(condition, jnp.int32(Status[name]), status)
    return status


def flagged(status: Any, condition: Any, failure: Status) -> Any:
    """A status, or this failure if it was `OK` and the condition holds. In either namespace."""
    return like(status, condition).where((status == 0) & condition, np.int32(failure), status)


def nonfinite(*trees: Any) -> jax.Array:
    """Whether any leaf holds a NaN or an infinity."""
    return ~jnp.stack([jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(trees)]).all()


def holds(condition: Any) -> bool:
    """Whether a condition is known to hold somewhere. A traced one is not known."""
    return not is_traced(condition) and bool(jax.device_get(condition).any())


def known(status: Any) -> Status | None:
    """The status, or None under a transform."""
    return None if is_traced(status) else Status(int(jax.device_get(status)))


def warn(message: str) -> None:
    """Warn at the line of the first caller outside jfda."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").split(".")[0] == "jfda":
        frame, level = frame.f_back, level + 1
    warnings.warn(message, FitWarning, stacklevel=level)


_CAUSES = {
    Status.NONFINITE: "the fit overflowed. Rescale the data, or turn on jax_enable_x64",
    Status.NOT_CONVERGED: "the fit stopped before it converged, so it may be inaccurate",
    Status.UNIDENTIFIED: "the data and the penalty do not determine the fit",
    Status.SEPARATED: "the predictors separate the outcomes perfectly, for all rows or some, so "
    "the coefficients and their errors have no finite estimate. Drop the predictor that does it, "
    "merge its levels, or fix a larger lam",
    Status.INVALID: "an argument is outside its range",
}


def announce(status: Any, **causes: str) -> None:
    """Outside a transform, raise or warn for a status. Keywords replace the stock messages."""
    outcome = known(status)
    if not outcome:
        return
    message = causes.get(outcome.name) or _CAUSES[outcome]
    if outcome not in (Status.NOT_CONVERGED, Status.SEPARATED):
        raise ValueError(message)
    warn(message)

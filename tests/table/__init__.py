"""The table of estimators. Each module here adds its `ROWS`."""

import dataclasses
import importlib
import pkgutil
from collections.abc import Callable

from common import curves


@dataclasses.dataclass(frozen=True)
class Row:
    name: str
    #: From the data and the shared times, `common.T`, to a fit.
    fit: Callable
    #: From a fit to the arrays that users read, each compared on its own scale.
    outputs: Callable
    #: From a seed, and optionally a number of rows and times, to an array or a pytree of them.
    data: Callable = curves
    #: As `fit`, for data of any size, and with no option but those that define the row.
    default: Callable = dataclasses.field(kw_only=True)


def rows():
    names = [module.name for module in pkgutil.iter_modules(__path__)]
    return [row for name in names for row in importlib.import_module(f"table.{name}").ROWS]

"""Aligning curves in time."""

import typing as _typing

from jfda import _lazy

if _typing.TYPE_CHECKING:
    from jfda.registration._api import register
    from jfda.registration._distance import ElasticDistance, elastic_distance
    from jfda.registration._resample import normalize_time
    from jfda.registration._result import RegistrationFit
else:
    __getattr__, __dir__ = _lazy.on_first_use(
        __name__,
        {
            "_api": "register",
            "_distance": "ElasticDistance elastic_distance",
            "_resample": "normalize_time",
            "_result": "RegistrationFit",
        },
    )


__all__ = ["ElasticDistance", "RegistrationFit", "elastic_distance", "normalize_time", "register"]

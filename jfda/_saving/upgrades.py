"""From the records of earlier format versions to today's.

Any change to `RECORDS` or to a record's fields takes a new `VERSION`, once in each release, so that
an older jfda knows to ask for an upgrade. A new field with a default needs nothing more. Any other
change, to a field's name or to its meaning, needs a step here.
"""

from collections.abc import Callable
from typing import Any

Fields = dict[str, Any]

VERSION = 2


def _with_method(fields: Fields) -> Fields:
    """Version 1 did not record which FPCA had run, but each left its own mark."""

    def method(model: Any) -> str:
        # FACE keeps every mode, and for one variable the map from a complete curve to its scores.
        size, rank = model.factor.shape[-2:]
        alone = not isinstance(fields["mean"], tuple)
        return (
            "face" if rank == size and not (alone and model.from_values is None) else "likelihood"
        )

    methods = tuple(map(method, fields["_models"]))
    if getattr(fields["df"], "ndim", 0) > fields["status"].ndim:  # a smoother for each component
        methods = ("penalized",)
    return fields | {"method": methods[0] if len(set(methods)) == 1 else methods}


def _with_its_own_bands(fields: Fields) -> Fields:
    """A saved fit answers as it did, and version 1 took lambda as known."""
    return fields | {"_undersmooth": False}


#: `UPGRADES[tag, v]` turns a record's fields in version v into those of version v + 1. The records
#: inside it are already upgraded. One whose tag has left `RECORDS` arrives as a dict of its fields,
#: and keeps a step here, if only `dict`, so that its tag stays known.
UPGRADES: dict[tuple[str, int], Callable[[Fields], Fields]] = {
    ("decomposition.FPCAFit", 1): _with_method,
    ("regression.GLMFit", 1): _with_its_own_bands,
    ("regression.MixedModelFit", 1): _with_its_own_bands,
    ("regression.RepeatedStimulusFit", 1): _with_its_own_bands,
}


def upgraded(tag: str, version: int, fields: Fields) -> Fields:
    """The fields of a record from a file of this version, as they are today."""
    for earlier in range(version, VERSION):
        fields = UPGRADES.get((tag, earlier), dict)(fields)
    return fields


def is_upgraded(tag: str, version: int) -> bool:
    """Whether some step knows this tag from a file of this version."""
    return any((tag, earlier) in UPGRADES for earlier in range(version, VERSION))

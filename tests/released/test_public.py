"""A program written against a release keeps working: no name or parameter disappears."""

import json

import pytest

from released.listing import LISTING, listing


def accepts(now, before):
    """Whether every call that fitted the parameters `before` fits those of `now`."""
    old, new = ([p.rstrip("=") for p in text.split()] for text in (before, now))
    by_position = old[: old.index("*")] if "*" in old else [p for p in old if "**" not in p]
    optional = [p for p in before.split() if p.endswith("=")]
    added = [p for p in now.split() if p.rstrip("=") not in old and not p.startswith("*")]
    return (
        new[: len(by_position)] == by_position
        and set(old) - {"*"} <= set(new)
        and set(optional) <= set(now.split())
        and all(p.endswith("=") for p in added)
    )


def test_every_released_name_takes_the_calls_that_it_took():
    released, now = json.loads(LISTING.read_text()), listing()
    assert not released.keys() - now.keys()
    assert not [n for n, old in released.items() if old is not None and not accepts(now[n], old)]


@pytest.mark.parametrize(
    ("now", "fits"),
    [
        ("y t= n= * lam= mask=", True),
        ("y t= lam=", True),
        ("y t=", False),
        ("t= y * lam=", False),
        ("y * t= lam=", False),
        ("y t * lam=", False),
        ("y t= * groups lam=", False),
    ],
)
def test_a_break_is_noticed(now, fits):
    assert accepts(now, "y t= * lam=") is fits

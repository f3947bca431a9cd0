"""A program written against a release keeps working."""

import json

import pytest

from tests.released import PATH, arguments_of, breaks, interface


def test_every_released_name_takes_the_arguments_that_it_took():
    assert list(breaks(json.loads(PATH.read_text()), interface())) == []


@pytest.mark.parametrize(
    ("later", "expected"),
    [
        (lambda a, b=1, *, c=2: None, []),
        (lambda a, b=1, new=0, *, newer=0, c=2, **more: None, []),
        (lambda a, *, c=2: None, ["f changed b"]),
        (lambda a, b=3, *, c=2: None, ["f changed b"]),
        (lambda a, *, b=1, c=2: None, ["f changed b"]),
        (lambda a, new=0, b=1, *, c=2: None, ["f moved b"]),
        (lambda a, b=1, *, c=2, new: None, ["f now requires new"]),
    ],
)
def test_additions_pass_and_all_else_fails(later, expected):
    released = {"f": arguments_of(lambda a, b=1, *, c=2: None)}
    assert list(breaks(released, {"f": arguments_of(later), "g": []})) == expected
    assert list(breaks(released, {})) == ["f is gone"]

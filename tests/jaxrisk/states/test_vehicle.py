"""Sizes, masses and numbers of circles."""

import pytest

import jaxrisk

REFUSED = {
    r"different defaults, \[1, 3\]": lambda: jaxrisk.Vehicle([0.5, 4.5], [0.5, 1.8]),
    "length must be positive": lambda: jaxrisk.Vehicle(0, 2),
    "mass must be positive": lambda: jaxrisk.Vehicle(4, 2, -1),
    "circles must be a whole number": lambda: jaxrisk.Vehicle(4, 2, circles=2.5),
}


@pytest.mark.parametrize("message", REFUSED)
def test_bad_input_is_named(message):
    with pytest.raises(ValueError, match=message):
        REFUSED[message]()

"""The probability of injury."""

import numpy as np
import pytest

import jaxrisk
from tests.jaxrisk.severities.expected import expected_severity


@pytest.mark.parametrize(
    ("party", "age", "kmh"),
    [
        ("pedestrian", 46, 29),
        pytest.param("cyclist", 39, 44, marks=pytest.mark.slow),
        pytest.param("car_driver", 39, 112, marks=pytest.mark.slow),
    ],
)
def test_injury_curves_cross_ten_percent_at_the_published_speed(discs, party, age, kmh):
    model = discs.with_severity(jaxrisk.InjuryProbability(party, age))
    closing = (kmh + np.array([-1.5, 1.5])) / 3.6
    below, above = at_rest = expected_severity(model, closing, np.zeros(2), 0)
    assert below < 0.1 < above
    np.testing.assert_allclose(
        expected_severity(model, 0.6 * closing, 0.8 * closing, 0, np.pi / 2), at_rest, rtol=1e-4
    )


REFUSED = {
    "party must be one of": lambda: jaxrisk.InjuryProbability("horse"),
}


@pytest.mark.parametrize("message", REFUSED)
def test_bad_input_is_named(message):
    with pytest.raises(ValueError, match=message):
        REFUSED[message]()

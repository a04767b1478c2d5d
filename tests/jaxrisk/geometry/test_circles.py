"""The circles that cover a vehicle."""

import numpy as np
import pytest

import jaxrisk


@pytest.mark.parametrize("circles", [1, 2, 3, 6])
def test_circles_cover_the_rectangle_and_no_more_than_they_must(circles):
    vehicle = jaxrisk.Vehicle(7.0, 2.0, circles=circles)
    edge = np.linspace(-3.5, 3.5, 601) + 1j
    farthest = abs(edge[:, None] - np.asarray(vehicle.offsets)).min(1).max()
    assert farthest == pytest.approx(float(vehicle.radius), rel=1e-6)
    assert vehicle.offsets[0] == vehicle.offsets.max()

"""The states of the ego and of an object."""

import numpy as np
import pytest

import jaxrisk
from benchmarks.regimes import rotation
from tests.jaxrisk.examples import COV, MEAN, STD


def test_std_in_the_objects_frame_turns_with_it():
    obj = jaxrisk.ObjectState.from_std([0, 0, 0.5, 0], [2.0, 0.5, 0.1, 1], 0.3, frame="object")
    np.testing.assert_allclose(
        obj.position_cov, rotation(0.5) @ [[4, 0.3], [0.3, 0.25]] @ rotation(0.5).T, atol=1e-6
    )


REFUSED = {
    r"std must not be negative.*index \[1\]": lambda: jaxrisk.ObjectState.from_std(
        MEAN, [1, -1, 1, 1]
    ),
    "corr must lie between": lambda: jaxrisk.ObjectState.from_std(MEAN, STD, 1.2),
    "frame must be one of": lambda: jaxrisk.ObjectState.from_std(MEAN, STD, frame="ego"),
    "position_cov must be symmetric": lambda: jaxrisk.ObjectState(MEAN, [[1, 0.5], [0.4, 1]], 0, 0),
    "position_cov must be positive semidefinite": lambda: jaxrisk.ObjectState(
        MEAN, [[1, 1.01], [1.01, 1]], 0, 0
    ),
    "heading_std must not be negative": lambda: jaxrisk.ObjectState(MEAN, COV, -0.1, 0),
    "speed_std must be finite": lambda: jaxrisk.ObjectState(MEAN, COV, 0, np.inf),
    r"broadcast: pose \[2\], speed \[3\]": lambda: jaxrisk.EgoState(np.zeros((2, 3)), np.zeros(3)),
    "pose must stay within.*float64": lambda: jaxrisk.EgoState(
        np.array([5e6, 0, 0], np.float32), 0
    ),
    "mean must stay within": lambda: jaxrisk.ObjectState.from_std(
        [np.float32(5e6), 0.0, 0.0, 0.0], STD
    ),
}


@pytest.mark.parametrize("message", REFUSED)
def test_bad_input_is_named(message):
    with pytest.raises(ValueError, match=message):
        REFUSED[message]()


def test_rounding_in_a_singular_covariance_is_accepted():
    direction = np.float32([np.cos(0.3), np.sin(0.3)])
    assert jaxrisk.ObjectState(MEAN, np.outer(direction, direction) - 1e-7 * COV, 0, 0).shape == ()

"""Pairs from all that the interface accepts, against a reference with none of the library's code.

`python -m benchmarks --only differential` runs thousands.
"""

import numpy as np
import pytest
from scipy.stats import norm

import jaxrisk
from benchmarks import path_oracle
from benchmarks.differential import AT_ONE_MOMENT, FIRST_CONTACT, SHAPES, drawn, for_jaxrisk, scored

# Beside the first thirty, seeds that showed a fault: a blur of small bodies under a broad error or
# of a wide heading, a bridged notch between circles, and a covariance of which only rounding was
# left.
ONE_MOMENT = {"rectangles": [*range(30), 1597], "circles": [*range(30), 1268, 1329]}
PATHS = {"rectangles": range(30), "circles": [*range(30), 1539, 1633, 1656]}


def is_sure(true, promise):
    """Otherwise the promise is kept by nearly any small result."""
    return true.probability >= promise.least and true.probability_error < 0.05 * true.probability


def standing(size, pose, stds):
    """For seven steps."""
    cov = np.tile(np.diag([*stds, 0.0]) ** 2, (7, 1, 1))
    return path_oracle.Body(np.array(size), np.tile([*pose, 0.0], (7, 1)), cov, np.ones(7, bool))


@pytest.mark.parametrize("stds", [1.0, 4.2])
def test_the_oracle_has_the_closed_form_of_passing_a_car(stds):
    ego = standing([4.5, 1.8], [0, 0, 0], [0, 0.3, 0])
    ego.mean[:, 0] = 7 * np.arange(7)
    ego.mean[:, 3] = 14
    parked = standing([4.5, 1.8], [20, 1.8 + 0.5 * stds, 0], [1, 0.4, 0])
    found = path_oracle.first_contact(path_oracle.Case("rectangles", ego, parked))
    assert found.probability == pytest.approx(norm.sf(stds), rel=0.04)
    assert found.risk == pytest.approx(375 * 14**2 * norm.sf(stds), rel=0.04)


@pytest.mark.slow
@pytest.mark.optimized
@pytest.mark.parametrize("shape", SHAPES)
def test_one_moment(shape):
    judged = 0
    for seed in ONE_MOMENT[shape]:
        case, true = drawn(seed, shape, 1)
        judged += is_sure(true, AT_ONE_MOMENT)
        probability, _ = scored(case)
        assert probability <= 1, seed
        assert AT_ONE_MOMENT.is_kept(probability, true.probability, true.probability_error), (
            seed,
            probability,
            true,
        )
    assert judged >= 15


@pytest.mark.slow
@pytest.mark.optimized
@pytest.mark.parametrize("shape", SHAPES)
def test_the_first_contact_and_the_separation(shape):
    judged = separated = 0
    for seed in PATHS[shape]:
        case, true = drawn(seed, shape, 7)
        judged += is_sure(true, FIRST_CONTACT)
        probability, risk = scored(case)
        assert probability <= 1, seed
        assert FIRST_CONTACT.is_kept(probability, true.probability, true.probability_error), (
            seed,
            probability,
            true,
        )
        if true.probability < FIRST_CONTACT.least:
            continue
        assert FIRST_CONTACT.is_kept(risk, true.risk, true.risk_error), (seed, risk, true)
        if shape == "rectangles" and not case.ego.cov.any() and true.probability < 0.9:
            boldest = norm.isf(true.probability - 3 * true.probability_error) + 0.15
            assert jaxrisk.separation(*for_jaxrisk(case)).margin() < boldest, seed
            separated += 1
    assert judged >= 15
    assert separated >= (5 if shape == "rectangles" else 0)


@pytest.mark.slow
@pytest.mark.optimized
@pytest.mark.parametrize("shape", SHAPES)
def test_a_robot_is_found_anywhere_in_a_cyclists_fanned_forecast(shape):
    root = np.array([[3, 0, 0, 0], [0, 0.4, 11, 0], [0, 0, 0.3, 0], [0, 0, 0, 0]])
    cyclist = path_oracle.Body(
        np.array([1.8, 0.6]), np.zeros((1, 4)), (root @ root.T)[None], np.ones(1, bool)
    )
    for x, y in [(0, 3), (7, 5), (-5, 16), (8, -27), (-11, -9), (2, 38)]:
        robot = cyclist._replace(
            size=np.array([0.7, 0.5]), mean=np.array([[x, y, 0.0, 0]]), cov=np.zeros((1, 4, 4))
        )
        case = path_oracle.Case(shape, robot, cyclist)
        true = near_the_robot(shape, x, y, cyclist.cov[0])
        assert scored(case)[0] == pytest.approx(true, rel=0.1), (x, y)


def near_the_robot(shape, x, y, cov):
    """By even samples round the robot, since the oracle seldom finds so small a body."""
    rng = np.random.default_rng(0)
    half_side = 1.6
    ahead, left = rng.uniform(-half_side, half_side, (2, 200_000))
    density = norm.pdf(x + ahead, 0, cov[0, 0] ** 0.5) * norm.pdf(y + left, 0, cov[1, 1] ** 0.5)
    slope = cov[1, 2] / cov[1, 1]
    heading = rng.normal(slope * (y + left), np.sqrt(cov[2, 2] - slope * cov[1, 2]))
    place = ahead + 1j * left
    axis = np.exp(1j * heading)
    if shape == "circles":
        slots = np.array([-1, 0, 1]) / 3
        centres = place + 1.8 * slots[:, None] * axis - 0.7 * slots[:, None, None]
        touches = abs(centres).min((0, 1)) < np.hypot(0.7 / 6, 0.25) + np.hypot(1.8 / 6, 0.3)
    else:
        half_sides = np.array(np.broadcast_arrays(0.35, 0.25j, 0.9 * axis, 0.3j * axis))
        normals = half_sides / abs(half_sides)
        extents = abs((half_sides[:, None] / normals).real).sum(0)
        touches = (abs((place / normals).real) < extents).all(0)
    return (2 * half_side) ** 2 * np.mean(touches * density)

"""The shapes and states of CommonRoad obstacles, element by element."""

import numpy as np
import pytest

from jaxrisk.commonroad import read_scenario
from tests.planners.commonroad.made_up import (
    CAR,
    circle,
    environment,
    moving,
    polygon,
    rectangle,
    standing,
    state,
    written,
)

PI = np.pi
TRUCK = (
    "<truckShape><truckDims><length>6</length><width>2.5</width><wheelbase>3.6</wheelbase>"
    "<distFromRearToRearAxle>1</distFromRearToRearAxle><cabinLength>2</cabinLength>"
    "<distFromRearAxleToHitch>0.4</distFromRearAxleToHitch></truckDims><originXShift>-2</originXShift></truckShape>"
)
L_SHAPE = polygon((0, 0), (2, 0), (2, 1), (1, 1), (1, 2), (0, 2))


@pytest.fixture
def read(tmp_path):
    def read(*obstacles, **options):
        recording = read_scenario(written(tmp_path, *obstacles, **options))
        return recording.road_users[0], " ".join(recording.notices)

    return read


def size(user):
    return [float(user.vehicle.length), float(user.vehicle.width)]


@pytest.mark.parametrize("version", ["2018b", "2020a"])
@pytest.mark.parametrize(
    ("shape", "heading", "pose", "sides"),
    [
        (circle(1.5), 0.3, [10, 20, 0.3], [3, 3]),
        (circle(1, 2, 0), PI / 2, [10, 22, PI / 2], [2, 2]),
        (rectangle(4, 2, 0, -20), 0, [10, 0, 0], [4, 2]),
        (rectangle(4, 2, 3, 0, 0.5), PI / 2, [10, 23, PI / 2 + 0.5], [4, 2]),
        (rectangle(4, 2, turn=PI / 2), 0, [10, 20, PI / 2], [4, 2]),
        (rectangle(1, 12), 0, [10, 20, PI / 2], [12, 1]),
        (
            CAR.replace("</width>", "</width><originXShift>-1.5</originXShift>"),
            PI / 2,
            [10, 21.5, PI / 2],
            [4, 2],
        ),
        (TRUCK, 0, [12, 20, 0], [6, 2.5]),
        (CAR + circle(1, 3, 0), 0, [11, 20, 0], [6, 2]),
        (
            f"<shapeGroup><shape>{CAR}</shape><shape>{circle(1, 3, 0)}</shape></shapeGroup>",
            0,
            [11, 20, 0],
            [6, 2],
        ),
        (
            polygon((0, 0), (32, 24), (31.4, 24.8), (-0.6, 0.8)),
            0,
            [25.7, 32.4, np.arctan2(3, 4)],
            [40, 1],
        ),
    ],
)
def test_a_standing_shape_becomes_the_smallest_rectangle_round_it(
    read, version, shape, heading, pose, sides
):
    user, _ = read(standing(shape, state(0, (10, 20), orientation=heading)), version=version)
    np.testing.assert_allclose([*user.mean[0], *size(user)], [*pose, 0, *sides], atol=1e-6)
    assert user.is_static


def test_a_moving_shape_turns_with_its_heading_and_keeps_it(read):
    states = (
        state(0, (0, 0), orientation=0, velocity=5),
        state(1, (0.5, 0), orientation=PI / 2, velocity=5),
    )
    user, notices = read(moving(*states, shape=rectangle(4, 2, 1, 0, PI / 2)))
    np.testing.assert_allclose(user.mean, [[1, 0, 0, 5], [0.5, 1, PI / 2, 5]], atol=1e-12)
    assert size(user) == pytest.approx([2, 4])
    assert "turned about that position" in notices
    assert "wider than long" in notices


@pytest.mark.parametrize(
    ("region", "mean", "cov"),
    [
        (circle(2, 5, 6), [5, 6], np.eye(2)),
        (rectangle(6, 3, 5e5, 5e6, PI / 2), [5e5, 5e6], np.diag([0.75, 3])),
        (polygon((0, 0), (0, 6), (6, 0)), [2, 2], [[2, -1], [-1, 2]]),
        (L_SHAPE, [5 / 6, 5 / 6], np.array([[11, -4], [-4, 11]]) / 36),
        (circle(2, -3, 0) + circle(2, 3, 0), [0, 0], np.diag([10, 1])),
        (
            rectangle(4, 3, -1, 0) + rectangle(4, 3, 1, 0) + rectangle(1, 1, 2, 0),
            [0, 0],
            np.diag([3, 0.75]),
        ),
        (
            "".join(rectangle(3, 1, 0, at) + rectangle(1, 3, at, 0) for at in (-1, 1)),
            [0, 0],
            np.eye(2) * (81 - 1) / 12 / 8,
        ),
        ('<lanelet ref="1"/>', [50, 0], np.diag([120**2, 4**2]) / 12),
    ],
    ids=["disc", "rectangle", "triangle", "concave", "apart", "overlapping", "ring", "lanelet"],
)
def test_a_region_gives_the_moments_of_its_area(read, region, mean, cov):
    user, _ = read(standing(CAR, state(0, region, orientation=0)))
    np.testing.assert_allclose(user.mean[0, :2], mean, rtol=0, atol=1e-6)
    np.testing.assert_allclose(user.position_cov[0], cov, atol=2e-4)


@pytest.mark.parametrize(
    ("interval", "mean", "width"),
    [((3, -3), PI, 2 * PI - 6), ((-2, 2), 0, 4), ((7, 8), 7.5, 1), ((-4, 4), 0, 2 * PI)],
)
def test_heading_intervals_wrap_and_may_be_wide(read, interval, mean, width):
    user, _ = read(standing(CAR, state(0, (0, 9), orientation=interval)))
    assert [user.mean[0, 2], user.heading_std[0]] == pytest.approx([mean, width / np.sqrt(12)])


def test_an_uncertain_heading_swings_a_centre_that_is_off_the_position(read):
    user, _ = read(standing(TRUCK, state(0, (0, 0), orientation=(0, 1))))
    turns = (np.arange(10_000) + 0.5) / 10_000
    centres = 2 * np.array([np.cos(turns), np.sin(turns)])
    np.testing.assert_allclose(user.mean[0, :2], centres.mean(1), atol=1e-6)
    np.testing.assert_allclose(user.position_cov[0], np.cov(centres, bias=True), atol=1e-6)


def test_a_point_mass_heads_where_it_goes_and_holds_that_at_rest(read):
    velocities = [(0, 0), (0, 10), (-3, -4), (0, 0), (10, (-3, 3))]
    user, notices = read(
        moving(*(state(k, (0, k), velocity=x, velocityY=y) for k, (x, y) in enumerate(velocities))),
    )
    back = np.arctan2(-4, -3)
    np.testing.assert_allclose(
        user.mean[:, 2:], [[PI / 2, 0], [PI / 2, 10], [back, 5], [back, 0], [0, 10]]
    )
    assert user.heading_std[4] == pytest.approx(np.sqrt(3) / 10)
    assert "point-mass" in notices


def test_a_point_mass_that_never_moves_may_head_anywhere(read):
    user, notices = read(moving(*(state(k, (0, 9), velocity=0, velocityY=0) for k in range(2))))
    assert user.heading_std == pytest.approx(PI / np.sqrt(3))
    assert "nothing gives a heading" in notices


@pytest.mark.parametrize(
    ("x", "y", "axes"), [(0, 10, "map's"), (10, 0.2, "body's"), (10, 0, "body's")]
)
def test_the_positions_tell_which_axes_a_velocity_has(read, x, y, axes):
    user, notices = read(
        moving(*(state(k, (0, k), orientation=PI / 2, velocity=x, velocityY=y) for k in range(3)))
    )
    assert user.mean[:, 3] == pytest.approx(10)
    assert axes in notices


def test_reversing_and_fields_that_come_and_go(read):
    user, notices = read(
        moving(
            state(0, (0, 0), orientation=0, velocity=-10),
            state(1, (-1, 0), orientation=0, yawRate=0, jerk=1),
            state(2, (-2, 0), orientation=0, velocity=-10, slipAngle=0.3, positionZ=0),
        )
    )
    assert user.mean[:, 3] == pytest.approx(-10)
    assert "taken from the positions" in notices
    assert "sideways" in notices


@pytest.mark.parametrize(
    ("steps", "present", "notice"),
    [
        ((0, 0, 1), [0, 1], None),
        ((3, 4), [3, 4], None),
        ((0, 1, 4), [0, 1, 4], "skips"),
        ((2,), [2], "no trajectory"),
    ],
    ids=["repeated", "late", "gap", "once"],
)
def test_an_obstacle_is_present_at_its_own_steps(read, steps, present, notice):
    user, notices = read(moving(*(state(k, (k, 0), orientation=0, velocity=10) for k in steps)))
    assert np.flatnonzero(user.valid).tolist() == user.mean[present, 0].tolist() == present
    for each in ("skips", "no trajectory"):
        assert (each in notices) == (each == notice)


def test_heights_are_left_out_aloud(read):
    user, notices = read(
        standing(CAR, state(0, "<point><x>1</x><y>2</y><z>6</z></point>", orientation=0))
    )
    assert user.mean[0].tolist() == [1, 2, 0, 0]
    assert "heights are ignored" in notices


def test_an_element_of_the_other_version_is_not_skipped(tmp_path):
    path = written(tmp_path, standing(CAR, state(0, (1, 2), orientation=0)))
    path.write_text(path.read_text().replace("2020a", "2018b"))
    assert [user.id for user in read_scenario(path).road_users] == [50]


def test_pillars_and_whatever_stands_on_a_lane_are_road_users(tmp_path):
    crossed = polygon((0, 9), (5, 14), (5, 9), (0, 14))
    recording = read_scenario(
        written(
            tmp_path,
            environment("pillar", circle(0.5, 20, 5), id=50),
            environment(
                "median_strip",
                f"<absoluteShapeGroup><shape>{rectangle(9, 1, 40, 1)}</shape></absoluteShapeGroup>",
                id=51,
            ),
            *(environment("building", rectangle(50, 10, 30, 6.9), id=id) for id in range(52, 58)),
            environment("building", crossed, id=58),
            moving(*(state(k, (k, 0), orientation=0, velocity=10) for k in range(3)), id=59),
        )
    )
    assert [user.id for user in recording.road_users] == [59, 50, 51]
    assert recording.road_users[1].mean.tolist() == 3 * [[20, 5, 0, 0]]
    assert "obstacles 52, 53, 54, 55, 56 and 2 more: scenery" in recording.notices[-1]
    assert len(recording.scenario.obstacles) == 10


START = state(0, (0, 0), orientation=0, velocity=1)
REFUSED = {
    "50 is articulated": standing("<semiTrailerTruckShape/>", START),
    "50 has an unknown shape <ellipse>": standing("<ellipse/>", START),
    "50 has an empty <shape>": standing("<shapeGroup/>", START),
    "50 has a polygon that crosses itself": standing(
        polygon((0, 0), (1, 1), (1, 0), (0, 1)), START
    ),
    "width must be positive": standing(rectangle(4, -2), START),
    "<radius> is not a number: '1,5'": standing(circle("1,5"), START),
    "the type 'tractor'": moving(START).replace(">car<", ">tractor<"),
    "two different states at step 0": moving(START, state(0, (1, 0), orientation=0, velocity=1)),
    "time is an interval": moving(START, state((1, 3), (1, 0), orientation=0, velocity=1)),
    "not a whole number": moving(START, state(1.5, (1, 0), orientation=0, velocity=1)),
    "<velocity> interval that ends before": moving(
        state(0, (0, 0), orientation=0, velocity=(3, 1))
    ),
    "orientation or velocity at step 1": moving(START, state(1, (1, 0), velocity=1)),
    "lanelet 7, which the file does not have": standing(
        CAR, state(0, '<lanelet ref="7"/>', orientation=0)
    ),
    "mixes <lanelet> and <circle>": standing(
        CAR, state(0, f'<lanelet ref="1"/>{circle(1)}', orientation=0)
    ),
    "a trajectory that moves": moving(START, state(1, (1, 0), orientation=0)).replace(
        "dynamicO", "staticO"
    ),
    "a probability distribution": moving(START).replace(
        "<shape>", "<probabilityDistribution/><shape>"
    ),
    "2 obstacles have the id 50": 2 * moving(START),
    "phantom obstacles": '<phantomObstacle id="50"/>',
    "<dynamicobstacle>, which is no kind": moving(START).replace("dynamicO", "dynamico"),
}


@pytest.mark.parametrize("cause", REFUSED)
def test_what_cannot_be_read_right_is_refused_by_name(read, cause):
    with pytest.raises(ValueError, match=cause):
        read(REFUSED[cause])


def test_the_scenario_holds_the_true_shape_too(tmp_path):
    states = (state(k, (k, 0), orientation=0, velocity=10) for k in range(3))
    scenario = read_scenario(
        written(tmp_path, moving(*states, shape=rectangle(4, 2, 0, 5)))
    ).scenario
    assert scenario.obstacle_by_id(50).occupancy_at_time(2).shapely_object.bounds == pytest.approx(
        (0, 4, 4, 6)
    )

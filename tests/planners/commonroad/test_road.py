"""Which lanes are road, where the oncoming ones may be used, and what is said of the start."""

import numpy as np
import pytest

from planners.commonroad import read_task
from tests.planners.commonroad.made_up import goal, lanelet, rectangle, written

OWN = lanelet(1, [(-10, 0), (110, 0)])


def edges_at(task, x):
    path = task.scene.path
    index = np.linalg.norm(path.points - [x, 0], axis=1).argmin()
    return path.left[index], path.right[index], path._oncoming[0][index]


@pytest.mark.parametrize(
    ("kinds", "users", "is_road"),
    [
        (["urban"], {}, True),
        (["urban", "sidewalk"], {}, False),
        (["restricted_area"], {}, False),
        (["urban", "busLane"], {"userOneWay": "vehicle"}, False),
        (["shoulder"], {}, False),
        (["urban"], {"userOneWay": "bicycle"}, False),
        (["urban"], {"userBidirectional": "pedestrian"}, False),
        (["busLane"], {"userOneWay": "car"}, True),
    ],
)
def test_a_lane_that_a_car_may_not_use_is_not_road(tmp_path, kinds, users, is_road):
    task = read_task(
        written(tmp_path, lanes=OWN + lanelet(2, [(-10, 4), (110, 4)], kinds, **users))
    )
    assert edges_at(task, 30) == pytest.approx((6 if is_road else 2, 2, 0), abs=0.11)


def test_the_oncoming_lane_is_marked_and_is_closed_in_a_junction(tmp_path):
    lanes = OWN + lanelet(2, [(110, 4), (-10, 4)]) + lanelet(3, [(60, -40), (60, 40)])
    task = read_task(written(tmp_path, lanes=lanes))
    assert edges_at(task, 20) == pytest.approx((6, 2, 4), abs=0.11)
    assert edges_at(task, 60)[0] == pytest.approx(2, abs=0.11)


def test_a_lane_for_both_ways_is_driven_against_its_points(tmp_path):
    both = {"userBidirectional": "vehicle"}
    lanes = lanelet(1, [(20, 0), (-10, 0)], predecessor=2, **both) + lanelet(
        2, [(110, 0), (20, 0)], successor=1, **both
    )
    path = read_task(
        written(tmp_path, lanes=lanes, goals=goal((30, 40), rectangle(10, 3, 35)))
    ).scene.path
    np.testing.assert_allclose(path.points[[0, -1]], [[-10, 0], [110, 0]], atol=1e-6)


def test_a_repeated_point_has_no_direction(tmp_path):
    lanes = lanelet(1, [(0, -10), (0, 0), (0, 0), (0, 100)])
    assert read_task(
        written(tmp_path, lanes=lanes, heading=np.pi / 2)
    ).scene.path.heading == pytest.approx(np.pi / 2)


@pytest.mark.parametrize(
    ("lanes", "notice"),
    [
        (lanelet(1, [(0, 0), (110, 0)]), "starts past the end of the map"),
        (lanelet(1, [(-10, 3.5), (110, 3.5)]), "starts off the lanes"),
        (lanelet(1, [(-10, 0), (110, 0)], ["busLane"]), "lanelet 1 is not for cars"),
    ],
    ids=["past", "beside", "barred"],
)
def test_an_odd_start_gets_a_notice(tmp_path, lanes, notice):
    (found,) = read_task(written(tmp_path, lanes=lanes)).notices
    assert notice in found


def arc_lanelet(id, first, last, successor):
    """Anticlockwise round a ring of 20 m, which passes the origin at the angle 0."""
    angles = np.linspace(first, last, 30)
    left, right = (
        "".join(
            f"<point><x>{radius * np.sin(at)}</x><y>{20 - radius * np.cos(at)}</y></point>"
            for at in angles
        )
        for radius in (18, 22)
    )
    bounds = f"<leftBound>{left}</leftBound><rightBound>{right}</rightBound>"
    links = f'<successor ref="{successor}"/><laneletType>urban</laneletType>'
    return f'<lanelet id="{id}">{bounds}{links}</lanelet>'


@pytest.mark.parametrize(("angle", "metres"), [(-0.6, 20 * (2 * np.pi - 0.6)), (0.8, 16)])
def test_a_goal_behind_the_start_on_a_ring_is_one_lap_on(tmp_path, angle, metres):
    lanes = arc_lanelet(1, -1, 2, successor=2) + arc_lanelet(2, 2, 2 * np.pi - 1, successor=1)
    area = rectangle(4, 3, 20 * np.sin(angle), 20 - 20 * np.cos(angle), angle)
    scene = read_task(written(tmp_path, lanes=lanes, goals=goal((1, 300), area))).scene
    start, _ = scene.path.locate(*scene.start[:3])
    assert start == pytest.approx(20, abs=0.2)
    assert np.mean(scene.goal.progress) - start == pytest.approx(metres, abs=1)


def test_a_goal_behind_the_start_on_a_straight_lane_is_refused(tmp_path):
    with pytest.raises(ValueError, match="does not lie ahead"):
        read_task(written(tmp_path, goals=goal((1, 300), rectangle(2, 3, -7, 0))))


def test_the_path_has_the_middles_of_the_lanes_that_run_its_way(tmp_path):
    def beside(xml, side, number):
        link = f'<adjacent{side} ref="{number}" drivingDir="same"/>'
        return xml.replace("<laneletType>", f"{link}<laneletType>", 1)

    next_lane = beside(lanelet(2, [(-10, -4), (110, -4)]), "Left", 1)
    lanes = beside(OWN, "Right", 2) + next_lane + lanelet(3, [(110, 4), (-10, 4)])
    path = read_task(written(tmp_path, lanes=lanes)).scene.path
    middles = np.sort(path._lanes_at(np.array([15.0, 90.0])), 0)
    np.testing.assert_allclose(middles, [[-4, -4], [0, 0]], atol=0.01)

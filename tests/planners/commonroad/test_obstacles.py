"""The shapes that a drive is judged by, and those that the planner is shown."""

import dataclasses
from types import SimpleNamespace

import numpy as np
import pytest
import shapely

import jaxrisk
from planners import Run
from planners.commonroad import read_task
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


def straight_on():
    """A drive of 1 m a step along y = 0, with a body that reaches 0.8 m to each side."""
    states = np.column_stack([np.arange(41.0), np.zeros((41, 2)), np.full(41, 10), np.zeros(41)])
    run = dict.fromkeys(field.name for field in dataclasses.fields(Run))
    return Run(
        **run | {"states": states, "planner": SimpleNamespace(ego=jaxrisk.Vehicle(4.5, 1.6))}
    )


def at(x, y, step=0, orientation=0):
    return state(step, (x, y), orientation=orientation, velocity=0)


def bend(y):
    """A wall beside the road that crosses it only beyond the drive's end."""
    return polygon((0, y), (60, y), (60, -9), (61, -9), (61, y + 1), (0, y + 1))


# Each touches the drive when `gap` is negative.
BESIDE = {
    "circle": lambda gap: standing(circle(1), at(20, 1.8 + gap)),
    "moving circle": lambda gap: moving(at(20, 9), at(20, 1.8 + gap, 20), shape=circle(1)),
    "centre": lambda gap: standing(rectangle(4, 2, 0, -30), at(20, 31.8 + gap)),
    "turned": lambda gap: standing(rectangle(4, 2, turn=np.pi / 2), at(20, 2.8 + gap)),
    "group": lambda gap: standing(CAR + circle(1, 0, -5), at(20, 6.8 + gap)),
    "either side": lambda gap: standing(circle(1, 0, 1.8 + gap) + circle(1, 0, -5), at(20, 0)),
    "moving group": lambda gap: moving(
        at(20, 30), at(20, 6.8 + gap, 20, np.pi), shape=CAR + circle(1, 0, 5)
    ),
    "concave": lambda gap: standing(bend(0.8 + gap), at(0, 0)),
    "disc of positions": lambda gap: standing(
        CAR, state(0, circle(2, 20, 3.8 + gap), orientation=0)
    ),
    "any heading": lambda gap: standing(rectangle(8, 6), at(20, 5.8 + gap, orientation=(-4, 4))),
    "pillar": lambda gap: environment("pillar", circle(1, 20, 1.8 + gap)),
    "building": lambda gap: environment(
        "building", circle(1, 9, 9) + rectangle(4, 2, 20, 1.8 + gap)
    ),
    "repeated start": lambda gap: moving(at(4, 9), at(4, 9), at(3, 1.8 + gap, 1)),
    "late": lambda gap: moving(at(20, 1.8 + gap, 20), at(20, 0, 30)),
}


@pytest.mark.parametrize("case", BESIDE)
def test_a_collision_is_judged_by_the_true_shape(tmp_path, case):
    verdicts = [
        read_task(written(tmp_path, BESIDE[case](gap))).judge(straight_on())
        for gap in (-0.02, 0.02)
    ]
    assert [verdict.collided_with for verdict in verdicts] == [(50,), ()]


def test_scenery_is_not_planned_round_but_can_be_hit(tmp_path):
    task = read_task(written(tmp_path, environment("building", rectangle(80, 20, 40, 12))))
    run = straight_on()
    assert (len(task.scene.actors), task.judge(run).collided_with) == (0, ())
    assert "scenery" in task.notices[0]
    run.states[:, 1] = 1.5
    assert task.judge(run).collided_with == (50,)


@pytest.mark.parametrize(
    ("obstacle", "point"),
    [
        (standing(rectangle(100, 1), at(50, 2)), (30, 1.6)),
        (environment("building", rectangle(30, 30, 40, 16.5)), (30, 1.6)),
        (environment("median_strip", bend(1.5)), (60.5, 0)),
    ],
    ids=["wall", "building", "bent"],
)
def test_a_large_standing_shape_leaves_the_free_road_free(tmp_path, obstacle, point):
    task, circles = read_task(written(tmp_path, obstacle)), []
    for actor in task.scene.actors:
        x, y, heading, _ = actor.track[0]
        length = float(actor.vehicle.length)
        width = float(actor.vehicle.width)
        for ahead in np.array([-1, 0, 1]) * length / 3:
            centre = shapely.Point(x + ahead * np.cos(heading), y + ahead * np.sin(heading))
            circles.append(centre.buffer(np.hypot(length / 3, width) / 2))
    cover = shapely.union_all(circles)
    assert not cover.intersects(shapely.box(-5, -1, 55, 1))
    assert cover.contains(shapely.Point(point))
    assert "pieces" in task.notices[-1]


def test_the_egos_sideways_speed_is_left_out_aloud(tmp_path):
    path = written(tmp_path)
    path.write_text(path.read_text().replace("yawRate", "velocityY"))
    assert "velocityY is ignored" in read_task(path).notices[0]


@pytest.mark.parametrize("forecast", ["recorded", "constant_velocity", "kinematic"])
def test_an_obstacles_type_is_its_kind_whatever_its_size(tmp_path, forecast):
    for label, kind in (("pedestrian", "pedestrian"), ("bicycle", "cyclist"), ("car", "vehicle")):
        obstacle = moving(at(20, 9), at(20, 9, 1)).replace(">car<", f">{label}<")
        (actor,) = read_task(written(tmp_path, obstacle), forecast=forecast).scene.actors
        assert actor.forecast(0, 0.1 * np.arange(1, 31)).kind == kind

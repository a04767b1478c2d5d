"""The pictures of a plan and of a run stay legible."""

import dataclasses

import matplotlib.pyplot as plt
import numpy as np
import pytest
import shapely
from matplotlib import patches
from matplotlib.text import Text

import jaxrisk
import planners
import planners.plot
from tests.planners.mpc.search.stages import cruising_plan
from tests.planners.road import CAR, LANE, TWO_LANES, moving, parked

EGO = jaxrisk.Vehicle(4.5, 1.8)


@pytest.fixture(autouse=True)
def _closed_afterwards():
    yield
    plt.close("all")


def plan_with(usages):
    usage = 0 if usages is None else sum(usages)
    by_forecast = None if usages is None else np.array(usages, float)
    return dataclasses.replace(
        cruising_plan(), usage=usage, usage_by_forecast=by_forecast, _ego=EGO, _dt=0.1
    )


def legend_of(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def assert_no_label_covers_anything(ax):
    ax.figure.canvas.draw()
    labels = [shapely.box(*Text.get_window_extent(text).extents) for text in ax.texts]
    bodies = [
        shapely.Polygon(ax.transData.transform(patch.get_xy()))
        for patch in ax.patches
        if type(patch) is patches.Polygon and patch.get_zorder() >= 3
    ]
    assert labels
    assert bodies
    for place, label in enumerate(labels):
        assert not shapely.intersects(label, bodies + labels[:place]).any()


def test_a_crowd_gets_a_short_legend_of_those_on_whom_the_budget_is_spent():
    crowd = [parked(6 * (each // 4), [-5.4, -2.8, 2.8, 5.4][each % 4]) for each in range(24)]
    usages = np.full(24, 0.006)
    usages[[9, 14, 5, 21]] = 0.4, 0.2, 0.1, 0.05
    ax = planners.plot.plan(plan_with(usages), TWO_LANES, iter(crowd))
    plan, *spent, others = legend_of(ax)
    assert (plan, others) == ("plan", "others")
    assert [entry.split(" of")[0] for entry in spent] == [
        "forecast 9: 40%",
        "forecast 14: 20%",
        "forecast 5: 10%",
        "forecast 21: 5%",
    ]
    assert "87% of the budget" in ax.get_title()
    assert_no_label_covers_anything(ax)


def test_a_road_user_is_dashed_where_it_comes_closest():
    crossing = moving(19, -20, np.pi / 2, 10)
    ax = planners.plot.plan(plan_with([3.0]), LANE, [crossing])
    assert "forecast 0: 3 times the budget, closest at 1.7 s" in legend_of(ax)
    (dashed,) = (patch for patch in ax.patches if patch.get_linestyle() == "--")
    np.testing.assert_allclose(dashed.get_xy()[:4].mean(0), crossing.states.mean[16, :2], atol=1e-5)
    assert ax.get_ylim()[0] < -20


@pytest.mark.parametrize("usages", [None, [0.0, 0.0]], ids=["bounds", "budget"])
def test_road_users_that_are_not_there_are_not_drawn(usages):
    mean = np.tile([10.0, 3, 0, 0], (30, 1))
    late = jaxrisk.ObjectState.from_std(mean, np.ones(4), valid=np.arange(30) > 9)
    never = dataclasses.replace(late, valid=False)
    _, ax = plt.subplots()
    forecasts = [planners.Forecast(CAR, states) for states in (late, never)]
    assert planners.plot.plan(plan_with(usages), LANE, forecasts, ax=ax) is ax
    filled = [patch for patch in ax.patches if patch.get_fill() and len(patch.get_xy()) == 5]
    centres = [patch.get_xy()[:4].mean(0) for patch in filled]
    np.testing.assert_allclose(centres, [[10, 3], [-1, 0]], atol=1e-5)


def test_an_empty_road_is_drawn_past_the_paths_end():
    ax = planners.plot.plan(plan_with([]), planners.Path([[0, 0], [5, 0]]), [])
    assert legend_of(ax) == ["plan"]
    assert [text.get_text() for text in ax.texts] == ["1 s", "2 s", "3 s"]
    assert ax.collections[0].get_paths()[0].contains_points([(-9, 0), (37, 1.7)]).all()


def test_other_forecasts_than_the_plans_are_refused():
    with pytest.raises(ValueError, match="the 2 of 30 steps that the plan was made for"):
        planners.plot.plan(plan_with([0.1, 0.2]), LANE, [parked(20)])
    with pytest.raises(ValueError, match=r"must come from Planner\.plan"):
        planners.plot.plan(cruising_plan(), LANE, [])


def test_an_overview_writes_no_time_over_a_car():
    states = np.outer(np.arange(61), [0.8, 0, 0, 0, 0]) + np.array([0, 0, 0, 8, 0])
    actors = [
        planners.Actor(CAR, states[:, :4] + [1, y, 0, 0], lambda *_: None) for y in (-2.6, 2.6)
    ]
    scene = planners.Scene(
        name="between", path=LANE, start=states[0], target_speed=8, steps=60, actors=actors
    )
    plans = (plan_with(None),) * 60
    run = planners.Run(scene, planners.Planner(), states, plans, np.ones(60), np.ones(61))
    ax = planners.plot.overview(run).axes[0]
    assert len(ax.texts) == 7
    assert_no_label_covers_anything(ax)

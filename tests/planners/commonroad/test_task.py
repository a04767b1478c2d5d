"""Reading a planning problem from a CommonRoad scenario."""

import pytest
from vehiclemodels.parameters_vehicle2 import parameters_vehicle2

from planners.commonroad import read_task
from tests.planners.commonroad import made_up
from tests.scenario_files import edited, far_away_with_the_egos_own_recording


@pytest.mark.parametrize(
    ("field", "text"), [("type", "pedestrian"), ("initialState/velocity/exact", "3")]
)
def test_only_a_twin_counts_as_the_egos_own_recording(tmp_path, field, text):
    def unlike_the_ego(root):
        far_away_with_the_egos_own_recording(root)
        root.find(f"dynamicObstacle[@id='13']/{field}").text = text

    task = read_task(edited(tmp_path, unlike_the_ego))
    assert (len(task.scene.actors), task.notices) == (4, ())


def test_of_several_planning_problems_it_says_which_is_driven(tmp_path):
    path = made_up.written(tmp_path)
    text = path.read_text()
    problem = text[text.index("<planningProblem") : text.index("</commonRoad>")]
    path.write_text(text.replace(problem, problem + problem.replace('id="900"', 'id="901"')))
    assert "of 2 planning problems, 900 is driven" in read_task(path).notices


def test_the_ego_is_commonroads_vehicle_2(tmp_path):
    true = parameters_vehicle2()
    ego = read_task(made_up.written(tmp_path)).planner().ego
    assert [ego.length, ego.width, ego.mass] == pytest.approx([true.l, true.w, true.m], rel=1e-4)

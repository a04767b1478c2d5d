"""Reading a planning problem from a CommonRoad scenario."""

import pytest

from planners.commonroad import read_task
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

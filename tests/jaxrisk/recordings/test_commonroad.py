"""Reading CommonRoad scenarios."""

from xml.etree import ElementTree

import numpy as np
import pytest

from jaxrisk.commonroad import read_scenario
from planners.commonroad import read_task
from tests.scenario_files import EXAMPLE, TEXT, edited


@pytest.mark.parametrize(
    "data",
    [
        TEXT.encode("utf-8-sig"),
        TEXT.encode("utf-16"),
        b"\xfe\xff" + TEXT.replace("UTF-8", "UTF-16").encode("utf-16-be"),
        TEXT.replace("\n", "\r\n").encode(),
        TEXT.replace("UTF-8", "ISO-8859-1").replace("generated", "généré").encode("latin-1"),
    ],
    ids=["bom", "utf16", "utf16be", "crlf", "latin1"],
)
def test_files_as_people_save_them_read_alike(tmp_path, data):
    (path := tmp_path / "scénario 1.XML").write_bytes(data)
    assert len(read_scenario(path).road_users) == 3
    for found, expected in zip(
        read_scenario(path).road_users, read_scenario(EXAMPLE).road_users, strict=True
    ):
        np.testing.assert_array_equal(found.mean, expected.mean)
    assert read_task(path).scene.goal == read_task(EXAMPLE).scene.goal
    assert read_task(path).scene.goal is not None


def test_regions_and_intervals_become_stds(tmp_path):
    def uncertain(root):
        state = root.find("dynamicObstacle/initialState")
        rectangle = "<length>1.2</length><width>0.6</width><orientation>0</orientation>"
        rectangle += "<center><x>12</x><y>3</y></center>"
        state.find("position")[:] = [ElementTree.fromstring(f"<rectangle>{rectangle}</rectangle>")]
        state.find("velocity")[:] = ElementTree.fromstring(
            "<a><intervalStart>9</intervalStart><intervalEnd>12</intervalEnd></a>"
        )

    user = read_scenario(edited(tmp_path, uncertain)).road_users[0]
    np.testing.assert_allclose(user.mean[0], [12, 3, 0, 10.5])
    np.testing.assert_allclose(user.position_cov[0], np.diag([0.12, 0.03]), atol=1e-12)
    np.testing.assert_allclose(user.speed_std[:2], [np.sqrt(0.75), 0])


def test_a_missing_velocity_is_not_taken_as_zero(tmp_path):
    def without_initial_velocities(root):
        for state in root.iterfind("*/initialState[velocity]"):
            state.remove(state.find("velocity"))

    path = edited(tmp_path, without_initial_velocities)
    assert read_scenario(path).road_users[0].mean[0, 3] == pytest.approx(11)
    with pytest.raises(ValueError, match="the ego's initial state must be exact"):
        read_task(path)

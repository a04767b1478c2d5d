"""Each format gives the scene that was written, and its own traps are avoided."""

import numpy as np
import pytest

from jaxrisk.recordings import read
from tests.jaxrisk.recordings import layouts


@pytest.mark.parametrize("layout", layouts.WRITERS)
def test_every_layout_gives_the_scene(layout, tmp_path):
    recording = read(layouts.WRITERS[layout](tmp_path))
    assert (recording.dt, recording.start_time) == (0.1, 0)
    assert [user.id for user in recording.road_users] == [1, 2, 3, 4]
    assert not any(notice.startswith(("Its", "No ")) for notice in recording.notices)
    for user, (_, rows) in zip(recording.road_users, layouts.scene().groupby("id"), strict=True):
        np.testing.assert_array_equal(np.flatnonzero(user.valid), rows.step)
        np.testing.assert_allclose(user.mean[user.valid], rows[["x", "y", "heading", "speed"]], atol=1e-5)
        size = user.vehicle.length, user.vehicle.width
        np.testing.assert_allclose(size, rows[["length", "width"]].iloc[0], atol=1e-5)
        assert user.vehicle.mass == (1500 if user.id != 3 else 13_000 if layout == "argoverse" else 12_000)
        assert np.nanmax(user.heading_std) < 0.0011

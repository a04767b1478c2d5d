"""Where a point is on a path, rings included."""

import numpy as np
import pytest

import planners


def circle(radius, laps=1, count=181):
    angles = np.linspace(0, 2 * np.pi * laps, count * laps)
    return np.column_stack([radius * np.sin(angles), radius - radius * np.cos(angles)])


def on_circle(radius, metres):
    return radius * np.sin(metres / radius), radius - radius * np.cos(metres / radius)


def test_nothing_tells_where_a_ring_begins():
    ring = planners.Path(circle(30, count=2000))
    np.testing.assert_allclose(ring._curvature, 1 / 30, rtol=0.01)
    np.testing.assert_allclose(ring.points[0], ring.points[-1], atol=1e-9)
    samples = ring._samples(np.arange(-900, 900), np.zeros(2))
    true = on_circle(30, samples.progress * 2 * np.pi * 30 / ring.progress[-1])
    np.testing.assert_allclose([samples.x, samples.y], true, atol=0.02)
    np.testing.assert_allclose(samples.heading, samples.progress / 30, rtol=1e-3, atol=1e-3)


def test_a_ring_slows_for_a_bend_that_lies_past_its_first_point():
    ring = planners.Path([[0, 0], [5, 0], [5, 200], [-200, 200], [-200, 0], [0, 0]])
    before = ring._at(ring.progress[-1] - 10, ring._bend_speed)
    assert before == pytest.approx(np.sqrt(ring._bend_speed.min() ** 2 + 4 * 12), rel=0.1)


def test_a_line_there_and_back_is_no_ring():
    assert planners.Path([[0, 0], [50, 0], [50, 3], [0.03, 0.03]]).locate(-5, 0, 0)[0] < -4.9


@pytest.mark.parametrize("points", [circle(20), circle(20, 3)[:-9]], ids=["ring", "three laps"])
def test_progress_counts_on_from_lap_to_lap(points):
    path, progress = planners.Path(points), None
    for metres in np.arange(0, 350, 2.3):
        progress, offset = path._locate(*on_circle(20, metres), metres / 20, progress)
        assert progress == pytest.approx(metres, rel=2e-3, abs=0.01)
        assert abs(offset) < 0.04
    assert path.locate(*on_circle(20, 280))[0] == pytest.approx(280 - 80 * np.pi, abs=0.1)


def test_far_from_a_line_the_foot_is_the_nearest_point():
    bend = planners.Path(circle(3000, count=20000)[:2000])
    x, y = on_circle(3000, 500)
    away = 900 * np.array([np.sin(1 / 6), -np.cos(1 / 6)])
    np.testing.assert_allclose(bend.locate(x + away[0], y + away[1]), [500, -900], atol=0.1)


def test_an_edge_is_never_wider_than_it_was_given():
    rng = np.random.default_rng(0)
    x = np.sort(rng.uniform(0, 60, 200))
    left = rng.uniform(1, 4, 200)
    path = planners.Path(np.column_stack([x, 0 * x]), left=left)
    fine = np.sort(np.append(x, np.linspace(x[0], x[-1], 5000)))
    assert (np.interp(fine, path.points[:, 0], path.left) <= np.interp(fine, x, left) + 1e-5).all()
    taper = planners.Path([[0, 0], [60, 0]], left=[1, 4])
    np.testing.assert_allclose(taper.left, 1 + taper.progress / 20)


def test_a_lane_counts_where_it_is_given_and_lies_between_the_edges():
    path = planners.Path(
        [[0, 0], [50, 0], [100, 0]], left=[6, 6, 2], lanes=[0, 4, [-1, -1, np.nan]]
    )
    true = [[0, 0, 0], [4, 4, np.nan], [-1, np.nan, np.nan]]
    np.testing.assert_array_equal(path._lanes_at(np.array([20.0, 60, 90])), true)


@pytest.mark.parametrize(
    ("lanes", "cause"),
    [
        (3.5, "must be a list"),
        ("0, 3.5", "must be a list"),
        ([0, [1, 2, 3]], r"lanes\[1\] .* each of the 2 points"),
        ([np.inf], r"lanes\[0\] must be one finite"),
        (["left"], r"lanes\[0\] must be an array"),
        ([0, -3.5], r"lanes\[1\] is nowhere between"),
        ([np.nan], r"lanes\[0\] is nowhere between"),
    ],
)
def test_bad_lanes_are_refused(lanes, cause):
    with pytest.raises(ValueError, match=cause):
        planners.Path([[0, 0], [100, 0]], left=5.25, lanes=lanes)

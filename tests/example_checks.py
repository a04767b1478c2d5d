"""What each script in examples/ is meant to show. A check gets its namespace and what it printed.

The probabilities and risks that they are held to come from code that is not the library's.
"""

import re
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
import shapely
from PIL import Image
from scipy.stats import norm

from benchmarks import path_oracle, sampled_contact, scene_oracle, tail_oracle
from tests.jaxrisk import sampled

CAR = (4.5, 1.8)


def true_contact(poses, track, size=CAR):
    """The probability of a contact, for a sure ego's poses [steps, 3] and a track [steps]."""
    mean, cov = np.asarray(track.mean, float), np.asarray(track.cov, float)
    own = np.pad(np.asarray(poses, float), ((0, 0), (0, 1)))
    valid = np.ones(len(own), bool)
    ego = path_oracle.Body(np.array(CAR), own, np.zeros((len(own), 4, 4)), valid)
    other = path_oracle.Body(np.array(size), mean, cov, valid)
    return path_oracle.first_contact(path_oracle.Case("rectangles", ego, other), 12).probability


def true_contact_of_modes(poses, road_user):
    """For a mixture [1, steps]."""
    return sum(
        weight * true_contact(poses, road_user.modes[0, :, mode])
        for mode, weight in enumerate(np.asarray(road_user.weights[0, 0], float))
        if weight > 0
    )


def assert_a_picture_was_written(printed):
    (path,) = re.findall(r"wrote (\S+)", printed)
    assert plt.imread(Path(path))[..., :3].std() > 0.05


def candidates_on_a_map(found, printed):
    assert_a_picture_was_written(printed)
    scene, some = found["scene"], slice(None, None, 13)
    bodies = scene_oracle.outlines(found["candidates"][some], CAR)
    traffic = scene_oracle.outlines(scene.traffic, scene.sizes[:, None])
    to_traffic = shapely.distance(bodies[:, None], traffic).min((1, 2))
    to_edges = shapely.distance(bodies, shapely.multilinestrings(scene.road.segments)).min(1)
    true, is_clear = np.minimum(to_traffic, to_edges), found["is_clear"][some]
    assert true[is_clear].min() > 0.2
    assert true[~is_clear].max() < 0.6
    assert 0.1 < is_clear.mean() < 0.5
    assert found["is_clear"][found["best"]]


def casadi_constraint(found, printed):
    path = found["path"]
    assert path[-1, 0] > 35
    true = true_contact(path, found["parked"][0], (4.6, 1.9))
    assert 0.3e-4 < true < 1.1e-4
    assert found["probability"] == pytest.approx(true, rel=0.15)


def contingency_plan(found, printed):
    assert_a_picture_was_written(printed)
    poses, speeds = (np.asarray(getattr(found["contingent"], name)) for name in ("pose", "speed"))
    np.testing.assert_array_equal(poses[0, :10], poses[1, :10])
    for branch, mode in zip(poses, (found["modes"][0, 0], found["modes"][1, 0]), strict=True):
        assert true_contact(branch, mode) < 1e-3
        assert abs(shapely.get_coordinates(scene_oracle.outlines(branch, CAR))[:, 1]).max() < 1.75
    # The first branch would not do for the second mode, and it gains on a plan that does.
    assert true_contact(poses[0], found["modes"][1, 0]) > 0.9
    assert speeds[0, -1] > found["one_for_both"].speed[0, -1] + 2


def custom_severity(found, printed):
    normal = sampled.normals(4, 17)
    x, y, heading, speed = np.c_[[1, -4.5, 1.57, 8]] + np.c_[[1, 1, 0.2, 1]] * normal
    hit = sampled.touches("rectangles", x + 1j * y, heading)
    pairs = sampled.circle_pairs(x + 1j * y, heading)[..., hit]
    exposure = 1 + pairs[1].sum(0) / pairs.sum((0, 1))
    change = abs(10 - speed * np.exp(1j * heading))[hit] * 2500 / 4000
    assert found["risk"] == pytest.approx((exposure * change).sum() / len(hit), rel=0.02)


def learning_weights(found, printed):
    misses = [float(each) for each in re.findall(r"(\S+) m off", printed)]
    assert misses[-1] < misses[0] / 2
    np.testing.assert_allclose(np.exp(found["logs"]), [1.2, 0.15], rtol=0.11)


def many_scenes(found, printed):
    ways, forecasts = np.asarray(found["solutions"].states, float), found["problems"].forecasts
    ego, car = map(sampled_contact.body_of, (found["planner"].ego, found["car"]))
    rng, contacts = np.random.default_rng(0), []
    for way, mean, cov in zip(ways, forecasts.mean[:, 0], forecasts.cov[:, 0], strict=True):
        tracks = sampled_contact.draw_tracks(mean.astype(float), cov.astype(float), 2000, rng)
        contacts.append(np.isfinite(sampled_contact.impact_energies(ego, way[1:, :4], car, tracks)))
    assert len(contacts) == 100
    assert np.mean(contacts) < 1.2e-3
    # Even full braking from the highest speed would stop within 11 m.
    assert np.median(ways[:, -1, 0]) > 15


def margins(found, printed):
    assert_a_picture_was_written(printed)
    least = []
    for axis, (*_, candidates, objects) in zip(found["axes"], found["panels"], strict=True):
        exact, estimate = (np.asarray(line.get_ydata()) for line in axis.lines[:2])
        for wanted in (1, 3):
            at = abs(exact - wanted).argmin()
            true = norm.isf(true_contact_of_modes(candidates.pose[at], objects))
            assert true == pytest.approx(wanted, abs=0.3)
            assert exact[at] == pytest.approx(true, abs=0.05)
            assert true - 0.7 < estimate[at] < true + 0.15
        least.append((exact.min(), estimate.min()))
    crossing, lane_change = least
    assert max(crossing) < -3
    # Where the slow mode is sure to be hit, the true margin is flat and the separation falls on.
    assert lane_change[0] == pytest.approx(norm.isf(0.3), abs=0.02)
    assert lane_change[1] < lane_change[0] - 0.1


def modes(found, printed):
    assert_a_picture_was_written(printed)
    assert len(found["tracks"]) == 3
    for axis, states in zip(found["axes"], found["tracks"].values(), strict=True):
        ways = [line for line in axis.lines if line.get_label().endswith("%")]
        weights = np.array([float(line.get_label()[:-1]) / 100 for line in ways])
        ends = np.array([line.get_xydata()[-1] @ [1, 1j] for line in ways])
        (x, y, heading, speed), true = states[found["NOW"]], states[-1, :2] @ [1, 1j]
        straight_on = complex(x, y) + 3 * speed * np.exp(1j * heading)
        assert weights.sum() == pytest.approx(1, abs=0.005)
        assert weights @ abs(ends - true) < 0.75 * abs(straight_on - true)


def optax_loop(found, printed):
    def peak_probability(y):
        cov, car, peaks = np.diag([1.0, 0.5, 0.1]) ** 2, (4.6, 1.9, 3), []
        for x, aside, heading in zip(range(41), y, np.arctan(np.gradient(y)), strict=True):
            cos, sin = np.cos(heading), np.sin(heading)
            turn = np.array([[cos, sin, 0], [-sin, cos, 0], [0, 0, 1]])
            mean = turn @ [20 - x, -0.8 - aside, -heading]
            seen = turn @ cov @ turn.T
            peaks.append(tail_oracle.probability("rectangles", car, car, mean, seen, 12))
        return max(peaks)

    y = np.asarray(found["y"], float)
    assert peak_probability(y) < peak_probability(np.full(41, 1.5)) / 50
    assert abs(y.argmax() - 20) <= 3
    assert abs(y[[0, -1]]).max() < y.max() / 4


def own_optimiser(found, printed):
    figures = np.array(re.findall(r"falls from (\S+) to (\S+)", printed), float).reshape(4, 2, 2)
    np.testing.assert_allclose(figures[:, 0, 0], [1, 1, 1, 0.3], atol=0.02)
    for objects, by_optimiser in zip(found["scenes"].values(), figures, strict=True):
        for plan, (_, claimed) in zip(found["planners"].values(), by_optimiser, strict=True):
            true = true_contact_of_modes(found["drive"](plan(objects)).pose, objects)
            assert 1e-5 < true < 1e-3
            assert claimed == pytest.approx(true, rel=0.2)


def paper_cases(found, printed):
    assert_a_picture_was_written(printed)
    peaks = [[line.get_ydata().max() for line in panel.lines] for panel in plt.gcf().axes]
    # By independent quadrature.
    assert peaks == [
        pytest.approx([344322, 321886], rel=5e-3),
        pytest.approx([98684, 130251, 81963], rel=5e-3),
    ]


def paper_planner(found, printed):
    assert_a_picture_was_written(printed)
    plan, risks = found["plan"], np.asarray(found["risks"], float)
    np.testing.assert_allclose(plan.controls[:15, 0], -7, atol=0.05)
    assert plan.states[-1, 0] + 2.25 < 22 - 0.9 - 2
    differences = np.gradient(risks, found["speeds"])
    np.testing.assert_allclose(found["by_speed"], differences, atol=0.05 * differences.max())


def pulling_clear(found, printed):
    assert_a_picture_was_written(printed)
    edges, least = shapely.multilinestrings(found["road"].segments), []
    for means in found["states"].values():
        bodies = scene_oracle.outlines(np.asarray(means[..., :3], float), found["sizes"][:, None])
        first, second = np.triu_indices(len(bodies), 1)
        between = shapely.distance(bodies[first], bodies[second])
        least.append([between.min(), shapely.distance(bodies, edges).min()])
    before, after = least
    assert before == [0, 0]
    assert min(after) > 0.2


def sampling_planner(found, printed):
    def true(candidate):
        poses, traffic = found["candidates"].pose[candidate], found["traffic"]
        return 1 - np.prod([1 - true_contact(poses, traffic[index]) for index in range(3)])

    best, cost = found["best"], found["cost"]
    probability = true(best)
    assert probability < 1.1e-3
    assert found["checked"][found["place"]] == pytest.approx(probability, rel=0.15, abs=1e-6)
    assert true(cost.argmin()) > 0.1
    assert cost[best] <= cost[found["estimate"] < 1e-3].min()


def shapes(found, printed):
    assert_a_picture_was_written(printed)
    circles, rectangles = (panel.collections[0].zmax for panel in plt.gcf().axes[:2])
    # A sure contact at 15 and 10 ± 0.5 m/s, with a reduced mass of 750 kg.
    assert rectangles == pytest.approx(375 * (5**2 + 0.5**2), rel=0.02)
    # The paper's measure takes the speeds over the ground, and weighs them by up to 20.
    assert 10 * rectangles < circles <= 20 * 375 * 15**2


def highway(found, printed):
    world = found["world"]
    assert not world.vehicle.crashed
    assert world.vehicle.on_road
    assert world.vehicle.speed > 18
    with Image.open(printed.split()[-1]) as animation:
        assert animation.n_frames == len(found["frames"])
        assert len(animation.convert("RGB").getcolors()) > 3


CHECKS = {
    check.__name__: check
    for check in (
        candidates_on_a_map,
        casadi_constraint,
        contingency_plan,
        custom_severity,
        highway,
        learning_weights,
        many_scenes,
        margins,
        modes,
        optax_loop,
        own_optimiser,
        paper_cases,
        paper_planner,
        pulling_clear,
        sampling_planner,
        shapes,
    )
}

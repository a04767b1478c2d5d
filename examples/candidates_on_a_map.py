"""Scores 4096 candidates against a road's edges and its traffic, and draws them.

Usage: `python examples/candidates_on_a_map.py [COMMONROAD_FILE]`. Without a file, it makes up a
junction.
"""

import sys
from pathlib import Path
from typing import NamedTuple

import matplotlib.pyplot as plt
import numpy as np
import shapely
from matplotlib.collections import LineCollection

import jaxrisk
import jaxrisk.plot
import jaxrisk.recordings

EGO_SIZE = [4.5, 1.8]
SECONDS = 3.0
LEAST_GAP = 0.2


class Scene(NamedTuple):
    road: jaxrisk.Edges
    dt: float
    start: list  # the ego's x, y, heading and speed
    traffic: np.ndarray  # [road users, steps, 3] NaN where one is absent
    sizes: np.ndarray  # [road users, 2]


def made_up():
    streets = shapely.MultiLineString([[(-15, 0), (60, 0)], [(22, 0), (30, 40)]])
    area = streets.buffer(4, cap_style="flat").buffer(5).buffer(-5)
    island = shapely.Point(24, 7).buffer(1)
    times = np.linspace(0, SECONDS, 31)[:, None]
    parked = [24, -2.8, 0] + 0 * times
    oncoming = [58, 2, np.pi] + times * [-6, 0, 0]
    road = jaxrisk.Edges.of_area(area.difference(island))
    return Scene(
        road, 0.1, [0, -2, 0, 9], np.stack([parked, oncoming]), np.tile([4.6, 1.9], (2, 1))
    )


def from_file(path):
    recording = jaxrisk.recordings.read(path)
    problem, *_ = recording.planning_problems.planning_problem_dict.values()
    first = problem.initial_state
    steps = round(SECONDS / recording.dt) + 1
    traffic = np.full((len(recording.road_users), steps, 3), np.nan)
    for poses, user in zip(traffic, recording.road_users, strict=True):
        recorded = user.mean[:1].repeat(steps, 0) if user.is_static else user.mean[:steps]
        poses[: len(recorded)] = recorded[:, :3]
    sizes = [[user.vehicle.length, user.vehicle.width] for user in recording.road_users]
    start = [*first.position, first.orientation, first.velocity]
    return Scene(recording.road(), recording.dt, start, traffic, np.reshape(sizes, (-1, 2)))


def fan(scene):
    """Poses [candidates, steps, 3]. Each has its own acceleration, and two curvatures in turn."""
    x, y, heading, speed = scene.start
    times = scene.dt * np.arange(scene.traffic.shape[1])
    bends = np.linspace(-1, 1, 32) ** 3 * min(0.15, 6 / max(speed, 1) ** 2)
    grid = np.meshgrid(np.linspace(-2, 2, 4), bends, bends)
    acceleration, early, late = (each.reshape(-1, 1) for each in grid)
    travel = scene.dt * np.maximum(speed + acceleration * times, 0) * (times > 0)
    turns = travel * np.where(times < SECONDS / 2, early, late)
    headings = heading + turns.cumsum(1)
    way = (travel * np.exp(1j * (headings - turns / 2))).cumsum(1)
    return np.stack([x + way.real, y + way.imag, headings], -1)


scene = from_file(sys.argv[1]) if sys.argv[1:] else made_up()
candidates = fan(scene)

is_there = ~np.isnan(scene.traffic[..., 0])
to_traffic = jaxrisk.clearance(
    candidates[:, None], EGO_SIZE, scene.traffic, scene.sizes, valid=is_there
)
to_traffic = np.asarray(to_traffic).min((1, 2), initial=np.inf)
to_edges = np.asarray(scene.road.clearance(candidates, EGO_SIZE)).min(1)

is_clear = np.minimum(to_traffic, to_edges) > LEAST_GAP
groups = {
    "too near an edge": (to_edges <= LEAST_GAP, "0.8"),
    "too near a road user": ((to_edges > LEAST_GAP) & ~is_clear, "tab:red"),
    "clear": (is_clear, "tab:green"),
}
progress = np.linalg.norm(candidates[:, -1, :2] - candidates[:, 0, :2], axis=1)
best = np.where(is_clear, progress + 5 * np.minimum(to_traffic, to_edges).clip(max=1), -1).argmax()

figure, axes = plt.subplots(figsize=(9, 7), layout="constrained")
for name, (is_member, color) in groups.items():
    print(f"{is_member.sum()} are {name}")
    ways = candidates[is_member, :, :2]
    axes.add_collection(LineCollection(ways, color=color, linewidth=0.4, label=name))
axes.add_collection(LineCollection(scene.road.segments, color="black"))
for poses, size, valid in zip(scene.traffic, scene.sizes, is_there, strict=True):
    drawn = jaxrisk.EgoState(poses[::10], 0.0, valid=valid[::10])
    jaxrisk.plot.vehicle(jaxrisk.Vehicle(*size), drawn, circles=False, color="tab:orange", ax=axes)
if is_clear.any():
    print(
        f"the best keeps {to_traffic[best]:.2f} m from traffic, {to_edges[best]:.2f} m from edges"
    )
    drawn = jaxrisk.EgoState(candidates[best, ::10], 0.0)
    jaxrisk.plot.vehicle(jaxrisk.Vehicle(*EGO_SIZE), drawn, circles=False, ax=axes)
low = candidates[..., :2].min((0, 1)) - 10
high = candidates[..., :2].max((0, 1)) + 10
axes.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), aspect="equal")
axes.set_title("The candidates, and the best one and the traffic at every tenth step")
for line in axes.legend(loc="lower left").get_lines():
    line.set_linewidth(2)
Path("out").mkdir(exist_ok=True)
figure.savefig("out/candidates_on_a_map.png", dpi=90)
print("wrote out/candidates_on_a_map.png")

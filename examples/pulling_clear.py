"""Pulls a scene's trajectories apart and back onto the road, by gradient, and draws both states.

At first everyone drives straight on, as a poor forecast would have it.

Usage: `python examples/pulling_clear.py [COMMONROAD_FILE]`. Without a file, it makes up a bend.
"""

import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax
import shapely
from matplotlib.collections import LineCollection

import jaxrisk
import jaxrisk.plot
import jaxrisk.recordings

DT = 0.2
STEPS = 15
STD = [0.1, 0.1, 0.005, 0.0]
WANTED_STDS = 3.0
WANTED_METRES = 0.3
# A control of 1 is this acceleration in m/s², and this curvature in 1/m.
CONTROL_SCALE = np.array([2.0, 0.02])


def made_up():
    """The road, and each agent's x, y, heading and speed, and its length and width."""
    x = np.linspace(-30, 70, 51)
    bend = shapely.LineString(np.column_stack([x, 0.008 * np.maximum(x - 5, 0) ** 2]))
    side_street = shapely.LineString([(0, 0), (0, -40)])
    area = shapely.union_all(shapely.buffer([bend, side_street], 4, cap_style="flat"))
    starts = [[-22, -2, 0, 11], [8, -2, 0.05, 9], [40, 12, -2.63, 10], [2, -20, np.pi / 2, 8]]
    sizes = [[4.6, 1.9], [10.0, 2.5], [4.6, 1.9], [4.2, 1.8]]
    return jaxrisk.Edges.of_area(area.buffer(4).buffer(-4)), np.array(starts), np.array(sizes)


def from_file(path):
    """Those who are on the road at the first step."""
    recording = jaxrisk.recordings.read(path)
    road = recording.road()
    users = [user for user in recording.road_users if user.valid[0]]
    starts = np.array([user.mean[0] for user in users])
    sizes = np.array([[user.vehicle.length, user.vehicle.width] for user in users])
    is_on_road = np.asarray(road.clearance(starts[:, None, :3], sizes))[:, 0] > 0
    return road, starts[is_on_road], sizes[is_on_road]


road, starts, sizes = from_file(sys.argv[1]) if sys.argv[1:] else made_up()


def driven(controls):
    """Means [agents, steps + 1, 4] from controls [agents, steps, 2]."""
    padded = jnp.pad(controls * CONTROL_SCALE, [(0, 0), (1, 0), (0, 0)])
    acceleration, curvature = jnp.unstack(padded, axis=-1)
    x, y, heading, speed = starts.T[..., None]
    speed = speed + DT * acceleration.cumsum(1)
    travel = DT * speed * (np.arange(STEPS + 1) > 0)
    heading = heading + (travel * curvature).cumsum(1)
    x = x + (travel * jnp.cos(heading)).cumsum(1)
    y = y + (travel * jnp.sin(heading)).cumsum(1)
    return jnp.stack([x, y, heading, speed], -1)


def loss(controls):
    means = driven(controls)
    stds = jaxrisk.pairwise_separation(jaxrisk.ObjectState.from_std(means, STD), sizes).by_step
    metres = road.clearance(means[..., :3], sizes)
    too_close = jax.nn.relu(WANTED_STDS - stds).sum() * STD[0] / 2
    too_far_out = jax.nn.relu(WANTED_METRES - metres).sum()
    return too_close + too_far_out + 0.02 * (controls**2).sum()


@jax.jit
def pulled_clear(controls, rounds=400):
    optimizer = optax.adam(optax.cosine_decay_schedule(0.05, rounds))

    def one_round(_, carried):
        controls, state = carried
        update, state = optimizer.update(jax.grad(loss)(controls), state)
        return optax.apply_updates(controls, update), state

    controls, _ = jax.lax.fori_loop(0, rounds, one_round, (controls, optimizer.init(controls)))
    return controls


def faults(poses):
    """[agents] Who collides, and who leaves the road."""
    is_pair = ~np.eye(len(poses), dtype=bool)[..., None]
    gaps = jaxrisk.clearance(poses[:, None], sizes[:, None], poses, sizes, valid=is_pair)
    return np.asarray(gaps).min((1, 2)) < 0, np.asarray(road.clearance(poses, sizes)).min(1) < 0


straight_on = np.zeros((len(starts), STEPS, 2))
states = {"before": driven(straight_on), "after": driven(pulled_clear(straight_on))}
everywhere = np.concatenate(list(states.values()))[..., :2]
low = everywhere.min((0, 1)) - 8
high = everywhere.max((0, 1)) + 8

figure, panels = plt.subplots(1, 2, figsize=(13, 6), layout="constrained")
for axes, (name, means) in zip(panels, states.items(), strict=True):
    poses = np.asarray(means[..., :3])
    collides, leaves = faults(poses)
    title = f"{name}: of {len(poses)}, {collides.sum()} collide and {leaves.sum()} leave the road"
    print(title)
    axes.add_collection(LineCollection(road.segments, color="black", linewidth=0.8))
    colors = np.select([collides, leaves], ["tab:red", "tab:orange"], "tab:green")
    for own, size, color in zip(poses, sizes, colors, strict=True):
        drawn = jaxrisk.EgoState(own[::5], 0.0)
        jaxrisk.plot.vehicle(jaxrisk.Vehicle(*size), drawn, circles=False, color=color, ax=axes)
        axes.plot(*own[:, :2].T, color=color, linewidth=0.8)
    axes.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), aspect="equal", title=title)
figure.suptitle("Each agent at every second: red collides, and orange only leaves the road")
Path("out").mkdir(exist_ok=True)
figure.savefig("out/pulling_clear.png", dpi=80)
print("wrote out/pulling_clear.png")

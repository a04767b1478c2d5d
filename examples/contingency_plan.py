"""A contingency plan by `separation`, `Edges` and optax: a trunk, and a branch for each mode.

A car in the next lane may cut in. After a second the ego will know, so only the trunk must suit
both modes. One plan for both, as `planners.Planner` makes it, has to give way in any case.
"""

from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax
from matplotlib.collections import LineCollection

import jaxrisk
import jaxrisk.plot

DT = 0.1
STEPS = 40
TIMES = DT * np.arange(1, STEPS + 1)
# A control holds for so many steps. Its 1 is this acceleration in m/s², and this curvature in 1/m.
HELD = 5
CONTROL_SCALE = np.array([2.0, 0.005])
SPEED = 15.0
WANTED_STDS = 3.3
WANTED_METRES = 0.3
MODES = {"it keeps its lane": 0.8, "it cuts in": 0.2}

car = jaxrisk.Vehicle(length=4.5, width=1.8, mass=1500.0)
model = jaxrisk.build_model(car, car, shape="rectangles", severity=jaxrisk.ImpactEnergy())
road = jaxrisk.Edges([[[-10, -1.75], [100, -1.75]], [[100, 1.75], [-10, 1.75]]])  # the ego's lane


def other_car(cuts_in):
    """[steps, 4] Slower, and ahead in the next lane."""
    x = 18 + 10 * TIMES
    y = 3.5 - cuts_in * 3.5 * (1 - np.cos(np.pi * np.clip((TIMES - 0.5) / 2, 0, 1))) / 2
    return np.column_stack([x, y, np.arctan(np.gradient(y, x)), np.full(STEPS, 10.0)])


stds = np.array([0.2, 0.1, 0.01, 0.2]) + np.outer(TIMES, [0.2, 0.03, 0.0, 0.1])
# [modes, objects, steps]
modes = jaxrisk.ObjectState.from_std([[other_car(False)], [other_car(True)]], stds)


def driven(controls):
    """The ego [steps] from controls [steps / HELD, 2]."""
    acceleration, curvature = jnp.repeat(controls * CONTROL_SCALE, HELD, 0).T
    speed = SPEED + DT * acceleration.cumsum()
    heading = DT * (speed * curvature).cumsum()
    x = DT * (speed * jnp.cos(heading)).cumsum()
    y = DT * (speed * jnp.sin(heading)).cumsum()
    return jaxrisk.EgoState(jnp.column_stack([x, y, heading]), speed)


def branches(controls, shared):
    """[modes, steps / HELD, 2] The first so many controls are the same in all."""
    return jnp.where(jnp.arange(controls.shape[1])[:, None] < shared, controls[0], controls)


def branch_loss(controls, mode, weight):
    """Comfort counts by the mode's weight, and safety in full."""
    ego = driven(controls)
    comfort = 0.02 * ((ego.speed - SPEED) ** 2 + ego.pose[:, 1] ** 2).sum() + (controls**2).sum()
    too_close = jax.nn.relu(WANTED_STDS - jaxrisk.separation(model, ego, mode).margin())
    too_far_out = jax.nn.relu(WANTED_METRES - road.clearance(ego.pose, [4.5, 1.8]))
    return weight * comfort + 20 * (too_close**2 + (too_far_out**2).sum())


def loss(controls, shared):
    weights = jnp.array(list(MODES.values()))
    return jax.vmap(branch_loss)(branches(controls, shared), modes, weights).sum()


@jax.jit
def planned(shared, rounds=600):
    optimizer = optax.adam(optax.cosine_decay_schedule(0.05, rounds), b2=0.9)

    def one_round(_, carried):
        controls, state = carried
        update, state = optimizer.update(jax.grad(loss)(controls, shared), state)
        return optax.apply_updates(controls, update), state

    # From braking, since a gradient cannot see through a car.
    start = jnp.zeros((len(MODES), STEPS // HELD, 2)).at[..., 0].set(-1)
    controls, _ = jax.lax.fori_loop(0, rounds, one_round, (start, optimizer.init(start)))
    return jax.vmap(driven)(branches(controls, shared))


contingent = planned(shared=2)
one_for_both = planned(shared=STEPS // HELD)

figure, (*maps, speeds) = plt.subplots(3, figsize=(9, 6.5), layout="constrained")
for place, (axes, (name, weight)) in enumerate(zip(maps, MODES.items(), strict=True)):
    ego = contingent[place]
    probability = jaxrisk.first_contact(model, ego, modes[place]).total_probability()
    print(f"if {name}: ends at {ego.speed[-1]:.1f} m/s, with a probability of {probability:.1e}")
    axes.add_collection(LineCollection(road.segments, color="black", linewidth=0.8))
    axes.plot(*ego.pose[:, :2].T, color=jaxrisk.plot.COLORS[0])
    axes.plot(*modes.mean[place, 0, :, :2].T, color=jaxrisk.plot.COLORS[1])
    for step, alpha in ((9, 0.4), (-1, 1.0)):
        jaxrisk.plot.vehicle(car, ego[step], circles=False, alpha=alpha, ax=axes)
        jaxrisk.plot.vehicle(car, modes[place, 0, step], circles=False, alpha=alpha, ax=axes)
    axes.set(xlim=(0, 66), ylim=(-3, 6), title=f"If {name} ({weight:.0%}): at 1 s, and at 4 s")
    speeds.plot(TIMES, ego.speed, label=f"if {name}")
speeds.plot(TIMES, one_for_both.speed[0], "--", color="0.4", label="one plan for both")
speeds.set(xlabel="time (s)", ylabel="speed (m/s)")
speeds.legend()
Path("out").mkdir(exist_ok=True)
figure.savefig("out/contingency_plan.png", dpi=90)
print("wrote out/contingency_plan.png")

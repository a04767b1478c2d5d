"""The paper's way, from its tables to a plan: risk along candidates, its gradients, and the MPC.

A car stands across the road, and the ego comes at 15 m/s.
"""

import math
from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax

import jaxrisk
import planners
import planners.plot

TIMES = 0.1 * np.arange(1, 31)
STD = [1.0, 1.0, 0.2, 0.5]
car = jaxrisk.Vehicle(length=4.5, width=1.8, mass=1500.0)
model = jaxrisk.build_model(car, car, integrator=jaxrisk.Polar())
across = np.tile([22.0, 0.0, np.pi / 2, 0.0], (1, len(TIMES), 1))  # [objects, steps, 4]


def risk_along(speed, means):
    """Of driving straight on at one speed, summed over the objects and the steps."""
    ego = jaxrisk.EgoState(speed * jnp.outer(TIMES, jnp.array([1.0, 0.0, 0.0])), speed)
    objects = jaxrisk.ObjectState.from_std(means, STD)
    return jaxrisk.score_trajectories(model, ego, objects).risk.sum()


speeds = np.linspace(2, 15, 53)
for_each_speed = jax.jit(jax.vmap(jax.value_and_grad(risk_along, (0, 1)), (0, None)))
risks, (by_speed, by_means) = for_each_speed(speeds, across)

planner = planners.Planner(
    ego=car,
    integrator=jaxrisk.Polar(),
    slots=1,  # the road users that the search sees
    bounds=planners.Bounds(math.inf, math.inf),
    weights=planners.Weights(risk=0.2),  # for each joule at each step
    optimizer=optax.adam(0.3),
    iterations=60,
)
road = planners.Path([[-10, 0], [200, 0]])
forecasts = [planners.Forecast(car, jaxrisk.ObjectState.from_std(across[0], STD))]
plan = planner.plan([0.0, 0.0, 0.0, 15.0, 0.0], road, 15.0, forecasts)
print(f"keeping on risks {risks[-1]:,.0f} J over the steps, and the plan {plan.risk.sum():,.0f} J")

figure, axes = plt.subplot_mosaic("MMM;RGP", figsize=(10, 7), layout="constrained")
planners.plot.plan(plan, road, forecasts, ax=axes["M"])
axes["R"].plot(speeds, risks / 1e3)
axes["R"].set(xlabel="steady speed (m/s)", ylabel="kJ", title="Risk of each candidate")
axes["G"].plot(speeds, by_speed / 1e3, label="in the ego's speed")
axes["G"].plot(speeds, by_means[..., 0].sum((1, 2)) / 1e3, label="in the car's x")
axes["G"].set(xlabel="steady speed (m/s)", ylabel="kJ for each m/s or m", title="Its gradients")
axes["G"].legend(fontsize="small")
axes["P"].plot(TIMES, plan.controls[:, 0])
axes["P"].set(xlabel="time (s)", ylabel="m/s²", title="The plan's acceleration")
Path("out").mkdir(exist_ok=True)
figure.savefig("out/paper_planner.png", dpi=90)
print("wrote out/paper_planner.png")

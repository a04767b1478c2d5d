"""Plans for 100 scenes at once, in a `vmap`."""

import jax
import numpy as np

import jaxrisk
import planners

planner = planners.Planner(steps=15, dt=0.2, iterations=8, budget=planners.Budget(probability=1e-3))
road = planners.Path([[-10, 0], [200, 0]], left=5.25)
car = jaxrisk.Vehicle(4.6, 1.9, 1500.0)
times = planner.dt * np.arange(1, planner.steps + 1)
rng = np.random.default_rng(0)


def draw_problem():
    now = jaxrisk.ObjectState.from_std(
        rng.uniform([20, -1, 0, 0], [35, 0.5, 0, 6]), std=[0.3, 0.1, 0.02, 0.3]
    )
    slow_car = planners.Forecast(car, jaxrisk.constant_velocity_forecast(now, times))
    return planner.problem([0.0, 0.0, 0.0, rng.uniform(8, 12), 0.0], road, 12.0, [slow_car])


problems = jax.tree.map(lambda *leaves: np.stack(leaves), *(draw_problem() for _ in range(100)))
solutions = jax.vmap(planner.solve)(problems)

passes = solutions.states[:, :, 1].max(1) > 1.5
kept = solutions.within_bounds
print(f"{kept.sum()} of 100 plans keep the budget, and {passes.sum()} pull out to pass")
assert kept.all()

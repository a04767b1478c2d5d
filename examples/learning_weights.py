"""Learning cost weights from a few demonstrations, by the gradient through the planner."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np

import jaxrisk
import planners

planner = planners.Planner(budget=planners.Budget(probability=1e-3))
road = planners.Path([[-10, 0], [200, 0]], left=5.25)
car = jaxrisk.Vehicle(4.6, 1.9, 1500.0)
parked = planners.Forecast(
    car, jaxrisk.ObjectState.from_std(np.tile([24, -1.8, 0, 0], (30, 1)), [0.3, 0.1, 0.02, 0])
)
problems = [
    planner.problem([0, y, 0, speed, 0], road, 10.0, [parked])
    for y, speed in ((1.5, 7), (0, 12), (2.5, 10))
]


def drive(logs, problem):
    """The position at each second, twice, for the logarithms of the weights of offset and speed."""
    weights = problem.weights._replace(offset=jnp.exp(logs[0]), speed=jnp.exp(logs[1]))
    way = planner.solve(dataclasses.replace(problem, weights=weights)).states[10::10, :2].ravel()
    return way, way


gradients_and_way = jax.jit(jax.jacrev(drive, has_aux=True))


def drive_all(logs):
    return map(
        np.concatenate,
        zip(*(gradients_and_way(logs, problem) for problem in problems), strict=True),
    )


# The demonstrations are from a driver who minds the line more than the default does, and the speed
# less.
true = np.log([1.2, 0.15])
logs = np.log([planner.weights.offset, planner.weights.speed])
_, shown = drive_all(true)
for _ in range(5):
    gradients, ways = drive_all(logs)
    step = np.linalg.lstsq(gradients, shown - ways, rcond=None)[0]  # by Gauss-Newton
    logs = logs + step.clip(-0.6, 0.6)
    print(f"{abs(shown - ways).max():.3f} m off; now {np.exp(logs).round(2)} for offset and speed")
print(f"the true weights are {np.exp(true).round(2)}")
assert abs(logs - true).max() < 0.1

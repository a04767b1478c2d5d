"""One step of a sampling planner.

It ranks 1000 candidates by `separation`, and checks the best few by `first_contact`.
"""

import numpy as np

import jaxrisk

TIMES = 0.1 * np.arange(1, 31)
BUDGET = 1e-3
WANTED_SPEED = 16.0
car = jaxrisk.Vehicle(length=4.5, width=1.8, mass=1500.0)
model = jaxrisk.build_model(car, car, shape="rectangles", severity=jaxrisk.ImpactEnergy())

# A slow car ahead, one coming up in the left lane, and one alongside on the right.
means = [[20.0, 0.0, 0.0, 8.0], [-28.0, 3.5, 0.0, 17.0], [2.0, -3.5, 0.0, 13.0]]
now = jaxrisk.ObjectState.from_std(means, std=[0.3, 0.1, 0.005, 0.3])
traffic = jaxrisk.constant_velocity_forecast(now, TIMES, acceleration_std=(0.4, 0.05))

# From 14 m/s, each candidate has its own acceleration, and moves smoothly to its own offset.
acceleration, offset = (
    each.reshape(-1, 1) for each in np.meshgrid(np.linspace(-4, 2, 40), np.linspace(-4, 4, 25))
)
speed = 14.0 + acceleration * TIMES
phase = np.pi * TIMES / TIMES[-1]
x = (14.0 + speed) / 2 * TIMES
y = offset * (1 - np.cos(phase)) / 2
sideways = offset * np.sin(phase) * np.pi / TIMES[-1] / 2
candidates = jaxrisk.EgoState(
    np.stack([x, y, np.arctan2(sideways, speed)], -1), np.hypot(speed, sideways)
)

estimate = np.asarray(jaxrisk.separation(model, candidates, traffic).total_probability())
cost = ((speed - WANTED_SPEED) ** 2).mean(1) + 3 * np.sin(np.pi * offset[:, 0] / 3.5) ** 2
# The estimate errs on the safe side, so a candidate a little over the budget is checked too.
shortlist = np.argsort(np.where(estimate < 2 * BUDGET, cost, np.inf))[:8]

checked = np.asarray(
    jaxrisk.first_contact(model, candidates[shortlist], traffic).total_probability()
)
place = np.flatnonzero(checked <= BUDGET)[0]
best = shortlist[place]
print(f"{(estimate < BUDGET).sum()} of {len(estimate)} candidates keep the budget by the estimate")
print(
    f"the best takes {acceleration[best, 0]:.1f} m/s² and moves {offset[best, 0]:.1f} m to the left"
)
print(f"its probability of a contact is {checked[place]:.1e}, estimated at {estimate[best]:.1e}")
assert (checked <= 1.1 * estimate[shortlist] + 1e-9).all()

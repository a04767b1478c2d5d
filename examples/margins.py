"""The margin of `separation` beside that of `first_contact`, in a crossing and a lane change."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import jaxrisk

TIMES = np.linspace(0.0, 3.0, 31)
car = jaxrisk.Vehicle(length=4.5, width=1.8, mass=1500.0)
model = jaxrisk.build_model(car, car, shape="rectangles", severity=jaxrisk.ImpactEnergy())


def ego(ahead, aside):
    """At 12 m/s, starting `ahead` [candidates, 1] and moving `aside` to the left within 2 s."""
    phase = np.pi * np.minimum(TIMES / 2, 1)
    x = ahead + 12 * TIMES
    y = aside * (1 - np.cos(phase)) / 2
    heading = np.arctan(aside * np.sin(phase) * np.pi / 48)
    return jaxrisk.EgoState(np.stack(np.broadcast_arrays(x, y, heading), -1), 12.0)


def road_user(*modes, weights):
    now = jaxrisk.ObjectState.from_std([modes], std=[0.3, 0.15, 0.005, 0.1], frame="object")
    return jaxrisk.Mixture(
        jaxrisk.constant_velocity_forecast(now, TIMES, acceleration_std=(0.2, 0.05)),
        [weights],
        axis=1,
    )


ahead = np.linspace(-14, 14, 281)
aside = np.linspace(-1, 8, 281)
crossing = road_user(*2 * [[22.0, -15.0, np.pi / 2, 8.0]], weights=[1.0, 0.0])
next_lane = road_user([14.0, 3.5, 0.0, 6.0], [14.0, 3.5, 0.0, 16.0], weights=[0.3, 0.7])
panels = [
    (
        "A crossing car",
        "The ego starts further ahead by (m)",
        ahead,
        ego(ahead[:, None], 0.0),
        crossing,
    ),
    (
        "A car in the next lane, slow at 30%",
        "The ego moves left by (m)",
        aside,
        ego(0.0, aside[:, None]),
        next_lane,
    ),
]
figure, axes = plt.subplots(1, 2, figsize=(9, 3.4), layout="constrained")
for axis, (title, label, places, candidates, objects) in zip(axes, panels, strict=True):
    axis.plot(
        places,
        jaxrisk.first_contact(model, candidates, objects).margin(),
        label="first_contact",
        lw=4,
        c="0.75",
    )
    axis.plot(places, jaxrisk.separation(model, candidates, objects).margin(), label="separation")
    axis.axhline(0, c="k", lw=0.5)
    axis.set(title=title, xlabel=label, ylabel="Margin (stds)")
axes[0].legend()
Path("out").mkdir(exist_ok=True)
figure.savefig("out/margins.png", dpi=110)
print("wrote out/margins.png")

"""The risk of a car in the same traffic as the ego.

It is drawn by the paper's measure, and by true rectangles and impact energy.
"""

from pathlib import Path

import matplotlib.pyplot as plt

import jaxrisk
import jaxrisk.plot

MEASURES = {"circles": jaxrisk.KineticEnergy(), "rectangles": jaxrisk.ImpactEnergy()}


def draw():
    car = jaxrisk.Vehicle(length=4.5, width=1.8, mass=1500.0, circles=3)
    ego = jaxrisk.EgoState(pose=[0.0, 0.0, 0.0], speed=15.0)
    obj = jaxrisk.ObjectState.from_std(mean=[0.0, 0.0, 0.0, 10.0], std=[0.3, 0.15, 0.02, 0.5])
    figure, panels = plt.subplots(1, 2, figsize=(10, 3), layout="constrained")
    for axes, (shape, severity) in zip(panels, MEASURES.items(), strict=True):
        model = jaxrisk.build_model(car, car, shape=shape, severity=severity)
        jaxrisk.plot.risk_field(model, ego, obj, reach=7.0, points=121, ax=axes)
        axes.set(title=f"{shape}, {type(severity).__name__}", ylim=(-4, 4))
    return figure


if __name__ == "__main__":
    Path("out").mkdir(exist_ok=True)
    draw().savefig("out/shapes.png", dpi=90)
    print("wrote out/shapes.png")

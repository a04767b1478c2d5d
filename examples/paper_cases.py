"""The five cases of "Risk Estimation for Automated Driving".

They are drawn as the paper's two figures of risk over time.
"""

from pathlib import Path
from typing import NamedTuple

import matplotlib.pyplot as plt
import numpy as np

import jaxrisk
import jaxrisk.plot


class Case(NamedTuple):
    name: str
    ego: tuple[float, float, float, float]  # x, y, heading and speed at time 0
    obj: tuple[float, float, float, float]
    speed_range: tuple[float, float]
    first_touch: float  # seconds


CASES = {
    "I": Case("head-on", (-15, 0, 0, 15), (15, 0, np.pi, 5), (0, 10), 1.25),
    "II": Case("rear-end", (-15, 0, 0, 15), (5, 0, 0, 5), (0, 10), 1.5),
    "III": Case("into the ego's front", (0, 0, -np.pi / 2, 0), (-15, -3, 0, 13.89), (10, 15), 0.72),
    "IV": Case("into its centre", (0, 0, -np.pi / 2, 0), (-15, 0, 0, 13.89), (10, 15), 0.72),
    "V": Case("into its rear", (0, 0, -np.pi / 2, 0), (-15, 3, 0, 13.89), (10, 15), 0.72),
}


def straight_on(start, times):
    _, _, heading, speed = start
    return np.array(start) + np.outer(speed * times, [np.cos(heading), np.sin(heading), 0, 0])


def risk_over_time(case, times):
    car = jaxrisk.Vehicle(length=5.0, width=2.2, mass=1000.0, circles=3)
    model = jaxrisk.build_model(
        car, car, severity=jaxrisk.KineticEnergy(speed_range=case.speed_range)
    )
    ego = jaxrisk.EgoState(straight_on(case.ego, times)[:, :3], case.ego[3])
    return model.risk(ego, jaxrisk.ObjectState.from_std(straight_on(case.obj, times), [1.5] * 4))


def draw():
    figure, panels = plt.subplots(1, 2, figsize=(10, 3.6), layout="constrained")
    times = np.linspace(-0.5, 2.25, 601)
    for number, case in CASES.items():
        risk = risk_over_time(case, times + case.first_touch)
        label = f"{number}: {case.name}, peak {risk.max() / 1000:.1f} kJ"
        axes = jaxrisk.plot.risk_over_time(
            times, risk, label=label, ax=panels[int(case.ego[3] == 0)]
        )
        axes.set_xlabel("time after the means first touch (s)")
    return figure


if __name__ == "__main__":
    Path("out").mkdir(exist_ok=True)
    draw().savefig("out/paper_cases.png", dpi=130)
    print("wrote out/paper_cases.png")

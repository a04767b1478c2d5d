"""The forecaster's modes over the true future, for a made-up stop, start and turn."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import jaxrisk
from jaxrisk import plot

TIMES = np.linspace(-1.0, 3.0, 41)
NOW = 10


def track(speed, curvature):
    """[times, 4] From both at each time."""
    heading = 0.1 * np.cumsum(speed * curvature)
    way = 0.1 * np.cumsum(speed * np.exp(1j * heading))
    return np.column_stack([way.real, way.imag, heading, speed])


tracks = {
    "A stop": track(np.maximum(5 - 2 * TIMES, 0), 0.0),
    "A start": track(np.maximum(0.7 + 1.5 * TIMES, 0), 0.0),
    "A turn": track(
        np.full_like(TIMES, 5.5), np.interp(TIMES, [-1, 0.5, 2, 3], [0, 0.08, 0.08, 0.02])
    ),
}
forecaster = jaxrisk.KinematicForecaster()
figure, axes = plt.subplots(1, 3, figsize=(11, 3.6), layout="constrained")
for axis, (title, states) in zip(axes, tracks.items(), strict=True):
    history = states[: NOW + 1]
    future = states[NOW + 2 :: 2]
    plot.forecast(
        forecaster(history, 0.1, np.linspace(0, 3, 16)), history=history, future=future, ax=axis
    ).set_title(title)
Path("out").mkdir(exist_ok=True)
figure.savefig("out/modes.png", dpi=100)
print("wrote out/modes.png")

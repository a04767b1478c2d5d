"""Draws the octagon and the sweep of docs/method.md."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from scipy.spatial import ConvexHull

IMAGES = Path(__file__).parents[1] / "docs" / "images"
# Points are complex numbers.
CAR = np.array([1 + 0.4j, -1 + 0.4j, -1 - 0.4j, 1 - 0.4j]) * 2.25
RING = np.exp(2j * np.pi * np.linspace(0, 1, 90))


def sum_of(*outlines: np.ndarray) -> np.ndarray:
    points = sum(np.ix_(*outlines)).ravel()
    return points[ConvexHull(np.c_[points.real, points.imag]).vertices]


def fill(ax: Axes, points: np.ndarray, color: str, alpha: float, label: str | None = None) -> None:
    ax.fill(points.real, points.imag, facecolor=(color, alpha), edgecolor=color, label=label)


def ellipses(ax: Axes, mean: complex, std: complex) -> None:
    for stds in (1, 2):
        ring = mean + stds * (std.real * RING.real + 1j * std.imag * RING.imag)
        ax.plot(
            ring.real,
            ring.imag,
            "k--",
            linewidth=0.8,
            label="one and two stds of its centre" * (stds == 1),
        )
    ax.plot(mean.real, mean.imag, "k.")


def save(name: str, axes: list[Axes]) -> None:
    for ax in axes:
        ax.set_aspect("equal")
        ax.legend(
            loc="upper center", bbox_to_anchor=(0.5, -0.16), fontsize=9, frameon=False, ncols=2
        )
    plt.savefig(IMAGES / name, dpi=100, bbox_inches="tight")


def octagon() -> None:
    _, (road, white) = plt.subplots(1, 2, figsize=(11, 4.4))
    other, mean, std = CAR * np.exp(0.6j), 4.2 + 4.2j, 1.3 + 0.7j
    outline = sum_of(CAR, other)
    fill(road, outline, "C2", 0.15, "centres in contact")
    fill(road, CAR, "C0", 0.5, "the ego")
    fill(road, other + outline[np.argmin(outline.real)], "C1", 0.2, "the object, just touching")
    ellipses(road, mean, std)
    road.set(title="In the ego's frame", xlabel="x (m)", ylabel="y (m)")

    whitened = (outline - mean).real / std.real + 1j * (outline - mean).imag / std.imag
    fill(white, whitened, "C2", 0.15, "the same octagon")
    first = np.argmin(abs(whitened + np.roll(whitened, -1)))
    ends = whitened[[first, (first + 1) % 8]]
    fill(white, np.r_[ends, 30 * ends[::-1]], "C4", 0.25, "one edge's shadow")
    for end in ends:
        white.plot([0, end.real], [0, end.imag], "C4:")
    ellipses(white, 0j, 1 + 1j)
    white.set(title="Whitened", xlabel="stds", ylabel="stds", xlim=(-10, 5), ylim=(-11, 2.5))
    save("octagon.png", [road, white])


def sweep() -> None:
    _, ax = plt.subplots(figsize=(8, 5))
    outline, way = sum_of(CAR, CAR * np.exp(1.2j)), np.array([-9 - 4.5j, -4 - 5.2j, 1 - 5.0j])
    bands = [sum_of(outline, way[step : step + 2]) for step in range(2)]
    fill(ax, bands[1], "C1", 0.25, "in contact during the second sweep")
    fill(ax, bands[0], "C0", 0.35, "during the first")
    ellipses(ax, 0j, 1 + 1j)
    for offset in np.linspace(-3, 3, 7):
        line = (offset + 1j * np.linspace(-7, 3, 1000)) * np.exp(-0.45j)
        ax.plot(line.real, line.imag, color="0.5", linewidth=0.6, label="lines" * bool(offset == 0))
        first, second = (
            (((line[:, None] - each) / (np.roll(each, -1) - each)).imag > 0).all(1)
            for each in bands
        )
        added = line[second & ~first]
        ax.plot(
            added.real,
            added.imag,
            "C3",
            linewidth=3,
            label="first contact in the second" * bool(offset == 0),
        )
    ax.set(
        title="The plane of the position's error",
        xlabel="a (stds)",
        ylabel="b (stds)",
        xlim=(-9, 6),
        ylim=(-6, 3),
    )
    save("sweep.png", [ax])


if __name__ == "__main__":
    octagon()
    sweep()

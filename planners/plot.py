"""Pictures of a run. Needs the `plot` extra."""

from collections.abc import Sequence

import numpy as np

import jaxrisk

# First, because it names the extra if that is missing.
from jaxrisk.plot import COLORS, vehicle  # isort: skip

import matplotlib.pyplot as plt
from matplotlib.animation import FuncAnimation
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from planners._checks import require_instance
from planners._mpc.dynamics import POSE, POSITION, SPEED, X
from planners._mpc.planner import Status
from planners._simulation.closed_loop import Run

__all__ = ["animation", "overview"]

_SNAPSHOTS = 6
_MARGIN = 8.0
_LABEL_GAP = 1.7


def _draw_map(ax: Axes, run: Run, lanes: Sequence[np.ndarray], goal_areas: Sequence[np.ndarray]) -> None:
    path = run.scene.path
    normal = np.column_stack([-np.sin(path.heading), np.cos(path.heading)])
    corridor = np.concatenate(
        [path.points + path.left[:, None] * normal, (path.points - path.right[:, None] * normal)[::-1]]
    )
    for outline in lanes or [corridor]:
        ax.fill(*outline.T, facecolor="0.93", edgecolor="0.75", linewidth=0.6)
    for outline in goal_areas:
        ax.fill(*outline.T, color=COLORS[2], alpha=0.3, linewidth=0)
    ax.plot(*path.points.T, color="0.55", linestyle=":", linewidth=1)
    low, high = run.states[:, POSITION].min(0) - _MARGIN, run.states[:, POSITION].max(0) + _MARGIN
    widening = max((high - low)[1] * 1.6 - (high - low)[0], 0) / 2
    ax.set(xlim=(low[0] - widening, high[0] + widening), ylim=(low[1], high[1]), aspect="equal")


def _draw_step(ax: Axes, run: Run, step: int, alpha: float) -> None:
    # In dense traffic, faint copies of everyone would hide the picture.
    shown = run.scene.actors if alpha == 1 or len(run.scene.actors) <= 3 else ()
    bodies = [(actor.vehicle, actor.track[step], COLORS[1]) for actor in shown]
    for body, state, color in [*bodies, (run.planner.ego, run.states[step], COLORS[0])]:
        if not np.isnan(state[X]):
            vehicle(body, jaxrisk.EgoState(state[POSE], 0), circles=False, color=color, alpha=alpha, ax=ax)


def _draw_snapshots(ax: Axes, run: Run, solid: int) -> None:
    stride, labelled = max(len(run.states) // _SNAPSHOTS, 1), list[complex]()
    for step in sorted(range(solid % stride, len(run.states), stride), key=lambda step: step != solid):
        _draw_step(ax, run, step, 1.0 if step == solid else 0.25)
        x, y, heading = run.states[step, POSE]
        beside = complex(x, y) - 1j * np.exp(1j * heading) * (float(run.planner.ego.width) / 2 + _LABEL_GAP)
        # A slow ego would write its times on top of each other.
        if all(abs(beside - other) > 2 * _LABEL_GAP for other in labelled):
            labelled.append(beside)
            label = f"{step * run.scene.dt:.1f} s"
            ax.text(beside.real, beside.imag, label, ha="center", va="center", fontsize=8, color=COLORS[0])


def _height_over_width(run: Run) -> float:
    width, height = np.ptp(run.states[:, POSITION], axis=0) + 2 * _MARGIN
    return min(height / width, 1 / 1.6)


def overview(run: Run, *, lanes: Sequence[np.ndarray] = (), goal_areas: Sequence[np.ndarray] = ()) -> Figure:
    """Draw the drive from above, over plots of its risk, collision probability and speed against time.

    Args:
        run: The result of `simulate`.
        lanes: Outlines [points, 2] of lanes, in metres. Without them, the road is drawn from the path's edges.
        goal_areas: Outlines [points, 2] of areas to mark as the goal, in metres.
    """
    require_instance("run", run, Run)
    map_height = 10 * _height_over_width(run) + 0.3
    figure, axes = plt.subplot_mosaic(
        "MMM;RPS", figsize=(11, map_height + 3.2), height_ratios=[map_height, 2.2], layout="constrained"
    )
    street, times = axes["M"], run.scene.dt * np.arange(len(run.states))
    _draw_map(street, run, lanes, goal_areas)
    street.plot(*run.states[:, POSITION].T, color=COLORS[0])
    closest = int(run.clearance.argmin())
    _draw_snapshots(street, run, closest)
    outcome = "contact" if run.collided else f"least clearance {run.clearance.min():.2f} m"
    if np.isfinite(run.clearance.min()):
        street.set_title(f"{run.scene.name}: {outcome} at {times[closest]:.1f} s (solid)", parse_math=False)
    else:
        street.set_title(run.scene.name, parse_math=False)

    failed = np.array([plan.status is not Status.WITHIN_BOUNDS for plan in run.plans])
    unit = f" ({run.planner.severity.unit})" if run.planner.severity.unit else ""
    for ax, name, label in ((axes["R"], "risk", f"risk{unit}"), (axes["P"], "probability", "collision probability")):
        values, bound = np.array([getattr(plan, name) for plan in run.plans]), getattr(run.planner.bounds, name)
        ax.plot(times[:-1], values.max(1), color=COLORS[5], label="peak of the plan")
        ax.plot(times[1:], values[:, 0], color=COLORS[0], label="as driven")
        if np.isfinite(bound):
            ax.axhline(bound, color="black", linestyle="--", linewidth=1, label="bound")
        if failed.any():
            ax.plot(
                times[:-1][failed],
                values.max(1)[failed],
                "x",
                color=COLORS[1],
                markersize=4,
                label="no plan within bounds",
            )
        ax.set(xlabel="time (s)", ylabel=label)
    figure.legend(*axes["R"].get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False)
    axes["S"].plot(times, run.states[:, SPEED], color=COLORS[0])
    axes["S"].set(xlabel="time (s)", ylabel="speed (m/s)", ylim=(0, 1.1 * run.states[:, SPEED].max() + 0.1))
    return figure


def animation(run: Run, *, lanes: Sequence[np.ndarray] = (), goal_areas: Sequence[np.ndarray] = ()) -> FuncAnimation:
    """Animate the drive from above with each plan, in real time. Save it with `.save("run.gif", writer="pillow")`.

    Args:
        run: The result of `simulate`.
        lanes: Outlines [points, 2] of lanes, in metres. Without them, the road is drawn from the path's edges.
        goal_areas: Outlines [points, 2] of areas to mark as the goal, in metres.
    """
    require_instance("run", run, Run)
    figure, ax = plt.subplots(figsize=(9, 8.4 * _height_over_width(run) + 1), layout="constrained")
    _draw_map(ax, run, lanes, goal_areas)
    scenery, (planned,) = len(ax.patches), ax.plot([], [], color=COLORS[0])

    def draw(step: int) -> list:
        for patch in list(ax.patches)[scenery:]:
            patch.remove()
        _draw_step(ax, run, step, 1.0)
        planned.set_data(*run.plans[step].states[:, POSITION].T)
        ax.set_title(f"{step * run.scene.dt:.1f} s, {run.states[step, SPEED]:.1f} m/s, {run.plans[step].status}")
        return []

    return FuncAnimation(figure, draw, len(run.plans), interval=1000 * run.scene.dt)

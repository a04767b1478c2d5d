"""Pictures of a run. Needs the `plot` extra."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

import jaxrisk

# First, because it names the extra if that is missing.
from jaxrisk.plot import COLORS, vehicle  # isort: skip

import matplotlib.pyplot as plt
from matplotlib.animation import FuncAnimation
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from planners._checks import require_instance
from planners._mpc.dynamics import HEADING, POSITION, SPEED, X
from planners._mpc.path import arc_length
from planners._mpc.plan import Status
from planners._simulation.closed_loop import Run

__all__ = ["animation", "overview"]

_SNAPSHOTS = 6
# Metres of map round the drive, along the page and up it.
_MARGINS = np.array([12.0, 8.0])
_LABEL_GAP = 1.7
# In metres: the most of a drive that one strip of map shows along the page, and up it.
_STRIP_LENGTH, _TALLEST = 150.0, 50.0


def _drawn_turn(run: Run) -> float:
    """The angle by which the map is turned. A long drive that runs up the page would be a thin line."""
    places = run.states[:, POSITION] @ [1, 1j]
    is_tall = np.ptp(places.imag) > max(_TALLEST, np.ptp(places.real) / 3)
    return -float(np.angle(places[-1] - places[0])) if is_tall else 0.0


class _View(NamedTuple):
    """A part of the drive, as one strip of map."""

    turn: float
    steps: np.ndarray
    low: np.ndarray
    high: np.ndarray

    @classmethod
    def of(cls, run: Run, steps: np.ndarray, width: float = 0.0) -> Self:
        turn = _drawn_turn(run)
        places = _turned(run.states[steps, POSITION], turn)
        low, high = places.min(0) - _MARGINS, places.max(0) + _MARGINS
        widening = np.array([max(max((high - low)[1] * 1.6, width) - (high - low)[0], 0) / 2, 0])
        return cls(turn, steps, low - widening, high + widening)

    @property
    def height_over_width(self) -> float:
        width, height = self.high - self.low
        return height / width

    def frame(self, ax: Axes) -> None:
        ax.set(xlim=(self.low[0], self.high[0]), ylim=(self.low[1], self.high[1]), aspect="equal")


def _turned(points: np.ndarray, turn: float) -> np.ndarray:
    return points @ np.array([[np.cos(turn), np.sin(turn)], [-np.sin(turn), np.cos(turn)]])


def _strips(run: Run) -> list[_View]:
    """One for a short drive. A long one is cut, and a very long one shown at its start, closest call and end."""
    steps = np.arange(len(run.states))
    driven, whole = arc_length(run.states[:, POSITION]), _View.of(run, steps)
    length = (whole.high - whole.low)[0]
    if length <= _STRIP_LENGTH:
        return [whole]
    count = min(int(np.ceil(length / _STRIP_LENGTH)), 3)
    span = min(driven[-1] / count, _STRIP_LENGTH)
    begins = np.linspace(0, driven[-1] - span, count)
    if span * count < 0.999 * driven[-1] and np.isfinite(run.clearance.min()):
        begins[1] = np.clip(driven[run.clearance.argmin()] - span / 2, span, driven[-1] - 2 * span)
    parts = [
        steps[driven.searchsorted(begin) : driven.searchsorted(begin + span) + 1]
        for begin in begins
    ]
    return [_View.of(run, part, span + 2 * _MARGINS[X]) for part in parts]


def _draw_map(
    ax: Axes, run: Run, view: _View, lanes: Sequence[np.ndarray], goal_areas: Sequence[np.ndarray]
) -> None:
    path = run.scene.path
    normal = np.column_stack([-np.sin(path.heading), np.cos(path.heading)])
    corridor = np.concatenate(
        [
            path.points + path.left[:, None] * normal,
            (path.points - path.right[:, None] * normal)[::-1],
        ]
    )
    for outline in lanes or [corridor]:
        ax.fill(*_turned(outline, view.turn).T, facecolor="0.93", edgecolor="0.75", linewidth=0.6)
    for outline in goal_areas:
        ax.fill(*_turned(outline, view.turn).T, color=COLORS[2], alpha=0.3, linewidth=0)
    ax.plot(*_turned(path.points, view.turn).T, color="0.55", linestyle=":", linewidth=1)
    view.frame(ax)


def _pose(state: np.ndarray, turn: float) -> list[float]:
    return [*_turned(state[POSITION], turn), state[HEADING] + turn]


def _draw_step(ax: Axes, run: Run, turn: float, step: int, alpha: float) -> None:
    # In dense traffic, faint copies of everyone would hide the picture.
    shown = run.scene.actors if alpha == 1 or len(run.scene.actors) <= 3 else ()
    bodies = [(actor.vehicle, actor.track[step], COLORS[1]) for actor in shown]
    for body, state, color in [*bodies, (run.planner.ego, run.states[step], COLORS[0])]:
        if not np.isnan(state[X]):
            vehicle(
                body,
                jaxrisk.EgoState(_pose(state, turn), 0),
                circles=False,
                color=color,
                alpha=alpha,
                ax=ax,
            )


def _draw_snapshots(ax: Axes, run: Run, view: _View, solid: int) -> None:
    stride, labelled = max(len(view.steps) // _SNAPSHOTS, 1), list[complex]()
    for step in sorted(
        view.steps[(view.steps - solid) % stride == 0], key=lambda step: step != solid
    ):
        _draw_step(ax, run, view.turn, step, 1.0 if step == solid else 0.25)
        x, y, heading = _pose(run.states[step], view.turn)
        beside = complex(x, y) - 1j * np.exp(1j * heading) * (
            float(run.planner.ego.width) / 2 + _LABEL_GAP
        )
        # A slow ego would write its times on top of each other.
        if all(abs(beside - other) > 2 * _LABEL_GAP for other in labelled):
            labelled.append(beside)
            label = f"{step * run.scene.dt:.1f} s"
            ax.text(
                beside.real,
                beside.imag,
                label,
                ha="center",
                va="center",
                fontsize=8,
                color=COLORS[0],
            )


def _draw_spending(ax: Axes, run: Run, name: str, label: str) -> None:
    times, budget = run.scene.dt * np.arange(len(run.states)), run.planner.budget
    values, most = (
        np.array([getattr(plan, name) for plan in run.plans]),
        getattr(budget or run.planner.bounds, name),
    )
    planned = values.sum(1) if budget else values.max(1)
    ax.plot(
        times[:-1], planned, color=COLORS[5], label="whole plan" if budget else "peak of the plan"
    )
    ax.plot(times[1:], values[:, 0], color=COLORS[0], label="as driven")
    if np.isfinite(most):
        ax.axhline(
            most, color="black", linestyle="--", linewidth=1, label="budget" if budget else "bound"
        )
    failed = np.array([plan.status is not Status.WITHIN_BOUNDS for plan in run.plans])
    if failed.any():
        label_of_failed = f"no plan within {'budget' if budget else 'bounds'} and road"
        ax.plot(
            times[:-1][failed],
            planned[failed],
            "x",
            color=COLORS[1],
            markersize=4,
            label=label_of_failed,
        )
    ax.set(xlabel="time (s)", ylabel=label)
    if not planned.any():
        ax.set_ylim(np.array([-0.05, 1.1]) * (most if np.isfinite(most) else 1))


def overview(
    run: Run, *, lanes: Sequence[np.ndarray] = (), goal_areas: Sequence[np.ndarray] = ()
) -> Figure:
    """Draw the drive from above, over plots of its risk, collision probability and speed against time.

    Args:
        run: The result of `simulate`.
        lanes: Outlines [points, 2] of lanes, in metres. Without them, the road is drawn from the path's edges.
        goal_areas: Outlines [points, 2] of areas to mark as the goal, in metres.
    """
    require_instance("run", run, Run)
    views, times = _strips(run), run.scene.dt * np.arange(len(run.states))
    heights = [10 * view.height_over_width + 0.3 for view in views]
    figure, axes = plt.subplot_mosaic(
        ";".join([*(3 * str(index) for index in range(len(views))), "RPS"]),
        figsize=(11, sum(heights) + 3.2),
        height_ratios=[*heights, 2.2],
        layout="constrained",
    )
    figure.get_layout_engine().set(h_pad=0.08)  # type: ignore[union-attr, call-arg]
    closest, street = int(run.clearance.argmin()), axes["0"]
    for index, view in enumerate(views):
        ax = axes[str(index)]
        _draw_map(ax, run, view, lanes, goal_areas)
        ax.plot(*_turned(run.states[:, POSITION], view.turn).T, color=COLORS[0])
        _draw_snapshots(
            ax, run, view, closest if closest in view.steps else view.steps[len(view.steps) // 2]
        )
        view.frame(ax)
        ax.set(xlabel="", ylabel="")
    turned = f"metres, in a frame turned by {np.degrees(views[0].turn):.0f}°"
    ax.set(xlabel=turned if views[0].turn else "x (m)", ylabel="" if views[0].turn else "y (m)")
    outcome = "contact" if run.collided else f"least clearance {run.clearance.min():.2f} m"
    if np.isfinite(run.clearance.min()):
        street.set_title(
            f"{run.scene.name}: {outcome} at {times[closest]:.1f} s (solid)", parse_math=False
        )
    else:
        street.set_title(run.scene.name, parse_math=False)

    unit = f" ({run.planner.severity.unit})" if run.planner.severity.unit else ""
    _draw_spending(axes["R"], run, "risk", f"risk{unit}")
    _draw_spending(axes["P"], run, "probability", "collision probability")
    handles = {
        label: line
        for name in "RP"
        for line, label in zip(*axes[name].get_legend_handles_labels(), strict=True)
    }
    figure.legend(handles.values(), handles, loc="outside lower center", ncols=4, frameon=False)
    axes["S"].plot(times, run.states[:, SPEED], color=COLORS[0])
    axes["S"].set(
        xlabel="time (s)", ylabel="speed (m/s)", ylim=(0, 1.1 * run.states[:, SPEED].max() + 0.1)
    )
    return figure


def animation(
    run: Run, *, lanes: Sequence[np.ndarray] = (), goal_areas: Sequence[np.ndarray] = ()
) -> FuncAnimation:
    """Animate the drive from above with each plan, in real time. Save it with `.save("run.gif", writer="pillow")`.

    Args:
        run: The result of `simulate`.
        lanes: Outlines [points, 2] of lanes, in metres. Without them, the road is drawn from the path's edges.
        goal_areas: Outlines [points, 2] of areas to mark as the goal, in metres.
    """
    require_instance("run", run, Run)
    view = _View.of(run, np.arange(len(run.states)))
    # A long drive is followed by the camera.
    follows, half = (view.high - view.low)[0] > _STRIP_LENGTH, np.array([0.4, 0.12]) * _STRIP_LENGTH
    shape = half[1] / half[0] if follows else view.height_over_width
    figure, ax = plt.subplots(figsize=(9, 8.4 * shape + 1), layout="constrained")
    _draw_map(ax, run, view, lanes, goal_areas)
    scenery, (planned,) = len(ax.patches), ax.plot([], [], color=COLORS[0])

    def draw(step: int) -> list:
        for patch in list(ax.patches)[scenery:]:
            patch.remove()
        _draw_step(ax, run, view.turn, step, 1.0)
        places = _turned(run.plans[step].states[:, POSITION], view.turn)
        planned.set_data(*places.T)
        (view._replace(low=places[0] - half, high=places[0] + half) if follows else view).frame(ax)
        ax.set_title(
            f"{step * run.scene.dt:.1f} s, {run.states[step, SPEED]:.1f} m/s, {run.plans[step].status}"
        )
        return []

    return FuncAnimation(figure, draw, len(run.plans), interval=1000 * run.scene.dt)

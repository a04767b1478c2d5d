"""Pictures of a run."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.animation import FuncAnimation
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import jaxrisk
from jaxrisk.plot import COLORS, vehicle
from planners._checks import require_instance
from planners._mpc.plan import Status
from planners._mpc.problem.dynamics import HEADING, POSITION, SPEED, X, Y
from planners._mpc.problem.path import Path, arc_length
from planners._simulation.closed_loop import Run
from planners.plot._labels import Labels

# Metres of map round the drive, along the page and up it.
_MARGINS = np.array([12.0, 8.0])
# A map is at least this many times as wide as it is tall.
_LEAST_ASPECT = 1.6
# In metres: the most of a drive that one strip of map shows along the page.
_STRIP_LENGTH = 150.0
_MOST_STRIPS = 3
# In metres. A drive that goes further up the page may be turned to lie level.
_TALLEST = 50.0
# Metres of map to each side of an ego that the camera follows, along the page and up it.
_CAMERA_REACH = np.array([0.4, 0.12]) * _STRIP_LENGTH

# About this many moments are drawn on a strip.
_SNAPSHOTS = 6
_FAINT = 0.25
# In denser traffic, faint copies of everyone would hide the picture.
_MOST_FAINT_ACTORS = 3

_EGO_COLOR = COLORS[0]
_ACTOR_COLOR = COLORS[1]
_FAILURE_COLOR = COLORS[1]
_GOAL_COLOR = COLORS[2]
_PLAN_COLOR = COLORS[5]


def _times(run: Run) -> np.ndarray:
    return run.scene.dt * np.arange(len(run.states))


def _map_turn(run: Run) -> float:
    """The angle by which the map is turned. A long drive up the page would be a thin line."""
    places = run.states[:, POSITION] @ [1, 1j]
    is_tall = np.ptp(places.imag) > max(_TALLEST, np.ptp(places.real) / 3)
    return -float(np.angle(places[-1] - places[0])) if is_tall else 0.0


def _turned(points: np.ndarray, turn: float) -> np.ndarray:
    return points @ np.array([[np.cos(turn), np.sin(turn)], [-np.sin(turn), np.cos(turn)]])


def _turned_pose(state: np.ndarray, turn: float) -> list[float]:
    return [*_turned(state[POSITION], turn), state[HEADING] + turn]


class _View(NamedTuple):
    """A part of the drive, as one strip of map."""

    turn: float
    steps: np.ndarray
    low: np.ndarray  # [2] the lower left corner, in the turned frame
    high: np.ndarray

    @classmethod
    def of(cls, run: Run, steps: np.ndarray, least_width: float = 0.0) -> Self:
        turn = _map_turn(run)
        places = _turned(run.states[steps, POSITION], turn)
        low = places.min(0) - _MARGINS
        high = places.max(0) + _MARGINS
        width, height = high - low
        wanted_width = max(width, _LEAST_ASPECT * height, least_width)
        widening = np.array([(wanted_width - width) / 2, 0])
        return cls(turn, steps, low - widening, high + widening)

    @property
    def width(self) -> float:
        return self.high[X] - self.low[X]

    @property
    def height_over_width(self) -> float:
        return (self.high[Y] - self.low[Y]) / self.width

    def frame(self, ax: Axes) -> None:
        ax.set(xlim=(self.low[X], self.high[X]), ylim=(self.low[Y], self.high[Y]), aspect="equal")


def _strips(run: Run) -> list[_View]:
    """One for a short drive, and several for a long one.

    A very long one is shown only at its start, its closest call and its end.
    """
    steps = np.arange(len(run.states))
    whole = _View.of(run, steps)
    if whole.width <= _STRIP_LENGTH:
        return [whole]

    # These are in metres driven.
    driven = arc_length(run.states[:, POSITION])
    total = driven[-1]
    count = min(int(np.ceil(whole.width / _STRIP_LENGTH)), _MOST_STRIPS)
    span = min(total / count, _STRIP_LENGTH)
    starts = np.linspace(0, total - span, count)
    leaves_gaps = span * count < 0.999 * total
    if leaves_gaps and np.isfinite(run.clearance.min()):
        closest_call = driven[run.clearance.argmin()]
        starts[1] = np.clip(closest_call - span / 2, span, total - 2 * span)

    views = []
    for start in starts:
        first, last = driven.searchsorted([start, start + span])
        views.append(_View.of(run, steps[first : last + 1], span + 2 * _MARGINS[X]))
    return views


def _road_outline(path: Path) -> np.ndarray:
    normal = np.column_stack([-np.sin(path.heading), np.cos(path.heading)])
    left_edge = path.points + path.left[:, None] * normal
    right_edge = path.points - path.right[:, None] * normal
    return np.concatenate([left_edge, right_edge[::-1]])


def _draw_map(
    ax: Axes, run: Run, view: _View, lanes: Sequence[np.ndarray], goal_areas: Sequence[np.ndarray]
) -> None:
    path = run.scene.path
    for outline in lanes or [_road_outline(path)]:
        ax.fill(*_turned(outline, view.turn).T, facecolor="0.93", edgecolor="0.75", linewidth=0.6)
    for outline in goal_areas:
        ax.fill(*_turned(outline, view.turn).T, color=_GOAL_COLOR, alpha=0.3, linewidth=0)
    ax.plot(*_turned(path.points, view.turn).T, color="0.55", linestyle=":", linewidth=1)
    view.frame(ax)


class _Body(NamedTuple):
    vehicle: jaxrisk.Vehicle
    pose: list[float]  # on the turned map


def _draw_step(ax: Axes, run: Run, turn: float, step: int, *, is_solid: bool) -> list[_Body]:
    """The road users at one step. It returns those that it drew."""
    alpha = 1.0 if is_solid else _FAINT
    drawn = []

    def draw(body: jaxrisk.Vehicle, state: np.ndarray, color: str) -> None:
        if not np.isnan(state[X]):
            pose = _turned_pose(state, turn)
            vehicle(body, jaxrisk.EgoState(pose, 0), circles=False, color=color, alpha=alpha, ax=ax)
            drawn.append(_Body(body, pose))

    if is_solid or len(run.scene.actors) <= _MOST_FAINT_ACTORS:
        for actor in run.scene.actors:
            draw(actor.vehicle, actor.track[step], _ACTOR_COLOR)
    draw(run.planner.ego, run.states[step], _EGO_COLOR)
    return drawn


def _draw_snapshots(ax: Axes, run: Run, view: _View, solid_step: int) -> None:
    """The road users at evenly spaced steps, each with its time, and all but one faint."""
    stride = max(len(view.steps) // _SNAPSHOTS, 1)
    spaced = view.steps[(view.steps - solid_step) % stride == 0]
    # The solid one comes first, so that it gets the best place for its label.
    steps = [solid_step, *spaced[spaced != solid_step]]
    labels = Labels(ax)
    for step in steps:
        for body in _draw_step(ax, run, view.turn, step, is_solid=step == solid_step):
            labels.keep_off(*body)
    for step in steps:
        pose = _turned_pose(run.states[step], view.turn)
        labels.write(f"{step * run.scene.dt:.1f} s", run.planner.ego, pose, _EGO_COLOR)


def _draw_strip(
    ax: Axes, run: Run, view: _View, lanes: Sequence[np.ndarray], goal_areas: Sequence[np.ndarray]
) -> None:
    _draw_map(ax, run, view, lanes, goal_areas)
    ax.plot(*_turned(run.states[:, POSITION], view.turn).T, color=_EGO_COLOR)
    closest_step = int(run.clearance.argmin())
    middle_step = view.steps[len(view.steps) // 2]
    _draw_snapshots(ax, run, view, closest_step if closest_step in view.steps else middle_step)
    view.frame(ax)
    ax.set(xlabel="", ylabel="")


def _label_map(ax: Axes, turn: float) -> None:
    if turn:
        ax.set(xlabel=f"metres, in a frame turned by {np.degrees(turn):.0f}°", ylabel="")
    else:
        ax.set(xlabel="x (m)", ylabel="y (m)")


def _title(run: Run) -> str:
    clearance = run.clearance.min()
    if not np.isfinite(clearance):
        return run.scene.name
    outcome = "contact" if run.collided else f"least clearance {clearance:.2f} m"
    time = _times(run)[run.clearance.argmin()]
    return f"{run.scene.name}: {outcome} at {time:.1f} s (solid)"


def _draw_spending(ax: Axes, run: Run, field: str, axis_label: str) -> None:
    """The plans' `field`, "risk" or "probability", against its budget or bound."""
    by_plan = np.array([getattr(plan, field) for plan in run.plans])  # [plans, steps ahead]
    if run.planner.budget:
        limit = getattr(run.planner.budget, field)
        planned = by_plan.sum(1)
        planned_label = "whole plan"
        limit_label = "budget"
        failure_label = "no plan within budget and road"
    else:
        limit = getattr(run.planner.bounds, field)
        planned = by_plan.max(1)
        planned_label = "peak of the plan"
        limit_label = "bound"
        failure_label = "no plan within bounds and road"

    times = _times(run)
    planned_at = times[:-1]
    ax.plot(planned_at, planned, color=_PLAN_COLOR, label=planned_label)
    ax.plot(times[1:], by_plan[:, 0], color=_EGO_COLOR, label="as driven")
    if np.isfinite(limit):
        ax.axhline(limit, color="black", linestyle="--", linewidth=1, label=limit_label)
    failed = np.array([plan.status is not Status.WITHIN_BOUNDS for plan in run.plans])
    if failed.any():
        ax.plot(
            planned_at[failed],
            planned[failed],
            "x",
            color=_FAILURE_COLOR,
            markersize=4,
            label=failure_label,
        )
    ax.set(xlabel="time (s)", ylabel=axis_label)
    if not planned.any():
        scale = limit if np.isfinite(limit) else 1
        ax.set_ylim(-0.05 * scale, 1.1 * scale)


def _draw_speed(ax: Axes, run: Run) -> None:
    speeds = run.states[:, SPEED]
    ax.plot(_times(run), speeds, color=_EGO_COLOR)
    ax.set(xlabel="time (s)", ylabel="speed (m/s)", ylim=(0, 1.1 * speeds.max() + 0.1))


def _draw_legend(figure: Figure, axes: Sequence[Axes]) -> None:
    """One for all these axes, with each label once."""
    lines: dict[str, Artist] = {}
    for ax in axes:
        handles, labels = ax.get_legend_handles_labels()
        lines.update(zip(labels, handles, strict=True))
    figure.legend(lines.values(), lines.keys(), loc="outside lower center", ncols=4, frameon=False)


def overview(
    run: Run, *, lanes: Sequence[np.ndarray] = (), goal_areas: Sequence[np.ndarray] = ()
) -> Figure:
    """Draw the drive from above, over plots of its risk, collision probability and speed in time.

    Args:
        run: The result of `simulate`.
        lanes: Outlines [points, 2] of lanes, in metres. Without them, the road is drawn from the
            path's edges.
        goal_areas: Outlines [points, 2] of areas to mark as the goal, in metres.
    """
    require_instance("run", run, Run)
    views = _strips(run)
    # Each strip has a row, named by its index. The last row holds risk, probability and speed.
    strip_names = [str(index) for index in range(len(views))]
    mosaic = ";".join([3 * name for name in strip_names] + ["RPS"])
    strip_inches = [10 * view.height_over_width + 0.3 for view in views]
    figure, axes = plt.subplot_mosaic(
        mosaic,
        figsize=(11, sum(strip_inches) + 3.2),
        height_ratios=[*strip_inches, 2.2],
        layout="constrained",
    )
    figure.get_layout_engine().set(h_pad=0.08)  # type: ignore[union-attr, call-arg]

    strip_axes = [axes[name] for name in strip_names]
    for ax, view in zip(strip_axes, views, strict=True):
        _draw_strip(ax, run, view, lanes, goal_areas)
    _label_map(strip_axes[-1], views[0].turn)
    strip_axes[0].set_title(_title(run), parse_math=False)

    unit = run.planner._severities.unit
    _draw_spending(axes["R"], run, "risk", f"risk ({unit})" if unit else "risk")
    _draw_spending(axes["P"], run, "probability", "collision probability")
    _draw_legend(figure, [axes["R"], axes["P"]])
    _draw_speed(axes["S"], run)
    return figure


def animation(
    run: Run, *, lanes: Sequence[np.ndarray] = (), goal_areas: Sequence[np.ndarray] = ()
) -> FuncAnimation:
    """Animate the drive from above with each plan, in real time.

    Save it with `.save("run.gif", writer="pillow")`.

    Args:
        run: The result of `simulate`.
        lanes: Outlines [points, 2] of lanes, in metres. Without them, the road is drawn from the
            path's edges.
        goal_areas: Outlines [points, 2] of areas to mark as the goal, in metres.
    """
    require_instance("run", run, Run)
    view = _View.of(run, np.arange(len(run.states)))
    camera_follows = view.width > _STRIP_LENGTH
    if camera_follows:
        height_over_width = _CAMERA_REACH[Y] / _CAMERA_REACH[X]
    else:
        height_over_width = view.height_over_width
    figure, ax = plt.subplots(figsize=(9, 8.4 * height_over_width + 1), layout="constrained")
    _draw_map(ax, run, view, lanes, goal_areas)
    map_patches = len(ax.patches)
    (plan_line,) = ax.plot([], [], color=_EGO_COLOR)

    def draw(step: int) -> list:
        for patch in list(ax.patches)[map_patches:]:
            patch.remove()
        _draw_step(ax, run, view.turn, step, is_solid=True)
        plan = run.plans[step]
        places = _turned(plan.states[:, POSITION], view.turn)
        plan_line.set_data(*places.T)
        shown = view
        if camera_follows:
            shown = view._replace(low=places[0] - _CAMERA_REACH, high=places[0] + _CAMERA_REACH)
        shown.frame(ax)
        time = step * run.scene.dt
        ax.set_title(f"{time:.1f} s, {run.states[step, SPEED]:.1f} m/s, {plan.status}")
        return []

    return FuncAnimation(figure, draw, len(run.plans), interval=1000 * run.scene.dt)

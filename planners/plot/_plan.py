"""One plan on its road, among the forecasts."""

from collections.abc import Iterable
from typing import NamedTuple, Self

import matplotlib.pyplot as plt
import numpy as np
from matplotlib import patches
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.lines import Line2D
from matplotlib.transforms import ScaledTranslation

import jaxrisk
from jaxrisk.plot import COLORS, vehicle
from planners._checks import require_instance, tuple_of
from planners._mpc.plan import Plan, Status
from planners._mpc.problem.dynamics import POSE, POSITION, SPEED, X, Y
from planners._mpc.problem.forecast import Forecast, valid_steps
from planners._mpc.problem.path import Path
from planners._simulation.closed_loop import corners, rectangle_gap
from planners.plot._labels import Labels

# Metres of map round all that must be seen.
_MARGIN = 9.0
# The least and the most that a map's width may be, in heights.
_ASPECTS = (1.0, 3.2)
_WIDTH_IN_INCHES = 8.0
# A road user is singled out from this share of the budget on, as long as there are colours.
_NOTABLE_USAGE = 0.005
_NOTABLE_COLORS = (COLORS[1], COLORS[2], COLORS[3], COLORS[4])
_EGO_COLOR = COLORS[0]
_OTHERS_COLOR = "0.45"
# The ego is outlined at about so many times.
_SNAPSHOTS = 3


class _RoadUser(NamedTuple):
    """A forecast in NumPy."""

    body: jaxrisk.Vehicle
    weights: np.ndarray  # [modes]
    poses: np.ndarray  # [modes, steps, 3] NaN where it is not valid
    position_cov: np.ndarray  # [modes, steps, 2, 2]

    @classmethod
    def of(cls, forecast: Forecast) -> Self:
        states = forecast._mixture.modes
        is_there = valid_steps(states) & (forecast._weights > 0)
        poses = np.where(is_there[..., None], np.asarray(states.mean, float)[..., POSE], np.nan)
        cov = np.broadcast_to(np.asarray(states.position_cov, float), (*is_there.shape, 2, 2))
        return cls(forecast.vehicle, forecast._weights, poses.swapaxes(0, 1), cov.swapaxes(0, 1))

    @property
    def first_pose(self) -> np.ndarray | None:
        """Of the likeliest mode that is ever there."""
        by_weight = self.poses[np.argsort(-self.weights, kind="stable")].reshape(-1, 3)
        return next((pose for pose in by_weight if not np.isnan(pose[X])), None)


class _Notable(NamedTuple):
    """A road user on whom the plan spends, and where the two are most likely to meet."""

    place: int  # in the list of forecasts
    usage: float
    color: str
    mode: int
    step: int


def _closest_call(ego_outlines: np.ndarray, user: _RoadUser) -> tuple[int, int]:
    """The mode and the step, by the gap in stds and the mode's weight."""
    is_there = ~np.isnan(user.poses[..., X])
    outlines = corners(user.body, np.nan_to_num(user.poses))
    towards = outlines.mean(-1) - ego_outlines.mean(-1)
    direction = np.stack([towards.real, towards.imag], -1) / (abs(towards)[..., None] + 1e-9)
    variance = np.einsum("...i,...ij,...j", direction, user.position_cov, direction)
    gaps = rectangle_gap(np.broadcast_to(ego_outlines, outlines.shape), outlines)
    log_chance = np.log(user.weights + 1e-30)[:, None] - gaps**2 / (2 * variance + 1e-6)
    mode, step = np.unravel_index(np.where(is_there, log_chance, -np.inf).argmax(), gaps.shape)
    return int(mode), int(step)


def _notables(plan: Plan, ego: jaxrisk.Vehicle, users: list[_RoadUser]) -> list[_Notable]:
    if plan.usage_by_forecast is None:
        return []
    usages = plan.usage_by_forecast
    outlines = corners(ego, plan.states[1:])
    return [
        _Notable(int(place), usages[place], color, *_closest_call(outlines, users[place]))
        for place, color in zip(np.argsort(-usages), _NOTABLE_COLORS, strict=False)
        if usages[place] >= _NOTABLE_USAGE and users[place].first_pose is not None
    ]


def _frame(plan: Plan, users: list[_RoadUser], notables: list[_Notable]) -> np.ndarray:
    """[low or high, 2] The corners of a map with the plan, and all on whom it spends."""
    places = [plan.states[:, POSITION]]
    for notable in notables:
        way = users[notable.place].poses[notable.mode, : notable.step + 1]
        places.append(way[:, POSITION])
    points = np.concatenate(places)
    low = np.nanmin(points, 0) - _MARGIN
    high = np.nanmax(points, 0) + _MARGIN
    width, height = high - low
    narrowest, widest = _ASPECTS
    size = np.array([max(width, narrowest * height), max(height, width / widest)])
    return (low + high) / 2 + np.outer([-0.5, 0.5], size)


def _draw_road(ax: Axes, path: Path, frame: np.ndarray) -> None:
    """With as much past its ends as the map may show."""
    beyond = 0.0
    if not path._is_ring:
        ends = path.points[[0, -1]]
        beyond = np.linalg.norm(ends - frame.mean(0), axis=1).min() + np.ptp(frame, axis=0).sum()
    indices = np.arange(path._index_at(-beyond), path._index_at(path._length + beyond) + 1)
    samples = path._samples(indices, np.zeros(2))
    line = np.column_stack([samples.x, samples.y])
    normal = np.column_stack([-np.sin(samples.heading), np.cos(samples.heading)])

    def beside(offset: np.ndarray) -> np.ndarray:
        return line + offset[:, None] * normal

    def fill(left: np.ndarray, right: np.ndarray, color: str) -> None:
        outline = np.concatenate([beside(left), beside(right)[::-1]])
        ax.add_collection(PolyCollection([outline], facecolor=color, linewidth=0, zorder=0))

    fill(samples.left, -samples.right, "0.94")
    fill(samples.left, samples.left - samples.oncoming_left, "0.87")
    fill(samples.oncoming_right - samples.right, -samples.right, "0.87")
    edges = [beside(samples.left), beside(-samples.right)]
    ax.add_collection(LineCollection(edges, color="0.3", linewidth=0.8, zorder=1))
    for offset in (np.zeros(len(line)), *path._lanes_at(samples.progress)):
        ax.plot(*beside(offset).T, color="0.6", linestyle=":", linewidth=0.8, zorder=1)


def _draw_body(
    ax: Axes, labels: Labels, body: jaxrisk.Vehicle, pose: np.ndarray, color: str
) -> None:
    vehicle(body, jaxrisk.EgoState(pose, 0), circles=False, color=color, ax=ax)
    labels.keep_off(body, pose)


def _draw_outline(
    ax: Axes, labels: Labels, body: jaxrisk.Vehicle, pose: np.ndarray, color: str, style: str = "-"
) -> None:
    outline = corners(body, pose)
    points = np.column_stack([outline.real, outline.imag])
    ax.add_patch(patches.Polygon(points, fill=False, color=color, linestyle=style, zorder=4))
    labels.keep_off(body, pose)


def _draw_user(ax: Axes, labels: Labels, user: _RoadUser, color: str) -> None:
    if user.first_pose is None:
        return
    boldness = np.sqrt(user.weights.clip(0, 1))
    ways = LineCollection(
        list(user.poses[..., POSITION]),
        color=color,
        linewidths=0.4 + 1.2 * boldness,
        alpha=0.15 + 0.65 * boldness,
        zorder=2,
    )
    ax.add_collection(ways)
    _draw_body(ax, labels, user.body, user.first_pose, color)


def _draw_closest_call(ax: Axes, labels: Labels, user: _RoadUser, notable: _Notable) -> None:
    pose = user.poses[notable.mode, notable.step]
    _draw_outline(ax, labels, user.body, pose, notable.color, "--")
    variances, directions = np.linalg.eigh(user.position_cov[notable.mode, notable.step])
    width, height = 2 * np.sqrt(variances.clip(0))
    angle = np.degrees(np.arctan2(directions[Y, 0], directions[X, 0]))
    one_std = patches.Ellipse((pose[X], pose[Y]), width, height, angle=angle, color=notable.color)
    one_std.set(fill=False, linestyle=":", linewidth=0.9, zorder=4)
    ax.add_patch(one_std)
    way = user.poses[notable.mode, : notable.step + 1, POSITION]
    ax.plot(*way.T, color=notable.color, linestyle="--", linewidth=1, zorder=4)


def _share(usage: float) -> str:
    return f"{usage:.0%} of" if usage < 2 else f"{usage:,.0f} times"


def _title(plan: Plan) -> str:
    limit = "bounds" if plan.usage_by_forecast is None else "budget"
    first_speed, last_speed = plan.states[[0, -1], SPEED]
    parts = [f"From {first_speed:.1f} to {abs(last_speed):.1f} m/s"]
    if plan.usage >= _NOTABLE_USAGE or plan.usage_by_forecast is not None:
        parts.append(f"uses {_share(plan.usage)} the {limit}")
    if plan.status is Status.LEAVES_ROAD:
        parts.append("leaves the road")
    if plan.is_trapped:
        parts.append("ends trapped")
    return "; ".join(parts)


def _draw_legend(ax: Axes, notables: list[_Notable], has_others: bool, dt: float) -> None:
    entries = {"plan": Line2D([], [], color=_EGO_COLOR, linewidth=2)}
    for notable in notables:
        label = f"forecast {notable.place}: {_share(notable.usage)} the budget"
        label += f", closest at {dt * (notable.step + 1):.1f} s"
        entries[label] = Line2D([], [], color=notable.color)
    if has_others:
        entries["others" if notables else "forecasts"] = Line2D([], [], color=_OTHERS_COLOR)
    # Below the axis's own label, whatever the map's height.
    below = ax.transAxes + ScaledTranslation(0, -0.5, ax.figure.dpi_scale_trans)
    ax.legend(
        entries.values(),
        entries.keys(),
        loc="upper center",
        bbox_to_anchor=(0.5, 0),
        bbox_transform=below,
        ncols=2,
        fontsize="small",
        frameon=False,
    )


def _read_forecasts(plan: Plan, forecasts: Iterable[Forecast]) -> list[_RoadUser]:
    users = [_RoadUser.of(each) for each in tuple_of("forecasts", forecasts, Forecast)]
    usages = plan.usage_by_forecast
    has_other_steps = any(user.poses.shape[1] != len(plan.controls) for user in users)
    if has_other_steps or (usages is not None and len(usages) != len(users)):
        count = "" if usages is None else f"{len(usages)} "
        raise ValueError(
            f"forecasts must be the {count}of {len(plan.controls)} steps that the plan was made for"
        )
    return users


def plan(plan: Plan, path: Path, forecasts: Iterable[Forecast], *, ax: Axes | None = None) -> Axes:
    """Draw one plan from above, on its road and among the forecasts, and return the axes.

    Each road user stands at its first step, with a line for each mode; a likelier one is bolder.
    The four on whom the plan spends most of its budget have a colour, and an entry in the legend.
    Each of them is also dashed where it comes closest, with the ellipse of one std.

    Args:
        plan: The result of `Planner.plan`.
        path: The path that it was given.
        forecasts: The forecasts that it was given, in their order.
        ax: The axes to draw on. By default, those of a new figure.
    """
    require_instance("plan", plan, Plan)
    require_instance("path", path, Path)
    if plan._ego is None or plan._dt is None:
        raise ValueError("plan must come from Planner.plan, which records the ego's size in it")
    ego = plan._ego
    users = _read_forecasts(plan, forecasts)
    notables = _notables(plan, ego, users)
    frame = _frame(plan, users, notables)
    if ax is None:
        width, height = np.ptp(frame, axis=0)
        inches = (_WIDTH_IN_INCHES, 0.85 * _WIDTH_IN_INCHES * height / width + 1.6)
        _, ax = plt.subplots(figsize=inches, layout="constrained")
    ax.set(xlim=frame[:, X], ylim=frame[:, Y], title=_title(plan))
    labels = Labels(ax)

    _draw_road(ax, path, frame)
    colors = {notable.place: notable.color for notable in notables}
    for place, user in enumerate(users):
        _draw_user(ax, labels, user, colors.get(place, _OTHERS_COLOR))
    for notable in notables:
        _draw_closest_call(ax, labels, users[notable.place], notable)

    poses = plan.states[:, POSE]
    snapshots = np.unique(np.linspace(0, len(poses) - 1, _SNAPSHOTS + 1).round().astype(int))[1:]
    ax.plot(*poses[:, POSITION].T, color=_EGO_COLOR, linewidth=2, zorder=4)
    _draw_body(ax, labels, ego, poses[0], _EGO_COLOR)
    for step in snapshots:
        _draw_outline(ax, labels, ego, poses[step], _EGO_COLOR)

    for notable in notables:
        user = users[notable.place]
        labels.write(str(notable.place), user.body, user.first_pose, notable.color)
    for step in snapshots:
        labels.write(f"{plan._dt * step:.3g} s", ego, poses[step], _EGO_COLOR)
    _draw_legend(ax, notables, len(users) > len(notables), plan._dt)
    return ax

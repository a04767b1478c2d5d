"""Pictures of vehicles, uncertainty and risk.

Each function draws on the axes given, or on new ones, and returns them. Needs the `plot` extra.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxrisk._base import checks
from jaxrisk._base.arrays import Numeric, read, to_jax
from jaxrisk._base.extras import require_extra
from jaxrisk._base.pytree import unchecked_replace
from jaxrisk._geometry.cover import Cover
from jaxrisk._geometry.encounter import Sizes
from jaxrisk._geometry.intervals import disjoint_intervals, pair_intervals
from jaxrisk._model import Model
from jaxrisk._states.base import HEADING, POSITION, SPEED
from jaxrisk._states.ego import EgoState
from jaxrisk._states.mixture import Mixture
from jaxrisk._states.object import ObjectState
from jaxrisk._trajectories.contact.first_contact import FirstContact

require_extra("plot", "matplotlib")

from matplotlib.axes import Axes

from jaxrisk.plot._encounters import near_miss
from jaxrisk.plot._forecasts import calibration, forecast
from jaxrisk.plot._shared import (
    COLORS,
    axes_or_new,
    exact_pose,
    map_axes,
    require_single,
    text_legend,
)
from jaxrisk.plot._vehicle import vehicle

__all__ = [
    "COLORS",
    "calibration",
    "encounter",
    "first_contact",
    "forecast",
    "heading_intervals",
    "near_miss",
    "pair_shares",
    "risk_field",
    "risk_over_time",
    "vehicle",
]

_HEADINGS_DRAWN = 1440
_CONTOUR_LEVELS = 24
_ARROWS_ACROSS = 20
# An arrow is left out if it is shorter than this share of the longest.
_SHORTEST_ARROW = 0.03


def encounter(
    model: Model, ego: EgoState, obj: ObjectState | Mixture, *, ax: Axes | None = None
) -> Axes:
    """Draw both vehicles in the model's shape.

    A mixture's modes are the fainter the less they weigh.
    """
    circles = model._shape.is_circle_cover
    ax = vehicle(model.ego, ego, circles=circles, ax=ax)
    if isinstance(obj, ObjectState):
        return vehicle(model.obj, obj, circles=circles, ax=ax)
    for index in np.ndindex(obj.modes.shape):
        alpha = 0.2 + 0.8 * float(obj.weights[index])
        vehicle(model.obj, obj.modes[index], circles=circles, alpha=alpha, ax=ax)
    return ax


def risk_field(
    model: Model,
    ego: EgoState,
    obj: ObjectState,
    *,
    reach: float = 10.0,
    points: int = 81,
    ax: Axes | None = None,
) -> Axes:
    """Draw the risk as the object's mean moves up to `reach` metres from the ego.

    Arrows point up its gradient.
    """
    checks.instance("obj", obj, ObjectState)
    require_single(ego=ego, obj=obj)
    unit_steps = np.linspace(-1, 1, checks.count("points", points, least=2))
    offsets = unit_steps * checks.setting("reach", reach, checks.POSITIVE)
    ego_x, ego_y = exact_pose(ego)[POSITION]
    x, y = np.meshgrid(ego_x + offsets, ego_y + offsets)
    risk, gradient = model.risk_and_grad(ego, _moved_to(obj, x, y))

    ax = map_axes(ax)
    contours = ax.contourf(x, y, risk, _CONTOUR_LEVELS, cmap="cividis")
    unit = model.severity.unit
    colorbar = ax.figure.colorbar(contours, ax=ax)
    colorbar.set_label(f"risk ({unit})" if unit else "risk", parse_math=False)
    _arrows(ax, x, y, np.asarray(gradient.object_mean)[..., POSITION], reach)
    return vehicle(model.ego, ego, circles=False, color=COLORS[5], ax=ax)


def _moved_to(obj: ObjectState, x: np.ndarray, y: np.ndarray) -> ObjectState:
    """The same object at each of these positions."""
    heading = exact_pose(obj)[HEADING]
    speed = float(obj.mean[SPEED])
    mean = np.stack(np.broadcast_arrays(x, y, heading, speed), -1)
    # A new state keeps what float32 rounds off the positions.
    moved = ObjectState.from_std(mean, np.zeros(4))
    repeated = obj._broadcast_to(x.shape)
    return unchecked_replace(repeated, mean=moved.mean, _remainder=moved._remainder)


def _arrows(ax: Axes, x: np.ndarray, y: np.ndarray, slope: np.ndarray, reach: float) -> None:
    """Draw `slope` [points, points, 2] at some points of the grid."""
    stride = max(len(x) // _ARROWS_ACROSS, 1)
    sparse = np.s_[::stride, ::stride]
    slope = slope[sparse]
    size = np.linalg.norm(slope, axis=-1)
    shown = size > _SHORTEST_ARROW * size.max()
    if not shown.any():
        return
    arrows = slope[shown] / size.max() * reach / 8
    ax.quiver(
        x[sparse][shown],
        y[sparse][shown],
        *arrows.T,
        color="white",
        angles="xy",
        scale_units="xy",
        scale=1,
    )


def pair_shares(
    model: Model, ego: EgoState, obj: ObjectState | Mixture, *, ax: Axes | None = None
) -> Axes:
    """Draw how the collision probability is shared among the circle pairs."""
    require_single(ego=ego, obj=obj)
    ax = axes_or_new(ax)
    shares = np.asarray(model.shares(ego, obj))
    largest = max(shares.max(), 1e-9)
    image = ax.imshow(shares, cmap="cividis", vmin=0, vmax=largest, aspect="auto")
    ax.figure.colorbar(image, ax=ax, label="share of the probability")
    for (row, column), share in np.ndenumerate(shares):
        color = "black" if share > largest / 2 else "white"
        ax.text(column, row, f"{share:.3g}", ha="center", va="center", color=color)
    ax.set(
        xticks=range(shares.shape[1]),
        yticks=range(shares.shape[0]),
        title=f"probability {shares.sum():.3g}",
        xlabel="object circle (0 is the front)",
        ylabel="ego circle (0 is the front)",
    )
    return ax


def heading_intervals(model: Model, position: Numeric, *, ax: Axes | None = None) -> Axes:
    """Draw the headings at which each pair shares a contact.

    The object's centre is at `position`, an (x, y) in the ego's frame.
    """
    position = np.asarray(checks.checked("position", position), float)
    if position.shape != (2,):
        raise ValueError(f"position must have shape [2], not {list(position.shape)}")
    require_single(ego=model.ego, obj=model.obj)
    cuts, shares = _shares_by_heading(model, position)

    ax = axes_or_new(ax)
    pairs = np.arange(shares.shape[1])
    edges = np.arange(len(pairs) + 1) - 0.5
    touching = np.ma.masked_equal(shares.T, 0)
    mesh = ax.pcolormesh(cuts, edges, touching, cmap="cividis", vmin=0, vmax=1)
    ax.figure.colorbar(mesh, ax=ax, label="share: 1 / pairs that touch")
    ax.hlines(edges, 0, 2 * np.pi, color="white", linewidth=3)
    names = [f"{first}, {second}" for first, second in np.ndindex(model._circles)]
    ax.set_yticks(pairs.astype(float), names)
    ax.set_xticks(np.arange(5) * np.pi / 2, ["0", "π/2", "π", "3π/2", "2π"])
    ax.set(
        xlabel="object heading less the ego's (rad)",
        ylabel="ego circle, object circle",
        ylim=(edges[-1], edges[0]),
    )
    return ax


def _shares_by_heading(model: Model, position: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The headings [intervals + 1] at which shares may change, and those [intervals, pairs]."""
    x, y = position
    intervals = pair_intervals(Cover.of(model.ego, model.obj), x, y)
    cuts, shares = disjoint_intervals(*intervals)
    if model._shape.is_circle_cover:
        return cuts, shares

    # Any other shape is tested in the middle of many narrow intervals.
    cuts = np.union1d(cuts, np.linspace(0, 2 * np.pi, _HEADINGS_DRAWN + 1))
    middles = (cuts[1:] + cuts[:-1]) / 2
    poses = [to_jax(column) for column in np.broadcast_arrays(x, y, middles)]
    sizes = Sizes(model.ego.length, model.ego.width, model.obj.length, model.obj.width)
    touching = np.asarray(model._shape.touching_pairs(sizes, *poses)).T
    return cuts, touching / np.maximum(touching.sum(-1, keepdims=True), 1)


def risk_over_time(
    times: Numeric,
    risk: Numeric,
    *,
    label: str | None = None,
    unit: str = "J",
    ax: Axes | None = None,
) -> Axes:
    """Draw risk [steps], or several [..., steps], against times [steps] in seconds.

    Each call takes a new colour.
    """
    ax = axes_or_new(ax)
    times = read("times", times)
    curves = read("risk", risk, times.shape).reshape(-1, len(times))
    for index, curve in enumerate(curves):
        color = COLORS[len(ax.lines) % len(COLORS)]
        ax.plot(times, curve, color=color, label=label if index == 0 else None)
    ax.set_xlabel("time (s)")
    ax.set_ylabel(f"risk ({unit})", parse_math=False)
    if label:
        # Matplotlib calls a line without a label _child0, _child1 and so on.
        named = [line for line in ax.lines if not str(line.get_label()).startswith("_child")]
        text_legend(ax, named, [str(line.get_label()) for line in named])
    return ax


def first_contact(
    times: Numeric,
    contact: FirstContact,
    *,
    labels: Sequence[str] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw when and with whom one ego trajectory's first contact comes.

    Each step has a stack of bars. `times` [steps] are in seconds, and `labels` name the objects.
    The six likeliest objects get a colour of their own.
    """
    checks.instance("contact", contact, FirstContact)
    if contact.probability.ndim != 3:
        raise ValueError("contact must be that of a single ego trajectory: index it first")
    # [objects, steps], summed over the modes.
    by_object = np.einsum("oms,om->os", contact.probability, contact.weights)
    times = np.asarray(read("times", times, by_object.shape[1:]))
    if labels is None:
        labels = [f"object {index}" for index in range(len(by_object))]
    layers = _layers(by_object, list(labels))

    # A bar covers the time since the step before.
    if len(times) > 1:
        widths = np.diff(times, prepend=2 * times[0] - times[1])
    else:
        widths = np.ones(len(times))
    ax = axes_or_new(ax)
    style: dict[str, Any] = {"align": "edge", "edgecolor": "white", "linewidth": 0.4}
    bottom = np.zeros(len(times))
    bars = []
    for (_, heights), color in zip(layers, COLORS, strict=False):
        bars.append(ax.bar(times, heights, -widths, bottom, color=color, **style))
        bottom = bottom + heights
    if layers:
        text_legend(ax, bars, [f"{label}: {heights.sum():.2g}" for label, heights in layers])
    title = f"probability of any contact: {float(contact.total_probability()):.2g}"
    ax.set(xlabel="time (s)", ylabel="probability of a first contact", title=title)
    return ax


def _layers(by_object: np.ndarray, labels: list[str]) -> list[tuple[str, np.ndarray]]:
    """The label and the heights for each colour, likeliest first. The last pools the rest."""
    if len(labels) != len(by_object):
        raise ValueError(
            f"labels must name each of the {len(by_object)} objects, not {len(labels)}"
        )
    totals = by_object.sum(1)
    order = np.argsort(-totals, kind="stable")
    possible = order[totals[order] > 0]
    likeliest, rest = np.split(possible, [len(COLORS) - 1])
    layers = [(labels[index], by_object[index]) for index in likeliest]
    if len(rest):
        layers.append((f"{len(rest)} more", by_object[rest].sum(0)))
    return layers

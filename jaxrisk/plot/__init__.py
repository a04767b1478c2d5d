"""Pictures of vehicles, uncertainty and risk. Each function draws on the axes given, or on new ones, and returns them.

Needs the `plot` extra.
"""

from collections.abc import Sequence

import numpy as np

from jaxrisk._base import checks
from jaxrisk._base.arrays import Numeric, read, to_jax
from jaxrisk._base.extras import require_extra
from jaxrisk._base.pytree import unchecked_replace
from jaxrisk._geometry.cover import Cover
from jaxrisk._geometry.encounter import Sizes
from jaxrisk._geometry.intervals import disjoint_intervals, pair_intervals
from jaxrisk._model import Model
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


def encounter(
    model: Model, ego: EgoState, obj: ObjectState | Mixture, *, ax: Axes | None = None
) -> Axes:
    """Draw both vehicles in the model's shape. A mixture's modes are the fainter the less they weigh."""
    circles = model._shape.is_circle_cover
    ax = vehicle(model.ego, ego, circles=circles, ax=ax)
    if isinstance(obj, ObjectState):
        return vehicle(model.obj, obj, circles=circles, ax=ax)
    for index in np.ndindex(obj.modes.shape):
        vehicle(
            model.obj,
            obj.modes[index],
            circles=circles,
            alpha=0.2 + 0.8 * float(obj.weights[index]),
            ax=ax,
        )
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
    """Draw the risk as the object's mean moves up to `reach` metres from the ego, with arrows up its gradient."""
    checks.instance("obj", obj, ObjectState)
    require_single(ego=ego, obj=obj)
    steps = np.linspace(-1, 1, checks.count("points", points, least=2)) * checks.setting(
        "reach", reach, checks.POSITIVE
    )
    x, y = np.meshgrid(exact_pose(ego)[0] + steps, exact_pose(ego)[1] + steps)
    mean = np.stack(np.broadcast_arrays(x, y, exact_pose(obj)[2], float(obj.mean[3])), -1)
    moved = ObjectState.from_std(mean, np.zeros(4))
    risk, gradient = model.risk_and_grad(
        ego,
        unchecked_replace(obj._broadcast_to(x.shape), mean=moved.mean, _remainder=moved._remainder),
    )
    ax = map_axes(ax)
    unit = model.severity.unit
    scale = ax.figure.colorbar(ax.contourf(x, y, risk, 24, cmap="cividis"), ax=ax)
    scale.set_label(f"risk ({unit})" if unit else "risk", parse_math=False)
    sparse = np.s_[:: max(points // 20, 1), :: max(points // 20, 1)]
    slope = np.asarray(gradient.object_mean)[sparse][..., :2]
    size = np.linalg.norm(slope, axis=-1)
    shown = size > 0.03 * size.max()
    if shown.any():
        arrows = (slope[shown] / size.max() * reach / 8).T
        ax.quiver(
            x[sparse][shown],
            y[sparse][shown],
            *arrows,
            color="white",
            angles="xy",
            scale_units="xy",
            scale=1,
        )
    return vehicle(model.ego, ego, circles=False, color=COLORS[5], ax=ax)


def pair_shares(
    model: Model, ego: EgoState, obj: ObjectState | Mixture, *, ax: Axes | None = None
) -> Axes:
    """Draw how the collision probability is shared among the circle pairs."""
    require_single(ego=ego, obj=obj)
    ax, shares = axes_or_new(ax), np.asarray(model.shares(ego, obj))
    top = max(shares.max(), 1e-9)
    ax.figure.colorbar(
        ax.imshow(shares, cmap="cividis", vmin=0, vmax=top, aspect="auto"),
        ax=ax,
        label="share of the probability",
    )
    for (row, column), share in np.ndenumerate(shares):
        ax.text(
            column,
            row,
            f"{share:.3g}",
            ha="center",
            va="center",
            color="black" if share > top / 2 else "white",
        )
    ax.set(
        xticks=range(shares.shape[1]),
        yticks=range(shares.shape[0]),
        title=f"probability {shares.sum():.3g}",
    )
    ax.set(xlabel="object circle (0 is the front)", ylabel="ego circle (0 is the front)")
    return ax


def heading_intervals(model: Model, position: Numeric, *, ax: Axes | None = None) -> Axes:
    """Draw the headings at which each pair shares a contact, with the object's centre at (x, y) in the ego's frame."""
    position = np.asarray(checks.checked("position", position), float)
    if position.shape != (2,):
        raise ValueError(f"position must have shape [2], not {list(position.shape)}")
    require_single(ego=model.ego, obj=model.obj)
    cuts, shares = disjoint_intervals(
        *pair_intervals(Cover.of(model.ego, model.obj), position[0], position[1])
    )
    if not model._shape.is_circle_cover:
        cuts = np.union1d(cuts, np.linspace(0, 2 * np.pi, _HEADINGS_DRAWN + 1))
        sizes = Sizes(model.ego.length, model.ego.width, model.obj.length, model.obj.width)
        poses = map(to_jax, np.broadcast_arrays(*position, (cuts[1:] + cuts[:-1]) / 2))
        touching = np.asarray(model._shape.touching_pairs(sizes, *poses)).T
        shares = touching / np.maximum(touching.sum(-1, keepdims=True), 1)
    ax, rows = axes_or_new(ax), np.arange(shares.shape[1] + 1) - 0.5
    mesh = ax.pcolormesh(
        cuts, rows, np.ma.masked_equal(shares.T, 0), cmap="cividis", vmin=0, vmax=1
    )
    ax.figure.colorbar(mesh, ax=ax, label="share: 1 / pairs that touch")
    ax.hlines(rows, 0, 2 * np.pi, color="white", linewidth=3)
    ax.set_yticks(
        rows[:-1] + 0.5, [f"{first}, {second}" for first, second in np.ndindex(model._circles)]
    )
    ax.set_xticks(np.arange(5) * np.pi / 2, ["0", "π/2", "π", "3π/2", "2π"])
    ax.set(
        xlabel="object heading less the ego's (rad)",
        ylabel="ego circle, object circle",
        ylim=(rows[-1], rows[0]),
    )
    return ax


def risk_over_time(
    times: Numeric,
    risk: Numeric,
    *,
    label: str | None = None,
    unit: str = "J",
    ax: Axes | None = None,
) -> Axes:
    """Draw risk [steps], or several [..., steps], against times [steps] in seconds. Each call takes a new colour."""
    ax, times = axes_or_new(ax), read("times", times)
    for index, curve in enumerate(read("risk", risk, times.shape).reshape(-1, len(times))):
        ax.plot(
            times, curve, color=COLORS[len(ax.lines) % len(COLORS)], label=None if index else label
        )
    ax.set_xlabel("time (s)")
    ax.set_ylabel(f"risk ({unit})", parse_math=False)
    if label:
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
    """Draw when and with whom one ego trajectory's first contact comes, as a stack of bars for each step.

    `times` [steps] are in seconds, and `labels` name the objects. The six likeliest objects get a colour of their own.
    """
    checks.instance("contact", contact, FirstContact)
    if contact.probability.ndim != 3:
        raise ValueError("contact must be that of a single ego trajectory: index it first")
    by_object = np.einsum("oms,om->os", contact.probability, contact.weights)
    times = np.asarray(read("times", times, by_object.shape[1:]))
    labels = (
        [f"object {index}" for index in range(len(by_object))] if labels is None else list(labels)
    )
    if len(labels) != len(by_object):
        raise ValueError(
            f"labels must name each of the {len(by_object)} objects, not {len(labels)}"
        )
    order = np.argsort(-by_object.sum(1), kind="stable")
    own, others = np.split(order[by_object.sum(1)[order] > 0], [len(COLORS) - 1])
    layers = [(labels[index], by_object[index]) for index in own]
    layers += [(f"{len(others)} more", by_object[others].sum(0))] if len(others) else []
    # A bar covers the time since the step before.
    widths = (
        np.diff(times, prepend=2 * times[0] - times[1]) if len(times) > 1 else np.ones(len(times))
    )
    ax, bottom, bars = axes_or_new(ax), np.zeros(len(times)), []
    for (_, heights), color in zip(layers, COLORS, strict=False):
        bars.append(
            ax.bar(
                times,
                heights,
                -widths,
                bottom,
                align="edge",
                color=color,
                edgecolor="white",
                linewidth=0.4,
            )
        )
        bottom = bottom + heights
    if layers:
        names = [f"{label}: {heights.sum():.2g}" for label, heights in layers]
        text_legend(ax, bars, names)
    title = f"probability of any contact: {float(contact.total_probability()):.2g}"
    ax.set(xlabel="time (s)", ylabel="probability of a first contact", title=title)
    return ax

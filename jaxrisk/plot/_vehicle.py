"""A vehicle from above."""

from typing import Any

import numpy as np
from matplotlib import patches
from matplotlib.axes import Axes

from jaxrisk._states.ego import EgoState
from jaxrisk._states.object import ObjectState
from jaxrisk._states.vehicle import Vehicle
from jaxrisk.plot._shared import COLORS, exact_pose, map_axes, require_single

_ELLIPSE_STDS = (1, 2)
# Points are complex numbers, with x ahead.
_CORNERS = np.array([1 + 1j, -1 + 1j, -1 - 1j, 1 - 1j])
_NOSE = np.array([-0.5 + 0.5j, 0, -0.5 - 0.5j])


def vehicle(
    body: Vehicle,
    state: EgoState | ObjectState,
    *,
    circles: bool = True,
    color: str | None = None,
    alpha: float = 1.0,
    ax: Axes | None = None,
) -> Axes:
    """Draw a vehicle at each valid state.

    It shows its rectangle, a nose, its circles, and ellipses at one and two stds.
    """
    require_single(body=body)
    ax = map_axes(ax)
    if not color:
        color = COLORS[1] if isinstance(state, ObjectState) else COLORS[0]
    hollow: dict[str, Any] = {"edgecolor": color, "facecolor": "none", "alpha": alpha, "zorder": 3}
    length = float(body.length)
    width = float(body.width)
    rectangle = (_CORNERS.real * length + 1j * _CORNERS.imag * width) / 2
    nose = length / 2 + min(length, width) * _NOSE

    poses = exact_pose(state)
    valid = np.broadcast_to(True if state.valid is None else state.valid, state.shape)
    for index in map(tuple, np.argwhere(valid)):
        pose = poses[index]
        _fill(ax, rectangle, pose, color, 0.35 * alpha)
        _fill(ax, nose, pose, color, 0.8 * alpha)
        if circles:
            _circles(ax, body, pose, hollow)
        if state.position_cov is not None:
            _ellipses(ax, np.asarray(state.position_cov)[index], pose, hollow)
    ax.autoscale_view()
    return ax


def _fill(ax: Axes, outline: np.ndarray, pose: np.ndarray, color: str, alpha: float) -> None:
    x, y, heading = pose
    points = outline * np.exp(1j * heading) + complex(x, y)
    corners = np.column_stack([points.real, points.imag])
    ax.add_patch(patches.Polygon(corners, color=color, alpha=alpha, zorder=3))


def _circles(ax: Axes, body: Vehicle, pose: np.ndarray, style: dict[str, Any]) -> None:
    x, y, heading = pose
    for offset in np.asarray(body.offsets):
        centre = (x + offset * np.cos(heading), y + offset * np.sin(heading))
        ax.add_patch(patches.Circle(centre, float(body.radius), linewidth=0.8, **style))


def _ellipses(ax: Axes, cov: np.ndarray, pose: np.ndarray, style: dict[str, Any]) -> None:
    x, y, _ = pose
    variances, directions = np.linalg.eigh(cov)
    minor, major = 2 * np.sqrt(np.maximum(variances, 0))
    angle = np.degrees(np.arctan2(directions[1, 1], directions[0, 1]))
    for stds in _ELLIPSE_STDS:
        ellipse = patches.Ellipse(
            (x, y), stds * major, stds * minor, angle=angle, linestyle="--", **style
        )
        ax.add_patch(ellipse)

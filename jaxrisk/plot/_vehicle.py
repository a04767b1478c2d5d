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


def vehicle(
    body: Vehicle,
    state: EgoState | ObjectState,
    *,
    circles: bool = True,
    color: str | None = None,
    alpha: float = 1.0,
    ax: Axes | None = None,
) -> Axes:
    """Draw a vehicle at each valid state: its rectangle, a nose, its circles, and ellipses at one and two stds."""
    require_single(body=body)
    ax, length, width = map_axes(ax), float(body.length), float(body.width)
    color = color or COLORS[isinstance(state, ObjectState)]
    style: dict[str, Any] = {"edgecolor": color, "facecolor": "none", "alpha": alpha, "zorder": 3}
    corners = np.array([1 + 1j, -1 + 1j, -1 - 1j, 1 - 1j])
    nose = length / 2 + min(length, width) * np.array([-0.5 + 0.5j, 0, -0.5 - 0.5j])
    poses, valid = (
        exact_pose(state),
        np.broadcast_to(True if state.valid is None else state.valid, state.shape),
    )
    for index in map(tuple, np.argwhere(valid)):
        x, y, heading = poses[index]
        for outline, fill in (
            ((corners.real * length + 1j * corners.imag * width) / 2, 0.35),
            (nose, 0.8),
        ):
            points = outline * np.exp(1j * heading) + complex(x, y)
            ax.add_patch(
                patches.Polygon(
                    np.c_[points.real, points.imag], color=color, alpha=fill * alpha, zorder=3
                )
            )
        for offset in np.asarray(body.offsets) if circles else ():
            centre = x + offset * np.cos(heading), y + offset * np.sin(heading)
            ax.add_patch(patches.Circle(centre, float(body.radius), linewidth=0.8, **style))
        if state.position_cov is not None:
            variances, directions = np.linalg.eigh(np.asarray(state.position_cov)[index])
            minor, major = 2 * np.sqrt(np.maximum(variances, 0))
            angle = np.degrees(np.arctan2(directions[1, 1], directions[0, 1]))
            for stds in _ELLIPSE_STDS:
                ax.add_patch(
                    patches.Ellipse(
                        (x, y), stds * major, stds * minor, angle=angle, linestyle="--", **style
                    )
                )
    ax.autoscale_view()
    return ax

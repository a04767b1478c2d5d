"""Labels on a map that cover neither a body nor each other."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

import jaxrisk
from planners._mpc.problem.dynamics import HEADING, X, Y
from planners._simulation.closed_loop import corners, rectangle_gap

_FONT_SIZE = 8
# In font sizes: the width of a character, the height of a line, and the gap to a label's body.
_CHARACTER = 0.65
_LINE = 1.3
_GAP = 0.3
# From the body's heading: to its right, to its left, and then on the diagonals.
_DIRECTIONS = np.exp(1j * np.pi * np.array([-0.5, 0.5, -0.25, 0.25, -0.75, 0.75]))
# A label moves out in steps of half a line, at most so many.
_MOST_STEPS = 14
_CORNERS = np.array([1 + 1j, -1 + 1j, -1 - 1j, 1 - 1j])


class Labels:
    """For axes whose limits are set. Points are complex numbers, and outlines four corners."""

    def __init__(self, ax: Axes) -> None:
        self._ax = ax
        self._taken: list[np.ndarray] = []
        box = ax.get_position(original=True).transformed(ax.figure.transSubfigure)
        points = np.array(box.size) * 72 / ax.figure.dpi
        metres_for_a_point = np.divide(ax.viewLim.size, points).max()
        self._font = _FONT_SIZE * metres_for_a_point

    def keep_off(self, body: jaxrisk.Vehicle, pose: Any) -> None:
        self._taken.append(corners(body, np.asarray(pose)))

    def write(self, text: str, body: jaxrisk.Vehicle, pose: Any, color: str) -> None:
        """At the nearest free place beside a body. If there is none, it is left out."""
        half_width = self._font * (_CHARACTER * len(text) / 2 + _GAP)
        half_height = self._font * (_LINE / 2 + _GAP)
        distances = float(body.width) / 2 + half_height * (1.01 + np.arange(_MOST_STEPS) / 2)
        centre = complex(pose[X], pose[Y])
        places = centre + np.outer(distances, _DIRECTIONS * np.exp(1j * pose[HEADING])).ravel()
        outlines = places[:, None] + half_width * _CORNERS.real + 1j * half_height * _CORNERS.imag

        view = self._ax.viewLim
        is_inside = (view.x0 < outlines.real) & (outlines.real < view.x1)
        is_inside &= (view.y0 < outlines.imag) & (outlines.imag < view.y1)
        is_free = is_inside.all(1)
        for taken in self._taken:
            is_free &= rectangle_gap(outlines, taken) > 0
        if not is_free.any():
            return

        self._taken.append(outlines[is_free.argmax()])
        place = places[is_free.argmax()]
        self._ax.annotate(
            text,
            xy=(centre.real, centre.imag),
            xytext=(place.real, place.imag),
            arrowprops={"arrowstyle": "-", "color": color, "linewidth": 0.4, "shrinkA": 0},
            bbox={"facecolor": "white", "alpha": 0.85, "linewidth": 0, "pad": 0.5},
            ha="center",
            va="center",
            fontsize=_FONT_SIZE,
            color=color,
            zorder=5,
        )

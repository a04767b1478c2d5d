"""Pictures of a recording and of its near misses."""

from collections.abc import Sequence

import numpy as np
from matplotlib import patches
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from jaxrisk._analysis.near_misses.encounters import NearMiss
from jaxrisk._analysis.near_misses.pair import Together
from jaxrisk._base import checks
from jaxrisk._states.base import POSE, POSITION, SPEED
from jaxrisk._states.ego import EgoState
from jaxrisk.plot._shared import COLORS, map_axes, text_legend
from jaxrisk.plot._vehicle import vehicle
from jaxrisk.recordings import Recording, RoadUser

_MARKERS = {"rear-end": "o", "lane change": "^", "crossing": "s", "head-on": "D"}
_MOST_TRACKS, _POINTS_OF_A_TRACK = 3000, 100


def _lanes(ax: Axes, recording: Recording) -> None:
    for lanelet in recording.scenario.lanelet_network.lanelets if recording.scenario else ():
        ax.plot(*lanelet.polygon.shapely_object.exterior.xy, color="0.8", linewidth=0.7)


def _tracks(ax: Axes, recording: Recording) -> None:
    users = recording.road_users[:: len(recording.road_users) // _MOST_TRACKS + 1]
    lines = [
        user._rows.mean[:: len(user._rows.steps) // _POINTS_OF_A_TRACK + 1, POSITION]
        for user in users
    ]
    ax.add_collection(LineCollection(lines, color="0.6", linewidth=0.4, alpha=0.6, zorder=1))


def street(
    ax: Axes,
    recording: Recording,
    step: int,
    middle: np.ndarray,
    reach: float,
    drawn: Sequence[RoadUser],
) -> None:
    """The lanes, if the file has any, and in grey all who are in view and not `drawn` already."""
    _lanes(ax, recording)
    for user in recording.road_users:
        for mean in () if user in drawn else user._rows.mean[user._rows.steps == step]:
            if abs(mean[POSITION] - middle).max() < reach + 20:
                vehicle(
                    user.vehicle,
                    EgoState(mean[POSE], 0),
                    circles=False,
                    color="0.5",
                    alpha=0.6,
                    ax=ax,
                )
    (x, y), height = middle, 0.8 * reach
    ax.set(xlim=(x - reach, x + reach), ylim=(y - height, y + height))


def site(recording: Recording, encounters: Sequence[NearMiss], numbered: int, ax: Axes) -> None:
    """Where the encounters lie, over the tracks. A mark is the larger the likelier the contact."""
    _lanes(map_axes(ax), recording)
    _tracks(ax, recording)
    for (conflict, marker), color in zip(_MARKERS.items(), COLORS, strict=False):
        if own := [
            (each.x, each.y, 4 + 70 * each.probability)
            for each in encounters
            if each.conflict == conflict
        ]:
            x, y, size = np.transpose(own)
            ax.scatter(
                x,
                y,
                size,
                color,
                marker=marker,
                alpha=0.7,
                linewidth=0,
                label=f"{conflict}: {len(own)}",
            )
    for number, each in enumerate(encounters[:numbered], 1):
        line = {"arrowstyle": "-", "linewidth": 0.6}
        ax.annotate(
            str(number),
            (each.x, each.y),
            (16 * number - 50, 18),
            textcoords="offset points",
            arrowprops=line,
        )
    ax.set_adjustable("datalim")
    ax.autoscale_view()
    if encounters:
        ax.legend(fontsize="small", title="larger is likelier", title_fontsize="small")


def _seconds(value: float) -> str:
    return f"{value:.1f} s" if np.isfinite(value) else "none"


def near_miss(
    recording: Recording, encounter: NearMiss, *, horizon: float = 3.0, ax: Axes | None = None
) -> Axes:
    """Draw an encounter at its least margin, with both paths for `horizon` seconds before and after.

    The paths are as recorded, with a dot at each half second to come. Outlines show the two where they came closest.
    """
    checks.instance("encounter", encounter, NearMiss)
    horizon, by_id = (
        checks.setting("horizon", horizon, checks.POSITIVE),
        {user.id: user for user in recording.road_users},
    )
    if not {encounter.first_id, encounter.second_id} <= by_id.keys():
        raise ValueError("encounter must be one of this recording's")
    ax, users, step = (
        map_axes(ax),
        (by_id[encounter.first_id], by_id[encounter.second_id]),
        encounter.step,
    )
    pair = Together.of(*users)
    later = (pair.steps >= step) & (pair.steps <= step + horizon / recording.dt)
    closest, handles, places = pair.steps[later][pair.gap[later].argmin()], [], []
    for user, color in zip(users, COLORS, strict=False):
        rows = user._rows.taken(abs(user._rows.steps - step) * recording.dt <= horizon)
        past, future = rows.mean[rows.steps <= step], rows.mean[rows.steps >= step]
        ax.plot(*past[:, POSITION].T, color=color, linewidth=1, linestyle=":")
        handles += ax.plot(
            *future[:, POSITION].T, ".-", color=color, markevery=max(round(0.5 / recording.dt), 1)
        )
        vehicle(user.vehicle, EgoState(future[0, POSE], 0), circles=False, color=color, ax=ax)
        (x, y, heading), size = (
            user._at(closest)[POSE],
            (float(user.vehicle.length), float(user.vehicle.width)),
        )
        turned = {
            "angle": np.degrees(heading),
            "rotation_point": "center",
            "fill": False,
            "linestyle": "--",
        }
        ax.add_patch(
            patches.Rectangle(
                (x - size[0] / 2, y - size[1] / 2), *size, edgecolor=color, zorder=3, **turned
            )
        )
        places += [future[0, POSITION], np.array([x, y])]
    low, high = np.min(places, 0), np.max(places, 0)
    _tracks(ax, recording)
    street(ax, recording, step, (low + high) / 2, 11 + 0.65 * float((high - low).max()), users)
    text_legend(
        ax,
        handles,
        [f"{user.id}: {user.kind} at {user._at(step)[SPEED]:.1f} m/s" for user in users],
    )
    ax.set_title(
        f"{encounter.conflict} at {encounter.time:.1f} s, margin {encounter.margin:.1f}\n"
        f"TTC {_seconds(encounter.time_to_collision)}, PET {_seconds(encounter.post_encroachment_time)}, "
        f"gap {encounter.gap:.1f} m",
        fontsize="medium",
    )
    return ax

"""The axis of a vehicle's body, where the motion alone does not give it. Plane vectors are complex numbers."""

import math
from collections.abc import Sequence

import numpy as np

# The lengths of a car and of a bus, in metres, and the share of each that lies ahead of its rear axle.
_REAR_AXLE = (4.5, 12.0), (0.79, 0.73)
# A lag is known to this share of itself, and to the second where it is only guessed from a track's first bend.
_LAG_DOUBT, _FIRST_LAG_DOUBT = 0.1, 0.3
# In metres. Traffic counts half at the first distance from a standing vehicle, and not at all beyond the second.
_NEAR, _FARTHEST, _CELL = 4.0, 25.0, 2.0


def trailing(
    course: np.ndarray, course_std: np.ndarray, way: np.ndarray, length: float
) -> tuple[np.ndarray, np.ndarray]:
    """By how much the body lags behind the course of its front, and the std of that. `way` is that from the row before.

    The rear axle, ℓ behind the front, cannot slide sideways. So d(lag)/ds = d(course)/ds − sin(lag) / ℓ.
    """
    reach, course, along = (
        length * np.interp(length, *_REAR_AXLE),
        np.unwrap(course),
        np.cumsum(way),
    )
    # A track may begin in a bend. It is taken to have been in it for long, if that bend goes on over two stretches and
    # stands out from the noise.
    marks = np.searchsorted(along, [0, reach / 2, reach]).clip(max=len(way) - 1)
    bends = np.diff(course[marks]) / np.maximum(np.diff(along[marks]), reach / 4)
    turn, noise = course[marks[2]] - course[0], np.hypot(course_std[0], course_std[marks[2]])
    curvature = np.median([0, *bends]) * turn**2 / (turn**2 + 4 * noise**2 + 1e-12)
    # The first row's own course is the least sure, so the body's first heading is read back from both stretches.
    rows = slice(marks[2] + 1)
    turned = np.average(
        course[rows] - course[0] - curvature * along[rows], weights=way[rows] + 1e-9
    )
    first = math.asin(min(max(reach * curvature, -0.9), 0.9)) - turned
    half_turns = np.diff(course, prepend=course[0]) / 2
    # On a straight way, tan(lag / 2) falls by exp(−s / ℓ). Half of each row's turn is added before that and half after.
    tangents, turns = [math.tan(first / 2)], np.tan((half_turns[1:] + half_turns[:-1]) / 2)
    for added, fading in zip(turns.tolist(), np.exp(-way[1:] / reach).tolist(), strict=True):
        tangents.append(fading * (tangents[-1] + added) / (1 - tangents[-1] * added or 1e-12))
    lag = 2 * np.arctan(tangents) + half_turns
    return lag, np.hypot(_LAG_DOUBT * lag, _FIRST_LAG_DOUBT * first * np.exp(-along / reach))


def along_traffic(
    places: Sequence[complex], position: np.ndarray, velocity: np.ndarray
) -> list[tuple[float, float]]:
    """For each place, the heading of the moving rows near it and their spread about its axis; NaN if there are none."""
    cells, index = np.unique(np.round(position / _CELL), return_inverse=True)
    cells, pace = cells * _CELL, abs(velocity)
    # Weighed by speed, a row counts by the way that it covers. Doubling the angle makes both directions one axis.
    sums = [
        np.bincount(index, each.real, len(cells)) + 1j * np.bincount(index, each.imag, len(cells))
        for each in (pace + 0j, velocity, velocity**2 / pace)
    ]
    found = []
    for place in places:
        near = slice(*np.searchsorted(cells.real, [place.real - _FARTHEST, place.real + _FARTHEST]))
        distance = abs(cells[near] - place)
        weight = (distance < _FARTHEST) / (1 + (distance / _NEAR) ** 4)
        total, ahead, doubled = (weight @ each[near] for each in sums)
        if not total:
            found.append((np.nan, np.nan))
            continue
        axis = np.exp(0.5j * np.angle(doubled))
        spread = np.sqrt(-np.log(np.clip(abs(doubled / total), 1e-9, 1)) / 2)
        found.append((float(np.angle(axis if (ahead / axis).real >= 0 else -axis)), float(spread)))
    return found

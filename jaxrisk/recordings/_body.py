"""The axis of a vehicle's body, where the motion alone does not give it.

Plane vectors are complex numbers.
"""

import math
from collections.abc import Sequence

import numpy as np

# For a car and a bus: the length in metres, and the share of it that lies ahead of the rear axle.
_LENGTHS = (4.5, 12.0)
_SHARES_AHEAD_OF_AXLE = (0.79, 0.73)
# A lag is known to this share of itself.
_LAG_DOUBT = 0.1
# The same for a lag that is only guessed from a track's first bend.
_FIRST_LAG_DOUBT = 0.3
# Keeps the arcsine defined in a bend that is too tight for the body.
_MOST_SINE_OF_LAG = 0.9
# In metres from a standing vehicle. Traffic counts half at the first, and not beyond the second.
_NEAR = 4.0
_FARTHEST = 25.0
# In metres. Traffic is summed on a grid of such cells.
_CELL = 2.0


def trailing(
    course: np.ndarray, course_std: np.ndarray, way: np.ndarray, length: float
) -> tuple[np.ndarray, np.ndarray]:
    """By how much the body lags behind the course of its front, and the std of that.

    The rear axle, ℓ behind the front, cannot slide sideways. So over the distance s,

        d(lag)/ds = d(course)/ds − sin(lag) / ℓ.

    `way` is the distance from the row before.
    """
    to_axle = length * np.interp(length, _LENGTHS, _SHARES_AHEAD_OF_AXLE)
    course = np.unwrap(course)
    distance = np.cumsum(way)
    first_lag = _first_lag(course, course_std, way, distance, to_axle)

    # On a straight way, tan(lag / 2) falls by exp(−s / ℓ). Half of each row's turn is added before
    # that and half after, by the tangent's addition formula.
    half_turns = np.diff(course, prepend=course[0]) / 2
    turn_tangents = np.tan((half_turns[1:] + half_turns[:-1]) / 2)
    fadings = np.exp(-way[1:] / to_axle)
    tangents = [math.tan(first_lag / 2)]
    for added, fading in zip(turn_tangents.tolist(), fadings.tolist(), strict=True):
        denominator = (1 - tangents[-1] * added) or 1e-12
        tangents.append(fading * (tangents[-1] + added) / denominator)

    lag = 2 * np.arctan(tangents) + half_turns
    first_lag_std = _FIRST_LAG_DOUBT * first_lag * np.exp(-distance / to_axle)
    return lag, np.hypot(_LAG_DOUBT * lag, first_lag_std)


def _first_lag(
    course: np.ndarray,
    course_std: np.ndarray,
    way: np.ndarray,
    distance: np.ndarray,
    to_axle: float,
) -> float:
    """The lag in the first row, since a track may begin in a bend.

    It is taken to have been in that bend for long, if the bend goes on over two stretches of ℓ / 2
    and stands out from the noise.
    """
    marks = np.searchsorted(distance, [0, to_axle / 2, to_axle]).clip(max=len(way) - 1)
    last = marks[2]
    curvatures = np.diff(course[marks]) / np.maximum(np.diff(distance[marks]), to_axle / 4)
    turn = course[last] - course[0]
    noise = np.hypot(course_std[0], course_std[last])
    # The median with 0 is the gentler of the two curvatures, or 0 if they differ in sign.
    curvature = np.median([0, *curvatures]) * turn**2 / (turn**2 + 4 * noise**2 + 1e-12)

    # The first row's own course is the least sure, so the body's first heading is read back from
    # both stretches.
    rows = slice(last + 1)
    off_bend = course[rows] - course[0] - curvature * distance[rows]
    correction = np.average(off_bend, weights=way[rows] + 1e-9)
    sine = min(max(to_axle * curvature, -_MOST_SINE_OF_LAG), _MOST_SINE_OF_LAG)
    return math.asin(sine) - correction


def along_traffic(
    places: Sequence[complex], position: np.ndarray, velocity: np.ndarray
) -> list[tuple[float, float]]:
    """For each place, the heading of the moving rows near it, and their spread about its axis.

    Both are NaN if there are none.
    """
    # They come sorted by x.
    cells, cell_of_row = np.unique(np.round(position / _CELL), return_inverse=True)
    cells = cells * _CELL

    def sum_by_cell(values: np.ndarray) -> np.ndarray:
        real = np.bincount(cell_of_row, values.real, len(cells))
        imaginary = np.bincount(cell_of_row, values.imag, len(cells))
        return real + 1j * imaginary

    # Weighed by speed, a row counts by the way that it covers. Doubling the angle makes both
    # directions one axis.
    speed = abs(velocity)
    speed_sums = sum_by_cell(speed + 0j)
    velocity_sums = sum_by_cell(velocity)
    doubled_sums = sum_by_cell(velocity**2 / speed)

    def direction_at(place: complex) -> tuple[float, float]:
        start, stop = np.searchsorted(cells.real, [place.real - _FARTHEST, place.real + _FARTHEST])
        near = slice(start, stop)
        distance = abs(cells[near] - place)
        weight = np.where(distance < _FARTHEST, 1 / (1 + (distance / _NEAR) ** 4), 0.0)
        total = weight @ speed_sums[near]
        if not total:
            return np.nan, np.nan

        doubled = weight @ doubled_sums[near]
        axis = np.exp(0.5j * np.angle(doubled))
        flow = weight @ velocity_sums[near]
        forwards = axis if (flow / axis).real >= 0 else -axis
        # Half the circular std of the doubled angles.
        spread = np.sqrt(-np.log(np.clip(abs(doubled / total), 1e-9, 1)) / 2)
        return float(np.angle(forwards)), float(spread)

    return [direction_at(place) for place in places]

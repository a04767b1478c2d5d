"""What one replan sees of its path, in fixed shapes, so that all paths share compiled code.

The search steers by a coarse `Window`. The check has the path's own samples, as `Sections`.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from planners._mpc.problem.costs import Ride
from planners._mpc.problem.dynamics import HEADING, SPEED, Dynamics, KinematicBicycle, wrapped
from planners._mpc.problem.path import CORNERING_ACCELERATION, SPACING, Path, Samples

_WINDOW_POINTS = 120
# In metres. A window begins so far behind the ego, and reaches at least the second number ahead.
_BEHIND = 8.0
_LEAST_AHEAD = 40.0
# The search sees as far as the ego gets at this many m/s², or more if its target asks for more,
# and so many metres on.
_SPEEDING_UP = 3.0
_ROAD_AHEAD = 5.0
# In m/s², for dynamics that do not say what they can do.
_ASSUMED_ACCELERATION = 10.0
# The outlook goes on as far as it takes to stop at this many m/s², or at this share of the ego's
# hardest braking.
_SLOWING_DOWN = 3.0
_SHARE_OF_BRAKING = 0.7
# The path bends for this many metres from its nearest point, so that it goes straight on beyond a
# window's ends.
_ARC_REACH = 2
_NO_LIMIT = 1e3
# The search knows so many lanes, the nearest to the ego. One that is lacking has this middle.
_LANES = 5
NO_LANE = 1e3

# In finding the nearest point of a path, these m² are added for each metre from the progress that
# is expected, which tells laps apart; and for facing against it, as in a hairpin's other leg.
_OFF_EXPECTED = 0.2
_FACING_AGAINST = 25.0
_AGAINST_FROM = 0.75 * math.pi

# The check holds the body against so many sections around it.
SECTIONS_AT_A_BODY = 32
# In seconds. It follows the dynamics in steps no longer than this.
LONGEST_SUBSTEP = 0.05
# There are so many sections for each second of the horizon, with this share in front of the ego.
_SECTIONS_FOR_A_SECOND = 170
_SHARE_IN_FRONT = 0.75
# On the inside of a bend, a body spans more of the path than its own length.
_STRETCH_IN_BENDS = 2.0


def nearest_point(points: Any, x: Any, y: Any, heading: Any, expected_progress: Any) -> jax.Array:
    """The index among a `Window`'s or `Sections`' points, to 1/32 m². The heading may be None.

    XLA's argmin is slow on the CPU, so the index rides in the low bits of a minimum.
    """
    squared = (x[..., None] - points.x) ** 2 + (y[..., None] - points.y) ** 2
    squared += _OFF_EXPECTED * abs(expected_progress[..., None] - points.progress)
    if heading is not None:
        is_against = abs(wrapped(heading[..., None] - points.heading)) > _AGAINST_FROM
        squared += jnp.where(is_against, _FACING_AGAINST, 0)
    count = len(points.x)
    bits = (count - 1).bit_length()
    coarse = jnp.minimum(32 * squared, 2 ** (30 - bits)).astype(jnp.int32)
    return (coarse << bits | jnp.arange(count, dtype=jnp.int32)).min(-1) & (2**bits - 1)


class Window(NamedTuple):
    """Evenly spaced points of a path."""

    x: Any
    y: Any
    heading: Any
    curvature: Any
    progress: Any
    left: Any
    right: Any
    # How far the lanes reach that are not oncoming. It is far beyond the edge where none is.
    own_left: Any
    own_right: Any
    bend_speed: Any

    @property
    def start(self) -> Any:
        """The ego's present progress."""
        return self.progress[0] + _BEHIND

    def expected_progress(self, first_speed: Any, speed: Any, time: Any) -> jax.Array:
        """Roughly, of an ego that has gone from the one speed to the other in that time."""
        return self.start + time * (first_speed + speed) / 2

    def locate(
        self, x: jax.Array, y: jax.Array, heading: jax.Array | None, expected_progress: jax.Array
    ) -> tuple["Window", jax.Array]:
        """The path at the foot of each point, and the point's offset to the left."""
        index = nearest_point(self, x, y, heading, expected_progress)
        near = Window(*jnp.stack(self)[:, index])
        cos = jnp.cos(near.heading)
        sin = jnp.sin(near.heading)
        dx = x - near.x
        dy = y - near.y
        along = cos * dx + sin * dy
        across = cos * dy - sin * dx

        last = len(self.x) - 1
        next_index = jnp.clip(index + jnp.where(along < 0, -1, 1), 0, last)
        beside = Window(*jnp.stack(self)[:, next_index])
        pitch = (self.progress[-1] - self.progress[0]) / last
        share = jnp.minimum(abs(along) / pitch, 1)
        foot = jax.tree.map(lambda own, other: own + share * (other - own), near, beside)

        # Over a length s, an arc turns by curvature·s and leaves its tangent by curvature·s² / 2.
        on_arc = jnp.clip(along, -_ARC_REACH, _ARC_REACH)
        turn = near.curvature * on_arc
        foot = foot._replace(
            heading=near.heading + turn, curvature=near.curvature, progress=near.progress + along
        )
        return foot, across - turn * on_arc / 2


class Sections(NamedTuple):
    """Lines across the road, between which its edges run straight."""

    x: Any
    y: Any
    heading: Any
    progress: Any
    left: Any
    right: Any


class Road(NamedTuple):
    """Each is stacked in one array [fields, points], which is quicker to hand to a program."""

    for_search: Any  # with each edge as narrow as it gets between the points that the search tries
    for_stopping: Any  # a window that reaches on to where the ego could stop
    for_check: Any
    lanes: Any = None  # [lanes, points] their middles along the search's window, for a `Ride`

    @property
    def window(self) -> Window:
        return Window(*self.for_search)

    @property
    def outlook(self) -> Window:
        return Window(*self.for_stopping)

    @property
    def sections(self) -> Sections:
        return Sections(*self.for_check)


class Trip(NamedTuple):
    """What decides how much road a replan needs."""

    state: np.ndarray
    progress: float
    offset: float
    target_speed: np.ndarray  # [steps]
    dt: float
    dynamics: Dynamics
    length: float  # of the ego
    width: float

    @property
    def horizon(self) -> float:
        return self.dt * len(self.target_speed)

    def brisk_speeds(self) -> np.ndarray:
        """[steps + 1] The highest that a plan is likely to have."""
        speed = abs(self.state[SPEED])
        times = self.dt * np.arange(len(self.target_speed) + 1)
        hardest = _ASSUMED_ACCELERATION
        if isinstance(self.dynamics, KinematicBicycle):
            hardest = self.dynamics.max_acceleration
        towards_target = np.minimum(speed + hardest * times, abs(self.target_speed).max())
        return np.maximum(speed + _SPEEDING_UP * times, towards_target)

    def stopping_distance(self, speed: float) -> float:
        braking = _SLOWING_DOWN
        if isinstance(self.dynamics, KinematicBicycle):
            braking = min(braking, _SHARE_OF_BRAKING * self.dynamics.max_braking)
        return speed**2 / (2 * braking)


def _narrowest_within(edge: np.ndarray, samples: int) -> np.ndarray:
    narrowest = edge.copy()
    for shift in range(1, samples + 1):
        np.minimum(narrowest[shift:], edge[:-shift], out=narrowest[shift:])
        np.minimum(narrowest[:-shift], edge[shift:], out=narrowest[:-shift])
    return narrowest


def _narrowed(samples: Samples, count: int) -> Samples:
    """With each edge as it is at its narrowest within so many samples."""
    left = _narrowest_within(samples.left, count)
    right = _narrowest_within(samples.right, count)
    return samples._replace(left=left, right=right)


def _window(samples: Samples, edges: Samples, progress: float, ahead: float) -> np.ndarray:
    """With the lanes of `samples`, and the edges of the second."""
    at = progress + np.linspace(-_BEHIND, ahead, _WINDOW_POINTS)

    def along(column: np.ndarray) -> np.ndarray:
        return np.interp(at, samples.progress, column)

    def own_lanes(edge: np.ndarray, oncoming: np.ndarray) -> np.ndarray:
        return along(edge - oncoming) + _NO_LIMIT * (not along(oncoming).any())

    window = Window(
        x=along(samples.x),
        y=along(samples.y),
        heading=along(samples.heading),
        curvature=along(samples.curvature),
        progress=at,
        left=along(edges.left),
        right=along(edges.right),
        own_left=own_lanes(samples.left, samples.oncoming_left),
        own_right=own_lanes(samples.right, samples.oncoming_right),
        bend_speed=along(samples.bend_speed),
    )
    return np.array(window)


def _sections(path: Path, trip: Trip, origin: np.ndarray, top_speed: float) -> np.ndarray:
    """The path's own samples; or every few of them, for a very long or fast ego."""
    count = math.ceil(_SECTIONS_FOR_A_SECOND * trip.horizon)
    span = _STRETCH_IN_BENDS * math.hypot(trip.length, trip.width) + top_speed * LONGEST_SUBSTEP
    pitch = max(span / SECTIONS_AT_A_BODY, top_speed * trip.horizon / (_SHARE_IN_FRONT * count))
    stride = math.ceil(pitch / SPACING)

    direction = np.cos(trip.state[HEADING] - path._at(trip.progress, path.heading))
    goes_back = direction * (1 if trip.state[SPEED] >= 0 else -1) < 0
    behind = round(count * (_SHARE_IN_FRONT if goes_back else 1 - _SHARE_IN_FRONT))
    first = path._index_at(trip.progress) - stride * (behind + SECTIONS_AT_A_BODY)
    indices = first + np.arange(stride * (count + 2 * SECTIONS_AT_A_BODY))
    samples = _narrowed(path._samples(indices, origin), stride - 1)
    return np.array([getattr(samples, name)[::stride] for name in Sections._fields])


def _nearest_lanes(path: Path, trip: Trip, progress: np.ndarray) -> np.ndarray:
    middles = np.vstack([path._lanes_at(progress), np.full((_LANES, len(progress)), np.nan)])
    # Where there is none, the line is the one lane.
    middles[-1, np.isnan(middles).all(0)] = 0
    middles = np.nan_to_num(middles, nan=NO_LANE)
    nearest = np.argsort(abs(middles - trip.offset), axis=0)[:_LANES]
    return np.take_along_axis(middles, nearest, axis=0)


def road_for(path: Path, trip: Trip, origin: np.ndarray, ride: Ride | None = None) -> Road:
    speeds = trip.brisk_speeds()
    ahead = max(np.trapezoid(speeds, dx=trip.dt) + _ROAD_AHEAD, _LEAST_AHEAD)
    furthest = ahead + trip.stopping_distance(speeds[-1]) + trip.length

    # The search tries the body's front, centre and rear at each step, and reads between two points.
    blind_spot = max(trip.length / 2, speeds[-1] * trip.dt - trip.length)
    pitch = (_BEHIND + ahead) / (_WINDOW_POINTS - 1)
    narrowing = round((blind_spot / 2 + pitch) / SPACING)

    first = path._index_at(trip.progress - _BEHIND) - narrowing
    last = path._index_at(trip.progress + furthest) + 1
    samples = path._samples(np.arange(first, last + 1), origin)
    if ride is not None:
        haste = math.sqrt(ride.cornering / CORNERING_ACCELERATION)
        samples = samples._replace(bend_speed=haste * samples.bend_speed)
    road = Road(
        for_search=_window(samples, _narrowed(samples, narrowing), trip.progress, ahead),
        for_stopping=_window(samples, samples, trip.progress, furthest),
        for_check=_sections(path, trip, origin, speeds[-1]),
    )
    if ride is None:
        return road
    return road._replace(lanes=_nearest_lanes(path, trip, road.window.progress))

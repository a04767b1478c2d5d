"""The first contact of pairs of forecasts."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxrisk._analysis.near_misses.futures.base import Future, Modes
from jaxrisk._analysis.near_misses.traffic import Traffic
from jaxrisk._base import checks
from jaxrisk._base.compiling import wide_jit
from jaxrisk._base.padding import Batch, run_score
from jaxrisk._base.xla import summed
from jaxrisk._geometry.base import Shape
from jaxrisk._geometry.shapes import shape_named
from jaxrisk._margin import blended_margin
from jaxrisk._severities.base import Severity
from jaxrisk._states.base import HEADING, POSE, POSITION, SPEED
from jaxrisk._states.ego import EgoState
from jaxrisk._states.object import ObjectState
from jaxrisk._states.vehicle import Vehicle
from jaxrisk._trajectories.contact.batches import score_one_to_one
from jaxrisk.recordings import Recording

# The ego's heading std turns its outline only to first order. Its full effect on the position is in
# the forecast.
_WIDEST_EGO_HEADING = 0.1
_PAIRS_AT_A_TIME = 4096
# In metres. The spare places of a block are put this far off, where they cost next to nothing.
_OUT_OF_REACH = 1e4


class Scores(NamedTuple):
    margin: Any
    probability: Any
    risk: Any


def _vehicles(bodies: jax.Array, circles: int) -> Vehicle:
    """[pairs, 1] From the length, width and mass [pairs, 3]."""
    return Vehicle(bodies[:, :1], bodies[:, 1:2], bodies[:, 2:], circles)


@functools.partial(wide_jit, static_argnums=0)
def _score(
    shape: Shape,
    severity: Severity,
    ego: ObjectState,
    obj: ObjectState,
    ego_bodies: Any,
    object_bodies: Any,
    may_be_thorough: jax.Array,
) -> Scores:
    """[pairs] Over the whole horizon, from states [pairs, times] and bodies [pairs, 3]."""
    heading_std = jnp.minimum(ego.heading_std, _WIDEST_EGO_HEADING)
    as_ego = EgoState(
        ego.mean[..., POSE], ego.mean[..., SPEED], ego.position_cov, heading_std=heading_std
    )
    ego_circles, object_circles = shape.circles
    ego_side = (_vehicles(ego_bodies, ego_circles), as_ego)
    object_side = (_vehicles(object_bodies, object_circles), obj)
    probability, risk, distance = score_one_to_one(
        shape, severity, ego_side, object_side, may_be_thorough
    )
    total = jnp.minimum(summed(probability, -1), 1)
    return Scores(
        margin=blended_margin(total, distance),
        probability=total,
        risk=checks.nan_unless(severity._is_well_formed(), summed(risk, -1)),
    )


def _outlines_of_circles(bodies: np.ndarray, circles: np.ndarray) -> np.ndarray:
    """[users, length or width] Of the rectangle that holds each body's circles."""
    length, width, _ = bodies.T
    spacing = length / circles
    diameter = np.hypot(spacing, width)
    return np.c_[length - spacing + diameter, diameter]


def _near_the_origin(means: np.ndarray, is_real: np.ndarray) -> np.ndarray:
    """Means [ego or object, pairs, ..., 4], moved and unwound so that float32 resolves them."""
    by_time = means.reshape(*means.shape[:2], -1, 4).copy()
    ego, obj = by_time
    ego_start = ego[:, :1, POSITION].copy()
    by_time[..., POSITION] -= ego_start
    whole_turns = np.round(by_time[:, :, :1, HEADING] / (2 * np.pi))
    by_time[..., HEADING] -= 2 * np.pi * whole_turns
    obj[~is_real, :, POSITION] = _OUT_OF_REACH
    return by_time.reshape(means.shape)


class Scorer:
    """Scores pairs of the modes that a `Future` gives for one recording.

    Attributes:
        bodies: [users, 3] The length, width and mass.
        circles: [users] The number of circles.
        outlines: [users, 2] The length and width of a rectangle that holds the shape.
    """

    def __init__(
        self, recording: Recording, shape: str, severity: Severity, future: Future
    ) -> None:
        self.shape = shape
        self.severity = severity
        self.future = future
        vehicles = [user.vehicle for user in recording.road_users]
        sizes = [[vehicle.length, vehicle.width, vehicle.mass] for vehicle in vehicles]
        self.bodies = np.array(sizes, float)
        self.circles = np.array([vehicle.circles for vehicle in vehicles])
        self.outlines = self.bodies[:, :2]
        if shape_named(shape, (1, 1)).is_circle_cover:
            self.outlines = _outlines_of_circles(self.bodies, self.circles)
        elif severity._is_linear_in_cosine:
            # The circles then play no part, so one program serves all.
            self.circles = np.ones_like(self.circles)

    def scored(
        self, rows: Traffic, modes: Modes, pairs: np.ndarray, *, may_be_thorough: bool = True
    ) -> Scores:
        """[pairs] For `pairs` [2, pairs] of the modes."""
        pairs = self._with_ego_first(rows, modes, pairs)
        users = rows.user[modes.row]
        circles_by_pair = self.circles[users[pairs.T]]
        scores = np.empty((len(Scores._fields), pairs.shape[1]))
        # Each combination of the numbers of circles has its own program.
        for ego_circles, object_circles in np.unique(circles_by_pair, axis=0).tolist():
            circles = (ego_circles, object_circles)
            alike = np.flatnonzero((circles_by_pair == circles).all(1))
            score_block = functools.partial(
                self._score_block, modes, users, circles, may_be_thorough
            )
            batch = Batch(pairs[:, alike].T, alike.shape)
            scores[:, alike] = run_score(score_block, [batch], alike.shape, _PAIRS_AT_A_TIME)
        return Scores(*scores)

    def _with_ego_first(self, rows: Traffic, modes: Modes, pairs: np.ndarray) -> np.ndarray:
        """The ego's heading counts only to first order, so the one surer of it takes that part."""
        # The other keys make the choice independent of the ids and of the order in the file.
        x, y = rows.mean[:, POSITION].T
        length = self.bodies[rows.user, 0]
        surest_first = np.lexsort((y, x, length.round(1), rows.heading_std.round(2)))
        rank = np.argsort(surest_first)[modes.row]
        first, second = pairs
        return np.where(rank[first] < rank[second], pairs, pairs[::-1])

    def _score_block(
        self,
        modes: Modes,
        users: np.ndarray,
        circles: tuple[int, int],
        may_be_thorough: bool,
        is_real: np.ndarray,
        block: np.ndarray,
    ) -> Scores:
        """For a `block` [pairs, 2] of the modes, whose road users are `users` [modes]."""
        egos, objects = block.T
        ego_mean, object_mean = _near_the_origin(modes.mean[block.T], is_real)
        # The forecasts stay out of the compiled part, as XLA would copy them into all its loops.
        ego = self.future.states(ego_mean, modes.cov[egos])
        obj = self.future.states(object_mean, modes.cov[objects])
        self.severity._check(circles)
        shape = shape_named(self.shape, circles)
        ego_bodies = self.bodies[users[egos]]
        object_bodies = self.bodies[users[objects]]
        return _score(shape, self.severity, ego, obj, ego_bodies, object_bodies, may_be_thorough)

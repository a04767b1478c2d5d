"""The first contact of pairs of forecasts."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxrisk._analysis.near_misses.futures import Future, Modes
from jaxrisk._analysis.near_misses.traffic import Traffic
from jaxrisk._base import checks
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

# The ego's heading std turns its outline only to first order. Its full effect on the position is in the forecast.
_WIDEST_EGO_HEADING = 0.1
_PAIRS_AT_A_TIME = 4096


class Scores(NamedTuple):
    margin: Any
    probability: Any
    risk: Any


@functools.partial(jax.jit, static_argnums=0)
def _score(
    shape: Shape, severity: Severity, own: ObjectState, other: ObjectState, bodies: tuple[Any, Any]
) -> Scores:
    heading_std = jnp.minimum(own.heading_std, _WIDEST_EGO_HEADING)
    states: list[Any] = [
        EgoState(
            own.mean[..., POSE], own.mean[..., SPEED], own.position_cov, heading_std=heading_std
        ),
        other,
    ]
    sides = (
        (Vehicle(body[:, :1], body[:, 1:2], body[:, 2:], circles), state)
        for body, state, circles in zip(bodies, states, shape.circles, strict=True)
    )
    probability, risk, distance = score_one_to_one(shape, severity, *sides)
    total = jnp.minimum(summed(probability, -1), 1)
    return Scores(
        blended_margin(total, distance),
        total,
        checks.nan_unless(severity._is_well_formed(), summed(risk, -1)),
    )


class Scorer:
    def __init__(
        self, recording: Recording, shape: str, severity: Severity, future: Future
    ) -> None:
        vehicles = [user.vehicle for user in recording.road_users]
        self.bodies = np.array([[each.length, each.width, each.mass] for each in vehicles], float)
        self.circles = np.array([each.circles for each in vehicles])
        self.outlines = self.bodies[:, :2]
        if shape_named(shape, (1, 1)).is_circle_cover:
            spacing = self.bodies[:, 0] / self.circles
            diameter = np.hypot(spacing, self.bodies[:, 1])
            self.outlines = np.c_[self.bodies[:, 0] - spacing + diameter, diameter]
        elif severity._is_linear_in_cosine:
            # The circles then play no part, so one program serves all.
            self.circles = np.ones_like(self.circles)
        self.shape, self.severity, self.future = shape, severity, future

    def scored(self, rows: Traffic, modes: Modes, pairs: np.ndarray) -> Scores:
        """For `pairs` [2, pairs] of the modes."""
        # The ego's heading counts only to first order, so the one that is surer of it takes that part. The other
        # keys make the choice independent of the ids and of the order in the file.
        x, y = rows.mean[:, POSITION].T
        rank = np.argsort(
            np.lexsort((y, x, self.bodies[rows.user, 0].round(1), rows.heading_std.round(2)))
        )[modes.row]
        pairs, users = (
            np.where(rank[pairs[0]] < rank[pairs[1]], pairs, pairs[::-1]),
            rows.user[modes.row],
        )
        covers, found = self.circles[users[pairs]], np.empty((3, pairs.shape[1]))
        for cover in np.unique(covers, axis=1).T:
            alike = np.flatnonzero((covers == cover[:, None]).all(0))
            circles = int(cover[0]), int(cover[1])
            on_block = functools.partial(self._on_block, modes, users, circles)
            batch = Batch(pairs[:, alike].T, alike.shape)
            found[:, alike] = run_score(on_block, [batch], alike.shape, _PAIRS_AT_A_TIME)
        return Scores(*found)

    def _on_block(
        self,
        modes: Modes,
        users: np.ndarray,
        circles: tuple[int, int],
        is_real: np.ndarray,
        block: np.ndarray,
    ) -> Scores:
        """For a `block` [pairs, 2] of the modes."""
        pairs = block.T
        means = modes.mean[pairs]
        by_time = means.reshape(*pairs.shape, -1, 4)
        by_time[..., POSITION] -= by_time[0, :, :1, POSITION].copy()
        by_time[..., HEADING] -= 2 * np.pi * np.round(by_time[:, :, :1, HEADING] / (2 * np.pi))
        # Spare places are put out of reach, where they cost next to nothing.
        by_time[1, ~is_real, :, POSITION] = 1e4
        # The forecasts stay out of the compiled part, as XLA would copy them into each of its loops.
        own, other = (
            self.future.states(mean, modes.cov[side])
            for mean, side in zip(means, pairs, strict=True)
        )
        self.severity._check(circles)
        return _score(
            shape_named(self.shape, circles),
            self.severity,
            own,
            other,
            tuple(self.bodies[users[pairs]]),
        )

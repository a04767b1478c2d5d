"""Vehicles' states along trajectories, as the arrays [steps, trajectories] that kernels take."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxrisk._base.xla import zero_with_nan_gradient
from jaxrisk._geometry.encounter import Sizes
from jaxrisk._states.ego import EgoState
from jaxrisk._states.object import ObjectState
from jaxrisk._states.relative import Columns
from jaxrisk._states.vehicle import Vehicle
from jaxrisk._trajectories.course import axis_angles


class Track(NamedTuple):
    """One vehicle's trajectories."""

    states: Columns
    valid: jax.Array  # 1 or 0
    length: jax.Array  # [trajectories]
    width: jax.Array
    mass: jax.Array
    axis_angle: jax.Array | None = None  # of its position's error, if it has one


class Pair(NamedTuple):
    """The trajectories of the ego and of an object."""

    ego: Track
    obj: Track

    @property
    def sizes(self) -> Sizes:
        return Sizes(self.ego.length, self.ego.width, self.obj.length, self.obj.width)

    @property
    def reduced_mass(self) -> jax.Array:
        return self.ego.mass * self.obj.mass / (self.ego.mass + self.obj.mass)

    @property
    def present(self) -> jax.Array:
        return self.ego.valid * self.obj.valid > 0


def make_track(
    vehicle: Vehicle, states: EgoState | ObjectState, steps_axis: int
) -> tuple[Track, jax.Array]:
    """A track with leaves [steps, trajectories], and whether each trajectory is well formed.

    All axes of the states but `steps_axis` are joined into that of the trajectories.
    """
    # What is missing may hold anything, so it gets harmless values.
    if states.valid is None:
        valid = jnp.ones(states.shape, bool)
    else:
        valid = states.valid
        states = states._zero_unless(valid)
    is_ever_valid = valid.any(steps_axis, keepdims=True)
    vehicle = jax.tree.map(lambda leaf: jnp.where(is_ever_valid, leaf, 1), vehicle)
    well_formed = states._is_well_formed() & vehicle._is_well_formed()

    columns = Columns.of(states)
    # Nothing differentiates in a vehicle's size, and a zero would pass for an answer.
    columns = columns._replace(x=columns.x + zero_with_nan_gradient(vehicle.length + vehicle.width))
    length, width = jax.lax.stop_gradient((vehicle.length, vehicle.width))

    def flattened(leaf: jax.Array) -> jax.Array:
        return jnp.moveaxis(leaf, steps_axis, 0).reshape(leaf.shape[steps_axis], -1)

    columns = jax.tree.map(flattened, columns)
    valid = flattened(valid.astype(columns.x.dtype))
    track = Track(
        states=columns,
        valid=valid,
        length=flattened(length)[0],
        width=flattened(width)[0],
        mass=flattened(vehicle.mass)[0],
        axis_angle=None if columns.xx is None else axis_angles(columns, valid),
    )
    return track, flattened(well_formed).all(0)

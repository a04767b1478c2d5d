"""How the ego moves."""

import dataclasses
from typing import Protocol

import jax
import jax.numpy as jnp

from planners._checks import require_positive


class Dynamics(Protocol):
    """A hashable object whose methods are JAX functions of one state.

    A state begins with x and y of the geometric centre, heading and speed; the rest is the model's own.
    """

    @property
    def control_scale(self) -> tuple[float, ...]:
        """A large value of each control, against which effort is measured."""

    def limit(self, state: jax.Array, control: jax.Array, dt: float) -> jax.Array:
        """The nearest control that keeps every limit."""

    def step(self, state: jax.Array, control: jax.Array, dt: float) -> jax.Array:
        """The state after a control that keeps the limits."""

    def control_for(self, state: jax.Array, acceleration: jax.Array, curvature: jax.Array, dt: float) -> jax.Array:
        """A control that aims at this acceleration and path curvature. It need not keep the limits."""


@dataclasses.dataclass(frozen=True)
class KinematicBicycle:
    """State: x, y, heading, speed, steering angle. Controls: acceleration, steering rate. It does not reverse.

    The default geometry is that of CommonRoad's vehicle 2. Units are SI, with radians.
    """

    wheelbase: float = 2.579
    rear_axle: float = 1.423  # behind the centre
    max_speed: float = 40.0
    max_acceleration: float = 3.0
    max_braking: float = 7.0
    max_steering: float = 0.6
    max_steering_rate: float = 0.4
    max_lateral_acceleration: float = 4.0

    def __post_init__(self) -> None:
        require_positive(**dataclasses.asdict(self))
        if self.max_steering >= 1.5:
            raise ValueError(f"max_steering must be below 1.5 rad, not {self.max_steering}")

    @property
    def control_scale(self) -> tuple[float, float]:
        return self.max_acceleration, self.max_steering_rate

    def limit(self, state: jax.Array, control: jax.Array, dt: float) -> jax.Array:
        speed, steering, grip = state[3], state[4], self.max_lateral_acceleration * self.wheelbase
        # Steering yields to the present speed, then speed to the new steering; so both can always be kept.
        widest = jnp.minimum(jnp.arctan(grip / (speed**2 + 1e-6)), self.max_steering)
        rate = jnp.clip(control[1], (-widest - steering) / dt, (widest - steering) / dt)
        rate = jnp.clip(rate, -self.max_steering_rate, self.max_steering_rate)
        fastest = jnp.minimum(jnp.sqrt(grip / (abs(jnp.tan(steering + rate * dt)) + 1e-6)), self.max_speed)
        acceleration = jnp.clip(control[0], -speed / dt, (fastest - speed) / dt)
        return jnp.stack([jnp.clip(acceleration, -self.max_braking, self.max_acceleration), rate])

    def step(self, state: jax.Array, control: jax.Array, dt: float) -> jax.Array:
        x, y, heading, speed, steering = state
        travel = (speed + control[0] * dt / 2) * dt
        turn = travel * jnp.tan(steering + control[1] * dt / 2) / self.wheelbase
        # The rear axle moves along the mean heading, and the centre swings round it.
        cos, sin, sideways = jnp.cos(heading + turn / 2), jnp.sin(heading + turn / 2), self.rear_axle * turn
        moved = x + travel * cos - sideways * sin, y + travel * sin + sideways * cos
        return jnp.stack([*moved, heading + turn, speed + control[0] * dt, steering + control[1] * dt])

    def control_for(self, state: jax.Array, acceleration: jax.Array, curvature: jax.Array, dt: float) -> jax.Array:
        return jnp.stack([acceleration, (jnp.arctan(curvature * self.wheelbase) - state[4]) / max(dt, 0.15)])


def roll_out(dynamics: Dynamics, state: jax.Array, controls: jax.Array, dt: float) -> tuple[jax.Array, jax.Array]:
    """States [steps + 1, ...] from the given one on, and the controls as they were limited."""

    def advance(state: jax.Array, control: jax.Array) -> tuple[jax.Array, tuple[jax.Array, jax.Array]]:
        applied = dynamics.limit(state, control, dt)
        state = dynamics.step(state, applied, dt)
        return state, (state, applied)

    states, applied = jax.lax.scan(advance, state, controls)[1]
    return jnp.concatenate([state[None], states]), applied

"""How the ego moves."""

import dataclasses
from typing import Protocol

import jax
import jax.numpy as jnp

from planners._checks import require_positive

# The columns of a state. The ego under any dynamics and the other road users share the first four,
# `MOTION`.
X, Y, HEADING, SPEED = range(4)
POSITION = slice(X, Y + 1)
POSE = slice(X, HEADING + 1)
MOTION = slice(X, SPEED + 1)
# Only the kinematic bicycle has this one.
STEERING = 4
# The columns of its controls.
_ACCELERATION, _STEERING_RATE = range(2)
# In m/s². It is more than any vehicle can brake, so its own limit decides.
FULL_BRAKING = 20.0


class Dynamics(Protocol):
    """The protocol for a model of the ego's motion.

    It is a hashable object whose methods are JAX functions of one state.

    A state is a vector that begins with x and y of the geometric centre in metres, the heading in
    radians and the speed in m/s. Any further entries are the model's own. A control is a vector
    too, and `dt` is in seconds.
    """

    @property
    def control_scale(self) -> tuple[float, ...]:
        """A large value of each control, in that control's unit. Effort is measured against it."""

    def limit(self, state: jax.Array, control: jax.Array, dt: float) -> jax.Array:
        """Return the control nearest to the given one that keeps every limit over the next step."""

    def step(self, state: jax.Array, control: jax.Array, dt: float) -> jax.Array:
        """Return the state `dt` seconds later, under a control that keeps the limits."""

    def control_for(
        self, state: jax.Array, acceleration: jax.Array, curvature: jax.Array, dt: float
    ) -> jax.Array:
        """Return a control that aims at an acceleration in m/s² and a curvature in 1/m.

        It may break the limits.
        """


@dataclasses.dataclass(frozen=True)
class KinematicBicycle:
    """The kinematic single-track model of a car that does not reverse.

    A state [5] holds x and y of the geometric centre in metres, the heading in radians, the speed
    in m/s and the steering angle in radians. A control [2] holds the acceleration in m/s² and the
    steering rate in rad/s. The default geometry is that of CommonRoad's vehicle 2.

    Args:
        wheelbase: The distance between the axles, in metres.
        rear_axle: How far the rear axle is behind the geometric centre, in metres.
        max_speed: The highest speed, in m/s.
        max_acceleration: The hardest acceleration, in m/s².
        max_braking: The hardest braking, as a positive number in m/s².
        max_steering: The largest steering angle to either side, in radians. It must be below 1.5.
        max_steering_rate: The fastest change of the steering angle, in rad/s.
        max_lateral_acceleration: The limit on speed² · tan(steering) / wheelbase, in m/s².
        max_grip: The limit on the acceleration along and across the heading together, in m/s², if
            there is one. It must be above `max_lateral_acceleration`.
        max_power: The limit on acceleration · speed, in W/kg, if there is one.
    """

    wheelbase: float = 2.579
    rear_axle: float = 1.423
    max_speed: float = 40.0
    max_acceleration: float = 3.0
    max_braking: float = 7.0
    max_steering: float = 0.6
    max_steering_rate: float = 0.4
    max_lateral_acceleration: float = 4.0
    max_grip: float | None = None
    max_power: float | None = None

    def __post_init__(self) -> None:
        limits = dataclasses.asdict(self)
        optional = {name: limits.pop(name) for name in ("max_grip", "max_power")}
        require_positive(
            **limits, **{name: value for name, value in optional.items() if value is not None}
        )
        if self.max_grip is not None and self.max_grip <= self.max_lateral_acceleration:
            raise ValueError(
                f"max_grip must be above max_lateral_acceleration, not {self.max_grip}"
            )
        if self.max_steering >= 1.5:
            raise ValueError(f"max_steering must be below 1.5 rad, not {self.max_steering}")

    @property
    def control_scale(self) -> tuple[float, float]:
        """The largest acceleration in m/s² and steering rate in rad/s.

        Effort is measured against these.
        """
        return self.max_acceleration, self.max_steering_rate

    def limit(self, state: jax.Array, control: jax.Array, dt: float) -> jax.Array:
        """Return the nearest control [2] that keeps every limit over the next `dt` seconds."""
        speed = state[SPEED]
        steering = state[STEERING]
        # The limit on lateral acceleration is speed² · |tan(steering)| ≤ grip.
        grip = self.max_lateral_acceleration * self.wheelbase
        # Steering yields to the present speed, then speed to the new steering; so both can always
        # be kept.
        widest = jnp.minimum(jnp.arctan(grip / (speed**2 + 1e-6)), self.max_steering)
        rate = jnp.clip(
            control[_STEERING_RATE], (-widest - steering) / dt, (widest - steering) / dt
        )
        rate = jnp.clip(rate, -self.max_steering_rate, self.max_steering_rate)
        fastest = jnp.minimum(
            jnp.sqrt(grip / (abs(jnp.tan(steering + rate * dt)) + 1e-6)), self.max_speed
        )
        acceleration = jnp.clip(control[_ACCELERATION], -speed / dt, (fastest - speed) / dt)
        if self.max_power is not None:
            acceleration = jnp.minimum(
                acceleration, self.max_power / (speed + self.max_acceleration * dt)
            )
        if self.max_grip is not None:
            lateral = jnp.minimum(
                speed**2 * abs(jnp.tan(steering)) / self.wheelbase, self.max_lateral_acceleration
            )
            spare = jnp.sqrt(self.max_grip**2 - lateral**2)
            acceleration = jnp.clip(acceleration, -spare, spare)
        return jnp.stack([jnp.clip(acceleration, -self.max_braking, self.max_acceleration), rate])

    def step(self, state: jax.Array, control: jax.Array, dt: float) -> jax.Array:
        """Return the state [5] after `dt` seconds of a constant control [2], by Simpson's rule."""
        x, y, heading, speed, steering = state
        acceleration, rate = control
        times = dt * jnp.array([0.0, 0.5, 1.0], state.dtype)
        speeds = speed + acceleration * times
        # d(heading)/dt = speed · tan(steering) / wheelbase, taken as the parabola through these
        # three.
        first, middle, last = speeds * jnp.tan(steering + rate * times) * (dt / self.wheelbase)
        headings = heading + jnp.stack(
            [0 * first, (5 * first + 8 * middle - last) / 24, (first + 4 * middle + last) / 6]
        )
        # The rear axle moves along the heading, and the centre swings round it.
        levers = speeds * (dt / 6) * jnp.array([1, 4, 1]) + self.rear_axle * jnp.array([-1, 0, 1])
        moved = x + sum(levers * jnp.cos(headings)), y + sum(levers * jnp.sin(headings))
        return jnp.stack([*moved, headings[-1], speeds[-1], steering + rate * dt])

    def control_for(
        self, state: jax.Array, acceleration: jax.Array, curvature: jax.Array, dt: float
    ) -> jax.Array:
        """Return a control [2] that aims at an acceleration in m/s² and a curvature in 1/m.

        It may break the limits.
        """
        # curvature = tan(steering) / wheelbase
        wanted_steering = jnp.arctan(curvature * self.wheelbase)
        return jnp.stack([acceleration, (wanted_steering - state[STEERING]) / max(dt, 0.15)])


def wrapped(angle: jax.Array) -> jax.Array:
    """From −π to π. A remainder would not vectorise."""
    return angle - 2 * jnp.pi * jnp.round(angle / (2 * jnp.pi))


def roll_out(
    dynamics: Dynamics, state: jax.Array, controls: jax.Array, dt: float
) -> tuple[jax.Array, jax.Array]:
    """States [steps + 1, ...] from the given one on, and the controls as they were limited."""

    def advance(
        state: jax.Array, control: jax.Array
    ) -> tuple[jax.Array, tuple[jax.Array, jax.Array]]:
        applied = dynamics.limit(state, control, dt)
        state = dynamics.step(state, applied, dt)
        return state, (state, applied)

    states, applied = jax.lax.scan(advance, state, controls)[1]
    return jnp.concatenate([state[None], states]), applied


def roll_out_unlimited(
    dynamics: Dynamics, state: jax.Array, controls: jax.Array, dt: float
) -> jax.Array:
    """States [steps + 1, ...] from the given one on, under controls that are taken as they are."""

    def advance(state: jax.Array, control: jax.Array) -> tuple[jax.Array, jax.Array]:
        state = dynamics.step(state, control, dt)
        return state, state

    _, states = jax.lax.scan(advance, state, controls)
    return jnp.concatenate([state[None], states])


def beyond_limits(
    dynamics: Dynamics, states: jax.Array, controls: jax.Array, dt: float
) -> jax.Array:
    """[upper or lower, control size, steps] For controls at these states, in units of their scales.

    A limit is found by asking for far too much of one control at a time.
    """
    scale = jnp.asarray(dynamics.control_scale)
    signs = jnp.array([[1.0], [-1.0]])
    far_too_much = 1e3 * signs[..., None] * jnp.diag(scale)

    def at_step(state: jax.Array, control: jax.Array) -> jax.Array:
        limit = jnp.vectorize(lambda asked: dynamics.limit(state, asked, dt), signature="(n)->(n)")
        limits = jnp.diagonal(limit(control + far_too_much), axis1=1, axis2=2)
        return signs * (control - limits) / scale

    return jax.vmap(at_step, out_axes=-1)(states, controls)

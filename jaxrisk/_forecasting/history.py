"""A road user's present motion, from its last states.

Each quantity is a line through its last values, by weighted least squares. A value of age τ strays
from that line by its noise, and by change·τ²/2 since the quantity does not keep its rate:

    weight = 1 / (noise² + (change·τ²/2)²)

So a clean track is read from its last few states, and a noisy one from more. The noise is what a
parabola through the last second leaves unexplained.

Lines go through the speeds, the headings, and the part of the positions that those two do not
explain. Values are [..., past], and what is estimated from them is [..., 1] until the end.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

# In seconds. The noise and the mean rates are judged on states that are younger than this.
_RECENT = 1.05
# In seconds. Nothing older is read.
OLDEST = 2.05
# In m/s. A road user that rolls back more slowly counts as standing, and is expected to move off
# forwards.
_REVERSING = 0.3
# In m/s. A tracker's box round a standing vehicle wanders about this fast, as its view of the
# vehicle changes.
_WANDERING = 0.8
# In 1/m, a curvature beyond what road users do.
_SHARPEST = 0.25
# In m/s², an acceleration beyond what road users do.
_HARDEST = 8.0
# Of a state. As a slice, it leaves an axis to broadcast along.
_HEADING_COLUMN = slice(2, 3)


class _Prior(NamedTuple):
    """Stds, in a quantity's own unit and seconds."""

    noise: float  # the least
    rate: float
    change: float  # of the rate


_SPEED = _Prior(noise=0.02, rate=3.0, change=1.0)
_HEADING = _Prior(noise=0.002, rate=0.5, change=0.15)
_POSITION = _Prior(noise=0.005, rate=1.0, change=0.2)


class Present(NamedTuple):
    """[...] The motion at the last state that was seen."""

    x: jax.Array  # from that state's own position
    y: jax.Array
    heading: jax.Array  # from its own heading, as is the course
    course: jax.Array  # the direction of travel
    forwards: jax.Array  # 1, or −1 when reversing
    speed: jax.Array  # along the course
    acceleration: jax.Array
    curvature: jax.Array
    # The means over the last second, which tell how those two are changing.
    mean_acceleration: jax.Array
    mean_curvature: jax.Array
    position_variance: jax.Array
    heading_variance: jax.Array
    speed_variance: jax.Array
    # Of a velocity in any direction, where the positions and the speeds disagree.
    drift_variance: jax.Array
    span: jax.Array  # the seconds of history, up to 1


class _Line(NamedTuple):
    """A quantity and its rate at the present, with the variances of those estimates."""

    value: jax.Array
    rate: jax.Array
    variance: jax.Array
    rate_variance: jax.Array


class _Velocity(NamedTuple):
    """The velocity from the speeds and the positions together, along the heading and across it."""

    along: jax.Array
    across: jax.Array
    added_variance: jax.Array  # what the positions add to that of the speed
    drift_variance: jax.Array  # what they show, and is not believed


def estimate_present(states: jax.Array, age: jax.Array, seen: jax.Array) -> Present:
    """The present motion.

    Args:
        states: [..., past, 4] in the frame of the last one that was seen.
        age: [..., past] their seconds before it.
        seen: [..., past] which of them are there.
    """
    seen = seen & (age < OLDEST)
    x, y, headings, speeds = jnp.unstack(jnp.where(seen[..., None], states, 0), axis=-1)
    speed = _line(speeds, age, seen, _SPEED)
    heading = _line(headings, age, seen, _HEADING)

    # Those two lines say where it should have been. What is left is an error of the last position,
    # or a velocity that they miss: a sideslip, or stated speeds that lag or are wrong.
    distance_back = age * (speed.value - speed.rate * age / 2)
    chord_direction = heading.value - heading.rate * age / 2
    ahead = _line(x + distance_back * jnp.cos(chord_direction), age, seen, _POSITION)
    aside = _line(y + distance_back * jnp.sin(chord_direction), age, seen, _POSITION)
    velocity = _velocity(speed, heading, ahead, aside)

    forwards = _forwards(velocity.along, x, speeds, age)
    slip, onward_speed = _slip_and_speed(velocity, forwards)
    # Backward motion that does not count as reversing is a doubt about the speed.
    ignored_speed = jnp.minimum(forwards * velocity.along, 0)

    def acceleration(speed_rate: jax.Array) -> jax.Array:
        return jnp.clip(forwards * speed_rate, -_HARDEST, _HARDEST)

    def curvature(yaw_rate: jax.Array) -> jax.Array:
        """The yaw rate over the speed, which fades to zero below about 0.7 m/s."""
        return jnp.clip(yaw_rate * onward_speed / (onward_speed**2 + 0.5), -_SHARPEST, _SHARPEST)

    present = Present(
        x=ahead.value,
        y=aside.value,
        heading=heading.value,
        course=heading.value + slip + (1 - forwards) * jnp.pi / 2,
        forwards=forwards,
        speed=onward_speed,
        acceleration=acceleration(speed.rate),
        curvature=curvature(heading.rate),
        mean_acceleration=acceleration(_mean_rate(speeds, age, seen, _SPEED)),
        mean_curvature=curvature(_mean_rate(headings, age, seen, _HEADING)),
        position_variance=(ahead.variance + aside.variance) / 2,
        heading_variance=heading.variance,
        speed_variance=speed.variance + velocity.added_variance + ignored_speed**2,
        drift_variance=velocity.drift_variance,
        span=jnp.minimum(jnp.where(seen, age, 0).max(-1, keepdims=True), 1),
    )
    return jax.tree.map(lambda field: field[..., 0], present)


def _velocity(speed: _Line, heading: _Line, ahead: _Line, aside: _Line) -> _Velocity:
    """The stated speed, and as much as is believed of the velocity that it misses.

    That velocity is the rate of `ahead` and `aside`. It is believed as far as it stands out from
    its own error and, near rest, from a tracker's wandering.
    """
    squared_missed = ahead.rate**2 + aside.rate**2
    variance = ahead.rate_variance + aside.rate_variance
    wandering = _WANDERING**2 * jnp.exp(-(speed.value**2) / 2)
    belief = squared_missed / (squared_missed + 2 * variance + wandering)

    missed_along = ahead.rate * jnp.cos(heading.value) + aside.rate * jnp.sin(heading.value)
    missed_across = aside.rate * jnp.cos(heading.value) - ahead.rate * jnp.sin(heading.value)
    return _Velocity(
        along=speed.value + belief * missed_along,
        across=belief * missed_across,
        added_variance=belief**2 * variance / 2,
        drift_variance=(1 - belief) * squared_missed / 2,
    )


def _forwards(along: jax.Array, x: jax.Array, speeds: jax.Array, age: jax.Array) -> jax.Array:
    """1, or −1 for a road user that reverses."""
    # After an abrupt stop the lines overshoot, so it must also be said to reverse, or have come
    # from ahead.
    is_said_to_reverse = _total(jnp.where(age == 0, speeds, 0)) < -_REVERSING
    came_from_ahead = _total(jnp.where(age < _RECENT, x, 0)) > 0
    is_reversing = (along < -_REVERSING) & (is_said_to_reverse | came_from_ahead)
    return jnp.where(is_reversing, -1, 1).astype(along.dtype)


def _slip_and_speed(velocity: _Velocity, forwards: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The angle from the body's axis to the direction of travel, and the speed in the latter."""
    along = velocity.along
    across = velocity.across
    # Near rest a velocity has no direction, and the heading stands in.
    near_rest = jnp.exp(-2 * (along**2 + across**2))
    slip = jnp.arctan2(forwards * across, abs(along) + near_rest)
    speed = jnp.maximum(forwards * (along * jnp.cos(slip) + across * jnp.sin(slip)), 0)
    return slip, speed


def _line(values: jax.Array, age: jax.Array, seen: jax.Array, prior: _Prior) -> _Line:
    """The line through all values that were seen, with weights that suit their noise."""
    return _weighted_line(values, age, seen, _noise_variance(values, age, seen), prior)


def _mean_rate(values: jax.Array, age: jax.Array, seen: jax.Array, prior: _Prior) -> jax.Array:
    """The rate over the last second, whose values all weigh the same."""
    noise_variance = _noise_variance(values, age, seen)
    is_recent = seen & (age < _RECENT)
    return _weighted_line(values, age, is_recent, noise_variance, prior._replace(change=0)).rate


def _weighted_line(
    values: jax.Array, age: jax.Array, seen: jax.Array, noise_variance: jax.Array, prior: _Prior
) -> _Line:
    weight = seen / (noise_variance + prior.noise**2 + (prior.change * age**2 / 2) ** 2)
    # With nothing seen the result is not used, but its gradient must be finite.
    total_weight = _total(weight) + 1e-6
    mean_age = _total(weight * age) / total_weight
    mean = _total(weight * values) / total_weight
    rate_variance = 1 / (_total(weight * (age - mean_age) ** 2) + prior.rate**-2)
    # Age runs against time.
    rate = -rate_variance * _total(weight * (age - mean_age) * (values - mean))
    return _Line(
        value=mean + rate * mean_age,
        rate=rate,
        variance=1 / total_weight + mean_age**2 * rate_variance,
        rate_variance=rate_variance,
    )


def _noise_variance(values: jax.Array, age: jax.Array, seen: jax.Array) -> jax.Array:
    """The variance about the best parabola through the last second."""
    mask = (seen & (age < _RECENT)).astype(values.dtype)
    # An orthogonal basis of the parabolas, by Gram-Schmidt.
    basis: list[jax.Array] = []
    for power_of_age in (1, age, age**2):
        basis.append(_orthogonal_part(mask * power_of_age, basis))
    residual = _orthogonal_part(mask * values, basis)
    degrees_of_freedom = jnp.maximum(_total(mask) - len(basis), 1)
    return _total(residual**2) / degrees_of_freedom


def _orthogonal_part(values: jax.Array, basis: list[jax.Array]) -> jax.Array:
    """The values less their projection on each vector of an orthogonal basis, which may be zero."""
    for vector in basis:
        values = values - vector * _total(values * vector) / (_total(vector**2) + 1e-12)
    return values


def _total(values: jax.Array) -> jax.Array:
    """[..., 1] The sum over the past."""
    return values.sum(-1, keepdims=True)


def in_frame_of(origin: jax.Array, offsets: jax.Array) -> jax.Array:
    """States [..., steps, 4], given less the pose of a state [..., 4], along that state's axes."""
    cos = jnp.cos(origin[..., _HEADING_COLUMN])
    sin = jnp.sin(origin[..., _HEADING_COLUMN])
    x, y, turn, speed = jnp.unstack(offsets, axis=-1)
    ahead = cos * x + sin * y
    left = cos * y - sin * x
    wrapped_turn = (turn + jnp.pi) % (2 * jnp.pi) - jnp.pi
    return jnp.stack([ahead, left, wrapped_turn, speed], -1)

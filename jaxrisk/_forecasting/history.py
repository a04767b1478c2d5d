"""A road user's present motion, from its last states.

Each quantity is a line through its last values, by weighted least squares. A value of age τ strays from that line by
its noise, and by change·τ²/2 since the quantity does not keep its rate. So a clean track is read from its last few
states, and a noisy one from more. The noise is what a parabola through the last second leaves unexplained.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

# In seconds. Noise is judged on the first of these, and nothing older than the second is read.
_RECENT, OLDEST = 1.05, 2.05
# In m/s. A road user that rolls back more slowly counts as standing, and is expected to move off forwards.
_REVERSING = 0.3
# In m/s. A tracker's box round a standing vehicle wanders about this fast, as its view of the vehicle changes.
_WANDERING = 0.8
# In 1/m and m/s², beyond what road users do.
_SHARPEST, _HARDEST = 0.25, 8.0


class _Prior(NamedTuple):
    """Stds, in a quantity's own unit and seconds."""

    noise: float  # the least
    rate: float
    change: float  # of the rate


_SPEED, _HEADING, _POSITION = (
    _Prior(0.02, 3.0, 1.0),
    _Prior(0.002, 0.5, 0.15),
    _Prior(0.005, 1.0, 0.2),
)


class Present(NamedTuple):
    """[...] At the last state that was seen."""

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
    drift_variance: (
        jax.Array
    )  # of a velocity in any direction, where the positions and the speeds disagree
    span: jax.Array  # the seconds of history, up to 1


class _Line(NamedTuple):
    value: jax.Array
    rate: jax.Array
    variance: jax.Array
    rate_variance: jax.Array


def _total(values: jax.Array) -> jax.Array:
    return values.sum(-1, keepdims=True)


def _noise_variance(values: jax.Array, age: jax.Array, seen: jax.Array) -> jax.Array:
    counts = (seen & (age < _RECENT)).astype(values.dtype)
    left, *powers = (counts * each for each in (values, 1, age, age**2))
    while powers:
        power, *powers = powers
        left, *powers = (
            each - power * _total(each * power) / (_total(power**2) + 1e-12)
            for each in (left, *powers)
        )
    return _total(left**2) / jnp.maximum(_total(counts) - 3, 1)


def _line(
    values: jax.Array, age: jax.Array, seen: jax.Array, noise: jax.Array, prior: _Prior
) -> _Line:
    """[..., 1] From values [..., past]."""
    weight = seen / (noise + prior.noise**2 + (prior.change * age**2 / 2) ** 2)
    # With nothing seen the result is not used, but its gradient must be finite.
    total = _total(weight) + 1e-6
    mean_age, mean = _total(weight * age) / total, _total(weight * values) / total
    rate_variance = 1 / (_total(weight * (age - mean_age) ** 2) + prior.rate**-2)
    rate = -rate_variance * _total(weight * (age - mean_age) * (values - mean))
    return _Line(
        mean + rate * mean_age, rate, 1 / total + mean_age**2 * rate_variance, rate_variance
    )


def estimate_present(states: jax.Array, age: jax.Array, seen: jax.Array) -> Present:
    """From states [..., past, 4] in the frame of the last one that was seen, and their seconds before it."""
    seen = seen & (age < OLDEST)
    x, y, headings, speeds = jnp.unstack(jnp.where(seen[..., None], states, 0), axis=-1)

    def line(values: jax.Array, prior: _Prior) -> _Line:
        return _line(values, age, seen, _noise_variance(values, age, seen), prior)

    def mean_rate(values: jax.Array, prior: _Prior) -> jax.Array:
        noise = _noise_variance(values, age, seen)
        return _line(values, age, seen & (age < _RECENT), noise, prior._replace(change=0)).rate

    speed, heading = line(speeds, _SPEED), line(headings, _HEADING)
    # Those two lines say where it should have been. What is left is an error of the last position, or a velocity that
    # they miss: a sideslip, or stated speeds that lag or are wrong.
    way, direction = (
        age * (speed.value - speed.rate * age / 2),
        heading.value - heading.rate * age / 2,
    )
    ahead, aside = (
        line(x + way * jnp.cos(direction), _POSITION),
        line(y + way * jnp.sin(direction), _POSITION),
    )
    missed, doubt = ahead.rate**2 + aside.rate**2, ahead.rate_variance + aside.rate_variance
    belief = missed / (missed + 2 * doubt + _WANDERING**2 * jnp.exp(-(speed.value**2) / 2))
    along = speed.value + belief * (
        ahead.rate * jnp.cos(heading.value) + aside.rate * jnp.sin(heading.value)
    )
    across = belief * (aside.rate * jnp.cos(heading.value) - ahead.rate * jnp.sin(heading.value))

    # After an abrupt stop the lines overshoot, so it must also be said to reverse, or have come from ahead.
    has_reversed = (_total(jnp.where(age == 0, speeds, 0)) < -_REVERSING) | (
        _total(jnp.where(age < _RECENT, x, 0)) > 0
    )
    forwards = jnp.where((along < -_REVERSING) & has_reversed, -1, 1).astype(along.dtype)
    # Near rest a velocity has no direction, and the heading stands in.
    slip = jnp.arctan2(forwards * across, abs(along) + jnp.exp(-2 * (along**2 + across**2)))
    onward = jnp.maximum(forwards * (along * jnp.cos(slip) + across * jnp.sin(slip)), 0)

    def curvature(yaw_rate: jax.Array) -> jax.Array:
        return jnp.clip(yaw_rate * onward / (onward**2 + 0.5), -_SHARPEST, _SHARPEST)

    present = Present(
        x=ahead.value,
        y=aside.value,
        heading=heading.value,
        course=heading.value + slip + (1 - forwards) * jnp.pi / 2,
        forwards=forwards,
        speed=onward,
        acceleration=jnp.clip(forwards * speed.rate, -_HARDEST, _HARDEST),
        curvature=curvature(heading.rate),
        mean_acceleration=jnp.clip(forwards * mean_rate(speeds, _SPEED), -_HARDEST, _HARDEST),
        mean_curvature=curvature(mean_rate(headings, _HEADING)),
        position_variance=(ahead.variance + aside.variance) / 2,
        heading_variance=heading.variance,
        speed_variance=speed.variance
        + belief**2 * doubt / 2
        + jnp.minimum(forwards * along, 0) ** 2,
        drift_variance=(1 - belief) * missed / 2,
        span=jnp.minimum(jnp.where(seen, age, 0).max(-1, keepdims=True), 1),
    )
    return jax.tree.map(lambda field: field[..., 0], present)


def in_frame_of(origin: jax.Array, offsets: jax.Array) -> jax.Array:
    """States [..., steps, 4], given less the pose of a state [..., 4], along that state's axes."""
    cos, sin = jnp.cos(origin[..., 2:3]), jnp.sin(origin[..., 2:3])
    x, y, turn, speed = jnp.unstack(offsets, axis=-1)
    return jnp.stack(
        [cos * x + sin * y, cos * y - sin * x, (turn + jnp.pi) % (2 * jnp.pi) - jnp.pi, speed], -1
    )

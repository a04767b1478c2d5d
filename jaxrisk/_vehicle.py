"""Road users as rectangles covered by circles."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxrisk import _checks as checks
from jaxrisk._checks import Numeric
from jaxrisk._pytree import assign, pytree, static

MOST_CIRCLES = 16


def circle_slots(circles: int) -> np.ndarray:
    """Circle centres ahead of the vehicle's centre, in units of their spacing, front circle first."""
    return (circles - 1) / 2 - np.arange(circles)


def _default_circles(length: Numeric, width: Numeric) -> int:
    if checks.is_traced(length, width):
        raise ValueError("circles must be given when length or width is traced")
    counts = np.unique(np.ceil(np.asarray(length) / np.asarray(width) - 1e-6).clip(1, MOST_CIRCLES)).astype(int)
    if len(counts) > 1:
        raise ValueError(
            f"circles must be given, since these sizes have different defaults, {counts.tolist()}; "
            "or build a model for each kind"
        )
    return int(counts.max(initial=1))


@pytree
class Vehicle:
    """Any road user: a rectangle, covered by equal circles along its length.

    Args:
        length: Metres. Length, width and mass may be arrays, which broadcast with the states, and may be traced.
        width: Metres.
        mass: Kilograms.
        circles: From 1 to 16, for all sizes alike. By default, length over width, rounded up. The number changes the
            risk, since it decides which circles are the front, centre and rear.
    """

    length: jax.Array
    width: jax.Array
    mass: jax.Array
    circles: int = static()

    def __init__(self, length: Numeric, width: Numeric, mass: Numeric = 1000.0, circles: int | None = None) -> None:
        fields = {"length": length, "width": width, "mass": mass}
        assign(self, **{name: checks.checked(name, value, checks.POSITIVE) for name, value in fields.items()})
        checks.common_shape(length=self.length.shape, width=self.width.shape, mass=self.mass.shape)
        if circles is None:
            circles = _default_circles(length, width)
        assign(self, circles=checks.count("circles", circles, most=MOST_CIRCLES))

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape that length, width and mass broadcast to."""
        shapes = self.length.shape, self.width.shape, self.mass.shape
        return np.broadcast_shapes(*shapes) if any(shapes) else ()

    @property
    def radius(self) -> jax.Array:
        """Radius of each circle, in metres."""
        return jnp.hypot(*jnp.broadcast_arrays(self.length / (2 * self.circles), self.width / 2))

    @property
    def offsets(self) -> jax.Array:
        """[..., circles] Distance of each circle's centre ahead of the vehicle's centre, in metres."""
        slots = jnp.asarray(circle_slots(self.circles), self.length.dtype)
        return jnp.tensordot(self.length / self.circles, slots, 0, precision="highest")

    def _is_sound(self) -> jax.Array:
        return checks.passes(jnp.stack(jnp.broadcast_arrays(*jax.tree.leaves(self)), -1), checks.POSITIVE, trailing=1)

    def __repr__(self) -> str:
        length, width, mass = map(checks.brief, (self.length, self.width, self.mass))
        return f"Vehicle(length={length}, width={width}, mass={mass}, circles={self.circles})"

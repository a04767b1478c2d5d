"""Road users as rectangles covered by circles."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxrisk._base import checks
from jaxrisk._base.arrays import Numeric, brief, read
from jaxrisk._base.internals import is_traced
from jaxrisk._base.pytree import assign, pytree, static

MOST_CIRCLES = 16


def circle_slots(circles: int) -> np.ndarray:
    """How far each circle is ahead of the vehicle's centre, in spacings, front circle first."""
    return (circles - 1) / 2 - np.arange(circles)


def _default_circles(length: Numeric, width: Numeric) -> int:
    if is_traced(length, width):
        raise ValueError("circles must be given when length or width is traced")
    ratios = read("length", length) / read("width", width)
    # The small term keeps a whole ratio from being rounded up.
    counts = np.ceil(ratios - 1e-6).clip(1, MOST_CIRCLES)
    counts = np.unique(counts).astype(int)
    if len(counts) > 1:
        raise ValueError(
            "circles must be given, since these sizes have different defaults, "
            f"{counts.tolist()}; or build a model for each kind"
        )
    return int(counts.max(initial=1))


@pytree
class Vehicle:
    """Any road user: a rectangle, covered by equal circles along its length.

    Args:
        length: The length in metres. Length, width and mass may be arrays, which broadcast with the
            states, and may be traced.
        width: The width in metres.
        mass: The mass in kilograms. It is 1000 if left out, whatever the size, and energies scale
            with it.
        circles: The number of circles, from 1 to 16, for all sizes alike. By default it is length
            over width, rounded up. It changes the risk, since it decides which circles are the
            front, centre and rear.
    """

    length: jax.Array
    width: jax.Array
    mass: jax.Array
    circles: int = static()

    def __init__(
        self, length: Numeric, width: Numeric, mass: Numeric = 1000.0, circles: int | None = None
    ) -> None:
        assign(
            self,
            length=checks.checked("length", length, checks.POSITIVE),
            width=checks.checked("width", width, checks.POSITIVE),
            mass=checks.checked("mass", mass, checks.POSITIVE),
        )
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
        """The radius of each circle in metres: r = √((length / 2·circles)² + (width / 2)²)."""
        half_spacing = self.length / (2 * self.circles)
        half_width = self.width / 2
        return jnp.hypot(*jnp.broadcast_arrays(half_spacing, half_width))

    @property
    def offsets(self) -> jax.Array:
        """How far each circle's centre lies ahead of the vehicle's, in metres: [..., circles]."""
        slots = jnp.asarray(circle_slots(self.circles), self.length.dtype)
        return jnp.tensordot(self.length / self.circles, slots, 0, precision="highest")

    def _is_well_formed(self) -> jax.Array:
        has_length = checks.passes(self.length, checks.POSITIVE)
        has_width = checks.passes(self.width, checks.POSITIVE)
        has_mass = checks.passes(self.mass, checks.POSITIVE)
        return has_length & has_width & has_mass

    def __repr__(self) -> str:
        return (
            f"Vehicle(length={brief(self.length)}, width={brief(self.width)}, "
            f"mass={brief(self.mass)}, circles={self.circles})"
        )

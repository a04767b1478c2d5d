"""What is known about the automated vehicle at one moment."""

from dataclasses import field
from typing import ClassVar

import jax

from jaxrisk._base import checks
from jaxrisk._base.arrays import Numeric
from jaxrisk._base.pytree import pytree
from jaxrisk._states.base import State


@pytree
class EgoState(State):
    """The automated vehicle, in the world frame.

    Args:
        pose: The x and y of the geometric centre in metres and the heading in radians, with shape [..., 3].
        speed: The speed along the heading in m/s, with shape [...].
        position_cov: The covariance of x and y in m², with shape [..., 2, 2], or None for a known position. Its
            error is independent of the object's.
        heading_std: The heading's std in radians, with shape [...], or None for a known heading. It counts to first
            order, which moves a probability by up to 3% at 0.05 rad.
        valid: A mask with shape [...]. An entry that is False is missing: it may hold NaN, and it scores zero.
    """

    pose: jax.Array
    speed: jax.Array
    position_cov: jax.Array | None
    valid: jax.Array | None
    heading_std: jax.Array | None
    _remainder: jax.Array = field(init=False)

    _LAYOUT: ClassVar = {
        "pose": ((3,), ()),
        "speed": ((), ()),
        "position_cov": ((2, 2), checks.COVARIANCE),
        "heading_std": ((), (checks.NON_NEGATIVE,)),
    }
    _OPTIONAL: ClassVar = ("position_cov", "heading_std")
    # Named here, or the dataclass would write its own, with every private field.
    __repr__ = State.__repr__

    def __init__(
        self,
        pose: Numeric,
        speed: Numeric,
        position_cov: Numeric | None = None,
        *,
        heading_std: Numeric | None = None,
        valid: Numeric | None = None,
    ) -> None:
        self._fill(valid, pose=pose, speed=speed, position_cov=position_cov, heading_std=heading_std)

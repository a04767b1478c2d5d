"""What is known about the automated vehicle at one moment."""

import warnings
from dataclasses import field
from typing import ClassVar

import jax
import numpy as np

from jaxrisk._base import checks
from jaxrisk._base.arrays import Numeric
from jaxrisk._base.internals import is_traced
from jaxrisk._base.pytree import pytree
from jaxrisk._states.base import FieldSpec, State

# In radians. The scores are known to hold up to here.
_WIDEST_HEADING_STD = 0.2


@pytree
class EgoState(State):
    """The automated vehicle, in the world frame.

    Args:
        pose: The x and y of the geometric centre in metres and the heading in radians, with shape
            [..., 3].
        speed: The speed along the heading in m/s, with shape [...].
        position_cov: The covariance of x and y in m², with shape [..., 2, 2], or None for a known
            position. Its error is independent of the object's.
        heading_std: The heading's std in radians, with shape [...], or None for a known heading.
            Past 0.2 rad, up to which the scores are known to hold, it gives a warning; inside `jit`
            it cannot.
        valid: A mask with shape [...]. An entry that is False is missing: it may hold NaN, and it
            scores zero.
    """

    pose: jax.Array
    speed: jax.Array
    position_cov: jax.Array | None
    valid: jax.Array | None
    heading_std: jax.Array | None
    _remainder: jax.Array = field(init=False)

    _LAYOUT: ClassVar = {
        "pose": FieldSpec((3,)),
        "speed": FieldSpec(()),
        "position_cov": FieldSpec((2, 2), checks.COVARIANCE),
        "heading_std": FieldSpec((), (checks.NON_NEGATIVE,)),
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
        self._fill(
            valid, pose=pose, speed=speed, position_cov=position_cov, heading_std=heading_std
        )
        self._warn_of_a_wide_heading()

    def _warn_of_a_wide_heading(self) -> None:
        if self.heading_std is None or is_traced(self.heading_std, self.valid):
            return
        valid = True if self.valid is None else np.asarray(self.valid)
        widest = np.asarray(self.heading_std).max(initial=0, where=valid)
        if widest > np.float32(_WIDEST_HEADING_STD):
            message = (
                f"the ego's heading_std of {widest:.3g} rad is past the {_WIDEST_HEADING_STD} rad "
                "up to which the scores are known to hold: check them with monte_carlo or "
                "monte_carlo_first_contact"
            )
            # The caller's line is above this method, `__init__` and the wrapper of `Replaceable`.
            warnings.warn(message, RuntimeWarning, stacklevel=4)

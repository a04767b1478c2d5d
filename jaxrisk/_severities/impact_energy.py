"""The energy of the two vehicles' relative motion."""

import dataclasses

import jax
import jax.numpy as jnp

from jaxrisk._base.xla import cos_and_sin
from jaxrisk._severities.base import BuiltInSeverity, Impact


@dataclasses.dataclass(frozen=True, eq=False)
class ImpactEnergy(BuiltInSeverity):
    """Severity in joules: ½ · m_e·m_o / (m_e + m_o) · |v_e − v_o|², for the velocities as vectors.

    It is the most that a collision can turn into damage. Speeds are signed, so it is right for a
    reversing vehicle, and it is zero for two that move alike.
    """

    unit = "J"

    def __call__(self, impact: Impact) -> jax.Array:
        # This form of the law of cosines does not cancel at equal speeds.
        _, half_angle_sin = cos_and_sin(jnp.asarray(impact.heading / 2))
        by_angle = 4 * impact.ego_speed * impact.object_speed * half_angle_sin**2
        by_speed = (impact.ego_speed - impact.object_speed) ** 2
        return impact.reduced_mass / 2 * jnp.maximum(by_speed + by_angle, 0)

    @property
    def _is_linear_in_cosine(self) -> bool:
        # A user's subclass may have a formula of its own.
        return type(self).__call__ is ImpactEnergy.__call__

    def _expected(
        self, impact: Impact, speed_std: jax.Array, circles: tuple[int, int]
    ) -> jax.Array:
        if not self._is_linear_in_cosine:
            return super()._expected(impact, speed_std, circles)
        # The energy is quadratic in the speed, so the spread only adds that of its variance.
        mean = self(impact) + impact.reduced_mass / 2 * speed_std**2
        return mean[..., None]

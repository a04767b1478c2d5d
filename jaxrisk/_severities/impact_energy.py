"""The energy of the two vehicles' relative motion."""

import dataclasses

import jax
import jax.numpy as jnp

from jaxrisk._base.xla import cos_and_sin
from jaxrisk._severities.base import BuiltInSeverity, Impact


@dataclasses.dataclass(frozen=True, eq=False)
class ImpactEnergy(BuiltInSeverity):
    """Severity in joules: ½ · m_e·m_o / (m_e + m_o) · |v_e − v_o|², for the two velocities as vectors.

    It is the most that a collision can turn into damage. Speeds are signed, so it is right for a reversing vehicle,
    and it is zero for two that move alike.
    """

    unit = "J"

    def __call__(self, impact: Impact) -> jax.Array:
        # This form of the law of cosines does not cancel at equal speeds.
        turned = (
            4
            * impact.ego_speed
            * impact.object_speed
            * cos_and_sin(jnp.asarray(impact.heading / 2))[1] ** 2
        )
        return (
            impact.reduced_mass
            / 2
            * jnp.maximum((impact.ego_speed - impact.object_speed) ** 2 + turned, 0)
        )

    @property
    def _is_linear_in_cosine(self) -> bool:
        return type(self).__call__ is ImpactEnergy.__call__

    def _expected(
        self, impact: Impact, speed_std: jax.Array, circles: tuple[int, int]
    ) -> jax.Array:
        if not self._is_linear_in_cosine:
            return super()._expected(impact, speed_std, circles)
        return (self(impact) + impact.reduced_mass / 2 * speed_std**2)[..., None]

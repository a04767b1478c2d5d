"""Injury risk curves of Lubbe, Wu and Jeppsson, Traffic Safety Research 2:000006 (2022)."""

from typing import ClassVar, Literal

import jax
import jax.numpy as jnp

from jaxrisk import _checks as checks
from jaxrisk._checks import Numeric
from jaxrisk._pytree import assign, pytree, static
from jaxrisk._severities.base import Impact, Severity

# Intercept, per km/h of closing speed, per year of age, and the age at which the study quotes its results.
_CURVES = {
    "pedestrian": (-6.190, 0.078, 0.038, 46),
    "cyclist": (-7.467, 0.079, 0.047, 39),
    "car_driver": (-7.654, 0.041, 0.021, 39),
}
_KMH_PER_MPS = 3.6


@pytree
class InjuryProbability(Severity):
    """Severity as the probability that one party is seriously injured (MAIS 3 or more) or killed.

    It is a logistic curve in age and in the closing speed, which is the length of the difference of the two
    velocities. The risk is then the probability of a collision that injures that party.

    Args:
        party: Whose injury counts. "car_driver" serves for the ego's occupant as for the other car's.
        age: Years. By default 46 for a pedestrian and 39 for the others.
    """

    age: jax.Array
    party: str = static()

    uses_heading: ClassVar[bool] = True  # type: ignore[misc]
    speed_nodes: ClassVar[int] = 24  # type: ignore[misc]

    def __init__(self, party: Literal["pedestrian", "cyclist", "car_driver"], age: Numeric | None = None) -> None:
        checks.choice("party", party, _CURVES)
        years = checks.scalar("age", _CURVES[party][3] if age is None else age, checks.NON_NEGATIVE)
        assign(self, party=party, age=years)

    def _is_sound(self) -> jax.Array:
        return checks.passes(self.age, checks.NON_NEGATIVE)

    def _of(self, impact: Impact, circles: tuple[int, int]) -> jax.Array:
        along = impact.ego_speed - impact.object_speed * jnp.cos(impact.heading)
        across = impact.object_speed * jnp.sin(impact.heading)
        # The small term keeps the gradient finite at equal velocities.
        closing = jnp.sqrt(along**2 + across**2 + 1e-12)
        intercept, per_kmh, per_year, _ = _CURVES[self.party]
        return jax.nn.sigmoid(intercept + per_kmh * _KMH_PER_MPS * closing + per_year * self.age)[..., None]

    def __repr__(self) -> str:
        return f"InjuryProbability({self.party!r}, age={checks.brief(self.age)})"

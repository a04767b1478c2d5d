"""Injury risk curves of Lubbe, Wu and Jeppsson, Traffic Safety Research 2:000006 (2022)."""

import dataclasses
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp

from jaxrisk._base import checks
from jaxrisk._base.arrays import Numeric, brief
from jaxrisk._base.pytree import assign
from jaxrisk._severities.base import BuiltInSeverity, Impact


class _Curve(NamedTuple):
    """The log-odds of injury, as a linear function."""

    intercept: float
    per_kmh: float  # of closing speed
    per_year: float  # of age
    usual_age: float  # at which the study quotes its results


_CURVES = {
    "pedestrian": _Curve(intercept=-6.190, per_kmh=0.078, per_year=0.038, usual_age=46),
    "cyclist": _Curve(intercept=-7.467, per_kmh=0.079, per_year=0.047, usual_age=39),
    "car_driver": _Curve(intercept=-7.654, per_kmh=0.041, per_year=0.021, usual_age=39),
}
_KMH_PER_MPS = 3.6


@dataclasses.dataclass(frozen=True, eq=False)
class InjuryProbability(BuiltInSeverity):
    """Severity as the probability that one party is seriously injured (MAIS 3 or more) or killed.

    It is a logistic curve in age and in the closing speed, which is the length of the difference of
    the two velocities. The risk is then the probability of a collision that injures that party.

    The curves are fitted on German crashes with the front of a passenger car. They do not hold for
    a truck or a bus.

    Args:
        party: Whose injury counts. "car_driver" serves for the ego's occupant as for the other
            car's.
        age: That party's age in years. By default it is 46 for a pedestrian and 39 for the others.
    """

    age: jax.Array
    party: str

    speed_nodes = 24
    unit = "probability of injury"
    maximum = 1.0

    def __init__(
        self, party: Literal["pedestrian", "cyclist", "car_driver"], age: Numeric | None = None
    ) -> None:
        checks.choice("party", party, _CURVES)
        if age is None:
            age = _CURVES[party].usual_age
        assign(self, party=party, age=checks.scalar("age", age, checks.NON_NEGATIVE))

    def _is_well_formed(self) -> jax.Array:
        return checks.passes(self.age, checks.NON_NEGATIVE)

    def __call__(self, impact: Impact) -> jax.Array:
        along = impact.ego_speed - impact.object_speed * jnp.cos(impact.heading)
        across = impact.object_speed * jnp.sin(impact.heading)
        # The small term keeps the gradient finite at equal velocities.
        closing_speed = jnp.sqrt(along**2 + across**2 + 1e-12)
        curve = _CURVES[self.party]
        by_speed = curve.per_kmh * _KMH_PER_MPS * closing_speed
        by_age = curve.per_year * self.age
        return jax.nn.sigmoid(curve.intercept + by_speed + by_age)

    def __repr__(self) -> str:
        return f"InjuryProbability({self.party!r}, age={brief(self.age)})"

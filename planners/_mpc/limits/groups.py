"""Road users that one of jaxrisk's models can score together. Each group compiles its own code."""

import functools
import itertools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp

import jaxrisk
from planners._mpc.problem.forecast import Forecast
from planners._mpc.problem.severities import Severities

Integrator = jaxrisk.Tables | jaxrisk.Slices | jaxrisk.Polar


class Body(NamedTuple):
    """As much of a vehicle as is compiled in."""

    circles: int
    size: tuple[float, ...] = ()  # the length, width and mass, for an integrator with tables

    @classmethod
    def of(cls, vehicle: jaxrisk.Vehicle, integrator: Integrator | None) -> "Body":
        if not has_tables(integrator):
            return cls(vehicle.circles)
        size = float(vehicle.length), float(vehicle.width), float(vehicle.mass)
        return cls(vehicle.circles, size)

    def vehicle(self) -> jaxrisk.Vehicle:
        length, width, mass = self.size
        return jaxrisk.Vehicle(length, width, mass, self.circles)


class Group(NamedTuple):
    body: Body
    severity: int  # its place among the distinct ones


class Grouping(NamedTuple):
    groups: tuple[Group, ...]
    places: list[int]  # of each forecast's group


def has_tables(integrator: Integrator | None) -> bool:
    return isinstance(integrator, jaxrisk.Tables | jaxrisk.Polar)


@jax.jit
def _for_one_impact(severity: jaxrisk.Severity) -> jax.Array:
    return jnp.asarray(severity(jaxrisk.Impact(*jnp.ones(4))))


def differs_by_circle_pair(severities: Severities) -> bool:
    return any(_for_one_impact.eval_shape(each).shape for each in severities.distinct)


def grouped(
    forecasts: Sequence[Forecast],
    bodies: Sequence[Body],
    expected: Sequence[Body],
    severities: Severities,
) -> Grouping:
    """`bodies` are the forecasts'. The groups serve the `expected` too, as any kind."""
    all_bodies = sorted({*bodies, *expected})
    pairs = itertools.product(all_bodies, range(len(severities.distinct)))
    groups = tuple(itertools.starmap(Group, pairs))
    places = [
        groups.index(Group(body, severities.place_for(str(forecast.kind))))
        for forecast, body in zip(forecasts, bodies, strict=True)
    ]
    return Grouping(groups, places)


@functools.lru_cache(64)
def tabled_model(ego: Body, other: Body, integrator: Integrator) -> jaxrisk.Model:
    return jaxrisk.build_model(ego.vehicle(), other.vehicle(), integrator=integrator)

"""Road users that one of jaxrisk's models can score together. Each group compiles its own code."""

import functools
import itertools
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxrisk
from planners._mpc.problem.severities import Severities
from planners._mpc.problem.table import Table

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

    @classmethod
    def all_in(cls, table: Table, integrator: Integrator | None) -> set["Body"]:
        """Those of a table on the host."""
        rows = np.flatnonzero(np.any(table.valid, 1))
        circles = np.asarray(table.circles)[rows].tolist()
        if not has_tables(integrator):
            return set(map(cls, circles))
        sizes = np.column_stack([table.length, table.width, table.mass])[rows].tolist()
        return {cls(count, tuple(size)) for count, size in zip(circles, sizes, strict=True)}

    def vehicle(self) -> jaxrisk.Vehicle:
        length, width, mass = self.size
        return jaxrisk.Vehicle(length, width, mass, self.circles)


# Where the circles play no part.
ANY_BODY = Body(circles=0)


class Group(NamedTuple):
    body: Body
    severity: int  # its place among the distinct ones

    def holds(self, table: Table, severities: Severities) -> Any:
        """[rows] Whether each belongs to it."""
        holds = np.zeros(len(table.kind), bool)
        for kind, place in enumerate(severities.places):
            if place == self.severity:
                holds = holds | (table.kind == kind)
        if self.body != ANY_BODY:
            holds &= table.circles == self.body.circles
        if self.body.size:
            length, width, mass = self.body.size
            holds &= (table.length == length) & (table.width == width) & (table.mass == mass)
        return holds


def hold_all(groups: Sequence[Group], table: Table, severities: Severities) -> Any:
    """Forecasts that were replaced may have a body for which nothing was compiled."""
    is_served = ~table.valid.any(1)
    for group in groups:
        is_served = is_served | group.holds(table, severities)
    return is_served.all()


def has_tables(integrator: Integrator | None) -> bool:
    return isinstance(integrator, jaxrisk.Tables | jaxrisk.Polar)


@jax.jit
def _for_one_impact(severity: jaxrisk.Severity) -> jax.Array:
    return jnp.asarray(severity(jaxrisk.Impact(*jnp.ones(4))))


def differs_by_circle_pair(severities: Severities) -> bool:
    return any(_for_one_impact.eval_shape(each).shape for each in severities.distinct)


def groups_for(bodies: Iterable[Body], severities: Severities) -> tuple[Group, ...]:
    """They serve each of these bodies as any kind."""
    pairs = itertools.product(sorted(set(bodies)), range(len(severities.distinct)))
    return tuple(itertools.starmap(Group, pairs))


@functools.lru_cache(64)
def tabled_model(ego: Body, other: Body, integrator: Integrator) -> jaxrisk.Model:
    return jaxrisk.build_model(ego.vehicle(), other.vehicle(), integrator=integrator)

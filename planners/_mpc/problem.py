"""What one replan is asked, as both searches take it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

import jaxrisk
from planners._mpc.costs import CostTerm, Rollout, Weights
from planners._mpc.dynamics import HEADING, POSITION, X, Y
from planners._mpc.path import Window


class Problem(NamedTuple):
    """What may change between replans without recompiling. Positions are relative to `origin`."""

    ego: jaxrisk.Vehicle
    severity: jaxrisk.Severity
    weights: Weights
    terms: tuple[CostTerm, ...]
    origin: Any
    state: Any
    last_acceleration: Any
    window: Window
    target_speed: Any

    def along_path(self, ahead: jax.Array, controls: jax.Array) -> tuple[Rollout, Window]:
        """The states after the present one as a cost term sees them, and the path at the foot of each."""
        path, offset = self.window.locate(ahead[:, X], ahead[:, Y])
        heading_error = (ahead[:, HEADING] - path.heading + jnp.pi) % (2 * jnp.pi) - jnp.pi
        return Rollout(ahead.at[:, POSITION].add(self.origin), controls, path.progress, offset, heading_error), path

    def own_cost(self, rollout: Rollout) -> jax.Array:
        """The sum of the caller's terms."""
        return sum((jnp.sum(term(rollout)) for term in self.terms), jnp.zeros((), rollout.offset.dtype))

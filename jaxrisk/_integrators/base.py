"""What the model asks of an integrator once it is built."""

from collections.abc import Callable
from typing import Protocol

import jax

from jaxrisk._integrators.encounter import Poses

# A severity that depends on heading is read at this many headings, in cells of equal size.
HEADING_CELLS, HEADINGS_PER_CELL = 48, 8

# From headings [cells, headings per cell, ...] to expected severities [cells, headings per cell, ..., pairs or 1].
SeverityByHeading = Callable[[jax.Array], jax.Array]


class Engine(Protocol):
    @property
    def resolves_all(self) -> bool:
        """False if `complain` may have something to say."""

    def weighted_sums(self, poses: Poses, weights: jax.Array) -> jax.Array:
        """Sums [..., sets] of the shares, with weights [..., sets, pairs]."""

    def weighted_by_heading(self, poses: Poses, severity: SeverityByHeading) -> jax.Array:
        """The risk [...] of a severity that depends on heading."""

    def for_broad_states(self) -> "Engine":
        """The same engine, less what no state needs if all stds are at least `BROAD_STD` and `BROAD_HEADING_STD`."""

    def complain(self, poses: Poses) -> None:
        """Raise or warn if concrete poses are too narrow for the integrator."""

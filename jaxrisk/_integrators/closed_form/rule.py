"""The probability that two rectangles overlap, in its aligned and opposed parts.

With M(θ) the Gaussian's mass inside the octagon at the relative heading θ, and p(θ) the heading's
density,

    aligned = ∫ M(θ)·cos²(θ/2)·p(θ) dθ        opposed = ∫ M(θ)·sin²(θ/2)·p(θ) dθ

`polygon` gives M and its derivatives, and `panels` the nodes in θ. M repeats after a half turn,
which swaps the two parts, so each node serves θ and θ + π. Where contact is nearly sure, the panels
integrate M − 1, and the integral of the 1 is added in closed form.

Arrays are [nodes, panels], with any further axes before those.
"""

import math

import jax
import jax.numpy as jnp

from jaxrisk._base.barriers import barrier
from jaxrisk._base.compiling import chunk_size
from jaxrisk._base.covariance import SMALLEST_STD, Whitening
from jaxrisk._base.pytree import pytree, static
from jaxrisk._base.ragged import sum_over_blocks
from jaxrisk._base.xla import cos_and_sin, unrolled_sum
from jaxrisk._geometry.base import Shape
from jaxrisk._geometry.encounter import Encounter, PoseDistribution
from jaxrisk._geometry.rectangles import octagon
from jaxrisk._integrators.base import Integral, Rule
from jaxrisk._integrators.closed_form.panels import (
    Panels,
    panel_nodes,
    plan_panels,
    wrapped_densities,
)
from jaxrisk._integrators.closed_form.polygon import mass_and_derivatives
from jaxrisk._integrators.curvature import curvature_by_differences

# Large enough for XLA to split each loop between cores, which half as many are not. Neither is a
# power of two, as `odd_multiple` explains.
STATES_AT_A_TIME = 2112
_PANELS_AT_A_TIME = 1040
# A small batch takes at most this many panels at a time for each of its states.
_PANELS_PER_STATE = 3
# Past this std, the heading is uniform to 1e-8.
_UNIFORM_STD = 6.0
# Aligned and opposed.
_PARTS = 2


@pytree
class ClosedFormRule(Rule):
    """Its shares are E[contact · cos²(θ/2)] and E[contact · sin²(θ/2)], at relative heading θ."""

    shape: Shape = static()

    @property
    def chunk(self) -> int:
        return chunk_size(STATES_AT_A_TIME)

    def by_alignment(self) -> Rule:
        return self

    def integrate(
        self, encounter: Encounter, weights: jax.Array | None, count: jax.Array
    ) -> Integral:
        encounter = _with_heading_in_range(encounter)
        pose = encounter.pose
        panels = plan_panels(self.shape, encounter)
        sums = _sums_by_state(encounter, panels, count, with_gradient=weights is not None)

        # Inside, the panels hold what is lacking from E[cos²(θ/2)] and E[sin²(θ/2)]. The heading's
        # spread takes those from their values at its mean towards a half, by the fraction `mixed`.
        half_cos, half_sin = cos_and_sin(pose.heading / 2)
        mixed = -jnp.expm1(-0.5 * pose.heading_std**2)
        if_sure = jnp.stack([half_cos**2, half_sin**2]) * (1 - mixed) + mixed / 2
        shares = sums[0] + panels.inside * if_sure
        if weights is None:
            return Integral(shares, None)

        aligned_weight, opposed_weight = weights.swapaxes(0, 1)
        weighted = sums[1:, :1] * aligned_weight + sums[1:, 1:] * opposed_weight
        gradient = PoseDistribution.from_vector(weighted, 0)
        # The derivatives of `if_sure`.
        contrast = panels.inside * (opposed_weight - aligned_weight) * (1 - mixed)
        by_heading = contrast * half_sin * half_cos
        by_heading_std = contrast * pose.heading_std * (half_cos**2 - half_sin**2) / 2
        gradient = gradient._replace(
            heading=gradient.heading + by_heading,
            heading_std=gradient.heading_std + by_heading_std,
        )
        return Integral(shares, gradient)

    def curvature(self, encounter: Encounter, weights: jax.Array, count: jax.Array) -> jax.Array:
        return curvature_by_differences(self, self.shape, encounter, weights, count, fineness=0.3)


def _with_heading_in_range(encounter: Encounter) -> Encounter:
    pose = encounter.pose
    heading = pose.heading - 2 * math.pi * jnp.round(pose.heading / (2 * math.pi))
    std = jnp.clip(pose.heading_std, SMALLEST_STD, _UNIFORM_STD)
    return encounter._replace(pose=pose._replace(heading=heading, heading_std=std))


def _sums_by_state(
    encounter: Encounter, panels: Panels, count: jax.Array, *, with_gradient: bool
) -> jax.Array:
    """[the value and then any gradient, parts, states] Over all panels of the first `count`."""
    states = len(encounter.pose.x)
    is_wanted = jnp.arange(states) < count
    panel_counts = jnp.where(is_wanted, panels.number[0] + panels.number[1], 0).astype(jnp.int32)
    fields = 1 + len(jax.tree.leaves(encounter.pose)) if with_gradient else 1

    def work(inputs: tuple[Encounter, Panels], index: jax.Array) -> jax.Array:
        return _panel_sums(*inputs, index)[:fields].reshape(_PARTS * fields, -1)

    at_a_time = min(chunk_size(_PANELS_AT_A_TIME), _PANELS_PER_STATE * states)
    sums = sum_over_blocks(work, (encounter, panels), panel_counts, at_a_time, _PARTS * fields)
    return sums.reshape(fields, _PARTS, states)


@jax.named_scope("panel_sums")
def _panel_sums(encounter: Encounter, panels: Panels, index: jax.Array) -> jax.Array:
    """[the value and then its gradient in the pose, parts, panels]"""
    sharp = encounter.pose
    pose = sharp._replace(xx=sharp.xx + panels.blur, yy=sharp.yy + panels.blur)
    whitening = pose.whitening()
    deviations, gauss_weights = panel_nodes(panels, index)
    deviations = barrier(deviations)
    gauss_weights = barrier(gauss_weights)
    edges = octagon(encounter.sizes, whitening, *pose.pose_at(deviations))
    mass, mass_by = mass_and_derivatives(edges, panels.inside)

    half_cos, half_sin = cos_and_sin((pose.heading + pose.heading_std * deviations) / 2)
    parts = jnp.stack([half_cos**2, half_sin**2])
    parts_by_heading = jnp.stack([-half_cos * half_sin, half_cos * half_sin])
    # "Turned" is a half turn on, which swaps the two parts.
    turned_parts = parts[::-1]
    densities = wrapped_densities(deviations, pose.heading_std, jnp.asarray(sharp.is_periodic()))
    density, turned_density = densities.value
    moment, turned_moment = densities.moment

    def over_nodes(values: jax.Array) -> jax.Array:
        return unrolled_sum((values * gauss_weights).swapaxes(0, 1))

    def by_heading(here: jax.Array, turned: jax.Array) -> jax.Array:
        """The integral of d(M·part)/dθ, against the density or against its moment."""
        through_mass = mass_by.heading * (here * parts + turned * turned_parts)
        through_parts = mass * (here - turned) * parts_by_heading
        return over_nodes(through_mass + through_parts)

    weight = density * parts + turned_density * turned_parts
    value = over_nodes(weight * mass)
    x, y = whitening.unwhiten_gradient(
        over_nodes(weight * mass_by.a), over_nodes(weight * mass_by.b)
    )
    xx, xy, yy = _unwhitened_hessian(
        whitening,
        aa=over_nodes(weight * mass_by.aa),
        ab=over_nodes(weight * mass_by.ab),
        bb=over_nodes(weight * mass_by.bb),
    )
    # A Gaussian's derivative in its covariance is half its second derivative in its mean.
    gradient = PoseDistribution(
        x=x,
        y=y,
        heading=by_heading(density, turned_density),
        xx=xx / 2,
        xy=xy,
        yy=yy / 2,
        heading_std=by_heading(moment, turned_moment),
    )
    if pose.regression_x is not None:
        # The regression moves the mean by the deviation times as much.
        moment_weight = barrier(moment * parts + turned_moment * turned_parts)
        regression_x, regression_y = whitening.unwhiten_gradient(
            over_nodes(moment_weight * mass_by.a), over_nodes(moment_weight * mass_by.b)
        )
        gradient = gradient._replace(regression_x=regression_x, regression_y=regression_y)
    return jnp.stack([value, *jax.tree.leaves(gradient)])


def _unwhitened_hessian(
    whitening: Whitening, aa: jax.Array, ab: jax.Array, bb: jax.Array
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The second derivatives xx, xy and yy, from those in the whitened (a, b)."""
    xa, ya = whitening.unwhiten_gradient(aa, ab)
    xb, yb = whitening.unwhiten_gradient(ab, bb)
    xx, xy = whitening.unwhiten_gradient(xa, xb)
    _, yy = whitening.unwhiten_gradient(ya, yb)
    return xx, xy, yy

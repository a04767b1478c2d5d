"""The probability that two rectangles overlap, in its aligned and opposed parts.

With M(θ) the Gaussian's mass inside the octagon at the relative heading θ, and p(θ) the heading's density,

    aligned = ∫ M(θ)·cos²(θ/2)·p(θ) dθ        opposed = ∫ M(θ)·sin²(θ/2)·p(θ) dθ

`polygon` gives M and its derivatives, and `panels` the nodes in θ. M repeats after a half turn, which swaps the two
parts, so each node serves θ and θ + π. Arrays are [nodes, panels], with any further axes before those.
"""

import math

import jax
import jax.numpy as jnp

from jaxrisk._base.barriers import barrier
from jaxrisk._base.compiling import chunk_size
from jaxrisk._base.covariance import SMALLEST_STD
from jaxrisk._base.pytree import pytree, static
from jaxrisk._base.ragged import sum_over_blocks
from jaxrisk._base.xla import cos_and_sin, unrolled_sum
from jaxrisk._geometry.base import Shape
from jaxrisk._geometry.encounter import Encounter, PoseDistribution
from jaxrisk._geometry.rectangles import octagon
from jaxrisk._integrators.base import Integral, Rule
from jaxrisk._integrators.closed_form.panels import (
    Density,
    Panels,
    panel_nodes,
    plan_panels,
    wrapped_densities,
)
from jaxrisk._integrators.closed_form.polygon import mass_and_derivatives
from jaxrisk._integrators.curvature import curvature_by_differences

# Large enough for XLA to split each loop between cores, which half as many are not. Neither is a power of two, as
# `odd_multiple` explains.
_STATES_AT_A_TIME, _PANELS_AT_A_TIME = 2112, 1040
# Past this std, the heading is uniform to 1e-8.
_UNIFORM_STD = 6.0


@pytree
class ClosedFormRule(Rule):
    """Its two shares are E[contact · cos²(θ/2)] and E[contact · sin²(θ/2)], for the relative heading θ."""

    shape: Shape = static()

    @property
    def chunk(self) -> int:
        return chunk_size(_STATES_AT_A_TIME)

    def by_alignment(self) -> Rule:
        return self

    def integrate(
        self, encounter: Encounter, weights: jax.Array | None, count: jax.Array
    ) -> Integral:
        encounter = _in_range(encounter)
        pose, states = encounter.pose, len(encounter.pose.x)
        panels = plan_panels(self.shape, encounter)
        blocks = jnp.where(
            jnp.arange(states) < count, panels.number[0] + panels.number[1], 0
        ).astype(jnp.int32)
        fields = 1 + (0 if weights is None else len(jax.tree.leaves(pose)))

        def work(inputs: tuple[Encounter, Panels], index: jax.Array) -> jax.Array:
            return _panel_sums(*inputs, index)[:fields].reshape(2 * fields, -1)

        sums = sum_over_blocks(
            work,
            (encounter, panels),
            blocks,
            min(chunk_size(_PANELS_AT_A_TIME), 3 * states),
            2 * fields,
        )
        sums = sums.reshape(fields, 2, states)

        # Inside, the panels hold what is lacking from E[cos²(θ/2)] and E[sin²(θ/2)].
        cos, sin = cos_and_sin(pose.heading / 2)
        lost = -jnp.expm1(-0.5 * pose.heading_std**2)
        shares = sums[0] + panels.inside * (jnp.stack([cos**2, sin**2]) * (1 - lost) + lost / 2)
        if weights is None:
            return Integral(shares, None)
        aligned, opposed = weights.swapaxes(0, 1)
        gradient = PoseDistribution.from_vector(sums[1:, :1] * aligned + sums[1:, 1:] * opposed, 0)
        contrast = panels.inside * (opposed - aligned) * (1 - lost)
        return Integral(
            shares,
            gradient._replace(
                heading=gradient.heading + contrast * sin * cos,
                heading_std=gradient.heading_std
                + contrast * pose.heading_std * (cos**2 - sin**2) / 2,
            ),
        )

    def curvature(self, encounter: Encounter, weights: jax.Array, count: jax.Array) -> jax.Array:
        return curvature_by_differences(self, self.shape, encounter, weights, count, fineness=0.3)


def _in_range(encounter: Encounter) -> Encounter:
    pose = encounter.pose
    heading = pose.heading - 2 * math.pi * jnp.round(pose.heading / (2 * math.pi))
    std = jnp.clip(pose.heading_std, SMALLEST_STD, _UNIFORM_STD)
    return encounter._replace(pose=pose._replace(heading=heading, heading_std=std))


@jax.named_scope("panel_sums")
def _panel_sums(encounter: Encounter, panels: Panels, index: jax.Array) -> jax.Array:
    """[the value and then its gradient in the pose, aligned or opposed, panels]"""
    pose = encounter.pose._replace(
        xx=encounter.pose.xx + panels.blur, yy=encounter.pose.yy + panels.blur
    )
    whitening = pose.whitening()
    deviations, gauss = map(barrier, panel_nodes(panels, index))
    mass, gradients = mass_and_derivatives(
        octagon(encounter.sizes, whitening, *pose.pose_at(deviations)), panels.inside
    )

    half_cos, half_sin = cos_and_sin((pose.heading + pose.heading_std * deviations) / 2)
    # A half turn swaps the two parts.
    parts = jnp.stack([half_cos**2, half_sin**2])
    swapped, parts_by_heading = parts[::-1], jnp.stack([-half_cos * half_sin, half_cos * half_sin])
    densities = wrapped_densities(
        deviations, pose.heading_std, jnp.asarray(encounter.pose.is_periodic())
    )
    own, turned = map(Density, *densities)

    def total(values: jax.Array) -> jax.Array:
        return unrolled_sum((values * gauss).swapaxes(0, 1))

    def by_heading(own: jax.Array, turned: jax.Array) -> jax.Array:
        return total(
            gradients.heading * (own * parts + turned * swapped)
            + mass * (own - turned) * parts_by_heading
        )

    weight = own.value * parts + turned.value * swapped
    value, a, b, aa, ab, bb = (
        total(weight * each)
        for each in (mass, gradients.a, gradients.b, gradients.aa, gradients.ab, gradients.bb)
    )
    x, y = whitening.unwhiten_gradient(a, b)
    (xa, ya), (xb, yb) = whitening.unwhiten_gradient(aa, ab), whitening.unwhiten_gradient(ab, bb)
    (xx, xy), (_, yy) = whitening.unwhiten_gradient(xa, xb), whitening.unwhiten_gradient(ya, yb)
    # A Gaussian's derivative in its covariance is half its second derivative in its mean.
    gradient = PoseDistribution(
        x=x,
        y=y,
        heading=by_heading(own.value, turned.value),
        xx=xx / 2,
        xy=xy,
        yy=yy / 2,
        heading_std=by_heading(own.moment, turned.moment),
    )
    if pose.regression_x is not None:
        moment = barrier(own.moment * parts + turned.moment * swapped)
        regression_x, regression_y = whitening.unwhiten_gradient(
            total(moment * gradients.a), total(moment * gradients.b)
        )
        gradient = gradient._replace(regression_x=regression_x, regression_y=regression_y)
    return jnp.stack([value, *jax.tree.leaves(gradient)])

"""The probability that two rectangles overlap, in its aligned and opposed parts."""

import math

import jax
import jax.numpy as jnp

from jaxrisk._base.blocks import sum_over_blocks
from jaxrisk._base.covariance import SMALLEST_STD
from jaxrisk._base.pytree import pytree, static
from jaxrisk._base.xla import cos_and_sin, stored, unrolled_sum
from jaxrisk._geometry.encounter import Encounter, PoseLaw
from jaxrisk._geometry.rectangles import Rectangles, octagon
from jaxrisk._integrators.base import Integral
from jaxrisk._integrators.closed_form.panels import Panels, panel_nodes, plan_panels, wrapped_densities
from jaxrisk._integrators.closed_form.polygon import mass_and_slopes
from jaxrisk._integrators.curvature import curvature_by_differences

_STATES_AT_A_TIME, _PANELS_AT_A_TIME = 528, 144
# Past this std, the heading is uniform to 1e-8.
_UNIFORM_STD = 6.0


@pytree
class ClosedFormRule:
    """Its two shares are E[contact · cos²(θ/2)] and E[contact · sin²(θ/2)], for the relative heading θ."""

    shape: Rectangles = static()

    @property
    def chunk(self) -> int:
        return _STATES_AT_A_TIME

    def resolves(self, encounter: Encounter) -> jax.Array:
        return jnp.ones(encounter.law.x.shape, bool)

    def integrate(self, encounter: Encounter, weights: jax.Array | None, count: jax.Array) -> Integral:
        encounter = _tamed(encounter)
        law, states = encounter.law, len(encounter.law.x)
        panels = plan_panels(self.shape, encounter)
        blocks = jnp.where(jnp.arange(states) < count, panels.number[0] + panels.number[1], 0).astype(jnp.int32)
        fields = 1 + (0 if weights is None else len(jax.tree.leaves(law)))

        def work(inputs: tuple[Encounter, Panels], index: jax.Array) -> jax.Array:
            return _panel_sums(*inputs, index)[:fields].reshape(2 * fields, -1)

        sums = sum_over_blocks(work, (encounter, panels), blocks, min(_PANELS_AT_A_TIME, 3 * states), 2 * fields)
        sums = sums.reshape(fields, 2, states)

        # Inside, the panels hold what is lacking from E[cos²(θ/2)] and E[sin²(θ/2)].
        cos, sin = cos_and_sin(law.heading / 2)
        lost = -jnp.expm1(-0.5 * law.heading_std**2)
        shares = sums[0] + panels.inside * (jnp.stack([cos**2, sin**2]) * (1 - lost) + lost / 2)
        if weights is None:
            return Integral(shares, None)
        aligned, opposed = weights.swapaxes(0, 1)
        slope = PoseLaw.from_vector(sums[1:, :1] * aligned + sums[1:, 1:] * opposed, 0)
        contrast = panels.inside * (opposed - aligned) * (1 - lost)
        return Integral(
            shares,
            slope._replace(
                heading=slope.heading + contrast * sin * cos,
                heading_std=slope.heading_std + contrast * law.heading_std * (cos**2 - sin**2) / 2,
            ),
        )

    def curvature(self, encounter: Encounter, weights: jax.Array, count: jax.Array) -> jax.Array:
        return curvature_by_differences(self, self.shape, encounter, weights, count, fineness=0.3)


def _tamed(encounter: Encounter) -> Encounter:
    law = encounter.law
    heading = law.heading - 2 * math.pi * jnp.round(law.heading / (2 * math.pi))
    std = jnp.clip(law.heading_std, SMALLEST_STD, _UNIFORM_STD)
    return encounter._replace(law=law._replace(heading=stored(heading), heading_std=stored(std)))


def _panel_sums(encounter: Encounter, panels: Panels, index: jax.Array) -> jax.Array:
    """[the value and then its slope in the law, aligned or opposed, panels]"""
    law = encounter.law._replace(xx=encounter.law.xx + panels.blur, yy=encounter.law.yy + panels.blur)
    whitening = jax.tree.map(stored, law.whitening())
    deviations, gauss = map(stored, panel_nodes(panels, index))
    mass, slopes = mass_and_slopes(octagon(encounter.sizes, whitening, *law.pose_at(deviations)), panels.inside)

    half_cos, half_sin = map(stored, cos_and_sin((law.heading + law.heading_std * deviations) / 2))
    # A half turn swaps the two parts.
    parts = jnp.stack([half_cos**2, half_sin**2])
    swapped, part_slopes = parts[::-1], jnp.stack([-half_cos * half_sin, half_cos * half_sin])
    own, turned = wrapped_densities(deviations, law.heading_std, encounter.law.is_periodic())

    def total(values: jax.Array) -> jax.Array:
        return stored(unrolled_sum(stored(values * gauss).swapaxes(0, 1)))

    def heading_slope(own: jax.Array, turned: jax.Array) -> jax.Array:
        return total(slopes.heading * (own * parts + turned * swapped) + mass * (own - turned) * part_slopes)

    weight = stored(own.value * parts + turned.value * swapped)
    value, a, b, aa, ab, bb = (
        total(weight * each) for each in (mass, slopes.a, slopes.b, slopes.aa, slopes.ab, slopes.bb)
    )
    x, y = whitening.unwhiten_slope(a, b)
    (xa, ya), (xb, yb) = whitening.unwhiten_slope(aa, ab), whitening.unwhiten_slope(ab, bb)
    (xx, xy), (_, yy) = whitening.unwhiten_slope(xa, xb), whitening.unwhiten_slope(ya, yb)
    # A Gaussian's derivative in its covariance is half its second derivative in its mean.
    slope = PoseLaw(
        x=x,
        y=y,
        heading=heading_slope(own.value, turned.value),
        xx=xx / 2,
        xy=xy,
        yy=yy / 2,
        heading_std=heading_slope(own.moment, turned.moment),
    )
    if law.lean_x is not None:
        moment = stored(own.moment * parts + turned.moment * swapped)
        lean_x, lean_y = whitening.unwhiten_slope(total(moment * slopes.a), total(moment * slopes.b))
        slope = slope._replace(lean_x=lean_x, lean_y=lean_y)
    return jnp.stack([value, *jax.tree.leaves(slope)])

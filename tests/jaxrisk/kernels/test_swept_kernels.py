"""The kernels of the first contact, each against a closed form."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import norm

from jaxrisk._geometry.base import PoseLine
from jaxrisk._geometry.circles import Circles
from jaxrisk._geometry.encounter import Sizes
from jaxrisk._geometry.rectangles import Rectangles
from jaxrisk._geometry.zonogon import gap_to_zonogon
from jaxrisk._trajectories.contact.lines import (
    FINER,
    LatticePart,
    Run,
    Union,
    extended,
    place_lines,
)
from jaxrisk._trajectories.contact.proposal import CELLS, LineProposal
from jaxrisk._trajectories.motion import error_axes

# Squares of 2 m touch within a square of ±2 m, and their single circles within 2·√2 m.
SQUARES = Sizes(*jnp.full(4, 2.0))
# For a sweep along the diagonal, the band of contact is as wide for both: y − x within ±4.
SHAPES = [
    pytest.param(Rectangles((1, 1)), id="rectangles"),
    pytest.param(Circles((1, 1)), id="circles"),
]


def line_at(x, y):
    """Both head along x, and s moves the object 2 m along y."""
    return PoseLine(*jnp.array([x, y, 0, 2, 1, 0, 1, 0], float)[:, None])


@pytest.mark.parametrize("shape", SHAPES)
def test_a_diagonal_sweep_has_the_limits_of_its_band(shape):
    @jax.jit
    def swept(start, end):
        limits = shape.swept_limits(SQUARES, start, end, jnp.zeros(1))
        return limits, shape.limit_sensitivities(SQUARES, start, end, jnp.zeros(1), limits)

    limits, sensitivity = swept(line_at(-10, -9), line_at(10, 11))
    np.testing.assert_allclose(limits[:, 0], [-2.5, 1.5], rtol=1e-3)
    np.testing.assert_allclose(
        np.ravel([sensitivity.by_x, sensitivity.by_y]), [0.5, 0.5, -0.5, -0.5], rtol=1e-3
    )
    np.testing.assert_allclose(sensitivity.time[:, 0], [0.6, 0.4], rtol=1e-3)


@pytest.mark.parametrize(("shape", "reach"), [(Rectangles((1, 1)), 2), (Circles((1, 1)), 8**0.5)])
def test_a_head_on_contact_begins_when_the_gap_has_closed(shape, reach):
    entry = jax.jit(shape.entry)(SQUARES, line_at(10, 0), line_at(0, 0))
    np.testing.assert_allclose([entry.time[0], entry.by_x[0]], [1 - reach / 10, 0.1], rtol=1e-3)


def test_the_gap_to_a_box_is_to_its_side_or_its_corner():
    x, y = jnp.array([5.0, 5.0, 0.5]), jnp.array([0.3, 5.0, 0.6])
    gap = jax.jit(gap_to_zonogon)(x, y, jnp.array([[2.0], [0.0]]), jnp.array([[0.0], [1.0]]))
    np.testing.assert_allclose(gap, [[3, 5, -0.4], [1, 0.6, 0], [0, 0.8, 1]], atol=1e-5)


def test_an_interval_adds_only_what_the_union_lacks():
    nothing = Run(*jnp.zeros((2, 2, 1, 1)))
    union, found = Union(nothing, nothing), []
    for ends in ([4, 5], [-1, 1], [0.5, 2], [1.5, 4.5], [1, 0]):
        union, added = jax.jit(extended)(union, jnp.array(ends, float).reshape(2, 1, 1))
        found.append(added.mass.sum())
    new = np.array([[4, 5], [-1, 1], [1, 2], [2, 4], [0, 0]])
    np.testing.assert_allclose(found, norm.sf(new[:, 0]) - norm.sf(new[:, 1]), rtol=1e-4)


@pytest.mark.parametrize("parts", [1, FINER])
def test_lines_that_follow_a_proposal_still_weigh_as_a_standard_normal(parts):
    one = jnp.ones(parts)
    fractions = np.linspace(1, 3, CELLS)[:, None] / (2 * CELLS) * one
    proposal = LineProposal(one, 0 * one, 0.5 * one, 1.2 * one, fractions, one, one)
    part = LatticePart(jnp.arange(parts), jnp.int32(parts))
    lines = jax.jit(place_lines, static_argnums=1)(proposal, 512 // parts, part)
    assert len(np.unique(lines.z)) == len(np.unique(lines.u)) == 512
    moments = [
        (lines.weight * each).sum() / parts
        for each in (1, lines.z, lines.z**2, lines.u, lines.u**2)
    ]
    np.testing.assert_allclose(moments, [1, 0, 1, 0, 1], atol=0.01)


def test_the_error_axes_are_a_root_of_the_covariance():
    xa, ya, xb, yb, area = error_axes(*jnp.array([4.0, 1.0, 2.0, 0.6, 0.8]))
    root = np.array([[xa, xb], [ya, yb]])
    np.testing.assert_allclose([*(root @ root.T).ravel(), area], [4, 1, 1, 2, 7**0.5], rtol=1e-5)


def test_what_rounding_leaves_of_a_covariance_has_a_root_as_small():
    axes = error_axes(*jnp.array([1e-12, 1e-4, 1e-12, 1.0, 0.0]))[:4]
    np.testing.assert_allclose(axes, 0, atol=1e-5)

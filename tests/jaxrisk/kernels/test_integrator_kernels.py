"""The kernels of the integrators, each against a closed form."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import ncx2, norm

from jaxrisk._geometry.base import Line
from jaxrisk._geometry.circles import Circles
from jaxrisk._geometry.cover import Cover
from jaxrisk._geometry.encounter import Encounter, PoseDistribution, Sizes
from jaxrisk._geometry.rectangles import Rectangles, octagon
from jaxrisk._geometry.scan import Cells
from jaxrisk._integrators.closed_form.panels import panel_nodes, plan_panels, wrapped_densities
from jaxrisk._integrators.closed_form.polygon import mass_and_derivatives
from jaxrisk._integrators.importance import Tempering, heading_quantile
from jaxrisk._integrators.slices.direction import SliceFrame, choose_direction
from jaxrisk._integrators.slices.ends import interval_ends
from jaxrisk._integrators.slices.lattice import lattice
from jaxrisk._integrators.slices.placement import place_slices
from jaxrisk._integrators.slices.rule import SliceRule
from jaxrisk._integrators.slices.sums import _Overlaps
from jaxrisk._integrators.slices.tail import TailProposal, tail_proposal
from jaxrisk._integrators.tables.build import Layout
from jaxrisk._integrators.tables.rule import Table

ONE, RADIUS = jnp.ones(1), 8**0.5


def encounter(x, y, std, heading_std=0.0, sizes=(2, 2, 2, 2)):
    """By default two squares of 2 m, whose single circles touch within `RADIUS`."""
    pose = PoseDistribution(*jnp.array([x, y, 0, std**2, 0, std**2, heading_std], float)[:, None])
    return Encounter(pose, Sizes(*jnp.array(sizes, float)[:, None]))


@pytest.mark.parametrize(("x", "y"), [(0.5, 1.0), (3.0, 0.0), (6.5, 4.0)])
def test_the_mass_of_a_box_is_a_product_of_two_intervals(x, y):
    @jax.jit
    def integrate(pose, sizes):
        return mass_and_derivatives(
            octagon(sizes, pose.whitening(), pose.x, pose.y, ONE, 0 * ONE), 0 * ONE
        )

    mass, by = integrate(*encounter(x, y, 1.0, sizes=(4, 2, 3, 1)))
    along, across = norm.sf(x - 3.5) - norm.sf(x + 3.5), norm.sf(y - 1.5) - norm.sf(y + 1.5)
    by_x = norm.pdf(x + 3.5) - norm.pdf(x - 3.5)
    by_xx = (x - 3.5) * norm.pdf(x - 3.5) - (x + 3.5) * norm.pdf(x + 3.5)
    np.testing.assert_allclose(
        np.ravel([mass, by.a, by.aa]), np.array([along, by_x, by_xx]) * across, rtol=1e-3
    )


def test_panels_hold_the_headings_that_matter():
    @jax.jit
    def nodes(encounter):
        panels, index = plan_panels(Rectangles((1, 1)), encounter), jnp.arange(16)
        deviations, weights = panel_nodes(panels, index)
        return deviations, weights * (index < panels.number.sum())

    deviations, weights = nodes(encounter(2.0, 0.0, 1.0, 0.05))
    moments = [(weights * norm.pdf(deviations) * deviations**power).sum() for power in (0, 2)]
    np.testing.assert_allclose(moments, 1, rtol=2e-3)


@pytest.mark.parametrize("std", [0.1, 0.7, 2.0])
def test_a_panels_density_counts_every_winding(std):
    deviations = np.linspace(-1.5, 1.5, 7)[:, None] / max(std, 0.5)
    found = jax.jit(wrapped_densities)(deviations, std * ONE, jnp.array(True))
    u = deviations + np.pi / std * np.arange(-20, 20).reshape(-1, 2, 1, 1)
    np.testing.assert_allclose(found, [norm.pdf(u).sum(0), (u * norm.pdf(u)).sum(0)], atol=3e-5)


def test_the_nearest_point_of_a_straight_edge():
    cells = Cells.between(jnp.array([-4.0, 0.0, 4.0]), jnp.array([11.0, 3.0, -5.0]))
    np.testing.assert_allclose(cells.least_squared(), [9, 9 / 5], rtol=1e-6)


def test_cells_get_lines_by_their_tempered_likelihood():
    fractions, _, least = Tempering(0.5, 0.1).of_cells(jnp.array([[5.0], [1.0]]))
    true = np.array([np.exp(-1) + 0.1, 1.1]) / (np.exp(-1) + 1.2)
    np.testing.assert_allclose([*fractions[:, 0], *least], [*true, 1], rtol=1e-5)
    quantiles = heading_quantile(fractions, 3.0, jnp.array([0, true[0] / 2, true[0], 1]))
    np.testing.assert_allclose(quantiles, [-3, -1.5, 0, 3], atol=1e-5)


def test_slices_in_the_tail_point_at_the_nearest_side():
    frame, tail = jax.jit(tail_proposal, static_argnums=(0, 2))(
        Rectangles((1, 1)), encounter(0.0, 2.8, 0.2), 64
    )
    np.testing.assert_allclose(
        np.ravel([frame.cos, frame.sin, frame.std, tail.distance]), [0, 1, 0.2, 4], atol=1e-3
    )


def test_slices_cross_a_near_outline_at_right_angles():
    pose, sizes = encounter(0.0, RADIUS, 0.05)
    frame = jax.jit(lambda: choose_direction(pose, Cover.of_sizes((1, 1), sizes)))()
    np.testing.assert_allclose(
        np.ravel([frame.cos, frame.sin, frame.spread]), [0, 1, 0.05], atol=1e-3
    )


@pytest.mark.parametrize(
    ("heading_std", "in_tail"), [(0.3, False), (1.5, False), (0.3, True), (1.5, True)]
)
def test_slices_weigh_as_the_true_distribution(heading_std, in_tail):
    span, fractions = min(7.5, np.pi / heading_std), jnp.array([[0.1], [0.3], [0.4], [0.2]])
    tail = TailProposal(ONE, 0.8 * ONE, 1.3 * ONE, span * ONE, fractions)
    pose = encounter(0, 0, 1, heading_std).pose
    at = jax.jit(place_slices)(lattice(1024), pose, tail, jnp.array(in_tail), 1024 * ONE)
    moments = [(at.weight * each).mean() for each in (1, at.z**2, at.cos, at.score)]
    np.testing.assert_allclose(moments, [1, 1, np.exp(-(heading_std**2) / 2), 0], atol=5e-3)


@pytest.mark.parametrize(("shape", "half"), [(Circles((1, 1)), 7**0.5), (Rectangles((1, 1)), 2)])
def test_a_slice_meets_a_circle_on_its_chord_and_a_box_between_its_sides(shape, half):
    line = Line(*jnp.array([1.0, 1, 1, 0, 1, 0])[:, None])
    frame = SliceFrame(ONE, 0 * ONE, 2 * ONE, 0 * ONE, ONE, ONE)
    ends, _ = jax.jit(interval_ends, static_argnums=0)(
        shape, encounter(1, 1, 2), line, frame, 4096 * ONE
    )
    np.testing.assert_allclose(ends.place.ravel(), [(-1 - half) / 2, (-1 + half) / 2], rtol=1e-4)
    np.testing.assert_allclose(
        ends.by_across.ravel(), np.array([-1, 1]) / half * shape.is_circle_cover, atol=1e-4
    )


def test_overlapping_intervals_share_their_mass():
    place = jnp.array([[-1.0, 0.0], [0.5, 2.0]])[..., None]
    overlaps, mass = _Overlaps.of(place), np.diff(norm.cdf([-1, 0, 0.5, 2]))
    shares = overlaps.shares(jnp.asarray(norm.cdf(place)))
    np.testing.assert_allclose(
        shares[:, 0], [mass[0] + mass[1] / 2, mass[1] / 2 + mass[2]], rtol=1e-5
    )
    # The mean weight along the slice is 2, then 4, then 6.
    np.testing.assert_allclose(overlaps.jumps(jnp.array([[[2.0], [6.0]]])).ravel(), [2, 2, -2, 6])


@pytest.mark.parametrize("name", ["table", "slices"])
def test_one_circle_has_the_noncentral_chi_squared_distribution(name):
    cover = Cover.of_sizes((1, 1), Sizes(2.0, 2.0, 2.0, 2.0))
    rule = (
        Table.build(cover, 0.7, Layout.of(cover, 0.7, 0.2))
        if name == "table"
        else SliceRule.build(Circles((1, 1)), 1)
    )

    def true(x, variance=1.0):
        return ncx2.cdf(RADIUS**2 / variance, 2, x**2 / variance)

    shares, by = jax.jit(type(rule).integrate)(
        rule, encounter(4.0, 0.0, 1.0, 0.3), jnp.ones((1, 1, 1)), 1
    )
    expected = (
        true(4),
        (true(4.001) - true(3.999)) / 0.002,
        (true(4, 1.001) - true(4, 0.999)) / 0.002,
    )
    np.testing.assert_allclose(np.ravel([shares, by.x, by.xx + by.yy]), expected, rtol=5e-3)

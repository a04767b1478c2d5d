"""`Edges.separation`, against closed forms and counted drives."""

import jax
import numpy as np
import pytest
import shapely
from scipy.stats import norm

import jaxrisk
from benchmarks import scene_oracle as oracle
from benchmarks.scene_oracle import CAR
from benchmarks.scenes import VEHICLE, edge_ratios
from jaxrisk import Edges
from tests.jaxrisk.trajectories.scenes.checks import (
    assert_derivatives_match_differences,
    climbed,
    shifted,
)

STEPS = 16
(STRAIGHT,) = oracle.arcs([[0, 0, 0]], [10.0], 0, STEPS)
HALF_LENGTH, HALF_WIDTH = CAR / 2


def ego_of(poses=STRAIGHT, along=0.3, across=0.3, heading_std=0.0, speed=10.0):
    return jaxrisk.EgoState(poses, speed, np.diag([along, across]) ** 2, heading_std=heading_std)


def wall(gap, points=2):
    """To the right of the straight drive."""
    return np.linspace([-20, -HALF_WIDTH - gap], [60, -HALF_WIDTH - gap], points)


@pytest.mark.parametrize("stds", [-4, 0.5, 2, 5, 40])
def test_a_wall_counts_once_in_however_many_lines_and_points(stds):
    line = wall(0.3 * stds, 401)
    for lines in ([line[[0, -1]]], [line], np.stack([line[:-1], line[1:]], 1)[::-1]):
        apart = Edges(lines).separation(VEHICLE, ego_of())
        assert apart.by_step.shape == (1, 1, STEPS)
        assert apart.margin() == pytest.approx(stds, abs=0.01, rel=1e-3)
        assert apart.total_probability() == pytest.approx(norm.sf(stds), rel=0.03, abs=1e-30)


def test_both_walls_of_a_lane_count_and_so_does_its_end():
    lane = shapely.box(-20, -HALF_WIDTH - 0.75, 15 + HALF_LENGTH + 5, HALF_WIDTH + 0.9)
    apart = Edges.of_area(lane).separation(VEHICLE, ego_of(along=2.0))
    true = 1 - (norm.cdf(2.5) - norm.sf(3)) * norm.cdf(2.5)
    assert apart.total_probability() == pytest.approx(true, rel=0.08)


def test_both_walls_of_a_funnel_count():
    """With an unsure progress, both lie nearly straight ahead in stds."""
    funnel = shapely.Polygon([(-20, -9), (40, -0.2), (40, 0.2), (-20, 9)])
    std = np.array([6.0, 0.4, 0.0])
    true = oracle.chance_of_leaving(funnel, STRAIGHT, std, 20_000)
    apart = Edges.of_area(funnel).separation(VEHICLE, ego_of(STRAIGHT, *std))
    assert true > 1.4 * norm.sf(apart.by_step.min())
    assert apart.total_probability() == pytest.approx(true, rel=0.2)


def test_in_a_round_yard_most_of_the_ways_count():
    yard = shapely.Point(0, 0).buffer(20)
    true = oracle.chance_of_leaving(yard, 0 * STRAIGHT[:2], np.array([6, 6, 0]), 100_000)
    apart = Edges.of_area(yard).separation(VEHICLE, ego_of(0 * STRAIGHT, 6.0, 6.0))
    assert 0.75 < apart.total_probability() / true < 1.2


def test_an_unsure_heading_swings_either_end_into_a_wall():
    ego = ego_of(along=0, across=0, heading_std=0.04)
    apart = Edges([wall(2.5 * 0.04 * HALF_LENGTH)]).separation(VEHICLE, ego)
    assert apart.total_probability() == pytest.approx(2 * norm.sf(2.5), rel=0.03)


def test_the_risk_is_the_kinetic_energy_and_off_the_road_it_is_sure():
    apart = Edges([wall(0.6)]).separation(VEHICLE, ego_of(speed=12.0))
    assert apart.total_risk() == pytest.approx(norm.sf(2) * 1500 * 12**2 / 2, rel=0.01)
    far_off = Edges([wall(-30)]).separation(VEHICLE, ego_of())
    assert far_off.margin() == pytest.approx(-100, rel=1e-3)
    assert far_off.total_probability() == 1


@pytest.mark.slow
def test_it_is_near_the_counted_probability_on_winding_streets():
    ratios = edge_ratios(10, 8000)
    assert ratios.min() > 0.8
    assert np.median(ratios) < 1.4


@pytest.mark.slow
def test_from_off_the_road_its_gradient_leads_back():
    road = Edges.of_area(oracle.town(2))
    rng = np.random.default_rng(0)
    poses = (oracle.on_streets(rng, 2, 100) + rng.uniform(-9, 9, (100, 1)) * [0, 1, 0])[:, None]

    def margin(shifts):
        return road.separation(VEHICLE, ego_of(shifted(poses, shifts), 0.6, 0.2, 0.02)).margin()

    assert (climbed(margin, 100) > 0).mean() > 0.95


@pytest.mark.slow
@pytest.mark.usefixtures("float64")
def test_first_and_second_derivatives():
    road = Edges.of_area(oracle.town(1))
    rng = np.random.default_rng(0)
    poses = oracle.arcs(oracle.on_streets(rng, 1, 12), np.full(12, 9.0), 0.02, 3)
    # On a perfect arc two sweeps tie, which is a kink.
    poses += rng.normal(0, 0.02, poses.shape)

    def margin(rows):
        cov = rows[:, None, 9:11, None] ** 2 * np.eye(2)
        ego = jaxrisk.EgoState(rows[:, :9].reshape(-1, 3, 3), 9.0, cov, heading_std=rows[:, 11:])
        return road.separation(VEHICLE, ego).margin()

    stds = rng.uniform([0.3, 0.3, 0.02], [1, 1, 0.1], (12, 3))
    rows = np.column_stack([poses.reshape(12, 9), stds])
    assert_derivatives_match_differences(margin, rows)


@pytest.mark.slow
def test_stacks_masks_and_bad_input_under_jit_and_vmap():
    stack = Edges.stack([Edges([wall(gap)]) for gap in (0.3, 0.6, 0.9, 1.2)])
    poses = np.tile(STRAIGHT, (4, 1, 1))
    poses[1, 5] = poses[2] = poses[3, 5] = np.nan
    valid = ~np.isnan(poses[..., 0])
    valid[3] = True

    def margin(road, poses, valid):
        ego = jaxrisk.EgoState(poses, 10.0, 0.09 * np.eye(2), valid=valid)
        return road.separation(VEHICLE, ego).margin()

    for transformed in (jax.jit(margin), jax.vmap(margin)):
        np.testing.assert_allclose(transformed(stack, poses, valid), [1, 2, 1e9, np.nan], rtol=2e-3)


def test_map_coordinates_keep_their_precision():
    offset = np.array([4e5, 5.6e6, 0])
    apart = Edges([wall(0.02) + offset[:2]]).separation(
        VEHICLE, ego_of(STRAIGHT + offset, 0.01, 0.01)
    )
    assert apart.margin() == pytest.approx(2, abs=0.01)

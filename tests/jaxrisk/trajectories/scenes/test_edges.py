"""The metres from a box to a road's edges, against shapely."""

import functools
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import shapely

import jaxrisk
from benchmarks import scene_oracle as oracle
from benchmarks.scene_oracle import CAR
from jaxrisk import Edges
from jaxrisk._trajectories.scenes.edges.hilbert import place_on_curve
from jaxrisk.recordings import Recording, read
from tests.conftest import ROOT
from tests.jaxrisk.trajectories.scenes.checks import (
    assert_derivatives_match_differences,
    climbed,
    corner_turns,
    shifted,
)

DRIVES, STEPS = 300, 6
# In metres: what dropping points and the search's shift may cost.
FINE = 7e-3


@functools.cache
def area_of(name):
    rng = np.random.default_rng(0)
    if name == "town":
        return oracle.town(2)
    spikes = [
        centre + np.exp(2j * np.pi * np.sort(rng.random(9))) * rng.uniform(0.05, 6, 9)
        for centre in rng.uniform(-30, 110, (60, 2)) @ [1, 1j]
    ]
    holes = shapely.make_valid(shapely.polygons(np.array(spikes)[..., None].view(float)))
    cracks = shapely.buffer(shapely.linestrings(rng.uniform(-30, 110, (6, 2, 2))), 1e-6)
    return shapely.box(-40, -40, 120, 120).difference(
        shapely.union_all([*holes, *cracks]).buffer(0)
    )


def drives(seed=0):
    rng = np.random.default_rng(seed)
    starts = oracle.on_streets(rng, 2, DRIVES)
    starts[::3] = rng.uniform([-50, -50, -4], [130, 130, 4], (DRIVES // 3, 3))
    return oracle.random_arcs(rng, starts, STEPS), oracle.SIZES[rng.integers(5, size=DRIVES)]


def at(road, x, y, heading=0.0, size=CAR):
    """In the shape of the other tests, so that it shares their program."""
    poses = np.tile([x, y, heading], (2, STEPS, 1))
    return float(road.clearance(poses, np.tile(size, (2, 1)), swept=False)[0, 0])


@pytest.mark.parametrize("name", ["town", "spikes and cracks"])
def test_it_is_the_distance_on_the_road_and_negative_off_it(name):
    area = area_of(name)
    road = Edges.of_area(area)
    poses, sizes = drives()
    sampled = oracle.gaps_to_edges(
        area, oracle.outlines(oracle.between_steps(poses, 12), sizes[:, None, None])
    )
    assert 0.2 < (sampled == 0).mean() < 0.8
    at_steps = np.asarray(road.clearance(poses, sizes, swept=False))
    np.testing.assert_allclose(at_steps.clip(0), sampled[..., -1], atol=FINE)

    swept = np.asarray(road.clearance(poses, sizes))
    assert (swept <= sampled.min(-1) + FINE).all()
    between_samples = 0.15 / 2
    least = sampled.min(-1) - corner_turns(poses, sizes) - between_samples
    assert (swept.clip(0) >= least).all()


@pytest.mark.parametrize("name", ["town", "spikes and cracks"])
def test_a_point_gets_its_signed_distance_however_far_off(name):
    area = area_of(name)
    rng = np.random.default_rng(1)
    corners = shapely.get_coordinates(area)
    spread = np.exp(rng.uniform(np.log(0.03), np.log(300), (1000, STEPS, 1)))
    points = rng.choice(corners, (1000, STEPS)) + spread * rng.normal(size=(1000, STEPS, 2))
    true = shapely.distance(area.boundary, shapely.points(points))
    true *= np.where(shapely.contains_xy(area, *np.moveaxis(points, -1, 0)), 1, -1)
    poses = np.pad(points, [(0, 0), (0, 0), (0, 1)])
    found = Edges.of_area(area).clearance(poses, np.zeros((1000, 2)), swept=False)
    # Off the road it can be more, since the last centimetre of a spike of road does not count.
    assert (found <= true + FINE).all()
    np.testing.assert_allclose(found.clip(0), true.clip(0), atol=FINE)
    assert (abs(found - true) < FINE).mean() > 0.995


@pytest.mark.parametrize("points", [2, 5000])
def test_off_a_wall_it_is_the_depth_of_the_worst_corner_however_finely_that_is_drawn(points):
    wall = Edges([np.linspace([-50, 0], [50, 0], points)])
    assert len(wall.segments) == 1
    for y in (3, 1, 0, -0.5, -2, -30):
        for heading in (0, 0.4, np.pi / 2):
            reach = (CAR[0] * np.sin(heading) + CAR[1] * np.cos(heading)) / 2
            assert at(wall, 3, y, heading) == pytest.approx(y - reach, abs=1e-4)


def test_a_post_or_a_thin_wall_under_the_car_is_seen():
    yard = shapely.box(-20, -20, 20, 20)
    post = Edges.of_area(yard.difference(shapely.box(0.9, 0.4, 1.1, 0.6)))
    assert at(post, 0, 0) == pytest.approx(-0.55, abs=FINE)
    fence = np.array([[0, -9], [0, 0], [1, 9]])
    both_ways = Edges([fence, fence[::-1]])
    assert at(both_ways, -2, -5) == pytest.approx(-0.3, abs=1e-4)
    gaps = [at(both_ways, x, y) for x, y in ((-3, -5), (3, -5), (-3, -1), (1, -11), (-1, -11))]
    np.testing.assert_allclose(gaps, [0.7, 0.7, 0.7, 1.05, 1.05], atol=1e-4)


@pytest.mark.parametrize("gap", [0, 1e-7, -1e-7, 0.009])
def test_lines_that_meet_end_to_start_are_one(gap):
    """Past the tip of a wedge, a point is to the right of one of its sides, and yet free."""
    sides = [[[0, 1], [10, 0]], [[10 + gap, 0], [0, -1]]]
    island = Edges(sides)
    road_tip = Edges([side[::-1] for side in sides])
    for y in (-3, 3):
        assert at(island, 14, y, size=[0, 0]) == pytest.approx(5, abs=1e-4 + abs(gap))
        assert at(road_tip, 14, y, size=[0, 0]) == pytest.approx(-5, abs=1e-4 + abs(gap))


def test_the_pieces_of_rings_and_chains_are_joined_in_any_order():
    rng = np.random.default_rng(0)
    ring = np.array([[0, 0], [9, 0], [9, 9], [0, 9], [0, 0]])
    chain = np.column_stack([np.linspace(-50, 50, 30), np.full(30, -5)])
    pieces = [line[start : start + 2] for line in (ring, chain) for start in range(len(line) - 1)]
    road = Edges([pieces[each] for each in rng.permutation(len(pieces))])
    assert len(road.segments) == 5


def test_lines_that_cross_give_a_warning_and_a_fence_or_a_town_none():
    kerb = [[-100, 0], [100, 0]]
    with pytest.warns(RuntimeWarning, match="lines cross.*of_area"):
        Edges([kerb, [[0, -0.5], [0, 1], [6, 1], [6, -0.5], [0, -0.5]]])
    fence = np.array([[0, 0], [0, 3], [1, 9]])
    with warnings.catch_warnings(action="error"):
        Edges([kerb, fence, fence[::-1]])
        Edges(ring.coords for ring in shapely.get_rings(area_of("town")))


def test_a_hole_that_touches_the_outline_does_not_open_it():
    area = shapely.Polygon([(0, 0), (20, 0), (20, 20), (0, 20)], [[(0, 0), (4, 2), (2, 4)]])
    road = Edges.of_area(area)
    for angle in np.linspace(np.pi, 1.5 * np.pi, 9):
        assert at(road, 5 * np.cos(angle), 5 * np.sin(angle), size=[0, 0]) < -4.99


def test_from_off_the_road_the_gradient_leads_back():
    road = Edges.of_area(area_of("town"))
    rng = np.random.default_rng(2)
    poses = (oracle.on_streets(rng, 2, DRIVES) + rng.uniform(-9, 9, (DRIVES, 1)) * [0, 1, 0])[
        :, None
    ]

    def gap(shifts):
        return road.clearance(shifted(poses, shifts), CAR)[:, 0]

    is_off = oracle.gaps_to_edges(area_of("town"), oracle.outlines(poses[:, 0], CAR)) == 0
    assert is_off.sum() > 150
    assert (climbed(gap, DRIVES)[is_off] > 0).mean() > 0.97


@pytest.mark.slow
@pytest.mark.parametrize("score", ["at the steps", "swept", "in stds"])
def test_along_a_wall_the_gradient_is_its_normal_at_any_heading(score):
    """Corners, faces and steps all tie, and rounding must not cost the gradient all of them."""
    sides = np.exp(2j * np.pi * np.arange(38) / 37 + 0.1j)
    sides[-1] = sides[0]
    road = Edges([(300 * sides)[:, None].view(float)])
    inwards = np.repeat(1j * np.diff(sides) / abs(np.diff(sides)), 5)
    starts = np.repeat(150 * (sides[1:] + sides[:-1]), 5) + inwards * np.tile(
        [-3, -0.5, 0.2, 0.7, 2], 37
    )
    poses = oracle.arcs(
        np.column_stack([starts.real, starts.imag, np.angle(inwards / 1j)]),
        np.full(185, 9.0),
        0,
        STEPS,
    )

    def total(shifts):
        if score != "in stds":
            return road.clearance(shifted(poses, shifts), CAR, swept=score == "swept").sum()
        ego = jaxrisk.EgoState(shifted(poses, shifts), 9.0, np.eye(2))
        return road.separation(jaxrisk.Vehicle(*CAR), ego).by_step.sum()

    gradient = jax.jit(jax.grad(total))(np.zeros((185, 2)))
    np.testing.assert_allclose(gradient, STEPS * inwards[:, None].view(float), atol=0.01)


@pytest.mark.slow
def test_astride_an_island_the_gradient_leads_to_its_nearer_side():
    road = Edges.of_area(shapely.box(-30, -12, 30, 12).difference(shapely.box(-20, -2, 20, 2)))
    poses = np.array([[[0, y, 0.1]] for y in np.linspace(-1, 1, 8)])
    assert (climbed(lambda shifts: road.clearance(shifted(poses, shifts), CAR)[:, 0], 8) > 0).all()


@pytest.mark.slow
@pytest.mark.usefixtures("float64")
def test_first_and_second_derivatives():
    road = Edges.of_area(area_of("spikes and cracks"))
    poses, sizes = drives()
    poses = poses[:60, :2] + np.random.default_rng(3).normal(0, 0.03, (60, 2, 3))

    def gap(rows):
        return road.clearance(rows[:, :6].reshape(-1, 2, 3), rows[:, 6:])[:, 1]

    assert_derivatives_match_differences(gap, np.column_stack([poses.reshape(-1, 6), sizes[:60]]))


def test_map_coordinates_keep_their_precision_and_other_maps_compile_nothing(lowered):
    poses, sizes = drives()
    near = Edges.of_area(area_of("town")).clearance(poses, sizes).clip(0)
    lowered.clear()
    for offset, dtype, error in (([4e5, 5.6e6, 0], float, 1e-3), ([4e3, 3e3, 0], np.float32, 2e-3)):
        road = Edges.of_area(shapely.affinity.translate(area_of("town"), *offset))
        found = road.clearance((poses + offset).astype(dtype), sizes)
        np.testing.assert_allclose(np.asarray(found).clip(0), near, atol=error)
    Edges([[[0, 0], [1, 1]]]).clearance(poses[:9], 2 * sizes[:9])
    assert lowered == []


@pytest.mark.slow
def test_stacked_maps_give_what_each_does_alone():
    maps = [Edges.of_area(oracle.town(streets)) for streets in (1, 7)] + [Edges([[[0, 0], [9, 1]]])]
    assert len(maps[1].segments) > 4096
    poses = drives()[0].reshape(3, -1, STEPS, 3)
    alone = np.array([road.clearance(each, CAR) for road, each in zip(maps, poses, strict=True)])
    stack = Edges.stack(maps)
    np.testing.assert_allclose(stack.clearance(poses, CAR), alone, atol=1e-4)
    mapped = jax.jit(jax.vmap(lambda road, poses: road.clearance(poses, CAR)))
    np.testing.assert_allclose(mapped(stack, poses), alone, atol=1e-4)
    np.testing.assert_allclose(stack[2].segments, [[[0, 0], [9, 1]]], atol=1e-6)
    by_leaves = jax.tree.map(lambda *leaves: jnp.stack(leaves), maps[0], maps[2])
    assert by_leaves.shape == (2,)
    with pytest.raises(ValueError, match=r"axes of the stacked maps, \[3\].* has \[100, 6\]"):
        stack.clearance(poses[0], CAR)


@pytest.mark.slow
def test_under_jit_only_the_entries_that_read_bad_input_are_nan():
    road = Edges.of_area(area_of("town"))
    poses, sizes = (each[:4].copy() for each in drives())
    valid = np.ones((4, STEPS), bool)
    valid[3, 2] = False

    @jax.jit
    def gaps_and_gradient(poses, sizes):
        gaps, pull_back = jax.vjp(lambda poses: road.clearance(poses, sizes, valid=valid), poses)
        return gaps, *pull_back(jnp.ones_like(gaps))

    clean, clean_gradient = jax.device_get(gaps_and_gradient(poses, sizes))
    poses[0, 1, 0] = poses[3, 2] = np.nan
    sizes[1, 0] = -1
    gaps, gradient = jax.device_get(gaps_and_gradient(poses, sizes))
    is_bad = np.zeros((4, STEPS), bool)
    is_bad[0, 1:3] = is_bad[1] = True
    assert (np.isnan(gaps) == is_bad).all()
    np.testing.assert_allclose(gaps[~is_bad], clean[~is_bad], atol=1e-5)
    np.testing.assert_allclose(gradient[2:], clean_gradient[2:], atol=1e-5)
    assert gaps[3, 2] == 1e9
    after_the_gap = road.clearance(poses[3, 3:4], sizes[3], swept=False)
    assert gaps[3, 3] == pytest.approx(float(after_the_gap[0]), abs=1e-3)


def test_a_recording_gives_its_road():
    recording = read(ROOT / "examples" / "two_lanes.xml")
    lanes = [each.polygon.shapely_object for each in recording.scenario.lanelet_network.lanelets]
    area = shapely.union_all(shapely.buffer(lanes, 1e-3))
    for user in recording.road_users:
        pose = user.mean[0, :3]
        size = np.array([user.vehicle.length, user.vehicle.width])
        (true,) = oracle.gaps_to_edges(area, oracle.outlines(pose[None], size))
        assert at(recording.road(), *pose, size) == pytest.approx(true, abs=FINE)
        assert true > 0
    with pytest.raises(ValueError, match="'tracks' has no map"):
        Recording("tracks", 0.1, ()).road()


def test_hilberts_curve_goes_from_each_cell_to_a_neighbour():
    x, y = np.indices((16, 16)).reshape(2, -1)
    order = np.argsort(place_on_curve(x.astype(float), y.astype(float), True, 12, np))
    assert (abs(np.diff(x[order])) + abs(np.diff(y[order])) == 1).all()


BOW_TIE = shapely.Polygon([(0, 0), (9, 9), (9, 0), (0, 9)])
BAD = {
    r"lines\[1\] must have at least two points": lambda: Edges([np.eye(2), [[0, 0]]]),
    r"lines\[0\] must have two points that are more than": lambda: Edges([[[1, 1], [1, 1]]]),
    r"lines\[0\] must have shape \[points, 2\], not \[2\]": lambda: Edges(np.eye(2)),
    r"not \[3, 3\].*x and y alone": lambda: Edges([np.eye(3)]),
    r"lines\[0\] must be finite": lambda: Edges([[[0, 0], [1, np.nan]]]),
    "stay within 16384 m in float32": lambda: Edges([np.float32([[0, 5e6], [9, 5e6]])]),
    "under 32768 m across": lambda: Edges([[[0, 0], [4e4, 0]]]),
    r"pass a shapely line's \.coords": lambda: Edges([BOW_TIE.exterior]),
    "at least one polyline": lambda: Edges([]),
    "use Edges.of_area": lambda: Edges(shapely.box(0, 0, 1, 1)),
    "must not be traced": lambda: jax.jit(lambda line: Edges([line]))(np.eye(2)),
    "must not be empty": lambda: Edges.of_area(shapely.Polygon()),
    "not valid: Self-intersection": lambda: Edges.of_area(BOW_TIE),
    "MultiPolygon, not LinearRing": lambda: Edges.of_area(BOW_TIE.exterior),
    "is it in metres": lambda: Edges.of_area(shapely.box(7, 50, 7.001, 50.001)),
    r"maps\[0\] must be of type Edges": lambda: Edges.stack([BOW_TIE]),
    "sizes must not be negative": lambda: Edges([np.eye(2)]).clearance(np.eye(3), [4, -2]),
    "do not broadcast": lambda: Edges([np.eye(2)]).clearance(np.ones((5, 2, 3)), np.ones((4, 2))),
    r"ego must have shape \[..., steps\]": lambda: Edges([np.eye(2)]).separation(
        jaxrisk.Vehicle(4, 2), jaxrisk.EgoState([0, 0, 0], 1)
    ),
}


@pytest.mark.parametrize("message", BAD)
def test_bad_input_is_named(message):
    with pytest.raises(ValueError, match=message):
        BAD[message]()

"""The check of the road, against shapely."""

import jax
import numpy as np
import pytest
import shapely

import jaxrisk
import planners
from benchmarks.scene_oracle import outlines
from planners._mpc.problem.dynamics import roll_out
from planners._mpc.search.overhang import most_overhang

FINE = 20


@jax.jit
def overhang_and_fine_states(problem, controls):
    dynamics, dt = problem._dynamics, problem._dt
    states, controls = roll_out(dynamics, problem.state, controls, dt)
    parts = np.arange(1, FINE + 1) * dt / FINE
    fine = [jax.vmap(dynamics.step, (0, 0, None))(states[:-1], controls, part) for part in parts]
    return most_overhang(problem, states, controls), jax.numpy.concatenate([states, *fine])


def checked(path, start, controls, **settings):
    """The overhang, and the body's outline at many moments."""
    planner = planners.Planner(budget=planners.Budget(1e-3), **settings)
    problem = planner.problem(start, path, start[3])
    overhang, fine = overhang_and_fine_states(problem, controls)
    poses = np.asarray(fine, float)[:, :3] + np.append(problem.origin, 0)
    return float(overhang), outlines(poses, (float(planner.ego.length), float(planner.ego.width)))


def area_of(path, widened):
    normal = np.column_stack([-np.sin(path.heading), np.cos(path.heading)])
    left = path.points + (path.left + widened)[:, None] * normal
    right = path.points - (path.right + widened)[:, None] * normal
    return shapely.Polygon(np.concatenate([left, right[::-1]]))


@pytest.mark.parametrize(
    ("ego", "dt"), [((4.5, 1.8), 0.1), ((4.5, 1.8), 0.3), ((0.6, 0.5), 0.1)], ids=str
)
def test_the_overhang_is_by_how_much_the_road_must_be_widened(ego, dt):
    rng, found = np.random.default_rng(0), []
    for _ in range(25):
        speed = rng.uniform(2, 35 if dt < 0.2 else 12)
        curvature = rng.uniform(-1, 1) * min(3 / speed**2, 0.012)
        along = np.sort(np.append(rng.uniform(-20, 150, 300), [-30, 170]))
        line = (np.exp(1j * curvature * along) - 1) / (1j * curvature)
        edges = np.where(rng.random((2, 302)) < 0.03, rng.uniform(0.5, 3, (2, 302)), 4)
        path = planners.Path(np.column_stack([line.real, line.imag]) + 900, *edges)
        start = [900, 900 + rng.uniform(-0.5, 0.5), 0, speed, np.arctan(2.579 * curvature)]
        controls = rng.normal(size=(30, 2)) * [1, 0.1 / speed] * (0.1 / dt) ** 2
        overhang, bodies = checked(path, start, controls, ego=jaxrisk.Vehicle(*ego), dt=dt)
        assert shapely.covers(area_of(path, overhang + 0.005), bodies).all()
        assert not shapely.covers(area_of(path, overhang - 0.02), bodies).all()
        found.append(overhang)
    assert min(found) < 0 < max(found)


@pytest.mark.parametrize("length", [4.5, 18.0])
@pytest.mark.parametrize("place", [-2.0, 0.13, 20.2, 61.4, 119.0])
def test_a_pole_is_seen_wherever_it_stands(place, length):
    points = [[-50, 0], [place - 0.01, 0], [place, 0], [place + 0.01, 0], [400, 0]]
    path = planners.Path(points, left=[3, 3, 0.7, 3, 3], right=3)
    ego = jaxrisk.Vehicle(length, 1.8)
    overhang, _ = checked(path, [0, 0, 0, 40, 0], np.zeros((30, 2)), ego=ego)
    assert overhang == pytest.approx(0.2, abs=1e-3)


def test_an_ego_that_faces_against_the_path_is_checked_all_the_way():
    path = planners.Path([[-400, 0], [-111, 0], [-110, 0], [50, 0]], left=[0.5, 0.5, 3, 3], right=3)
    overhang, _ = checked(path, [0, 0, np.pi, 40, 0], np.zeros((30, 2)))
    assert overhang == pytest.approx(0.305, abs=1e-3)


def test_a_plan_that_outruns_the_known_road_does_not_keep_it():
    planner = planners.Planner(budget=planners.Budget(1e-3))
    problem = planner.problem([0, 0, 0, 10, 0], planners.Path([[-10, 0], [900, 0]]), 10)
    states = np.outer(0.1 * np.arange(31), [100, 0, 0, 0, 0]) + np.array([0, 0, 0, 100.0, 0])
    assert jax.jit(most_overhang)(problem, states, np.zeros((30, 2))) > 0

import dataclasses
import math

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy.integrate import solve_ivp

import jaxrisk
import planners
from planners._dynamics import roll_out
from planners._goal import pursue
from planners._search import check, search

CAR, LANE = jaxrisk.Vehicle(4.6, 1.9, 1500.0), planners.Path([[-10, 0], [200, 0]])
# As the simulator passes it, so that these tests share its compiled code.
NO_GOAL = [pursue(None, 0, 0, 0, 0.1)[1]]


def parked(x, y=0.0, vehicle=CAR, steps=30):
    return planners.Forecast(
        vehicle, jaxrisk.ObjectState.from_std(np.tile([x, y, 0, 0], (steps, 1)), [0.3, 0.2, 0.03, 0])
    )


def plan(speed, forecasts, path=LANE, **settings):
    return planners.Planner(**settings).plan([0, 0, 0, speed, 0], path, speed, forecasts, costs=NO_GOAL)


def test_when_contact_cannot_be_avoided_the_plan_says_so_and_softens_it():
    braced = plan(20, [parked(24)])
    heedless = plan(20, [parked(24)], weights=planners.Weights(risk=0), bounds=planners.Bounds(math.inf, math.inf))
    assert braced.status is planners.Status.BOUNDS_EXCEEDED
    assert braced.risk.max() < 0.4 * heedless.risk.max()
    impact = np.argmax(braced.probability > 0.5) + 1
    assert braced.states[impact, 3] < np.sqrt(20**2 - 2 * 7 * 19) + 1


@pytest.mark.parametrize("speed_weight", [5, 20])
def test_a_heavy_cost_does_not_outweigh_the_bounds(speed_weight):
    # The car behind rules out full braking.
    behind = jaxrisk.ObjectState.from_std([[0.6 * step - 10, 0, 0, 6] for step in range(1, 31)], [0.3, 0.2, 0.03, 0])
    found = plan(10, [parked(26), planners.Forecast(CAR, behind)], weights=planners.Weights(speed=speed_weight))
    assert found.status is planners.Status.WITHIN_BOUNDS
    assert found.probability.max() <= 0.05


def test_the_check_sees_every_object_and_mode_without_recompiling():
    plan(8, [])
    compiled = search._cache_size(), check._cache_size()
    mean = np.stack([np.tile([12, y, 0, 0], (30, 1)) for y in (2.9, 9)])
    doubtful = planners.Forecast(CAR, jaxrisk.ObjectState.from_std(mean, [0.3, 0.2, 0.03, 0]), [0.25, 0.75])
    crowd = [
        parked(x, side * 2.95, jaxrisk.Vehicle(4 + x / 30, 1.9, 1500.0)) for x in range(3, 27, 2) for side in (1, -1)
    ]
    found = plan(8, [*crowd, doubtful])
    assert (search._cache_size(), check._cache_size()) == compiled

    vehicles = jaxrisk.Vehicle([forecast.vehicle.length for forecast in crowd] + [4.6] * 2, 1.9, 1500.0, 3)
    states = jax.tree.map(
        lambda *leaves: jnp.concatenate(leaves), *(each.states[None] for each in crowd), doubtful.states
    )
    ego = jaxrisk.EgoState(found.states[1:, :3], found.states[1:, 3])
    scores = jaxrisk.score_trajectories(jaxrisk.build_model(planners.Planner().ego, vehicles), ego, states)
    assert found.probability.max() > 1e-3
    np.testing.assert_allclose(found.probability, np.r_[np.ones(24), 0.25, 0.75] @ scores.probability[:, 0], atol=2e-5)


def test_forecasts_may_come_from_a_generator():
    assert plan(20, (parked(x) for x in [24])).status is planners.Status.BOUNDS_EXCEEDED
    scene = planners.built_in_scene("blocked")
    assert dataclasses.replace(scene, actors=iter(scene.actors)).actors == scene.actors


def test_each_object_is_scored_with_its_own_circles():
    walker = parked(12, vehicle=jaxrisk.Vehicle(0.5, 0.5, 75.0))
    found = plan(20, [walker], planners.Path([[-10, 0], [200, 0]], 1.2, 1.2))
    model = jaxrisk.build_model(planners.Planner().ego, walker.vehicle, integrator=jaxrisk.Slices())
    true = jaxrisk.monte_carlo(model, jaxrisk.EgoState(found.states[1:, :3], found.states[1:, 3]), walker.states)
    assert found.risk.max() == pytest.approx(float(true.risk.max()), rel=0.02)


def test_a_car_cannot_pass_through_between_two_steps():
    track = np.array([[0, 20 * step - 10, np.pi / 2, 200] for step in range(31)])
    forecast = planners.Forecast(CAR, jaxrisk.ObjectState.from_std(track[1:], [0.1, 0.1, 0.01, 0]))
    actors = [planners.Actor(CAR, track, lambda *_: forecast)]
    scene = planners.Scene(name="dart", path=LANE, start=np.zeros(5), target_speed=0, steps=1, actors=actors)
    run = planners.simulate(planners.Planner(), scene)
    assert run.plans[0].probability[0] > 0.99
    assert run.plans[0].status is planners.Status.BOUNDS_EXCEEDED
    assert run.collided


def test_a_bend_is_followed_at_a_speed_that_suits_it():
    angles = np.linspace(-0.3, 4, 200)
    scene = planners.Scene(
        name="bend",
        path=planners.Path(15 * np.c_[np.sin(angles), 1 - np.cos(angles)]),
        start=(0, 0, 0, 5, 0),
        target_speed=15,
        steps=50,
    )
    run = planners.simulate(planners.Planner(), scene)
    assert abs(np.hypot(run.states[:, 0], run.states[:, 1] - 15) - 15).max() < 0.5
    # The steady speed trades the lowered target against the cost of lateral acceleration.
    speeds, weights = np.linspace(0, 15, 1501), planners.Weights()
    cost = weights.speed * (speeds - np.sqrt(3 * 15)) ** 2 + weights.lateral_acceleration * (speeds**2 / 15) ** 2
    assert run.states[-1, 3] == pytest.approx(speeds[cost.argmin()], abs=0.1)


@dataclasses.dataclass(frozen=True)
class Unicycle:
    control_scale = (2.0, 1.0)

    def limit(self, state, control, dt):
        return jnp.clip(control, jnp.array([jnp.maximum(-2, -state[3] / dt), -1]), jnp.array([2.0, 1.0]))

    def step(self, state, control, dt):
        return state + dt * jnp.array(
            [state[3] * jnp.cos(state[2]), state[3] * jnp.sin(state[2]), control[1], control[0]]
        )

    def control_for(self, state, acceleration, curvature, dt):
        return jnp.array([acceleration, curvature * state[3]])


@pytest.mark.parametrize(
    ("optimizer", "iterations"), [(optax.adam(0.3), 80), (optax.lbfgs(), 15)], ids=["adam", "lbfgs"]
)
def test_own_dynamics_cost_and_optimizer(optimizer, iterations):
    robot = jaxrisk.Vehicle(0.8, 0.8, 40.0)
    planner = planners.Planner(
        ego=robot,
        dynamics=Unicycle(),
        steps=15,
        weights=planners.Weights(speed=5),
        dt=0.3,
        optimizer=optimizer,
        iterations=iterations,
        circles=(1,),
        starts=2,
    )
    road = planners.Path([[90, 50], [200, 50]], 3, 3)

    def end_on_the_right(rollout):
        return 200 * (rollout.states[-1, 1] - 48.2) ** 2

    found = planner.plan([100, 50, 0, 2], road, 2, [parked(105, 50, robot, 15)], costs=[end_on_the_right])
    assert found.status is planners.Status.WITHIN_BOUNDS
    assert found.states[-1, 0] > 107
    assert found.states[-1, 1] == pytest.approx(48.2, abs=0.1)


def test_bicycle_follows_its_differential_equation():
    bicycle = planners.KinematicBicycle()
    states = roll_out(bicycle, jnp.array([0, 0, 0, 2.0, 0]), jnp.tile(jnp.array([0.5, 0.1]), (30, 1)), 0.1)[0]

    def rear_axle(time, pose):
        speed = 2 + 0.5 * time
        return speed * np.cos(pose[2]), speed * np.sin(pose[2]), speed * np.tan(0.1 * time) / bicycle.wheelbase

    x, y, heading = solve_ivp(rear_axle, (0, 3), [-bicycle.rear_axle, 0, 0], rtol=1e-9).y[:, -1]
    centre = x + bicycle.rear_axle * np.cos(heading), y + bicycle.rear_axle * np.sin(heading)
    np.testing.assert_allclose(states[-1, :3], [*centre, heading], atol=3e-3)


def test_no_control_breaks_a_limit():
    bicycle, controls = (
        planners.KinematicBicycle(max_speed=12),
        np.random.default_rng(0).normal([2, 0], [9, 2], (60, 2)),
    )
    states, applied = map(np.asarray, roll_out(bicycle, jnp.array([0, 0, 0, 1.0, 0]), np.repeat(controls, 20, 0), 0.1))
    lateral = abs(states[:, 3] ** 2 * np.tan(states[:, 4])) / bicycle.wheelbase
    reached = [
        states[:, 3].min(),
        states[:, 3].max(),
        abs(states[:, 4]).max(),
        lateral.max(),
        *applied.min(0),
        *applied.max(0),
    ]
    np.testing.assert_allclose(reached, [0, 12, 0.6, 4, -7, -0.4, 3, 0.4], atol=1e-4)


def scene_with(forecast):
    actor = planners.Actor(CAR, np.zeros((2, 4)), lambda *_: forecast)
    return planners.Scene(name="", path=LANE, start=[0, 0, 0, 1, 0], target_speed=1, steps=1, actors=[actor])


REFUSED = {
    r"state must have shape \[5\]": lambda: planners.Planner().plan([0, 0, 0, 1], LANE, 1),
    "state must be finite": lambda: planners.Planner().plan([0, np.nan, 0, 1, 0], LANE, 1),
    "subtract a local origin": lambda: planners.Planner().plan([5e6, 0, 0, 1, 0], LANE, 1),
    "target_speed must have shape": lambda: planners.Planner().plan([0, 0, 0, 1, 0], LANE, [1, 2]),
    "planner's 30 steps": lambda: plan(1, [parked(9, steps=20)]),
    "weights must be at least 0 and sum to 1": lambda: planners.Forecast(CAR, parked(0).states, [0.5]),
    "bounds must be": lambda: planners.Planner(bounds=planners.Bounds(risk=0)),
    "bound on probability must be at most 1": lambda: planners.Planner(bounds=planners.Bounds(probability=5)),
    "default bound on risk is in joules": lambda: planners.Planner(severity=jaxrisk.CustomSeverity(lambda *_: 1.0)),
    "risk of injury must be at most 1": lambda: planners.Planner(
        severity=jaxrisk.InjuryProbability("pedestrian"), bounds=planners.Bounds(probability=0.01)
    ),
    "severity must be of type": lambda: planners.Planner(severity="energy"),
    "optimizer must be one of optax's": lambda: planners.Planner(optimizer=optax.adam),
    "circles must be a list": lambda: planners.Planner(circles=3),
    "forecasts must be a list of Forecast": lambda: plan(1, parked(9)),
    "previous must be a Plan": lambda: planners.Planner().plan([0, 0, 0, 1, 0], LANE, 1, previous=np.zeros((30, 2))),
    "speed must not be negative, not -3": lambda: planners.Planner().plan([0, 0, 0, -3, 0], LANE, 1),
    "target_speed must not be negative": lambda: planners.Planner().plan([0, 0, 0, 3, 0], LANE, -1),
    "beyond max_steering": lambda: planners.Planner().plan([0, 0, 0, 1, 1.0], LANE, 1),
    "all finite, or all NaN": lambda: planners.Actor(CAR, [[0, np.nan, 0, 0]], lambda *_: None),
    "dt must be a positive": lambda: planners.Planner(dt=0),
    "max_braking must be a positive": lambda: planners.KinematicBicycle(max_braking=-7),
    "points must have shape": lambda: planners.Path([[0, 0], [0, 0]]),
    "name must be one of": lambda: planners.built_in_scene("roundabout"),
    "planner must be a Planner, not Scene": lambda: planners.simulate(scene_with(None), planners.Planner()),
    "path must be a Path, not list": lambda: dataclasses.replace(scene_with(None), path=[[0, 0], [9, 0]]),
    "goal must be a Goal": lambda: dataclasses.replace(scene_with(None), goal=(9, 0)),
    "forecast must be a function": lambda: planners.Actor(CAR, np.zeros((2, 4)), parked(9)),
    "what actor 0 forecasts at step 0 must be a Forecast": lambda: planners.simulate(
        planners.Planner(), scene_with(parked(9).states)
    ),
    "one for each mode": lambda: planners.Forecast(CAR, parked(0).states[np.zeros((2, 30), int)]),
    r"write KineticEnergy\(": lambda: planners.Planner(severity=jaxrisk.KineticEnergy),
    "must equal the scene's": lambda: planners.simulate(planners.Planner(dt=0.2), planners.built_in_scene("blocked")),
}


@pytest.mark.parametrize("message", REFUSED)
def test_bad_input_is_named(message):
    with pytest.raises(ValueError, match=message):
        REFUSED[message]()

"""Single plans."""

import dataclasses
import math

import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxrisk
import planners
from tests.planners.road import CAR, LANE, TWO_LANES, parked, plan


def test_when_contact_cannot_be_avoided_the_plan_says_so_and_softens_it():
    braced = plan(20, [parked(24)])
    heedless = plan(
        20,
        [parked(24)],
        weights=planners.Weights(risk=0),
        bounds=planners.Bounds(math.inf, math.inf),
    )
    assert braced.status is planners.Status.BOUNDS_EXCEEDED
    assert braced.risk.max() < 0.4 * heedless.risk.max()
    impact = np.argmax(braced.probability > 0.5) + 1
    assert braced.states[impact, 3] < np.sqrt(20**2 - 2 * 7 * 19) + 1


@pytest.mark.parametrize("speed_weight", [5, 20])
def test_a_heavy_cost_does_not_outweigh_the_bounds(speed_weight):
    # The car behind rules out full braking.
    behind = jaxrisk.ObjectState.from_std(
        [[0.6 * step - 10, 0, 0, 6] for step in range(1, 31)], [0.3, 0.2, 0.03, 0]
    )
    found = plan(
        10,
        [parked(26), planners.Forecast(CAR, behind)],
        weights=planners.Weights(speed=speed_weight),
    )
    assert found.status is planners.Status.WITHIN_BOUNDS
    assert found.probability.max() <= 0.05


@dataclasses.dataclass(frozen=True)
class Unicycle:
    control_scale = (2.0, 1.0)

    def limit(self, state, control, dt):
        return jnp.clip(
            control, jnp.array([jnp.maximum(-2, -state[3] / dt), -1]), jnp.array([2.0, 1.0])
        )

    def step(self, state, control, dt):
        return state + dt * jnp.array(
            [state[3] * jnp.cos(state[2]), state[3] * jnp.sin(state[2]), control[1], control[0]]
        )

    def control_for(self, state, acceleration, curvature, dt):
        return jnp.array([acceleration, curvature * state[3]])


@pytest.mark.slow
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

    found = planner.plan(
        [100, 50, 0, 2], road, 2, [parked(105, 50, robot, 15)], costs=[end_on_the_right]
    )
    assert found.status is planners.Status.WITHIN_BOUNDS
    assert found.states[-1, 0] > 107
    assert found.states[-1, 1] == pytest.approx(48.2, abs=0.1)


@pytest.mark.slow
def test_the_bounds_can_be_kept_on_tables():
    tables, broad = jaxrisk.Tables(0.7, 0.2), parked(25, -1, std=(1.0, 0.8, 0.3, 0))
    found = plan(10, [broad], TWO_LANES, integrator=tables)
    model = jaxrisk.build_model(planners.Planner().ego, CAR, integrator=tables)
    true = jaxrisk.monte_carlo(
        model, jaxrisk.EgoState(found.states[1:, :3], found.states[1:, 3]), broad.states
    )
    assert found.status is planners.Status.WITHIN_BOUNDS
    assert found.states[-1, 0] > 25
    assert true.probability.max() > 1e-4
    assert found.probability.max() == pytest.approx(float(true.probability.max()), rel=0.1)
    assert plan(10, [], integrator=tables).states[-1, 0] == pytest.approx(30, abs=0.01)
    with pytest.raises(ValueError, match="below the table's min_std"):
        plan(10, [parked(25)], integrator=tables)


REFUSED = {
    "oncoming must be a pair": lambda: planners.Path([[0, 0], [9, 0]], oncoming=3.5),
    "max_grip must be above": lambda: planners.KinematicBicycle(max_grip=3),
    r"state must have shape \[5\]": lambda: planners.Planner().plan([0, 0, 0, 1], LANE, 1),
    "state must be finite": lambda: planners.Planner().plan([0, np.nan, 0, 1, 0], LANE, 1),
    "subtract a local origin": lambda: planners.Planner().plan([5e6, 0, 0, 1, 0], LANE, 1),
    "target_speed must have shape": lambda: planners.Planner().plan([0, 0, 0, 1, 0], LANE, [1, 2]),
    "bounds must be": lambda: planners.Planner(bounds=planners.Bounds(risk=0)),
    "bound on probability must be at most 1": lambda: planners.Planner(
        bounds=planners.Bounds(probability=5)
    ),
    "default bound on risk is in joules": lambda: planners.Planner(
        severity=jaxrisk.CustomSeverity(lambda *_: 1.0)
    ),
    "risk of injury must be at most 1": lambda: planners.Planner(
        severity=jaxrisk.InjuryProbability("pedestrian"), bounds=planners.Bounds(probability=0.01)
    ),
    "severity must be of type": lambda: planners.Planner(severity="energy"),
    "optimizer must be one of optax's": lambda: planners.Planner(optimizer=optax.adam),
    "circles must be a list": lambda: planners.Planner(circles=3),
    "previous must be a Plan": lambda: planners.Planner().plan(
        [0, 0, 0, 1, 0], LANE, 1, previous=np.zeros((30, 2))
    ),
    "speed must not be negative, not -3": lambda: planners.Planner().plan(
        [0, 0, 0, -3, 0], LANE, 1
    ),
    "target_speed must not be negative": lambda: planners.Planner().plan([0, 0, 0, 3, 0], LANE, -1),
    "beyond max_steering": lambda: planners.Planner().plan([0, 0, 0, 1, 1.0], LANE, 1),
    "dt must be a positive": lambda: planners.Planner(dt=0),
    "points must have shape": lambda: planners.Path([[0, 0], [0, 0]]),
    r"write KineticEnergy\(": lambda: planners.Planner(severity=jaxrisk.KineticEnergy),
}


@pytest.mark.parametrize("message", REFUSED)
def test_bad_input_is_named(message):
    with pytest.raises(ValueError, match=message):
        REFUSED[message]()

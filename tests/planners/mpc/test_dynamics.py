"""The kinematic bicycle."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import planners
from planners._mpc.problem.dynamics import roll_out


def test_bicycle_follows_its_differential_equation():
    bicycle = planners.KinematicBicycle()
    states = roll_out(
        bicycle, jnp.array([0, 0, 0, 2.0, 0]), jnp.tile(jnp.array([0.5, 0.1]), (30, 1)), 0.1
    )[0]

    def rear_axle(time, pose):
        speed = 2 + 0.5 * time
        return (
            speed * np.cos(pose[2]),
            speed * np.sin(pose[2]),
            speed * np.tan(0.1 * time) / bicycle.wheelbase,
        )

    x, y, heading = solve_ivp(rear_axle, (0, 3), [-bicycle.rear_axle, 0, 0], rtol=1e-9).y[:, -1]
    centre = x + bicycle.rear_axle * np.cos(heading), y + bicycle.rear_axle * np.sin(heading)
    np.testing.assert_allclose(states[-1, :3], [*centre, heading], atol=3e-3)


def test_one_long_step_of_hard_steering_is_right_to_a_millimetre():
    bicycle = planners.KinematicBicycle()

    def rear_axle(time, pose):
        speed = 9 + 11 * time
        return (
            speed * np.cos(pose[2]),
            speed * np.sin(pose[2]),
            speed * np.tan(0.3 + 0.4 * time) / bicycle.wheelbase,
        )

    x, y, heading = solve_ivp(rear_axle, (0, 0.2), [-bicycle.rear_axle, 0, 0], rtol=1e-10).y[:, -1]
    centre = x + bicycle.rear_axle * np.cos(heading), y + bicycle.rear_axle * np.sin(heading)
    found = bicycle.step(jnp.array([0, 0, 0, 9.0, 0.3]), jnp.array([11.0, 0.4]), 0.2)
    np.testing.assert_allclose(found[:3], [*centre, heading], atol=1e-3)


def test_no_control_breaks_a_limit():
    bicycle = planners.KinematicBicycle(max_speed=12)
    controls = np.random.default_rng(0).normal([2, 0], [9, 2], (60, 2))
    states, applied = map(
        np.asarray, roll_out(bicycle, jnp.array([0, 0, 0, 1.0, 0]), np.repeat(controls, 20, 0), 0.1)
    )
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


REFUSED = {
    "max_braking must be a positive": lambda: planners.KinematicBicycle(max_braking=-7),
}


@pytest.mark.parametrize("message", REFUSED)
def test_bad_input_is_named(message):
    with pytest.raises(ValueError, match=message):
        REFUSED[message]()

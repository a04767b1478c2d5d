"""The variables in which the search takes its steps."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxrisk._base.compiling import Program
from planners._mpc.objective.comfort import motion_squares
from planners._mpc.problem.costs import Weights
from planners._mpc.problem.dynamics import (
    MOTION,
    SPEED,
    STEERING,
    Dynamics,
    KinematicBicycle,
    roll_out_unlimited,
)
from planners._mpc.problem.problem import Problem, Scaling

# Stands for the stiffness of obstacles and edges, for each m².
_POSITION_STIFFNESS = 1.0
# For each squared effort. It keeps the basis finite when weights are zero.
_LEAST_STIFFNESS = 0.01
# One scaling serves all speeds within this factor of each other, and all below the second, in m/s.
_SPEED_STEP = 1.2
_SLOWEST = 3.0

# GPUs would otherwise round the inputs.
product = functools.partial(jnp.matmul, precision="highest")


def changed_controls(problem: Problem, controls: jax.Array, change: jax.Array) -> jax.Array:
    return controls + product(problem._scaling.basis, change)


@functools.partial(Program, options={}, static_argnums=(0, 1, 2))
def _scaling_at(
    dynamics: Dynamics, dt: float, steps: int, weights: Weights, cruising: jax.Array
) -> Scaling:
    shape = steps, len(dynamics.control_scale)
    stiffness = jnp.array(
        [_POSITION_STIFFNESS, _POSITION_STIFFNESS, weights.heading, weights.speed]
    )

    def residuals(flat: jax.Array) -> jax.Array:
        controls = flat.reshape(shape)
        states = roll_out_unlimited(dynamics, cruising, controls, dt)
        effort = controls / jnp.asarray(dynamics.control_scale)
        motion = motion_squares(states, effort, jnp.zeros(()), weights, dt)
        tracking = states[1:, MOTION] * jnp.sqrt(stiffness)
        return jnp.concatenate([motion, tracking.ravel(), _LEAST_STIFFNESS**0.5 * effort.ravel()])

    # With the residuals' Jacobian J = QR, the basis is R⁻¹: then |J R⁻¹ change|² = |change|².
    jacobian = jax.jacfwd(residuals)(jnp.zeros(np.prod(shape), cruising.dtype))
    triangle = jnp.linalg.qr(jacobian, mode="r")
    basis = jax.scipy.linalg.solve_triangular(triangle, jnp.eye(len(triangle)))
    return Scaling(basis=basis.reshape(*shape, -1), inverse=triangle)


@functools.lru_cache(256)
def _cached_scaling(
    dynamics: Dynamics, dt: float, steps: int, weights: Weights, cruising: tuple, is_double: bool
) -> Scaling:
    """`is_double` is only part of the key."""
    with jax.ensure_compile_time_eval():
        return _scaling_at(dynamics, dt, steps, weights, np.array(cruising))


def scaling_for(
    dynamics: Dynamics, dt: float, steps: int, weights: Weights, state: np.ndarray
) -> Scaling:
    """Changes of the controls that each cost about 1, and do not interfere.

    The first steering rate moves the last position ten thousand times more than the last one does.
    In this basis one step size suits all directions, and float32 can solve the normal equations.
    """
    exponent = round(np.log(max(abs(state[SPEED]), _SLOWEST)) / np.log(_SPEED_STEP))
    rest = (0.0,) if isinstance(dynamics, KinematicBicycle) else state[STEERING:]
    cruising = (0.0, 0.0, 0.0, _SPEED_STEP**exponent, *rest)
    is_double = jax.config.read("jax_enable_x64")
    hashable: Any = dynamics
    return _cached_scaling(hashable, dt, steps, Weights(*map(float, weights)), cruising, is_double)

"""An optimiser of your own that `jaxrisk.separation` leads out of a sure contact.

`first_contact` confirms each plan.
"""

from statistics import NormalDist

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxrisk

TIMES = 0.1 * np.arange(1, 31)
BUDGET = 1e-3
car = jaxrisk.Vehicle(length=4.5, width=1.8, mass=1500.0)
model = jaxrisk.build_model(car, car, shape="rectangles", severity=jaxrisk.ImpactEnergy())


def drive(accelerations):
    """From 12 m/s along x, with accelerations [6, 2] that hold for half a second each."""
    velocity = jnp.array([12.0, 0.0]) + 0.1 * jnp.cumsum(jnp.repeat(accelerations, 5, 0), 0)
    pose = jnp.column_stack(
        [0.1 * jnp.cumsum(velocity, 0), jnp.arctan2(velocity[:, 1], velocity[:, 0])]
    )
    return jaxrisk.EgoState(pose, jnp.hypot(*velocity.T))


def cost(accelerations, objects):
    margin = jaxrisk.separation(model, drive(accelerations), objects).margin()
    return 0.01 * jnp.sum(accelerations**2) + jax.nn.softplus(
        8 * (NormalDist().inv_cdf(1 - BUDGET) - margin)
    )


def planner(optimiser, steps):
    def plan(objects):
        def step(carry, _):
            accelerations, state = carry
            value, grad = jax.value_and_grad(cost)(accelerations, objects)
            for_search = {
                "value": value,
                "grad": grad,
                "value_fn": lambda tried: cost(tried, objects),
            }
            update, state = optimiser.update(grad, state, accelerations, **for_search)
            return (accelerations + update, state), None

        start = jnp.zeros((6, 2))
        return jax.lax.scan(step, (start, optimiser.init(start)), length=steps)[0][0]

    return jax.jit(plan)


def road_user(*modes, weights):
    """Each mode is the x, y, heading and speed now."""
    now = jaxrisk.ObjectState.from_std([modes], std=[0.3, 0.15, 0.01, 0.2], frame="object")
    return jaxrisk.Mixture(jaxrisk.constant_velocity_forecast(now, TIMES), [weights], axis=1)


# A second mode of no weight gives all scenes one shape, so that each optimiser is compiled once.
scenes = {
    "parked": road_user(*2 * [[24.0, -0.4, 0.0, 0.0]], weights=[1.0, 0.0]),
    "crossing": road_user(*2 * [[24.5, -16.0, np.pi / 2, 8.0]], weights=[1.0, 0.0]),
    "oncoming": road_user(*2 * [[44.0, 0.5, np.pi, 10.0]], weights=[1.0, 0.0]),
    "cutting in or not": road_user(
        [12.0, 3.5, -0.25, 6.0], [12.0, 3.5, 0.0, 14.0], weights=[0.3, 0.7]
    ),
}
planners = {
    "Adam": planner(optax.adam(optax.cosine_decay_schedule(0.1, 400), b2=0.9), steps=400),
    "L-BFGS": planner(optax.lbfgs(), steps=40),
}
for name, objects in scenes.items():
    straight_on = jaxrisk.first_contact(
        model, drive(jnp.zeros((6, 2))), objects
    ).total_probability()
    for optimiser, plan in planners.items():
        planned = jaxrisk.first_contact(model, drive(plan(objects)), objects).total_probability()
        print(
            f"{name}, by {optimiser}: "
            f"the probability of a contact falls from {straight_on:.2f} to {planned:.1e}"
        )
        assert planned < BUDGET

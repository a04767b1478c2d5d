"""A severity of one's own: the ego's change of velocity in an inelastic collision.

It is worse if the ego is hit in the side.
"""

import jax.numpy as jnp

import jaxrisk

car = jaxrisk.Vehicle(5.0, 2.2, mass=1500.0)
van = jaxrisk.Vehicle(5.0, 2.2, mass=2500.0)


def delta_v(heading, ego_speed, object_speed):
    closing = jnp.hypot(
        ego_speed - object_speed * jnp.cos(heading), object_speed * jnp.sin(heading) + 1e-6
    )
    # A row for each of the ego's circles, front first, and a column for each of the object's.
    exposure = jnp.array([[1.0], [2.0], [1.0]]) * jnp.ones(3)
    return exposure * closing * 2500 / (1500 + 2500)


model = jaxrisk.build_model(car, van, shape="rectangles", severity=jaxrisk.CustomSeverity(delta_v))
ego = jaxrisk.EgoState(pose=[0.0, 0.0, 0.0], speed=10.0)
crossing = jaxrisk.ObjectState.from_std(mean=[1.0, -4.5, 1.57, 8.0], std=[1.0, 1.0, 0.2, 1.0])

risk = model.risk(ego, crossing)
sampled = jaxrisk.monte_carlo(model, ego, crossing)
print(f"expected change of velocity {risk:.2f} m/s")
print(f"by sampling {sampled.risk:.2f} ± {sampled.risk_error:.2f}")
assert abs(risk - sampled.risk) < 4 * sampled.risk_error

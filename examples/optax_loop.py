"""The risk in one's own optax loop: bend a straight line of waypoints round an uncertain car."""

import jax
import jax.numpy as jnp
import optax

import jaxrisk

car = jaxrisk.Vehicle(length=4.6, width=1.9, mass=1500.0)
model = jaxrisk.build_model(car, car, shape="rectangles")
parked = jaxrisk.ObjectState.from_std(mean=[20.0, -0.8, 0.0, 0.0], std=[1.0, 0.5, 0.1, 0.0])
x = jnp.linspace(0.0, 40.0, 41)


def loss(y, model):
    heading = jnp.arctan(jnp.gradient(y))
    risk = model.risk(jaxrisk.EgoState(jnp.stack([x, y, heading], -1), speed=10.0), parked)
    # Risk is in joules, so it needs a small weight beside costs of about 1.
    return 5e-3 * risk.sum() + (y**2).sum() + 300 * (jnp.diff(y, 2) ** 2).sum(), risk.max()


optimizer = optax.adam(optax.cosine_decay_schedule(0.15, 400))


@jax.jit
def improve(y, state, model):
    gradient, peak = jax.grad(loss, has_aux=True)(y, model)
    update, state = optimizer.update(gradient, state)
    return y + update, state, peak


# Deep inside the other car the risk is flat, so the start must already lean to one side.
y = jnp.full_like(x, 1.5)
state = optimizer.init(y)
peaks = []
for _ in range(400):
    y, state, peak = improve(y, state, model)
    peaks.append(peak)
print(f"peak risk fell from {peaks[0]:.0f} J to {peaks[-1]:.0f} J, swerving {y.max():.1f} m")
assert peaks[-1] < peaks[0] / 100

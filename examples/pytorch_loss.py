"""A small PyTorch network learns to pass parked cars, with `separation` as its loss.

It needs the `torch` extra.
"""

import jax
import jax.numpy as jnp
import numpy as np
import torch

import jaxrisk
from jaxrisk.pytorch import torch_function

TIMES = np.linspace(0.25, 3.0, 12)
SPEED = 10.0
SCENES = 64
car = jaxrisk.Vehicle(length=4.5, width=1.8, mass=1500.0)
model = jaxrisk.build_model(car, car, shape="rectangles", severity=jaxrisk.ImpactEnergy())


def scored(score, shift, parked):
    """One scene: the ego ends `shift` metres to the left, and passes a car parked at (x, y)."""
    way = jnp.column_stack([SPEED * TIMES, shift * np.tanh(TIMES)])
    ego = jaxrisk.EgoState(
        jnp.column_stack([way, jnp.arctan(shift / np.cosh(TIMES) ** 2 / SPEED)]), SPEED
    )
    means = jnp.broadcast_to(jnp.append(parked, jnp.zeros(2)), (1, len(TIMES), 4))
    return score(model, ego, jaxrisk.ObjectState.from_std(means, std=[0.4, 0.2, 0.03, 0.0]))


margins = torch_function(jax.vmap(lambda *scene: scored(jaxrisk.separation, *scene).margin()))
contacts = torch_function(
    jax.vmap(lambda *scene: scored(jaxrisk.first_contact, *scene).total_probability())
)


def draw_parked():
    return torch.tensor([15.0, -3.5]) + torch.tensor([10.0, 3.0]) * torch.rand(SCENES, 2)


def shift_for(parked):
    return network((parked - torch.tensor([20.0, -2.0])) / 3)[:, 0]


def expected_contacts():
    with torch.no_grad():
        return float(contacts(shift_for(unseen), unseen).sum())


torch.manual_seed(0)
network = torch.nn.Sequential(torch.nn.Linear(2, 16), torch.nn.Tanh(), torch.nn.Linear(16, 1))
optimiser = torch.optim.Adam(network.parameters(), 0.02)
unseen = draw_parked()
before = expected_contacts()
for _ in range(200):
    parked = draw_parked()
    shift = shift_for(parked)
    # Keep to the lane, but 3.5 stds from a contact.
    loss = (0.1 * shift**2 + torch.relu(3.5 - margins(shift, parked)) ** 2).mean()
    optimiser.zero_grad()
    loss.backward()
    optimiser.step()
after = expected_contacts()
print(f"expected contacts in {SCENES} unseen scenes: {before:.1f} untrained, {after:.3f} trained")
assert after < before / 100

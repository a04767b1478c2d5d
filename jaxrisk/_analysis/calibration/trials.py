"""Plans whose outcome is a fact: ways that others drove past a road user's place, at another time.

The two never saw each other, so neither dodged. The choice of a trial must not depend on the road user's future.
"""

from typing import Any

import jax
import numpy as np

from jaxrisk._base.compiling import usual_promotion
from jaxrisk._base.xla import summed
from jaxrisk._forecasting.windows import PAST, Windows
from jaxrisk._geometry.encounter import Sizes
from jaxrisk._geometry.rectangles import Rectangles
from jaxrisk._geometry.slabs import slabs
from jaxrisk._severities.impact_energy import ImpactEnergy
from jaxrisk._states.base import HEADING, POSE, POSITION, SPEED
from jaxrisk._states.ego import EgoState
from jaxrisk._states.mixture import Mixture
from jaxrisk._states.vehicle import Vehicle
from jaxrisk._trajectories.contact.batches import score_one_to_one

# In metres. A plan is in one square of this size with the road user, if that goes straight on, at some step.
_SQUARE = 15.0
# In metres, added to the plan's length and width at the start, where a contact would say nothing of the forecast.
_CLEAR_START = 0.5
_SUBSTEPS, _ATTEMPTS = 8, 40


def _overlap(
    own: np.ndarray, other: np.ndarray, own_size: np.ndarray, other_size: np.ndarray
) -> np.ndarray:
    """[trials] Whether the rectangles overlap at any of the states [trials, moments, 4]."""
    sizes, (x, y) = (
        Sizes(*own_size.T[..., None], *other_size.T[..., None]),
        np.moveaxis((other - own)[..., POSITION], -1, 0),
    )
    directions = [
        function(each[..., HEADING]) for each in (own, other) for function in (np.cos, np.sin)
    ]
    inside = [
        abs(slab.normal_x * x + slab.normal_y * y) < slab.reach
        for slab in slabs(sizes, *directions)
    ]
    return np.all(inside, 0).any(-1)


def is_hit(plans: Windows, objects: Windows) -> np.ndarray:
    def finely(windows: Windows) -> np.ndarray:
        way, fractions = (
            windows.in_place(windows.future),
            np.linspace(0, 1, _SUBSTEPS + 1)[:, None, None, None],
        )
        return np.concatenate(way[:, :-1] + fractions * np.diff(way, axis=1), 1)

    return _overlap(finely(plans), finely(objects), plans.size, objects.size)


def draw_trials(
    windows: Windows, times: np.ndarray, count: int, rng: np.random.Generator
) -> np.ndarray:
    """[plan or road user, trials] Places among the windows. There are fewer if few ways come near each other."""
    ways, found = windows.in_place(windows.future), [np.zeros((2, 0), int)]
    now = windows.in_place(windows.past)[:, -1]
    velocity = now[:, SPEED, None] * np.c_[np.cos(now[:, HEADING]), np.sin(now[:, HEADING])]
    for _ in range(_ATTEMPTS):
        step, corner, objects = (
            rng.integers(len(times)),
            rng.random(2),
            rng.integers(len(ways), size=count),
        )
        places = ways[:, step, POSITION], now[objects, POSITION] + times[step] * velocity[objects]
        squares, wanted = (np.floor(each / _SQUARE + corner) @ [1, 2**26] for each in places)
        order = np.argsort(squares)
        first, last = (np.searchsorted(squares[order], wanted, side) for side in ("left", "right"))
        plans = order[np.minimum(rng.integers(first, np.maximum(last, first + 1)), len(order) - 1)]
        are_strangers = abs(windows.time[plans] - windows.time[objects]) > PAST
        keep = (last > first) & are_strangers & (windows.user[plans] != windows.user[objects])
        starts = ways[plans, :1], ways[objects, :1]
        keep &= ~_overlap(*starts, windows.size[plans] + _CLEAR_START, windows.size[objects])
        found.append(np.stack([plans, objects])[:, keep])
    return rng.permutation(np.unique(np.concatenate(found, 1), axis=1), axis=1)[:, :count]


@jax.jit
def _probability(
    ego: EgoState, ego_size: jax.Array, objects: Mixture, size: jax.Array
) -> jax.Array:
    modes = objects.weights.shape[-1]
    sides = (ego[:, :, None]._broadcast_to(objects.modes.shape), ego_size), (objects.modes, size)
    bodies: list[Any] = [
        (Vehicle(size[:, :1, None], size[:, 1:, None], 1.0, 1), states) for states, size in sides
    ]
    probability, _, _ = score_one_to_one(Rectangles((1, 1)), ImpactEnergy(), *bodies)
    return summed(
        summed(probability, -1).reshape(-1, modes).clip(0, 1) * objects.lasting_weights(), -1
    )


@usual_promotion()
def contact_probability(plans: Windows, objects: Windows, forecast: Mixture) -> np.ndarray:
    """[trials] By the first contact on rectangles."""
    way = plans.in_place(plans.future)
    forecast.lasting_weights()  # Only outside `jit` can this say why weights are refused.
    return np.asarray(
        _probability(EgoState(way[..., POSE], way[..., SPEED]), plans.size, forecast, objects.size),
        float,
    )

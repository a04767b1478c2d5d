"""Plans whose outcome is a fact: ways that others drove past a road user's place at another time.

The two never saw each other, so neither dodged. The choice of a trial must not depend on the road
user's future.
"""

import jax
import numpy as np

from jaxrisk._base.compiling import usual_promotion, wide_jit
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

# In metres. At some step, a plan is in one square of this size with the road user, if that goes
# straight on.
_SQUARE = 15.0
# A square's number is its column, plus this many for each row.
_SQUARES_IN_A_ROW = 2**26
# In metres, added to the plan's length and width at the start, where a contact would say nothing of
# the forecast.
_CLEAR_START = 0.5
# A contact is looked for at this many moments of each step.
_SUBSTEPS = 8
# Trials are drawn this many times, each at another step and with the squares shifted.
_ATTEMPTS = 40


def _overlap(
    ego: np.ndarray, obj: np.ndarray, ego_size: np.ndarray, object_size: np.ndarray
) -> np.ndarray:
    """[trials] Whether rectangles [trials, 2] overlap at any of the states [trials, moments, 4]."""
    sizes = Sizes(*ego_size.T[..., None], *object_size.T[..., None])
    x, y = np.moveaxis((obj - ego)[..., POSITION], -1, 0)
    ego_heading = ego[..., HEADING]
    object_heading = obj[..., HEADING]
    ego_direction = (np.cos(ego_heading), np.sin(ego_heading))
    object_direction = (np.cos(object_heading), np.sin(object_heading))
    is_inside = [
        abs(slab.normal_x * x + slab.normal_y * y) < slab.reach
        for slab in slabs(sizes, *ego_direction, *object_direction)
    ]
    return np.all(is_inside, 0).any(-1)


def _fine_future(windows: Windows) -> np.ndarray:
    """[windows, moments, 4] The states at and between the steps, not in the order of time."""
    way = windows.in_place(windows.future)
    fractions = np.linspace(0, 1, _SUBSTEPS + 1)[:, None, None, None]
    by_fraction = way[:, :-1] + fractions * np.diff(way, axis=1)
    return np.concatenate(by_fraction, 1)


def is_hit(plans: Windows, objects: Windows) -> np.ndarray:
    """[trials] Whether the true rectangles touch."""
    return _overlap(_fine_future(plans), _fine_future(objects), plans.size, objects.size)


def _square_of(positions: np.ndarray, shift: np.ndarray) -> np.ndarray:
    return np.floor(positions / _SQUARE + shift) @ [1, _SQUARES_IN_A_ROW]


def _draw_matches(
    offered: np.ndarray, wanted: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """For each wanted number, a random place among the offered that has it, and whether any has."""
    order = np.argsort(offered)
    first = np.searchsorted(offered[order], wanted, "left")
    stop = np.searchsorted(offered[order], wanted, "right")
    drawn = rng.integers(first, np.maximum(stop, first + 1))
    return order[np.minimum(drawn, len(order) - 1)], stop > first


def draw_trials(
    windows: Windows, times: np.ndarray, count: int, rng: np.random.Generator
) -> np.ndarray:
    """[plan or road user, trials] Places among the windows.

    There are fewer than `count` if few ways come near each other.
    """
    ways = windows.in_place(windows.future)
    now = windows.in_place(windows.past)[:, -1]
    velocity = now[:, SPEED, None] * np.c_[np.cos(now[:, HEADING]), np.sin(now[:, HEADING])]
    trials = []
    for _ in range(_ATTEMPTS):
        step = rng.integers(len(times))
        shift = rng.random(2)
        objects = rng.integers(len(ways), size=count)
        straight_on = now[objects, POSITION] + times[step] * velocity[objects]
        plan_squares = _square_of(ways[:, step, POSITION], shift)
        plans, has_plan = _draw_matches(plan_squares, _square_of(straight_on, shift), rng)

        is_another_time = abs(windows.time[plans] - windows.time[objects]) > PAST
        is_another_user = windows.user[plans] != windows.user[objects]
        plan_size = windows.size[plans] + _CLEAR_START
        start_close = _overlap(ways[plans, :1], ways[objects, :1], plan_size, windows.size[objects])
        keep = has_plan & is_another_time & is_another_user & ~start_close
        trials.append(np.stack([plans, objects])[:, keep])
    distinct = np.unique(np.concatenate(trials, 1), axis=1)
    return rng.permutation(distinct, axis=1)[:, :count]


def _rectangles(size: jax.Array) -> Vehicle:
    """[trials, 1, 1] From sizes [trials, 2]. The mass and the circles play no part."""
    return Vehicle(size[:, :1, None], size[:, 1:, None], 1.0, 1)


@wide_jit
def _probability(
    ego: EgoState, ego_size: jax.Array, objects: Mixture, object_size: jax.Array
) -> jax.Array:
    """[trials] From states [trials, steps] and sizes [trials, 2]."""
    ego_by_mode = ego[:, :, None]._broadcast_to(objects.modes.shape)
    ego_side = (_rectangles(ego_size), ego_by_mode)
    object_side = (_rectangles(object_size), objects.modes)
    by_step, _, _ = score_one_to_one(Rectangles((1, 1)), ImpactEnergy(), ego_side, object_side)
    modes = objects.weights.shape[-1]
    by_mode = summed(by_step, -1).reshape(-1, modes).clip(0, 1)
    return summed(by_mode * objects.lasting_weights(), -1)


@usual_promotion()
def contact_probability(plans: Windows, objects: Windows, forecast: Mixture) -> np.ndarray:
    """[trials] By the first contact on rectangles."""
    way = plans.in_place(plans.future)
    forecast.lasting_weights()  # Only outside `jit` can this say why weights are refused.
    ego = EgoState(way[..., POSE], way[..., SPEED])
    return np.asarray(_probability(ego, plans.size, forecast, objects.size), float)
